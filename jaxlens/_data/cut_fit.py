"""The least-squares fit of a Fourier cut's modes to the observed pixels of a map.

What it leaves is the same whatever those modes held, so it marginalizes them. Under a mask they
are far from orthogonal, and some hardly show at all, so no FFT would do.

- The modes of a band in lx are a few waves along each ring, and each ring is fitted by itself.
- Those of a band in ly are waves along each column. What the rings' fit leaves of them is solved
  for by conjugate gradients. The few patterns that both bands can make, or nearly, are deflated.
- Any other modes have a dense Gram matrix.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base.boxes import Box
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.fourier_modes import Cut
from jaxlens._data.waves import Lines, Waves, as_lines, as_maps, inverse_if_seen, waves_of
from jaxlens._solvers import conjugate_gradients
from jaxlens._solvers.conjugate_gradients import Stop, System
from jaxlens.grids import RingGrid

_ACCURACY = 0.65  # as a power of the rounding
_MOST_DEFLATED, _MOST_ITERATIONS = 1024, 1000
# Subspace iteration with Chebyshev's polynomials. It damps the eigenvectors above the first of
# these eigenvalues, and raises that limit as far as it has room for those below.
_STEPS, _DAMPED, _DAMPING = 4, (0.3, 0.9), 1e7


@pytree(leaves=("_weights", "_rings", "_columns", "_slow", "_gains"), static=())
class Bands:
    """Either kind of waves may be None."""

    def __init__(self, rings: Waves | None, columns: Waves | None, weights: Array):
        self._weights = weights
        self._slow: Any = None
        self._gains: Any = None
        self._rings: Any = rings and Lines(rings, weights, 1)
        self._columns: Any = columns and Lines(columns, weights, 0)
        if rings and columns:
            self._slow, values = self._lowest_eigenvectors()
            self._gains = inverse_if_seen(values, -1) - 1

    def _by_columns(self, amplitudes: Array) -> Array:
        return self._columns.synthesize(amplitudes.reshape(self._columns.shape))

    def _left_by_rings(self, weighted: Array) -> Array:
        return self._columns.analyze(weighted - self._weights * self._rings.fit(weighted)).ravel()

    def _schur(self, amplitudes: Array) -> Array:
        return self._left_by_rings(self._weights * self._by_columns(amplitudes))

    def _lowest_eigenvectors(self) -> tuple[Array, Array]:
        """As rows. Patterns that both bands make are as many as the product of their waves."""
        size, shared = (
            int(np.prod(self._columns.shape)),
            self._rings.shape[1] * self._columns.shape[1],
        )
        count, dtype = min(2 * shared + 16, _MOST_DEFLATED, size), self._weights.dtype
        # Amplitudes that no wave has are eigenvectors too, but need no place among these.
        is_used = self._columns.factors.any(2).ravel()

        def improved(found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            lowest = jnp.clip(found[1].max(), *_DAMPED)

            def step(index: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
                mapped = ((1 + lowest) * pair[1] - 2 * self._schur(pair[1])) / (1 - lowest)
                return pair[1], jnp.where(index == 0, mapped, 2 * mapped - pair[0])

            damped = jax.lax.map(lambda x: jax.lax.fori_loop(0, _STEPS, step, (x, x))[1], found[0])
            basis = jnp.linalg.qr(damped.T)[0].T
            values, rotation = jnp.linalg.eigh(jax.lax.map(self._schur, basis) @ basis.T)
            damping = jnp.cosh(_STEPS * jnp.arccosh((1 + lowest) / (1 - lowest)))
            return rotation.T @ basis, values, damping * found[2]

        starts = is_used * jax.random.normal(jax.random.key(0), (count, size), dtype)
        first = starts, jnp.zeros(count, dtype), jnp.ones((), dtype)
        return jax.lax.while_loop(lambda x: x[2] < _DAMPING, improved, first)[:2]

    def patterns(self) -> list["Lines | SharedPatterns"]:
        """Sets of them that are orthonormal under the weights."""
        lines = [x for x in (self._rings, self._columns) if x]
        return lines if self._slow is None else [*lines, SharedPatterns(self)]

    def fit(self, weighted: Array, is_exact: bool = True) -> Array:
        if self._columns is None:
            return 0 * weighted if self._rings is None else self._rings.fit(weighted)
        if self._rings is None:
            return self._columns.fit(weighted)
        slow, gains = self._slow, self._gains
        system = System(lambda x: (self._schur(x), None), lambda x: x + (gains * (slow @ x)) @ slow)
        goal = float(jnp.finfo(weighted.dtype).eps) ** _ACCURACY * jnp.linalg.norm(weighted)
        target = self._left_by_rings(weighted)
        if is_exact:
            found = conjugate_gradients.solve(system, target, None, Stop(goal, _MOST_ITERATIONS))
            part = self._by_columns(jnp.where(found.converged, found.x, jnp.nan))
        else:
            part = self._by_columns(system.preconditioner(target))
        return part + self._rings.fit(weighted - self._weights * part)


class SharedPatterns:
    """Where both bands nearly make the same pattern, the difference. It hugs the mask's corners.

    It acts as `Lines` do, with one wave in each line.
    """

    def __init__(self, bands: Bands):
        self._bands, self.shape = bands, (len(bands._slow), 1)
        self._norms = jnp.sqrt(bands._gains + 1)[:, None]

    def analyze(self, weighted: Array) -> Array:
        return self._norms * (self._bands._slow @ self._bands._left_by_rings(weighted))[:, None]

    def synthesize(self, amplitudes: Array) -> Array:
        bands = self._bands
        part = bands._by_columns((self._norms * amplitudes)[:, 0] @ bands._slow)
        return part - bands._rings.fit(bands._weights * part)

    def leverages(self, weights: Array) -> Array:
        """The share of each pattern that the bands have in common."""
        return jnp.maximum(1 - power(self._norms[:, 0], -2), 0) * (self._norms[:, 0] > 0)


@pytree(leaves=("_weights", "_bands", "_inverse_grams"), static=("_others", "_shape"))
class _Modes:
    def __init__(self, cut: Cut, box: Box | None, grid: RingGrid, weights: Array):
        self._weights, self._others, self._shape = (
            weights,
            cut.others,
            None if box is None else box.shape,
        )
        self._bands = Bands(*waves_of(cut, box, grid), weights)
        self._inverse_grams: dict[bool, Array] = {}  # by whether the bands' fit is exact
        if self._others:
            iterates = bool(cut.along_rings and cut.along_columns)
            self._inverse_grams = {x: self._inverse_gram(x) for x in {True, not iterates}}

    def _inverse_gram(self, is_exact: bool) -> Array:
        """Of what the bands' fit leaves of the other modes. Only an exact one is a projection."""
        count, weights = 2 * len(self._others), self._weights

        def column(index: Array) -> Array:
            weighted = weights * self._synthesize(jax.nn.one_hot(index, count, dtype=weights.dtype))
            for _ in range(1 if is_exact else 2):
                weighted -= weights * self._bands.fit(weighted, is_exact)
            return self._analyze(weighted)

        values, vectors = jnp.linalg.eigh(jax.lax.map(column, jnp.arange(count)))
        return (vectors * inverse_if_seen(values, -1)) @ vectors.T

    def _analyze(self, weighted: Array) -> Array:
        modes = jnp.fft.fft2(weighted, self._shape, norm="ortho")[tuple(np.array(self._others).T)]
        return jnp.concatenate([modes.real, modes.imag])

    def _synthesize(self, amplitudes: Array) -> Array:
        return jax.linear_transpose(self._analyze, self._weights)(amplitudes)[0]

    def fit(self, weighted: Array, is_exact: bool) -> Array:
        part = self._bands.fit(weighted, is_exact)
        if not self._others:
            return part
        inverse = self._inverse_grams.get(is_exact, self._inverse_grams[True])
        other = self._synthesize(inverse @ self._analyze(weighted - self._weights * part))
        return part + other - self._bands.fit(self._weights * other, is_exact)


