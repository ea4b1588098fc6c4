"""Puts back into a cut's modes of a whitened map of T what the rest predicts of them.

The fit that took them out jumps from line to line, wherever the mask does. For a sky that is a
million times the noise, a near inverse K of its covariance would see those jumps above all else.
The inverse with the cut marginalized is E^T K E, where E adds the modes U that minimize the energy
under K. Chebyshev sweeps along U U^T K take out the jumps, which cost the most.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._filters.cuts import Band, Cuts
from jaxlens._solvers.chebyshev import chebyshev_move
from jaxlens._solvers.conjugate_gradients import Operator, varying_like

_SWEEPS, _POWER_STEPS, _EXACT_AMPLITUDES = 6, 12, 192
_SHORT = 0.1  # as a leverage: without such a line, the exact fit gains nothing


@pytree(leaves=("_chosen", "_inverse"), static=())
class _Corners:
    """The exact fit under K of the patterns that take the most of a few pixels, and so of the sky:
    the waves of short lines, and what the bands nearly share. Sweeps would not mend those.
    """

    def __init__(self, bands: list[Band], inverse: Operator):
        self._chosen, used = [], []
        for band in bands:
            lines, waves = band.lines.shape
            count = min(max(_EXACT_AMPLITUDES // waves, 1), lines)
            leverages, chosen = jax.lax.top_k(band.lines.leverages(band.root**2), count)
            self._chosen.append(chosen)
            used.append(jnp.repeat(leverages > _SHORT, waves))
        is_used, dtype = jnp.concatenate(used), bands[0].root.dtype
        order = jnp.argsort(~is_used)

        def add(index: Array, gram: Array) -> Array:
            pattern = self._synthesize(bands, jax.nn.one_hot(order[index], order.size, dtype=dtype))
            return gram.at[order[index]].set(is_used * self._analyze(bands, inverse(pattern)))

        empty = varying_like(jnp.zeros((order.size,) * 2, dtype), is_used)
        gram = jax.lax.fori_loop(0, is_used.sum(), add, empty)
        self._inverse = jnp.linalg.pinv(gram, hermitian=True)

    def _analyze(self, bands: list[Band], whitened: Array) -> Array:
        parts = zip(bands, self._chosen, strict=True)
        return jnp.concatenate([band.analyze(whitened)[chosen].ravel() for band, chosen in parts])

    def _synthesize(self, bands: list[Band], amplitudes: Array) -> Array:
        total: Array | float = 0.0
        for band, chosen in zip(bands, self._chosen, strict=True):
            own, amplitudes = jnp.split(amplitudes, [chosen.size * band.lines.shape[1]])
            every = jnp.zeros(band.lines.shape, own.dtype)
            total += band.synthesize(every.at[chosen].set(own.reshape(chosen.size, -1)))
        return jnp.asarray(total)

    def __call__(self, bands: list[Band], weighted: Array) -> Array:
        return self._synthesize(bands, self._inverse @ self._analyze(bands, weighted))


@pytree(leaves=("_corners", "_largest"), static=())
class Refill:
    """Its `inverse` is K."""

    def __init__(self, cuts: Cuts, inverse: Operator, like: Array):
        bands = cuts.bands()
        self._corners = _Corners(bands, inverse) if bands else None

        def multiplied(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            vector = cuts.fit(inverse(now[0]), 0.5)
            norm = jnp.linalg.norm(vector)
            return vector * power(norm, -1), norm

        start = jax.random.normal(jax.random.key(0), like.shape, like.dtype), like.sum()
        largest = jax.lax.fori_loop(0, _POWER_STEPS, multiplied, varying_like(start, like))[1]
        self._largest = jnp.where(largest > 0, 1.1 * largest, 1)

    def _swept(self, pull: Callable[[Array], Array], values: Array) -> Array:
        def sweep(index: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            move = chebyshev_move(index, now[1], pull(now[0]) / self._largest)
            return now[0] - move, move

        return jax.lax.fori_loop(0, _SWEEPS, sweep, (values, 0 * values))[0]

    def __call__(self, cuts: Cuts, inverse: Operator, values: Array) -> Array:
        """The corners go first, or the sweeps would spread their errors."""
        if self._corners is not None:
            values -= self._corners(cuts.bands(), inverse(values))
        return self._swept(lambda x: cuts.fit(inverse(x), 0.5), values)

    def transposed(self, cuts: Cuts, inverse: Operator, weighted: Array) -> Array:
        weighted = self._swept(lambda x: inverse(cuts.fit(x, 0.5)), weighted)
        if self._corners is None:
            return weighted
        return weighted - inverse(self._corners(cuts.bands(), weighted))
