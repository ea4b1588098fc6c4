"""Data, with the beam and noise through which they saw the lensed sky."""

from __future__ import annotations  # keeps ArrayLike short in help()

import copy
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._base.layout import Layout
from jaxlens._base.pytree import pytree
from jaxlens._data import pixels
from jaxlens._data.pixel_window import pixel_window_of
from jaxlens._operations import fields as _fields
from jaxlens._spectra.instrument import (
    HARMONIC_FIELDS,
    by_multipole,
    checked_beam_and_noise,
    checked_fields,
    checked_multipoles,
    checked_power,
    lmax_of_beam,
    observed_multipoles,
)
from jaxlens.grids import RingGrid

MAP_FIELDS = ("T", "QU", "TQU")


def _rows(data: Array, name: str, fields: str) -> Array:
    rows = jnp.atleast_2d(data)
    if rows.shape[:-1] != (len(fields),):
        raise ValueError(
            f"{name} has shape {data.shape}; expected {len(fields)} rows, one for each letter of "
            f"{fields!r}."
        )
    return rows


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
        self.alm = _rows(checks.complex_array(alm, "alm"), "alm", fields)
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


_EXTRAS = ("correlated_noise", "foreground", "inverse_covariance_qu", "templates")


@pytree(
    leaves=("maps", "beam", "inverse_variance", *_EXTRAS),
    static=("grid", "fields", "used_multipoles", "pixel_window"),
)
class MapObservation:
    """Maps as a survey delivers them, with a mask and uneven depth. A pytree.

        maps = beam * (lensed sky + foreground) + sigma * (white noise + correlated noise)

    where sigma is each pixel's white-noise deviation. The temperature's monopole and dipole are
    fitted and ignored. Where an argument is by multipole, it has one row or a row for each of the
    observed T, E and B, from l = 0 to at least the beam's last, beyond which it is ignored.

    Args:
        maps: `(rows, npix)`, in uK. What masked pixels hold, even NaN or UNSEEN, has no effect.
        grid: Their grid. For a survey of part of the sky, `grid.band` or `grid.patch` saves time.
            `reconstruct` and `quadratic_estimate` crop it to the footprint themselves.
        fields: "T", "QU" or "TQU", one letter for each row.
        beam: b_l by multipole, at least as far as the maps hold sky. The estimators find how far
            beyond `lmax` that is. To leave multipoles out, use `lmin` and `lmax`, not zeros.
        inverse_variance: 1 / the white noise's variance in a pixel, and 0 to mask it: a scalar, one
            map, or a map for each field. For a noise level it is
            `grid.pixel_weights() / np.radians(uk_arcmin / 60) ** 2`.
        correlated_noise: X_l by multipole, the correlated noise's spectrum over the white noise's.
            For 1/f noise it is (l_knee / max(l, 1))^alpha.
        foreground: C_l by multipole in uK^2, before the beam, of an unlensed Gaussian field.
        inverse_covariance_qu: The off-diagonal entry of each pixel's inverse covariance of Q and U,
            whose diagonal `inverse_variance` then is: a scalar or one map.
        templates: `(count, rows, npix)`, maps whose amplitudes are marginalized.
        lmin: The first multipole that informs the potential: one, or one for each of T, E and B.
        lmax: The last; by default the beam's. The sky at the other multipoles counts as noise.
        pixel_window: Whether the sky was averaged over HEALPix's pixels, as in Planck's maps, and
            `beam` does not already hold that window.

    Attributes:
        beam: `(rows, l)`, times any pixel window.
        lmax: The last multipole of any field that informs the potential.
        bands: `(lmin, lmax)` for each of the observed T, E and B.
    """

    def __init__(
        self,
        maps: ArrayLike,
        grid: RingGrid,
        fields: str,
        *,
        beam: ArrayLike,
        inverse_variance: ArrayLike,
        correlated_noise: ArrayLike | None = None,
        foreground: ArrayLike | None = None,
        inverse_covariance_qu: ArrayLike | None = None,
        templates: ArrayLike | None = None,
        lmin: int | Sequence[int] | None = None,
        lmax: int | Sequence[int] | None = None,
        pixel_window: bool | None = False,
    ):
        self.fields, self.grid = checked_fields(fields, MAP_FIELDS), _fields.checked_grid(grid)
        area = grid.weights @ grid.nphi
        if grid.weights.min() <= 0 or area > 4.01 * math.pi:
            raise ValueError(
                f"The grid's weights sum to {area:.4g}; expected each pixel's solid angle."
            )
        maps = _fields.filled(maps, _fields.UNSEEN)
        self.maps = _rows(_fields.checked_maps(maps, 0, grid.npix), "maps", fields)
        letters, last, dtype = fields.replace("QU", "EB"), lmax_of_beam(beam), self.maps.dtype
        self.beam = by_multipole(beam, "beam", len(fields), last, dtype)
        if not isinstance(pixel_window, bool | np.bool_ | None):
            raise TypeError("pixel_window is not True or False. Multiply beam by your own window.")
        self.pixel_window = bool(pixel_window)
        if pixel_window:
            self.beam *= pixel_window_of(grid, letters, last).astype(dtype)
        self.used_multipoles = checked_multipoles(lmin, lmax, letters, self.beam)
        self.correlated_noise = checked_power(
            correlated_noise, "correlated_noise", letters, last, dtype
        )
        self.foreground = checked_power(foreground, "foreground", letters, last, dtype)
        self.inverse_variance = pixels.checked_weights(inverse_variance, self.maps, fields)
        self.inverse_covariance_qu = pixels.checked_coupling(
            inverse_covariance_qu, self.inverse_variance, fields
        )
        pixels.check_data(self.maps, "maps", self.inverse_variance, fields)
        self.templates = pixels.checked_templates(templates, self.inverse_variance, fields)

    @property
    def lmax(self) -> int:
        return max(last for _, last in self.used_multipoles)


Observation = HarmonicObservation | MapObservation


def last_modelled(obs: Observation) -> int:
    return obs.beam.shape[-1] - 1


def modelled_to(obs: Observation, last: int) -> Observation:
    """With no sky and no correlated noise beyond this multipole."""
    if last == last_modelled(obs):
        return obs
    cut = copy.copy(obs)
    for name in ("beam", "correlated_noise", "foreground"):
        if (values := getattr(obs, name)) is not None:
            setattr(cut, name, values[:, : last + 1])
    return cut


def checked_observation(obs: object) -> Observation:
    if not isinstance(obs, Observation):
        advice = " Pass its .observation." if hasattr(obs, "observation") else ""
        raise TypeError(
            f"obs is a {type(obs).__name__}; expected a HarmonicObservation or a MapObservation."
            + advice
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
        "grid": lambda data: getattr(data, "grid", None),
        "lmax": lambda data: data.lmax,
        "precision": lambda data: data.beam.dtype.name,
    }
    for label, read in properties.items():
        if read(other) != read(obs):
            raise ValueError(
                f"{name} has the {label} {read(other)}; expected that of the first, {read(obs)}."
            )
