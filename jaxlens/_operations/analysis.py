"""From maps back to their coefficients."""

from __future__ import annotations  # keeps ArrayLike short in help()

import functools
import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens import grids
from jaxlens._base import checks, plausibility
from jaxlens._base.promotion import standard_promotion
from jaxlens._operations import fields as _fields
from jaxlens._operations.relaxation import step_size
from jaxlens._primitives import ON_RINGS, Transform
from jaxlens.grids import RingGrid

_HEALPIX_ITERATIONS = 3


def _steps_between_poles(grid: RingGrid) -> int | None:
    """For a whole equiangular grid, pi over its spacing in theta. Otherwise None."""
    rings = grid.theta.size
    if not grid.whole_rings or np.ptp(grid.nphi) or np.ptp(grid.phi0):
        return None
    for steps, first in ((rings - 1, 0.0), (rings, 0.5)):
        if steps and np.allclose(grid.theta, (np.arange(rings) + first) * np.pi / steps, 0, 1e-14):
            return steps
    return None


def _check_resolution(grid: RingGrid, transform: Transform, equiangular_steps: int | None) -> None:
    lmax, mmax = transform.layout
    rings = grid.theta.size
    needed = lmax + 1 + (rings - (equiangular_steps or rings))
    if rings < needed or grid.nphi.max() <= 2 * mmax:
        raise ValueError(
            f"The grid has {rings} rings of up to {grid.nphi.max()} pixels; analysis to lmax "
            f"{lmax} and mmax {mmax} needs {needed} rings of {2 * mmax + 1}. Lower them, or use a "
            "finer grid."
        )


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _double_the_rings(maps: Array, grid: RingGrid, steps: int, spin: int) -> Array:
    """The band-limited map on the Clenshaw-Curtis grid of half the spacing.

    Each Fourier mode in phi continues over the poles into a periodic function of theta, which
    lmax + 2 rings determine (appendix A of Reinecke, Belkner & Carron 2023).
    """
    rings, nphi = grid.theta.size, int(grid.nphi[0])
    modes = jnp.fft.rfft(maps.reshape(*maps.shape[:-1], rings, nphi))
    parity = ((-1.0) ** (np.arange(nphi // 2 + 1) + spin)).astype(maps.dtype)
    off_the_poles = modes if rings == steps else modes[..., 1:-1, :]
    circle = jnp.concatenate([modes, parity * off_the_poles[..., ::-1, :]], axis=-2)
    k = np.fft.fftfreq(2 * steps, 0.5 / steps)[:, None]
    shift = 2 * (np.abs(k) < steps - 0.5) * np.exp(-1j * k * grid.theta[0])
    series = jnp.fft.fft(circle, axis=-2) * shift.astype(circle.dtype)
    positive, negative = jnp.split(series, 2, axis=-2)
    fine = jnp.fft.ifft(jnp.concatenate([positive, jnp.zeros_like(series), negative], -2), axis=-2)
    fine_maps = jnp.fft.irfft(fine[..., : 2 * steps + 1, :], nphi)
    return fine_maps.reshape(*maps.shape[:-1], (2 * steps + 1) * nphi)


def _for_residuals(transform: Transform, grid: RingGrid) -> Transform:
    """Any weights lead to the same band-limited map, but negative ones would lead away from it."""
    if grid.weights.min() < 0:
        grid = RingGrid(grid.theta, grid.phi0, grid.nphi, abs(grid.weights), spacing=grid.spacing)
    return replace(transform, grid=grid, finds_unseen=False)


@functools.partial(jax.jit, static_argnums=(0, 1, 3, 4))
def _jacobi(first: Transform, later: Transform, maps: Array, iterations: int, step: float) -> Array:
    alm = _fields.apply(ON_RINGS.adjoint, replace(first, weighted=True), maps)
    for _ in range(iterations):
        residual = maps - _fields.apply(ON_RINGS.forward, later, alm)
        alm += step * _fields.apply(ON_RINGS.adjoint, replace(later, weighted=True), residual)
    return alm


@standard_promotion
def analysis(
    maps: ArrayLike,
    grid: RingGrid,
    *,
    lmax: int,
    spin: int = 0,
    mmax: int | None = None,
    iterations: int | None = None,
) -> Array:
    """The coefficients of a map, as `healpy.map2alm`: the inverse of `synthesis`.

    It is exact for band-limited maps on Gauss-Legendre and Fejer grids of lmax + 1 rings, and on
    Clenshaw-Curtis grids of lmax + 2. Other grids use their quadrature weights, and a band or
    a patch gives, without iterations, the coefficients of the map that is zero elsewhere.

    Args:
        maps: `(..., npix)` for spin 0, and otherwise `(..., 2, npix)`. Unlike in healpy, three
            rows are three scalars: analyse T alone, and Q and U with `spin=2`.
        grid: The maps' grid.
        lmax: The largest l of the result.
        spin: The spin weight.
        mmax: The largest m of the result; by default `lmax`.
        iterations: Rounds of analysing the residual. By default 3 on HEALPix, and 0 elsewhere.
            No round raises the error of a band-limited map's coefficients. They are healpy's up
            to lmax = 3 nside - 1, and take shorter steps where full ones would diverge.
    """
    transform = _fields.to_coefficients(lmax, spin, mmax)
    maps = _fields.seen_maps(maps, transform.spin, _fields.checked_grid(grid).npix)
    transform = _fields.watching(transform, maps)
    nside, steps = grids._nside_of(grid), _steps_between_poles(grid)
    if nside and transform.layout.lmax > 4 * nside:
        plausibility.warn(
            f"lmax is {lmax}, which HEALPix pixels of nside {nside} cannot resolve; expected at "
            f"most {3 * nside - 1}."
        )
    if iterations is None:
        iterations = _HEALPIX_ITERATIONS if nside else 0
    iterations = checks.integer(iterations, "iterations")
    whole_sphere = math.isclose(grid.weights @ grid.nphi, 4 * np.pi, rel_tol=1e-9)
    if steps or (whole_sphere and not nside):
        _check_resolution(grid, transform, steps)
    if steps:
        if grid.theta.size > 2 * transform.layout.lmax:
            rule = grids.fejer1 if grid.theta.size == steps else grids.clenshaw_curtis
            exact = rule(grid.theta.size, grid.nphi[0])
        else:
            maps = _double_the_rings(_fields.marked(maps), grid, steps, transform.spin)
            transform = replace(transform, finds_unseen=False)
            exact = grids.clenshaw_curtis(2 * steps + 1, grid.nphi[0])
        grid = RingGrid(exact.theta, grid.phi0[0], exact.nphi, exact.weights)
        iterations = 0  # the quadrature is exact
    later = _for_residuals(transform, grid)
    step = step_size(later) if iterations else 1.0
    return _jacobi(replace(transform, grid=grid), later, maps, iterations, step)
