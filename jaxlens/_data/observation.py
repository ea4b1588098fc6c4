"""Data, with the beam and noise through which they saw the lensed sky."""

from __future__ import annotations  # keeps ArrayLike short in help()

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._base.layout import Layout
from jaxlens._base.pytree import pytree
from jaxlens._operations import fields as _fields
from jaxlens._spectra.instrument import (
    HARMONIC_FIELDS,
    by_multipole,
    checked_beam_and_noise,
    checked_fields,
    lmax_of_beam,
    observed_multipoles,
    real_numbers,
)
from jaxlens.grids import RingGrid

MAP_FIELDS = ("T", "QU", "TQU")
# Data are in uK, so unlike a transform this can refuse UNSEEN however it was rescaled.
_UNSEEN_BELOW = -1e20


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
            white noise it is `np.radians(uk_arcmin / 60) ** 2`.
    """

    def __init__(self, alm: ArrayLike, fields: str, *, beam: ArrayLike, noise: ArrayLike):
        self.fields = checked_fields(fields, HARMONIC_FIELDS)
        self.alm = _rows(checks.complex_array(alm, "alm"), "alm", fields)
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


@pytree(leaves=("maps", "beam", "inverse_variance"), static=("grid", "fields"))
class MapObservation:
    """Maps with a mask and independent noise in each pixel. A pytree.

    The temperature's monopole and dipole are fitted and ignored.

    Args:
        maps: `(rows, npix)`, in uK. What masked pixels hold, even NaN or UNSEEN, has no effect.
        grid: Their grid. For a survey within a band of rings, `grid.band` saves time.
        fields: "T", "QU" or "TQU", one letter for each row.
        beam: b_l from l = 0, times any pixel window and filter: one row, or a row for each of T,
            E and B. Its length sets the data's lmax. A multipole where it is 0 is left out of the
            model, so filter it from the maps too, or the mask will mix it into the others.
        inverse_variance: 1 / the noise variance of a pixel, and 0 to mask it: a scalar, one map,
            or a map for each field. For white noise it is
            `grid.pixel_weights() / np.radians(uk_arcmin / 60) ** 2`.
    """

    def __init__(
        self,
        maps: ArrayLike,
        grid: RingGrid,
        fields: str,
        *,
        beam: ArrayLike,
        inverse_variance: ArrayLike,
    ):
        self.fields, self.grid = checked_fields(fields, MAP_FIELDS), _fields.checked_grid(grid)
        area = grid.weights @ grid.nphi
        if grid.weights.min() <= 0 or area > 4.01 * math.pi:
            raise ValueError(
                f"The grid's weights sum to {area:.4g}; expected each pixel's solid angle."
            )
        maps = _fields.filled(maps, _fields.UNSEEN)
        self.maps = _rows(_fields.checked_maps(maps, 0, grid.npix), "maps", fields)
        self.beam = by_multipole(beam, "beam", len(fields), lmax_of_beam(beam), self.maps.dtype)
        weights = real_numbers(
            _fields.filled(inverse_variance, 0), "inverse_variance", self.maps.dtype
        )
        if weights.shape not in ((), (grid.npix,), (1, grid.npix), self.maps.shape):
            raise ValueError(
                f"inverse_variance has shape {weights.shape}; expected a scalar, ({grid.npix},) or "
                f"{self.maps.shape}."
            )
        self.inverse_variance = jnp.broadcast_to(weights, self.maps.shape)
        if checks.is_concrete(self.beam):
            observed_multipoles(self.beam)
        if checks.is_concrete(self.inverse_variance):
            self._check_pixels()

    @property
    def lmax(self) -> int:
        return self.beam.shape[-1] - 1

    def _check_pixels(self) -> None:
        def refuse(wrong: np.ndarray, values: np.ndarray, name: str, expected: str) -> None:
            if wrong.any():
                row, pixel = np.argwhere(wrong)[0]
                raise ValueError(
                    f"{name} holds {values[row, pixel]:.5g} in pixel {pixel} of "
                    f"{self.fields[row]}; expected {expected}."
                )

        weights = np.asarray(self.inverse_variance)
        invalid = ~(np.isfinite(weights) & (weights >= 0))
        refuse(invalid, weights, "inverse_variance", "finite values >= 0, with 0 to mask a pixel")
        if not weights.any():
            raise ValueError("inverse_variance is 0 everywhere; expected some observed pixels.")
        if checks.is_concrete(self.maps):
            maps = np.asarray(self.maps)
            missing = (weights > 0) & ~(np.isfinite(maps) & (maps > _UNSEEN_BELOW))
            refuse(
                missing, maps, "maps", "data, not NaN or UNSEEN. Set inverse_variance to 0 there"
            )


Observation = HarmonicObservation | MapObservation
