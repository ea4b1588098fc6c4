"""Lensing, its adjoint and its inverse."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._base.layout import Layout
from jaxlens._base.promotion import standard_promotion
from jaxlens._operations import fields as _fields
from jaxlens._operations.deflection import Deflection, deflection_and_magnification
from jaxlens._operations.transforms import sum_over_rings, weighted_synthesis
from jaxlens._primitives import LENS, Transform
from jaxlens.grids import RingGrid


def _grid_of(d: Any) -> RingGrid:
    if not isinstance(d, Deflection):
        raise TypeError(
            f"The deflection is a {type(d).__name__}; expected a Deflection, such as "
            "jaxlens.deflection(potential, grid)."
        )
    return d.grid


def remap(
    half: Callable[..., Array], transform: Transform, field: Array, d: Deflection, epsilon: Any
) -> Array:
    grid = _grid_of(d)
    alpha = _fields.checked_maps(d.alpha, 1, grid.npix, "alpha")
    checks.batch_shape(field=_fields.batch_of(field, transform.spin), deflection=alpha.shape[:-2])
    transform = replace(transform, grid=grid, epsilon=checks.accuracy(epsilon, field.dtype))
    return _fields.apply(half, transform, field, alpha)


def lens(
    alm: ArrayLike,
    d: Deflection,
    *,
    spin: int = 0,
    mmax: int | None = None,
    epsilon: float | None = None,
) -> Array:
    """The lensed map of these coefficients, on `d.grid`: exp(i s chi) f(n') at each pixel.

    Args:
        alm: `(..., nalm)` for spin 0. Otherwise `(..., 2, nalm)` for the gradient and curl modes
            (E and B), or `(..., 1, nalm)` for the gradient alone. Three rows of spin 0 are three
            scalars: for T, E and B use `lens_teb`.
        d: The deflection. Its leading axes broadcast against those of `alm`.
        spin: The spin weight.
        mmax: The largest m in `alm`; by default its lmax.
        epsilon: The relative L2 error; by default 1e-7 in double and 1e-5 in single precision.

    Returns:
        `(..., npix)` for spin 0, and otherwise `(..., 2, npix)`: Q and U for spin 2.
    """
    alm, transform = _fields.from_coefficients(alm, spin, mmax)
    return remap(LENS.forward, transform, alm, d, epsilon)


def lens_adjoint(
    maps: ArrayLike,
    d: Deflection,
    *,
    lmax: int,
    spin: int = 0,
    mmax: int | None = None,
    epsilon: float | None = None,
    gradient_only: bool = False,
) -> Array:
    """The adjoint of `lens`: a plain sum over pixels. `delens` is the inverse."""
    transform = _fields.to_coefficients(lmax, spin, mmax, gradient_only)
    maps = _fields.seen_maps(maps, transform.spin, _grid_of(d).npix)
    return remap(LENS.adjoint, _fields.watching(transform, maps), maps, d, epsilon)


@standard_promotion
def lens_teb(
    teb: ArrayLike, d: Deflection, *, mmax: int | None = None, epsilon: float | None = None
) -> Array:
    """The lensed (T, Q, U) maps of the rows (T, E, B) or (T, E), on the last axis but one."""
    teb = checks.complex_array(teb, "teb")
    if teb.ndim < 2 or teb.shape[-2] not in (2, 3):
        raise ValueError(
            f"teb has shape {teb.shape}; expected (..., 3, nalm) for T, E and B, or (..., 2, nalm) "
            "for T and E."
        )
    # One call of the kernel, since joining two would hold and copy every map again.
    polarization = _fields.to_coefficients(
        Layout.of_size(teb.shape[-1], mmax, "teb").lmax, 2, mmax, teb.shape[-2] == 2
    )
    return remap(LENS.forward, replace(polarization, with_scalar=True), teb, d, epsilon)


def lens_alm(
    alm: ArrayLike,
    d: Deflection,
    *,
    lmax: int,
    spin: int = 0,
    mmax: int | None = None,
    lensed_mmax: int | None = None,
    epsilon: float | None = None,
) -> Array:
    """The lensed coefficients up to `lmax`, by the quadrature of `d.grid`.

    A lensed field is not band-limited, so use a Gauss-Legendre grid somewhat finer than both band
    limits. `mmax` is that of the unlensed coefficients, and `lensed_mmax` that of the result. The
    other arguments are those of `lens`.
    """
    integral = _fields.to_coefficients(lmax, spin, lensed_mmax)
    maps = lens(alm, d, spin=spin, mmax=mmax, epsilon=epsilon)
    return sum_over_rings(integral, maps, d.grid, weighted=True)


def lens_alm_adjoint(
    alm: ArrayLike,
    d: Deflection,
    *,
    lmax: int,
    spin: int = 0,
    mmax: int | None = None,
    lensed_mmax: int | None = None,
    epsilon: float | None = None,
    gradient_only: bool = False,
) -> Array:
    """The adjoint of `lens_alm`, from lensed coefficients to unlensed ones up to `lmax`."""
    unlensed = _fields.to_coefficients(lmax, spin, mmax, gradient_only)
    maps = weighted_synthesis(alm, _grid_of(d), spin, lensed_mmax)
    return remap(LENS.adjoint, unlensed, maps, d, epsilon)


@standard_promotion
def delens(
    maps: ArrayLike,
    potential: ArrayLike,
    grid: RingGrid,
    *,
    lmax: int,
    spin: int = 0,
    curl: ArrayLike | None = None,
    mmax: int | None = None,
    potential_mmax: int | None = None,
    epsilon: float | None = None,
    gradient_only: bool = False,
) -> Array:
    """The unlensed coefficients of a lensed map: the adjoint applied to weights * |A| * maps.

    This inverts `lens` as far as the grid's quadrature resolves the lensed field, and as long as
    the remapping is one to one. `mmax` is that of the result, and `potential_mmax` that of
    `potential` and `curl`.
    """
    transform = _fields.to_coefficients(lmax, spin, mmax, gradient_only)
    maps = _fields.seen_maps(maps, transform.spin, _fields.checked_grid(grid).npix)
    d, jacobian = deflection_and_magnification(potential, grid, curl, potential_mmax)
    checks.batch_shape(maps=_fields.batch_of(maps, transform.spin), potential=jacobian.shape[:-1])
    jacobian = jacobian.astype(maps.dtype)
    maps = _fields.marked(maps) * (jacobian if transform.spin == 0 else jacobian[..., None, :])
    return remap(LENS.adjoint, replace(transform, weighted=True), maps, d, epsilon)
