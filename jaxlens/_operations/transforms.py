"""Spherical harmonic transforms on rings and at arbitrary points."""

from __future__ import annotations  # keeps ArrayLike short in help()

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._base.promotion import standard_promotion
from jaxlens._operations import fields as _fields
from jaxlens._primitives import AT_POINTS, ON_RINGS, Transform
from jaxlens.grids import RingGrid

_MAX_POINTS = 2**32 - 1
_COLATITUDE_SLACK = 1e-6  # as in the kernel: pi rounds up in single precision


def synthesis(alm: ArrayLike, grid: RingGrid, *, spin: int = 0, mmax: int | None = None) -> Array:
    """The map of these coefficients on a grid, as `healpy.alm2map` and `alm2map_spin`.

    Args:
        alm: `(..., nalm)` for spin 0. Otherwise `(..., 2, nalm)` for the gradient and curl modes,
            or `(..., 1, nalm)` for the gradient alone. Unlike in healpy, three rows are three
            scalars: synthesize T alone, and E and B with `spin=2`.
        grid: Any ring grid. Rings may be too short to resolve every m.
        spin: The spin weight.
        mmax: The largest m in `alm`; by default its lmax.

    Returns:
        `(..., npix)` for spin 0, and otherwise `(..., 2, npix)`: Q and U for spin 2.
    """
    alm, transform = _fields.from_coefficients(alm, spin, mmax)
    transform = replace(transform, grid=_fields.checked_grid(grid))
    return _fields.apply(ON_RINGS.forward, transform, alm)


def adjoint_synthesis(
    maps: ArrayLike,
    grid: RingGrid,
    *,
    lmax: int,
    spin: int = 0,
    mmax: int | None = None,
    gradient_only: bool = False,
) -> Array:
    """The adjoint of `synthesis`: a plain sum over pixels. `analysis` is the inverse."""
    transform = _fields.to_coefficients(lmax, spin, mmax, gradient_only)
    maps = _fields.seen_maps(maps, transform.spin, _fields.checked_grid(grid).npix)
    return sum_over_rings(_fields.watching(transform, maps), maps, grid, weighted=False)


def sum_over_rings(transform: Transform, maps: Array, grid: RingGrid, weighted: bool) -> Array:
    """The adjoint for maps that are checked, and if asked with the quadrature weights."""
    return _fields.apply(ON_RINGS.adjoint, replace(transform, grid=grid, weighted=weighted), maps)


def weighted_synthesis(alm: ArrayLike, grid: RingGrid, spin: int, mmax: int | None) -> Array:
    """`synthesis`, times the quadrature weights."""
    alm, transform = _fields.from_coefficients(alm, spin, mmax)
    return _fields.apply(ON_RINGS.forward, replace(transform, grid=grid, weighted=True), alm)


def _angle(value: ArrayLike, name: str) -> Array:
    if any(isinstance(n, int) and n > _MAX_POINTS for n in getattr(value, "shape", ())[-1:]):
        raise ValueError(f"{name} has 2^32 points or more; expected fewer. Take them in parts.")
    angle = jnp.atleast_1d(checks.array(value, name, "rad"))
    if jnp.issubdtype(angle.dtype, jnp.integer):
        angle = angle.astype(float)
    return checks.real_array(angle, name)


def _points(theta: ArrayLike, phi: ArrayLike) -> tuple[Array, Array]:
    """Both as `(..., 1, npoints)`."""
    theta, phi = _angle(theta, "theta"), _angle(phi, "phi")
    try:
        count = jnp.broadcast_shapes(theta.shape, phi.shape)[-1]
    except ValueError:
        raise ValueError(
            f"theta has shape {theta.shape} and phi {phi.shape}; expected shapes that broadcast."
        ) from None
    if checks.is_concrete(theta):
        given = np.asarray(theta)
        outside = (given < -_COLATITUDE_SLACK) | (given > np.pi + _COLATITUDE_SLACK)
        if outside.any():
            raise ValueError(
                f"theta holds {given[outside][0]}; expected colatitudes in radians, within "
                "[0, pi]. Convert degrees or latitudes first."
            )
    theta, phi = (
        jnp.broadcast_to(x[..., None, :], (*x.shape[:-1], 1, count)) for x in (theta, phi)
    )
    return theta, phi


@standard_promotion
def synthesis_at(
    alm: ArrayLike,
    theta: ArrayLike,
    phi: ArrayLike,
    *,
    spin: int = 0,
    mmax: int | None = None,
    epsilon: float | None = None,
) -> Array:
    """`synthesis` at arbitrary points, as `ducc0.sht.synthesis_general`.

    Args:
        alm: As for `synthesis`.
        theta: `(..., npoints)` colatitudes in [0, pi]. Others are an error, or NaN if traced.
        phi: `(..., npoints)` longitudes: any finite numbers.
        spin: The spin weight.
        mmax: The largest m in `alm`; by default its lmax.
        epsilon: The relative L2 error; by default 1e-7 in double and 1e-5 in single precision.
    """
    alm, transform = _fields.from_coefficients(alm, spin, mmax)
    theta, phi = _points(theta, phi)
    batch = _fields.batch_of(alm, transform.spin)
    checks.batch_shape(alm=batch, theta=theta.shape[:-2], phi=phi.shape[:-2])
    transform = replace(transform, epsilon=checks.accuracy(epsilon, alm.dtype))
    return _fields.apply(AT_POINTS.forward, transform, alm, theta, phi)


@standard_promotion
def adjoint_synthesis_at(
    values: ArrayLike,
    theta: ArrayLike,
    phi: ArrayLike,
    *,
    lmax: int,
    spin: int = 0,
    mmax: int | None = None,
    epsilon: float | None = None,
    gradient_only: bool = False,
) -> Array:
    """The adjoint of `synthesis_at`: a plain sum over the points."""
    transform = _fields.to_coefficients(lmax, spin, mmax, gradient_only)
    theta, phi = _points(theta, phi)
    values = _fields.seen_maps(values, transform.spin, theta.shape[-1], "values")
    batch = _fields.batch_of(values, transform.spin)
    checks.batch_shape(values=batch, theta=theta.shape[:-2], phi=phi.shape[:-2])
    transform = replace(transform, epsilon=checks.accuracy(epsilon, values.dtype))
    return _fields.apply(AT_POINTS.adjoint, _fields.watching(transform, values), values, theta, phi)
