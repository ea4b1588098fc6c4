"""Data, with the beam and noise through which they saw the lensed sky."""

from __future__ import annotations  # keeps ArrayLike short in help()

import copy

import numpy as np
from jax.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._base.layout import Layout
from jaxlens._base.pytree import pytree
from jaxlens._data.joint_observation import JointObservation
from jaxlens._data.map_observation import MapObservation
from jaxlens._spectra.instrument import (
    HARMONIC_FIELDS,
    checked_beam_and_noise,
    checked_fields,
    checked_rows,
    observed_multipoles,
)


@pytree(leaves=("alm", "beam", "noise"), static=("fields",))
class HarmonicObservation:
    """Full-sky data with isotropic noise: alm = beam * (lensed sky) + noise. A pytree.

    Args:
        alm: `(rows, nalm)`, the observed coefficients in uK, with every m. Those with l < 2 are
            not used.
        fields: "T", "EB" or "TEB", one letter for each row.
        beam: b_l from l = 0, not a width: a scalar, one row, or a row for each field. A multipole
            where it is 0 is left out, whatever the data and the noise hold there.
        noise: N_l of the data as given (not divided by the beam), in the same shapes. For
            white noise it is `np.radians(uk_arcmin / 60) ** 2`. Infinity leaves a multipole out.
    """

    def __init__(self, alm: ArrayLike, fields: str, *, beam: ArrayLike, noise: ArrayLike):
        self.fields = checked_fields(fields, HARMONIC_FIELDS)
        self.alm = checked_rows(checks.complex_array(alm, "alm"), "alm", fields)
        for name, values in (("beam", beam), ("noise", noise)):
            if checks.array(values, name).shape[-1:] == self.alm.shape[-1:] and self.lmax:
                raise ValueError(
                    f"{name} has an entry for each of the {self.alm.shape[-1]} coefficients; "
                    f"expected one for each l. If it is by l, cut it to {self.lmax + 1} entries. "
                    "What depends on m needs a MapObservation."
                )
        self.beam, self.noise = checked_beam_and_noise(
            beam, noise, len(fields), self.lmax, self.alm.real.dtype
        )
        if checks.is_concrete(self.alm, self.beam):
            self._check_data()

    @property
    def lmax(self) -> int:
        return Layout.of_size(self.alm.shape[-1]).lmax

    def _check_data(self) -> None:
        alm, ell = np.asarray(self.alm), Layout(self.lmax, self.lmax).multipoles(np)[0]
        broken = ~np.isfinite(alm) & observed_multipoles(self.beam)[:, ell]
        if broken.any():
            row, index = np.argwhere(broken)[0]
            raise ValueError(
                f"alm holds {alm[row, index]} in {self.fields[row]} at l = {ell[index]}; expected "
                "finite data. Set the beam to 0 there to leave that multipole out."
            )


Observation = HarmonicObservation | MapObservation | JointObservation


def last_modelled(obs: Observation) -> int:
    return obs.beam.shape[-1] - 1


def modelled_to(obs: Observation, last: int) -> Observation:
    """With no sky and no correlated noise beyond this multipole."""
    if last >= last_modelled(obs):
        return obs
    if isinstance(obs, JointObservation):
        return obs._with_arrays(modelled_to(array, last) for array in obs.arrays)
    cut = copy.copy(obs)
    for name in ("beam", "correlated_noise", "foreground"):
        if (values := getattr(obs, name)) is not None:
            setattr(cut, name, values[:, : last + 1])
    return cut


def with_every_multipole(
    obs: Observation, letters: str = "TEB", keeps_lmin: bool = False
) -> Observation:
    """With no `lmin` and no `lmax` for these fields."""
    if isinstance(obs, JointObservation):
        return obs._with_arrays(with_every_multipole(x, letters, keeps_lmin) for x in obs.arrays)
    if isinstance(obs, HarmonicObservation):
        return obs
    whole, bands = (
        copy.copy(obs),
        zip(obs.fields.replace("QU", "EB"), obs.used_multipoles, strict=True),
    )
    whole.used_multipoles = tuple(
        (band[0] * keeps_lmin, last_modelled(obs)) if x in letters else band for x, band in bands
    )
    return whole


def without_maps(obs: Observation) -> Observation:
    """Its description alone. The weights stand in for the maps, so that those can be freed."""
    if isinstance(obs, JointObservation):
        return obs._with_arrays(map(without_maps, obs.arrays))
    described = copy.copy(obs)
    if isinstance(described, MapObservation):
        described.maps = described.inverse_variance
    return described


def is_blank(obs: Observation) -> bool:
    """Whether it holds only zeros, and so merely describes an instrument."""
    if isinstance(obs, HarmonicObservation):
        return not np.asarray(obs.alm).any()
    return not any(
        np.asarray(x.maps)[np.asarray(x.inverse_variance) > 0].any() for x in arrays_of(obs)
    )


def arrays_of(obs: Observation) -> tuple[MapObservation, ...]:
    """Coefficients have none."""
    if isinstance(obs, JointObservation):
        return obs.arrays
    return (obs,) if isinstance(obs, MapObservation) else ()


def checked_observation(obs: object) -> Observation:
    if not isinstance(obs, Observation):
        advice = " Pass its .observation." if hasattr(obs, "observation") else ""
        raise TypeError(
            f"obs is a {type(obs).__name__}; expected a HarmonicObservation or a MapObservation, "
            "or a JointObservation of those maps." + advice
        )
    return obs


def check_alike(obs: Observation, other: object, name: str) -> None:
    """Whether two observations can be legs of one estimator."""
    if type(other) is not type(obs):
        raise TypeError(
            f"{name} is a {type(other).__name__}; expected a {type(obs).__name__}, as the first is."
        )
    assert isinstance(other, Observation)
    properties = {
        "fields": lambda data: data.fields,
        "grid": _grids_of,
        "lmax": lambda data: data.lmax,
        "precision": lambda data: data.beam.dtype.name,
    }
    for label, read in properties.items():
        if read(other) != read(obs):
            raise ValueError(
                f"{name} has the {label} {read(other)}; expected that of the first, {read(obs)}."
            )


def _grids_of(obs: Observation) -> object:
    grids = tuple(array.grid for array in arrays_of(obs))
    return grids[0] if len(grids) == 1 else grids
