"""How the posterior's curvature in the potential varies over the sky.

The data's part follows the depth, and vanishes under the mask. And a deflection shows only through
the gradient of the unlensed sky, so it follows the square of that too. In the worst of a million
resolution elements that is ten times the mean, and a step that suits the mean would overshoot
there, further each time.

The data in a place measure the convergence and the shear there, and convergence elsewhere causes
shear too: around a steep spot, or under the mask nearby. The model gives each half of the weight,
so whichever the data favour, it is too low by at most a factor of 2.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._data.depth import local_depth
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.model import SkyModel, lensing_grid
from jaxlens._data.spins import by_spin
from jaxlens._operations import single_precision as single
from jaxlens._operations.fields import per_pixel
from jaxlens._solvers import conjugate_gradients
from jaxlens._solvers.conjugate_gradients import Operator, Stop, System
from jaxlens._spectra import per_multipole as matrices
from jaxlens.grids import RingGrid

# Under a mask only the prior holds the potential. The gradient there is small and the step large,
# so the residual has to fall further.
_IF_EVEN, _IF_UNEVEN = (
    Stop(jnp.inf, 12, reduction=0.1),
    Stop(jnp.inf, 40, reduction=0.01),
)


def over_local_curvature(
    gradient: Array, model: SkyModel, sky: Array, data_share: Array, more: Operator | None = None
) -> Array:
    """The gradient over a model of the curvature: the prior's, plus a map of the data's.

    `gradient` holds real parameters of mean curvature 1, of which `data_share`, by L, is not the
    prior's. `more` adds to the curvature. Single precision is ample.
    """
    lmax, rows = data_share.shape[-1] - 1, len(data_share) - len(model.remapping.chain)
    share = jnp.clip(data_share, 0, 1).astype(jnp.float32)
    in_shear = share[:rows].at[:, :2].set(0) / 2
    grid = lensing_grid(model.likelihood, 2 * max(lmax, model.lmax))
    areas, gains = per_pixel(grid, grid.weights, jnp.float32), _gains(model, grid)
    of_lensing = areas * local_information(model, sky, grid, gains)
    of_fields = areas * _field_information(model, sky, grid, gains) if rows < len(share) else None

    def weighted(alm: Array, weights: Array, spin: int, part: Array) -> Array:
        maps = single.synthesis(alms.scale(alm, jnp.sqrt(part)), grid, spin=spin)
        pull = single.adjoint_synthesis(weights * maps, grid, lmax=lmax, spin=spin)
        return alms.scale(pull[: len(alm)], jnp.sqrt(part))

    def curvature(real: Array) -> tuple[Array, None]:
        alm = alms.from_real(real)
        total = weighted(alm[:rows], of_lensing, 0, share[:rows] - in_shear)
        if lmax > 1:
            total += weighted(alm[:rows], of_lensing, 2, in_shear)
        if of_fields is not None:
            total = jnp.concatenate([total, weighted(alm[rows:], of_fields, 0, share[rows:])])
        mapped = alms.to_real(total + alms.scale(alm, 1 - share))
        return mapped if more is None else mapped + more(real), None

    system, target = System(curvature, lambda x: x), jnp.atleast_2d(gradient)
    is_even = more is None and not isinstance(model.likelihood, MapLikelihood)
    stop = _IF_EVEN if is_even else _IF_UNEVEN
    return conjugate_gradients.in_single_precision(system, target, stop).reshape(gradient.shape)


class Gains(NamedTuple):
    """What a change of the sky counts for."""

    by_row: Array  # the weight of each field's modes, over the largest
    by_place: list[Any]  # for T and for polarization: the effect of the footprint and the depth


def _gains(model: SkyModel, grid: RingGrid) -> Gains:
    likelihood, weight = model.likelihood, model.likelihood.mean_weight()
    noise_share = 1 / (1 + weight * matrices.diagonal(model.covariance()))
    weight *= noise_share * (2 * jnp.arange(likelihood.lmax + 1, dtype=weight.dtype) + 1)
    total, by_place = weight.sum(-1), [jnp.ones(()), jnp.ones(())]
    if isinstance(likelihood, MapLikelihood):
        depths, footprint = local_depth(likelihood, grid)
        shares = (weight * noise_share).sum(-1) * power(total, -1)
        by_place = [footprint / (1 - shares[row] + shares[row] / depths[row]) for row in (0, -1)]
    return Gains(total * power(total.max(), -1), by_place)


def _field_information(model: SkyModel, sky: Array, grid: RingGrid, gains: Gains) -> Array:
    """For each distortion, the square of what it adds to a filtered sky, likewise.

    Where long waves of T pass through 0 the short ones remain, so half of a low square is even.
    """
    likelihood, letters = model.likelihood, model.likelihood.letters
    stokes = by_spin(lambda rows, spin: single.synthesis(rows, grid, spin=spin), sky, letters)
    into = [0 if letter == "T" else -1 for letter in letters]
    by_row, areas = gains.by_row[np.array(into)], per_pixel(grid, grid.weights, jnp.float32)
    by_place = jnp.stack([jnp.broadcast_to(gains.by_place[row], grid.npix) for row in into])

    def information(coupling: Array) -> Array:
        squares = by_row[:, None] * (coupling @ stokes) ** 2
        means = squares @ areas / (4 * np.pi * likelihood.sky_fraction().max())
        squares = jnp.maximum(squares, (squares + means[:, None]) / 2)
        return (by_place * squares).sum(0) * power(means.sum(), -1)

    couplings = model.remapping.chain.couplings(len(letters))
    return jnp.stack([information(coupling) for coupling in couplings]).astype(jnp.float32)


def local_information(
    model: SkyModel, sky: Array, grid: RingGrid, gains: Gains | None = None
) -> Array:
    """The squared gradient of a filtered sky, over its mean in the footprint, times the depth.

    T and E each count by the weight of the modes that they are lensed into: T and B.
    """
    top, (by_row, by_place) = max(model.lmax, 3), gains or _gains(model, grid)
    terms = [(0, 0, 1)] * ("T" in model.letters)  # rows of the sky and of the weights, and a spin
    if "E" in model.letters:
        terms += [(model.letters.index("E"), -1, spin) for spin in (1, 3)]
    factors = jnp.sqrt(jnp.stack([by_row[into] / (1 if into == 0 else 2) for _, into, _ in terms]))
    fields = alms.resize(jnp.stack([sky[row] for row, _, _ in terms]), top)
    fields = alms.scale(fields, factors[:, None] * jnp.arange(top + 1, dtype=factors.dtype))
    mean = alms.dot(fields, fields).sum() / (4 * np.pi * model.likelihood.sky_fraction().max())
    fields = fields * power(mean, -0.5)
    parts = (
        by_place[into] * sum(single.synthesis(fields[i : i + 1], grid, spin=spin) ** 2)
        for i, (_, into, spin) in enumerate(terms)
    )
    return sum(parts, jnp.float32(0)).astype(jnp.float32)
