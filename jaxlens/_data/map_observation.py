"""Maps, with all that describes the instrument that made them."""

from __future__ import annotations  # keeps ArrayLike short in help()

import math
from collections.abc import Callable, Sequence

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._base.boxes import box_of
from jaxlens._base.pytree import pytree
from jaxlens._data import fourier_modes, pixels
from jaxlens._data.pixel_window import pixel_window_of
from jaxlens._data.transfer import checked_transfer
from jaxlens._operations import fields as _fields
from jaxlens._spectra.instrument import (
    by_multipole,
    checked_fields,
    checked_multipoles,
    checked_power,
    checked_rows,
    lmax_of_beam,
)
from jaxlens.grids import RingGrid

MAP_FIELDS = ("T", "QU", "TQU")
_EXTRAS = ("correlated_noise", "foreground", "inverse_covariance_qu", "templates")


@pytree(
    leaves=("maps", "beam", "inverse_variance", *_EXTRAS, "fourier_noise", "transfer"),
    static=("grid", "fields", "used_multipoles", "pixel_window", "fourier_cut", "_box"),
)
class MapObservation:
    """Maps as a survey delivers them, with a mask and uneven depth. A pytree.

        maps = transfer(beam * (lensed sky + foreground)) + sigma * (white + correlated noise)

    where sigma is each pixel's white-noise deviation. The temperature's monopole and dipole are
    fitted and ignored, as are the modes of `fourier_cut`.
    Where an argument is by multipole, it has one row or a row for each of the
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
        pixel_window: Whether the sky was averaged over the pixels, as in any binned map, and `beam`
            does not already hold that window. For HEALPix, CAR and CEA.
        fourier_cut: Modes that hold pickup, or were filtered out. On a box of CAR or CEA pixels,
            `(lx, ly)` cuts those with a lower |lx| or a lower |ly| in `fourier.multipoles(grid)`,
            and a boolean `(ny, nx)` those where it is True. On other rings, such as HEALPix's,
            `(m, 0)` cuts the orders below m.
        fourier_noise: `(ny, nx)` or `(rows, ny, nx)`, in the order of `fft2`: the power of more
            correlated noise in each of a box's modes, over the white noise's.
        transfer: A linear JAX function from `(rows, npix)` maps to such maps, which the sky went
            through after the beam and the window, and the noise did not. It is differentiable in
            the arrays that it closes over.

    Attributes:
        beam: `(rows, l)`, times any pixel window of HEALPix.
        lmax: The last multipole of any field that informs the potential.
        used_multipoles: `(lmin, lmax)` for each of the observed T, E and B.
    """

    _frame: str | None = None  # if a file gave it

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
        fourier_cut: ArrayLike | tuple[float, float] | None = None,
        fourier_noise: ArrayLike | None = None,
        transfer: Callable[[Array], Array] | None = None,
    ):
        self.fields, self.grid = checked_fields(fields, MAP_FIELDS), _fields.checked_grid(grid)
        area = grid.weights @ grid.nphi
        if grid.weights.min() <= 0 or area > 4.01 * math.pi:
            raise ValueError(
                f"The grid's weights sum to {area:.4g}; expected each pixel's solid angle."
            )
        maps = _fields.filled(maps, _fields.UNSEEN)
        self.maps = checked_rows(_fields.checked_maps(maps, 0, grid.npix), "maps", fields)
        letters, last, dtype = fields.replace("QU", "EB"), lmax_of_beam(beam), self.maps.dtype
        self.beam = by_multipole(beam, "beam", len(fields), last, dtype)
        if not isinstance(pixel_window, bool | np.bool_ | None):
            raise TypeError("pixel_window is not True or False. Multiply beam by your own window.")
        self.pixel_window, box = bool(pixel_window), box_of(grid)
        if pixel_window and box is None:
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
        self.fourier_cut = fourier_modes.checked_cut(fourier_cut, grid, self.lmax)
        self.fourier_noise = fourier_modes.checked_noise(fourier_noise, grid, len(fields), dtype)
        has_modes = pixel_window or self.fourier_cut or self.fourier_noise is not None
        self._box = box if has_modes else None
        self.transfer, if_linear = checked_transfer(transfer, self.maps)
        if if_linear is not None and not checks.is_concrete(if_linear):
            self.beam *= if_linear

    @property
    def lmax(self) -> int:
        return max(last for _, last in self.used_multipoles)
