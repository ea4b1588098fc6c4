"""Between spectra and correlation functions: sums and integrals of Wigner's d(l, a, b).

d(l, a, b) is the order a of a harmonic of spin b, so the ring transforms do the work.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import _quadrature
from jaxlens._layout import Layout
from jaxlens._primitives import ON_RINGS, Transform
from jaxlens.grids import RingGrid


def ladder_factor(ell: Array, spin: int, steps: int) -> Array:
    """The size of the derivative that takes a harmonic of this spin to `spin + steps`."""
    step, squared = (1 if steps > 0 else -1), jnp.ones_like(ell)
    for s in range(spin, spin + steps, step):
        squared *= jnp.maximum(ell * (ell + 1) - s * (s + step), 0)
    return jnp.sqrt(squared)


class Correlations:
    """On Gauss-Legendre nodes that integrate polynomials up to `degree`."""

    def __init__(self, degree: int):
        theta, self._weights = _quadrature.gauss_legendre(degree // 2 + 1)
        self._grid = RingGrid(theta, 0, 1, 0)

    def sum(self, cl: Array, a: int, b: int) -> Array:
        """The sum over the last axis of (2l + 1) / 4 pi cl d(l, a, b), at each node."""
        # The symmetries of d bring the smaller index first, and make it positive.
        sign = (-1) ** ((a - b) % 2)
        if abs(a) > abs(b):
            return sign * self.sum(cl, b, a)
        if a < 0 or (a == 0 and b < 0):
            return sign * self.sum(cl, -a, -b)
        return _sum(cl, a, b, self._grid)

    def integral(self, values: Array, a: int, b: int, lmax: int) -> Array:
        """The integral over cos(theta) of values d(l, a, b), for each l."""
        like = jax.ShapeDtypeStruct((*values.shape[:-1], lmax + 1), values.dtype)
        transpose = jax.linear_transpose(lambda cl: self.sum(cl, a, b), like)
        (sums,) = transpose(values * self._weights.astype(values.dtype))
        return sums * 4 * np.pi / (2 * jnp.arange(lmax + 1, dtype=values.dtype) + 1)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _sum(cl: Array, order: int, spin: int, grid: RingGrid) -> Array:
    ell = jnp.arange(cl.shape[-1], dtype=cl.dtype)
    layout = Layout(max(ell.size - 1, abs(spin)), order)
    column = (cl * jnp.sqrt((2 * ell + 1) / (4 * np.pi)))[..., order:]
    before = layout.index(order, order)
    padding = [(0, 0)] * (cl.ndim - 1) + [(before, layout.size - before - column.shape[-1])]
    rows = [jnp.pad(column, padding) + 0j]
    if order > 0:  # this curl cancels the harmonic of the opposite spin
        rows.append(rows[0] * (1j if spin > 0 else -1j))
    transform = Transform(layout, abs(spin), gradient_only=order == 0 and spin > 0, grid=grid)
    first_row = ON_RINGS.forward(transform, jnp.stack(rows, axis=-2))[..., 0, :]
    sign = 1 if spin == 0 or (spin < 0 and spin % 2) else -1
    return first_row * (sign / len(rows))
