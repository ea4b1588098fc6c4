"""How the posterior's curvature in the potential varies over the sky.

A deflection shows only through the gradient of the unlensed sky, so the data's part of the
curvature follows its square. In the worst of a million resolution elements that is ten times the
mean, and a step that suits the mean would overshoot there, further each time.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._data.model import SkyModel, lensing_grid
from jaxlens._operations.fields import per_pixel
from jaxlens._operations.own_maps import adjoint_synthesis
from jaxlens._operations.transforms import synthesis
from jaxlens._spectra import per_multipole as matrices
from jaxlens.grids import RingGrid


def within_local_curvature(
    move: Array, step: float, model: SkyModel, sky: Array, data_share: Array
) -> Array:
    """The move, shortened to Newton's wherever a step of this length would be longer than that.

    `move` holds real parameters of mean curvature 1, of which `data_share` is not the prior's.
    Single precision is ample for what is taken off it.
    """
    alm = alms.from_real(move).astype(jnp.complex64)
    lmax = alms.lmax_of(alm)
    grid = lensing_grid(model.likelihood, 2 * max(lmax, model.lmax))
    areas = per_pixel(grid, grid.weights, jnp.float32)
    curvature = 1 + data_share.astype(jnp.float32) * (squared_gradient(model, sky, grid) - 1)
    excess = synthesis(alm, grid) * (1 - 1 / jnp.maximum(step * curvature, 1))
    return move - alms.to_real(adjoint_synthesis(excess * areas, grid, lmax=lmax))


def squared_gradient(model: SkyModel, sky: Array, grid: RingGrid) -> Array:
    """Of a filtered sky, over its mean in the footprint.

    T and E each count by the weight of the modes that they are lensed into: T and B.
    """
    seen, top = model.likelihood, max(model.lmax, 3)
    weight = seen.mean_weight()
    weight /= 1 + weight * matrices.diagonal(model.covariance())
    total_weight = weight @ (2 * jnp.arange(seen.lmax + 1, dtype=weight.dtype) + 1)
    legs = [(0, 0, 1)] * ("T" in model.letters)  # rows of the sky and of the weights, and a spin
    if "E" in model.letters:
        legs += [(model.letters.index("E"), -1, spin) for spin in (1, 3)]
    weights = [total_weight[into] / (1 if into == 0 else 2) for _, into, _ in legs]
    factors = jnp.sqrt(jnp.stack(weights) * power(total_weight.max(), -1))
    ell = jnp.arange(top + 1, dtype=weight.dtype)
    fields = alms.resize(jnp.stack([sky[row] for row, _, _ in legs]), top)
    fields = alms.scale(fields, factors[:, None] * ell)
    mean = alms.dot(fields, fields).sum() / (4 * np.pi * seen.sky_fraction().max())
    fields = (fields * power(mean, -0.5)).astype(jnp.complex64)
    maps = (synthesis(fields[i : i + 1], grid, spin=spin) for i, (_, _, spin) in enumerate(legs))
    return sum((jnp.sum(pair**2, axis=0) for pair in maps), jnp.float32(0))
