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

_SWEEPS, _POWER_STEPS, _EXACT_AMPLITUDES = 6, 12, 384
_SHORT = 0.1  # as a leverage: without such a line, the exact fit gains nothing


@pytree(leaves=("_chosen", "_inverse"), static=())
class _ShortLines:
    """The exact fit under K of the lines whose waves take the most, which sweeps would not mend."""

    def __init__(self, band: Band, inverse: Operator):
        lines, waves = band.lines.shape
        count = min(max(_EXACT_AMPLITUDES // waves, 1), lines)
        leverages, self._chosen = jax.lax.top_k(band.leverages(), count)
        used = waves * jnp.sum(leverages > _SHORT)

        def add(index: Array, gram: Array) -> Array:
            unit = jax.nn.one_hot(index, len(gram), dtype=gram.dtype)
            return gram.at[index].set(self._analyze(band, inverse(self._synthesize(band, unit))))

        empty = varying_like(jnp.zeros((count * waves,) * 2, leverages.dtype), leverages)
        gram = jax.lax.fori_loop(0, used, add, empty) * (jnp.arange(len(empty)) < used)
        self._inverse = jnp.linalg.pinv(gram, hermitian=True)

    def _analyze(self, band: Band, whitened: Array) -> Array:
        return band.analyze(whitened)[self._chosen].ravel()

    def _synthesize(self, band: Band, amplitudes: Array) -> Array:
        every = jnp.zeros(band.lines.shape, amplitudes.dtype)
        return band.synthesize(every.at[self._chosen].set(amplitudes.reshape(self._chosen.size, -1)))

    def __call__(self, band: Band, weighted: Array) -> Array:
        return self._synthesize(band, self._inverse @ self._analyze(band, weighted))


@pytree(leaves=("_short", "_largest"), static=())
class Refill:
    """Its `inverse` is K."""

    def __init__(self, cuts: Cuts, inverse: Operator, like: Array):
        self._short = [_ShortLines(band, inverse) for band in cuts.bands()]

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
        values = self._swept(lambda x: cuts.fit(inverse(x), 0.5), values)
        for short, band in zip(self._short, cuts.bands(), strict=True):
            values -= short(band, inverse(values))
        return values

    def transposed(self, cuts: Cuts, inverse: Operator, weighted: Array) -> Array:
        for short, band in zip(self._short[::-1], cuts.bands()[::-1], strict=True):
            weighted -= inverse(short(band, weighted))
        return self._swept(lambda x: inverse(cuts.fit(x, 0.5)), weighted)
