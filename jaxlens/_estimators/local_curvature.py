"""How the posterior's curvature in the potential varies over the sky.

The data's part follows the depth, and vanishes under the mask. And a deflection shows only through
the gradient of the unlensed sky, so it follows the square of that too. In the worst of a million
resolution elements that is ten times the mean, and a step that suits the mean would overshoot
there, further each time.

The data in a place measure the convergence and the shear there, and convergence elsewhere causes
shear too: around a steep spot, or under the mask nearby. The model gives each half of the weight,
so whichever the data favour, it is too low by at most a factor of 2.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._data.depth import local_depth
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.model import SkyModel, lensing_grid
from jaxlens._filters import conjugate_gradients
from jaxlens._filters.conjugate_gradients import Stop, System
from jaxlens._operations import rough
from jaxlens._operations.fields import per_pixel
from jaxlens._spectra import per_multipole as matrices
from jaxlens.grids import RingGrid

_ROUGHLY = Stop(jnp.inf, limit=12, reduction=0.1)


def over_local_curvature(slope: Array, model: SkyModel, sky: Array, data_share: Array) -> Array:
    """The slope over a model of the curvature: the prior's, plus a map of the data's.

    `slope` holds real parameters of mean curvature 1, of which `data_share`, by L, is not the
    prior's. Single precision is ample.
    """
    rows, lmax = len(data_share), data_share.shape[-1] - 1
    share = jnp.clip(data_share, 0, 1).astype(jnp.float32)
    in_shear = share.at[:, :2].set(0) / 2
    grid = lensing_grid(model.likelihood, 2 * max(lmax, model.lmax))
    weights = local_information(model, sky, grid) * per_pixel(grid, grid.weights, jnp.float32)

    def weighted(alm: Array, spin: int, part: Array) -> Array:
        maps = rough.synthesis(alms.scale(alm, jnp.sqrt(part)), grid, spin=spin)
        pull = rough.adjoint_synthesis(weights * maps, grid, lmax=lmax, spin=spin)
        return alms.scale(pull[:rows], jnp.sqrt(part))

    def curvature(real: Array) -> tuple[Array, None]:
        alm = alms.from_real(real)
        total = alms.scale(alm, 1 - share) + weighted(alm, 0, share - in_shear)
        return alms.to_real(total + weighted(alm, 2, in_shear) if lmax > 1 else total), None

    system = System(curvature, lambda x: x)
    return conjugate_gradients.roughly(system, jnp.atleast_2d(slope), _ROUGHLY).reshape(slope.shape)


def local_information(model: SkyModel, sky: Array, grid: RingGrid) -> Array:
    """The squared gradient of a filtered sky, over its mean in the footprint, times the depth.

    T and E each count by the weight of the modes that they are lensed into: T and B.
    """
    seen, top = model.likelihood, max(model.lmax, 3)
    weight = seen.mean_weight()
    noise_share = 1 / (1 + weight * matrices.diagonal(model.covariance()))
    weight *= noise_share * (2 * jnp.arange(seen.lmax + 1, dtype=weight.dtype) + 1)
    total_weight = weight.sum(-1)
    legs = [(0, 0, 1)] * ("T" in model.letters)  # rows of the sky and of the weights, and a spin
    if "E" in model.letters:
        legs += [(model.letters.index("E"), -1, spin) for spin in (1, 3)]
    weights = [total_weight[into] / (1 if into == 0 else 2) for _, into, _ in legs]
    factors = jnp.sqrt(jnp.stack(weights) * power(total_weight.max(), -1))
    ell = jnp.arange(top + 1, dtype=weight.dtype)
    fields = alms.resize(jnp.stack([sky[row] for row, _, _ in legs]), top)
    fields = alms.scale(fields, factors[:, None] * ell)
    mean = alms.dot(fields, fields).sum() / (4 * np.pi * seen.sky_fraction().max())
    fields = fields * power(mean, -0.5)
    gains: list[Array | float] = [1.0, 1.0]
    if isinstance(seen, MapLikelihood):
        depths, footprint = local_depth(seen, grid)
        shares = (weight * noise_share).sum(-1) * power(total_weight, -1)
        gains = [footprint / (1 - shares[row] + shares[row] / depths[row]) for row in (0, -1)]
    parts = (
        gains[into] * jnp.sum(rough.synthesis(fields[i : i + 1], grid, spin=spin) ** 2, axis=0)
        for i, (_, into, spin) in enumerate(legs)
    )
    return sum(parts, jnp.float32(0)).astype(jnp.float32)
