"""The quadratic estimator's normalization, which follows the local depth.

Where the depth d varies slowly, the score is locally F_L(d) times the potential, with F the Fisher
information of a sky of that depth (Mirmelstein, Carron & Lewis 2019). So the score is normalized
for each of a lattice of depths, and each place interpolates between the nearest of them.
With several arrays, each set of them that overlaps has its own lattice.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._data.depth import local_depth
from jaxlens._data.joint_likelihood import JointLikelihood
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.model import SkyModel
from jaxlens._data.overlaps import Overlaps
from jaxlens._estimators.tracer_likelihood import TracerLikelihood
from jaxlens._operations.own_maps import quadrature
from jaxlens._operations.transforms import synthesis
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.isotropic_qe import IsotropicQE, Normalization

# The lattice: the noise variance over its mean, and with T, Q and U that of T over polarization's.
# N0 is at most quadratic in the variance, so interpolating it errs by 1.5% at most.
_VARIANCES = np.exp(np.arange(-16, 17) / 4)
_NEGLIGIBLE = 1e-3  # as a node's largest weight


class Normalized(NamedTuple):
    potentials: Array
    filtered: Array
    n0: Array  # and 0 where there is no information


def within_lattice(depth: float) -> float:
    """The depth for which a place of this depth is normalized."""
    return float(1 / np.clip(1 / depth, _VARIANCES[0], _VARIANCES[-1]))


def factors_of(normalization: Normalization, prior: Array) -> Array:
    """From the score to the estimate and to its Wiener filter, as `(2, potentials, L)`."""
    response, _, variance = (part[: len(prior)] for part in normalization)
    # Not by way of pp + N0, whose derivative overflows in single precision.
    wiener = jnp.where(response == 0, 0, prior / (variance + prior * response))
    return jnp.stack([power(response, -1), wiener])


def normalize(
    models: Sequence[SkyModel],
    qe: IsotropicQE,
    prior: Array,
    scores: Array,
    is_estimate: bool = False,
) -> Normalized:
    """`scores` are those of the estimator's forms, and there is a model for each leg.

    If they are an estimate already, this only filters them.
    """
    legs = [model.likelihood for model in models]

    def isotropic(weights: list[Array]) -> tuple[Array, Array, Array]:
        """The hardened score, its factors, and N0."""
        found = qe.normalization(weights, prior.shape[-1] - 1)
        if is_estimate:
            score = alms.scale(scores, found.response)
        else:
            score = matrices.apply(found.mix, scores) if qe.hardened_against else scores
        return score, factors_of(found, prior), found.n0

    score, factors, n0 = isotropic([leg.mean_weight() for leg in legs])
    maps = [leg for leg in legs if isinstance(leg, MapLikelihood)]
    if not maps:
        return Normalized(alms.scale(score, factors[0]), alms.scale(score, factors[1]), n0)
    # Places are mixed while the noise is white, so that none leaks to other multipoles.
    root = power(factors, 0.5)
    white = alms.scale(score, root)

    def change_at(depth: Array) -> tuple[Array, Array]:
        local_score, local_factors, local_n0 = isotropic([leg.mean_weight(depth) for leg in maps])
        change = alms.scale(local_score, local_factors * power(root, -1)) - white
        return change, jnp.where(n0 == 0, 0, local_n0 - n0)

    depths, footprints = zip(*(local_depth(leg, models[0].grid) for leg in maps), strict=True)
    depth, footprint = jnp.stack(depths).mean(0), jnp.stack(footprints).min(0)
    model, footprint = models[0], footprint * models[0].pixel_weights()
    sums = jnp.zeros((2, len(n0), model.grid.npix), n0.dtype), jnp.zeros_like(n0)
    if isinstance(maps[0], JointLikelihood):
        overlaps = Overlaps(maps[0], model.grid)

        def add_region(sums: tuple[Array, Array], members: Array) -> tuple[tuple, None]:
            share, factors, depth = overlaps.region(members)
            arguments = model, depth, footprint, lambda x: change_at(factors * x), share
            is_used = share.max() > _NEGLIGIBLE
            return jax.lax.cond(
                is_used, lambda: _local_change(sums, *arguments), lambda: sums
            ), None

        sums = jax.lax.scan(add_region, sums, overlaps.sets)[0]
    else:
        sums = _local_change(sums, model, depth, footprint, change_at)
    change = quadrature(sums[0], model.grid, lmax=n0.shape[-1] - 1)
    potentials, filtered = alms.scale(white + change, root)
    return Normalized(potentials, filtered, n0 + sums[1] / footprint.sum())


@frugal_jit()
def with_tracers(
    found: Normalized, tracers: TracerLikelihood, likelihood: Likelihood, pp: Array
) -> Normalized:
    """Each estimate takes one Newton step on the tracers' likelihood, with isotropic curvature.

    That is exact on the whole sky. Under their mask they do not pull, and it stays as it is.
    """
    n0, traced = found.n0[0], tracers.spectra.information(pp.size - 1)
    # Not by way of 1 / N0, whose derivative overflows in single precision.
    both = jnp.where(n0 == 0, power(jnp.where(n0 == 0, traced, 0), -1), n0 / (1 + n0 * traced))
    pull = -tracers.energy_and_gradient(found.potentials[0])[1]
    potentials = found.potentials.at[0].add(alms.scale(pull, both))
    unit = jax.lax.stop_gradient(power(pp + both, -1))
    inside = pp * (unit * both) * power(unit * (pp + both), -1)
    outside = pp / (1 + pp * traced)
    pull = -tracers.energy_and_gradient(found.filtered[0])[1]
    # As for the depth, places are mixed where the noise is white.
    white = likelihood.within_footprint(alms.scale(pull, power(traced, -0.5)))
    change = alms.scale(pull, outside) + alms.scale(white, (inside - outside) * power(traced, 0.5))
    return Normalized(potentials, found.filtered.at[0].add(change), found.n0.at[0].set(both))


def _position(values: Array, nodes: np.ndarray) -> Array:
    return jnp.interp(
        values, nodes.astype(values.dtype), jnp.arange(nodes.size, dtype=values.dtype)
    )


def _local_change(
    sums: tuple[Array, Array],
    model: SkyModel,
    depth: Array,
    footprint: Array,
    change_at: Callable[[Array], tuple[Array, Array]],
    share: Array | float = 1.0,
) -> tuple[Array, Array]:
    """`change_at` a depth gives fields and spectra. To the `sums` this adds maps of the former at
    each place's own depth, and the footprint's sum of the latter, for this `share` of each place.
    """
    ratios = _VARIANCES if len(depth) == 2 else np.ones(1)
    variance = jnp.clip(1 / depth[-1], float(_VARIANCES[0]), float(_VARIANCES[-1]))
    places = [_position(variance, _VARIANCES)]
    places += [_position(1 / (depth[0] * variance), ratios)] if len(depth) == 2 else []
    indices = np.moveaxis(np.indices((_VARIANCES.size, ratios.size)), 0, -1)
    is_t = np.array([letter == "T" for letter in model.likelihood.letters])
    depths = 1 / (_VARIANCES[:, None, None] * np.where(is_t, ratios[:, None], 1))
    # Only nodes that are the nearest to some place, or beside one, can have any weight.
    nearest = [jnp.round(place).astype(int) for place in places]
    occupied = jnp.zeros(indices.shape[:2], bool)
    occupied = occupied.at[nearest[0], nearest[1] if len(nearest) == 2 else 0].set(True)
    candidates = jax.lax.reduce_window(occupied, False, jnp.logical_or, (3, 3), (1, 1), "SAME")

    def weights_of(indices: Array) -> Array:
        tents = [jnp.maximum(1 - jnp.abs(place - indices[i]), 0) for i, place in enumerate(places)]
        return share * jnp.prod(jnp.stack(tents), axis=0)

    def add(sums: tuple[Array, Array], node: tuple[Array, Array, Array]) -> tuple[tuple, None]:
        indices, node_depth, is_candidate = node

        def with_node() -> tuple[Array, Array]:
            weights, (alm, spectra) = weights_of(indices), change_at(node_depth)
            maps = weights * synthesis(alm, model.grid)
            return sums[0] + maps, sums[1] + spectra * (weights @ footprint)

        is_used = jax.lax.cond(
            is_candidate, lambda: weights_of(indices).max() > _NEGLIGIBLE, lambda: False
        )
        return jax.lax.cond(is_used, with_node, lambda: sums), None

    def add_row(sums: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple[tuple, None]:
        is_near = row[-1].any()
        return jax.lax.cond(is_near, lambda: jax.lax.scan(add, sums, row)[0], lambda: sums), None

    dtype = footprint.dtype
    nodes = jnp.asarray(indices, dtype), jnp.asarray(depths, dtype), candidates
    return jax.lax.scan(add_row, sums, nodes)[0]
