"""The share of its response that the potential's quadratic estimate keeps, if not all directions
count alike: under a Fourier cut, stripes or a transfer.

No isotropic formula gives it. The two modes of a pair are lost together at low L and apart at high
L, and under a mask a cut takes more than its share of the modes. So simulations measure it, as in
`edge_loss.py`. Each is filtered with and without those effects, under the same mask.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.model import SkyModel
from jaxlens._estimators.normalization import Normalized
from jaxlens._estimators.shrinkage import nearby_sum

SIMULATIONS = 2
_STREAM = 2**31 - 4
_NEIGHBOURS = 0.5, 4  # the loss changes over the width of the cut


@jax.jit
def simulated(model: SkyModel, n0: Array, key: Array) -> tuple[Array, Array]:
    """The potentials over the root of N0, and a sky with its change by them."""
    sky_key, potential_key = jax.random.split(jax.random.fold_in(key, _STREAM))
    ell = jnp.arange(n0.shape[-1], dtype=n0.dtype)
    white = alms.random(potential_key, (n0 != 0) * (ell > 1) / (1 + ell**2))
    sky, potentials = model.random_sky(sky_key), alms.scale(white, power(n0, 0.5))

    def lensed(potentials: Array) -> Array:
        return model.lens(sky, model.remapping.lensing(potentials))

    change = jax.jvp(lensed, (0 * potentials,), (potentials,))[1]
    # The scores' difference would lose the smaller of the two in rounding.
    size = power(alms.dot(sky, sky).sum() * power(alms.dot(change, change).sum(), -1), 0.5)
    return white, jnp.stack([model.with_every_row(sky), jax.lax.stop_gradient(size) * change])


@jax.jit
def response(likelihood: Likelihood, n0: Array, white: Array, estimates: Array) -> Array:
    """By row and L, up to a factor."""
    found = alms.scale(estimates[: len(n0)], power(n0, -0.5))
    return nearby_sum(alms.spectrum(found, likelihood.within_footprint(white)), _NEIGHBOURS)


@jax.jit
def corrected(found: Normalized, prior: Array, kept: Array, whole: Array) -> Normalized:
    is_measured = (kept > 0) & (whole > 0)
    factors = jnp.where(is_measured, whole, 1) / jnp.where(is_measured, kept, 1)
    factors = jnp.pad(factors, [(0, len(prior) - len(factors)), (0, 0)], constant_values=1)
    share = prior * jax.lax.stop_gradient(unit := power(prior + found.n0, -1))
    rest = found.n0 * jax.lax.stop_gradient(unit)
    wiener = factors * (share + rest) * power(share + factors * rest, -1)
    return Normalized(
        alms.scale(found.potentials, factors),
        alms.scale(found.filtered, wiener),
        found.n0 * factors,
    )