@pytree(leaves=("weights", "_modes"), static=("cut", "_grid"))
class CutFit:
    """`weights` are one map, or one for each row of the maps. The fit has no derivatives in them.

    Any that are positive in the observed pixels marginalize the same modes. The inverse variance
    suits the preconditioners best, and a tapered mask far worse.
    """

    def __init__(self, cut: Cut, box: Box | None, grid: RingGrid, weights: Array):
        weights = jax.lax.stop_gradient(weights * power(weights.max(-1, keepdims=True), -1))
        self.weights, self.cut, self._grid = weights, cut, grid
        self._modes = jax.lax.map(lambda x: _Modes(cut, box, grid, x), as_lines(weights, grid))

    def _fit(self, weighted: Array, first: int, is_exact: bool) -> Array:
        def of_row(item: tuple[Array, Array]) -> Array:
            own = jax.tree.map(lambda x: x[item[0] if len(x) > 1 else 0], self._modes)
            return own.fit(item[1], is_exact)

        rows = first + jnp.arange(len(weighted))
        return as_maps(jax.lax.map(of_row, (rows, as_lines(weighted, self._grid))), self._grid)

    def __call__(self, weighted: Array) -> Array:
        """The fit of maps, from their product with the weights. It is a symmetric operator."""
        # This tells JAX that the iteration is linear.
        return jax.lax.custom_linear_solve(
            lambda x: x, weighted, lambda _, maps: self._fit(maps, 0, True), symmetric=True
        )

    def nearly(self, weighted: Array, first: int) -> Array:
        """The same without iterating, for the rows from `first` on. It is still symmetric."""
        return self._fit(weighted, first, False)

    def bands_of_first_row(self) -> Bands:
        return jax.tree.map(lambda x: x[0], self._modes._bands)

    def of_temperature(self, values: Array) -> Array:
        """What the fit leaves of one map of the first row, to rounding."""
        return jax.lax.fori_loop(0, 2, lambda _, x: x - self(self.weights[:1] * x)[0], values)
