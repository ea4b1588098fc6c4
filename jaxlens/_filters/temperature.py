"""Approximate inverses of the covariance of a whitened temperature map.

Its spectrum spans many decades, so the inverse changes greatly near a mask. It is short-ranged,
though: given its neighbours, a pixel hardly depends on the rest.

That fails where the maps end at a band limit far above the noise. They then determine the sky some
way into the mask, by an extrapolation that nothing local captures, and the iterations grow as the
root of that jump in power. Small problems are solved directly for that reason.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array
from jax.typing import ArrayLike

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._filters.cuts import Cuts
from jaxlens._filters.refill import Refill
from jaxlens._operations import single_precision
from jaxlens._operations.own_maps import adjoint_synthesis
from jaxlens._operations.transforms import synthesis
from jaxlens._primitives import inverse_covariance, whitening_factor
from jaxlens._primitives.whitening import SparseFactor
from jaxlens._solvers import conjugate_gradients
from jaxlens._solvers.conjugate_gradients import Stop, System
from jaxlens._spectra import per_multipole as matrices
from jaxlens.grids import RingGrid

# The direct solution then takes a few seconds and 150 MB.
_DIRECT_MODES, _DIRECT_MODES_TIMES_PIXELS = 65**2, 2.5e8
# It ends once a step adds a hundredth to the energy so far, or sooner if steps shrink quickly.
_REFINEMENT = Stop(jnp.inf, limit=100, reduction=0.2, by_progress=True)
# K continues the sky beyond its band limit, so a refill leaves steps of up to that jump in power.
# The inner iterations take this share of it as noise in a cut's modes.
_UNREFILLED = 1 / 3
_SHARP_JUMP = 100  # in power at the band limit


def _sky(likelihood: MapLikelihood, signal: Array) -> Array:
    background = 0 if likelihood.background is None else likelihood.background[0, 0]
    return signal + background


def _whitened_spectrum(likelihood: MapLikelihood, signal: Array) -> Array:
    """Over that of the white noise at the mean depth."""
    correlated = 0 if likelihood.pixels.excess is None else likelihood.pixels.excess[0]
    return _sky(likelihood, signal) * likelihood.mean_density()[0] + correlated


def _shared_spectra(likelihood: MapLikelihood, signal: Array) -> Array:
    """`(arrays, arrays, l)`: of the sky and the background.

    What a cut takes from one array shows in its difference from another. No refill would restore
    that to the level of the noise, so it counts as that array's own sky.
    """
    beams = matrices.fit(likelihood.used_beams()[:, 0], likelihood.reach)
    shared = signal * beams * beams[:, None] + likelihood.backgrounds_by_row()[:, :, 0]
    for index, array in enumerate(likelihood.arrays):
        if array.kept is not None and len(shared) > 1:
            shared = shared.at[index, index].multiply(
                1 + matrices.fit(1 - array.kept, likelihood.reach)
            )
    return shared


def _fields(likelihood: MapLikelihood, shared: Array) -> tuple[Array, Array]:
    """The gain in each pixel, and the spectrum, of each field that adds to the white noise.

    The first is common to all arrays. Those that only one or two have may be negative.
    """
    arrays, count = likelihood.arrays, len(shared)
    pairs, roots = list(itertools.combinations(range(count), 2)), [x.pixels.root[0] for x in arrays]
    common = jnp.stack([shared[pair] for pair in pairs or [(0, 0)]]).min(0)
    fields: list[tuple[Sequence[int], list[Array], Array]] = [(range(count), roots, common)]
    if count > 1:
        rest = shared - common
        alone = 2 * matrices.diagonal(rest) - rest.sum(1)
        # Each array has its own dipole. Beside a cut, freeing those was measured to do harm.
        if all(array.kept is None for array in arrays):
            alone = alone.at[:, :2].set(_with_free_dipole(common)[:2])
        fields += [([i], roots, alone[i]) for i in range(count)]
        fields += [(pair, roots, rest[pair]) for pair in pairs if count > 2]
    gains = [x.pixels.correlated_gain()[0] for x in arrays]
    for index, array in enumerate(arrays):
        if array.pixels.excess is not None:
            fields.append(([index], gains, matrices.fit(array.pixels.excess[0], likelihood.reach)))
    maps = [jnp.hstack([x * (i in among) for i, x in enumerate(own)]) for among, own, _ in fields]
    return jnp.stack(maps), jnp.stack([cl for _, _, cl in fields])


def white_energy(weighted: Array) -> Array:
    """The part of y C y that is the white noise of T, the first row. Beyond a sharp band limit it
    is by far the slowest to converge, and no estimate depends on it.
    """
    return jnp.vdot(weighted[0], weighted[0])


def _with_free_dipole(cl: Array) -> Array:
    """With a monopole and a dipole that outweigh the sky's variance and its gradient's.

    They are marginalized anyway, and this makes each prediction exact for offsets and slopes. The
    slightest error in those would add up over all pixels, and spoil the largest scales.
    """
    ell = jnp.arange(cl.size, dtype=cl.dtype)
    return cl.at[:2].set(jnp.stack([1000 * cl @ ell, cl @ ell**3]))


def regression(grid: RingGrid, gains: Array, spectra: Array, jump: Array) -> SparseFactor:
    """For the sky and any correlated noise, whose power falls by `jump` at their band limit."""
    # A few neighbours would ring at a sharp band limit, so the spectra fall over an octave.
    reach = spectra.shape[-1] - 1
    octaves = jnp.arange(1, 3 * reach // 2, dtype=spectra.dtype) / reach
    continued = jnp.hstack([spectra, spectra[:, -1:] * jnp.maximum(jump, 30) ** -octaves])
    return whitening_factor(grid, gains, continued.at[0].set(_with_free_dipole(continued[0])))


@pytree(leaves=("_gains", "_shared", "_own"), static=())
class _Unlensed:
    """The covariance in single precision, with any transfer taken as its gain."""

    def __init__(self, likelihood: MapLikelihood, shared: Array):
        largest = likelihood.pixels.root[0].max()  # so that any unit fits single precision
        self._shared, self._gains, self._own = (shared * largest**2).astype(jnp.float32), [], []
        for array in likelihood.arrays:
            gains, own = [array.pixels.root[0] * power(largest, -1)], array.pixels.correlated
            gains += [] if own is None else [array.pixels.correlated_gain()[0]]
            self._gains.append(jnp.stack(gains).astype(jnp.float32))
            own = jnp.zeros((0, 1)) if own is None else own[:1]
            self._own.append(matrices.fit(own, likelihood.reach).astype(jnp.float32))

    def __call__(self, likelihood: MapLikelihood, values: Array) -> Array:
        parts = list(
            zip(likelihood.arrays, self._gains, likelihood.spread.split(values), strict=True)
        )
        fields = [
            single_precision.adjoint_synthesis(gains * x, array.pixels.grid, lmax=likelihood.reach)
            for array, gains, x in parts
        ]
        skies, results = matrices.apply(self._shared, jnp.stack([alm[0] for alm in fields])), []
        for (array, gains, x), alm, sky, own in zip(parts, fields, skies, self._own, strict=True):
            alm = jnp.concatenate([sky[None], alms.scale(alm[1:], own)]) if len(own) else sky[None]
            if (by_mode := array.pixels.by_mode) is not None:
                x += array.pixels.filtered(x, by_mode[:1])
            maps = gains * single_precision.synthesis(alm, array.pixels.grid)
            results.append(functools.reduce(jnp.add, maps, x))
        return jnp.hstack(results)


@pytree(leaves=("_factor", "_unlensed", "_jump", "_refill"), static=("_grid",))
class NeighbourRegression:
    """Each pixel is regressed on the observed ones near it (Vecchia 1988), of any array."""

    def __init__(self, likelihood: MapLikelihood, signal: Array):
        self._grid, root = likelihood.pixels.grid, likelihood.pixels.root[:1]
        self._jump = 1 + _whitened_spectrum(likelihood, signal)[-1]
        shared = _shared_spectra(likelihood, signal)
        self._factor = regression(self._grid, *_fields(likelihood, shared), self._jump)
        self._unlensed, cuts = _Unlensed(likelihood, shared), Cuts(likelihood)
        self._refill = Refill(cuts, self._regressed, root) if cuts else None

    def _regressed(self, values: Array) -> Array:
        return inverse_covariance(self._grid, self._factor, values)

    def refilled(self, likelihood: MapLikelihood, values: Array) -> Array:
        if self._refill is None:
            return values
        return self._refill(Cuts(likelihood), self._regressed, values)

    def __call__(self, likelihood: MapLikelihood, values: Array, others: ArrayLike | None) -> Array:
        """It iterates on the unlensed map, if the filter has costlier parts, or would otherwise
        need hundreds of iterations.

        `others` is None if it has no such parts, and otherwise the size of their errors, against
        which that of T need only be small.
        """

        def covariance(x: Array) -> tuple[Array, None]:
            cuts, result = Cuts(likelihood), self._unlensed(likelihood, x)
            if cuts:
                result += (_UNREFILLED * self._jump).astype(x.dtype) * cuts.fit(x, 0.5)
            return result, None

        def refined(x: Array) -> Array:
            floor = 0.0 if others is None else _REFINEMENT.reduction * others
            system = System(covariance, self._regressed, idle=white_energy)
            return conjugate_gradients.in_single_precision(
                system, x, replace(_REFINEMENT, floor=floor)
            )

        values = self.refilled(likelihood, values)
        if others is not None or likelihood.has_directions or len(likelihood.arrays) > 1:
            weighted = refined(values)
        else:
            weighted = jax.lax.cond(self._jump > _SHARP_JUMP, refined, self._regressed, values)
        if self._refill is None:
            return weighted
        return self._refill.transposed(Cuts(likelihood), self._regressed, weighted)


@pytree(leaves=("_deviation", "_cholesky"), static=())
class DirectInverse:
    """(1 + F F^T)^-1 = 1 - F (1 + F^T F)^-1 F^T, where F makes the map from white coefficients.

    It takes correlated noise for part of the sky, which is exact at an even depth.
    """

    def __init__(self, likelihood: MapLikelihood, signal: Array):
        variance = _whitened_spectrum(likelihood, signal) * power(likelihood.mean_density()[0], -1)
        self._deviation = jnp.sqrt(variance)
        modes = (likelihood.reach + 1) ** 2

        def column(index: Array) -> Array:
            unit = jax.nn.one_hot(index, modes, dtype=variance.dtype)
            return unit + self._to_modes(likelihood, self._to_map(likelihood, unit))

        gram = jax.lax.map(column, jnp.arange(modes), batch_size=min(modes, 64))
        rounding = modes * jnp.finfo(gram.dtype).eps  # which must not make it indefinite
        self._cholesky = jnp.linalg.cholesky(gram + rounding * jnp.diag(jnp.diag(gram)))

    def _to_map(self, likelihood: MapLikelihood, modes: Array) -> Array:
        alm = alms.scale(alms.from_real(modes), self._deviation)
        return likelihood.pixels.root[0] * synthesis(alm, likelihood.pixels.grid)

    def _to_modes(self, likelihood: MapLikelihood, values: Array) -> Array:
        alm = adjoint_synthesis(
            likelihood.pixels.root[0] * values, likelihood.pixels.grid, lmax=likelihood.reach
        )
        return alms.to_real(alms.scale(alm, self._deviation))

    def __call__(self, likelihood: MapLikelihood, values: Array, others: ArrayLike | None) -> Array:
        def solve(modes: Array) -> Array:
            half = jax.scipy.linalg.solve_triangular(self._cholesky, modes, lower=True)
            return jax.scipy.linalg.solve_triangular(self._cholesky, half, trans=1, lower=True)

        # One round of refinement makes it a sum of squares, positive despite the cancellation.
        fit = solve(self._to_modes(likelihood, values[0]))
        rest = values[0] - self._to_map(likelihood, fit)
        return (rest - self._to_map(likelihood, solve(self._to_modes(likelihood, rest) - fit)))[
            None
        ]


TemperatureInverse = NeighbourRegression | DirectInverse


def temperature_inverse(likelihood: MapLikelihood, signal: Array) -> TemperatureInverse:
    """`signal` is the spectrum of the lensed multipoles that are used, after the beam."""
    modes = (likelihood.reach + 1) ** 2
    is_plain = len(likelihood.arrays) == 1 and not likelihood.has_directions
    is_small = (
        modes <= _DIRECT_MODES and modes * likelihood.pixels.grid.npix <= _DIRECT_MODES_TIMES_PIXELS
    )
    kind = (
        DirectInverse
        if is_small and signal.dtype == jnp.float64 and is_plain
        else NeighbourRegression
    )
    return kind(likelihood, signal)
