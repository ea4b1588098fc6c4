"""Transforms for preconditioners, whose errors only slow an iteration.

They take any precision and give single precision, with relative errors of 3e-5 at lmax 1024.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxlens._operations import fields
from jaxlens._operations.deflection import Deflection
from jaxlens._operations.lensing import remap
from jaxlens._primitives import LENS, ON_RINGS, Transform
from jaxlens.grids import RingGrid


def _forward(alm: Array, spin: int) -> tuple[Transform, Array]:
    alm, transform = fields.from_coefficients(alm.astype(jnp.complex64), spin, None)
    return replace(transform, rough=True), alm


def _adjoint(maps: Array, lmax: int, spin: int) -> tuple[Transform, Array]:
    return replace(fields.to_coefficients(lmax, spin, None), rough=True), maps.astype(jnp.float32)


def synthesis(alm: Array, grid: RingGrid, *, spin: int = 0) -> Array:
    transform, alm = _forward(alm, spin)
    return fields.apply(ON_RINGS.forward, replace(transform, grid=grid), alm)


def adjoint_synthesis(maps: Array, grid: RingGrid, *, lmax: int, spin: int = 0) -> Array:
    transform, maps = _adjoint(maps, lmax, spin)
    return fields.apply(ON_RINGS.adjoint, replace(transform, grid=grid), maps)


def lens(alm: Array, d: Deflection, *, spin: int, epsilon: float) -> Array:
    return remap(LENS.forward, *_forward(alm, spin), d, epsilon)


def lens_adjoint(maps: Array, d: Deflection, *, lmax: int, spin: int, epsilon: float) -> Array:
    return remap(LENS.adjoint, *_adjoint(maps, lmax, spin), d, epsilon)
