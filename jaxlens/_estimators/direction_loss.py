"""The share of its response that the potential's quadratic estimate keeps, if not all directions
count alike: under a Fourier cut, stripes or a transfer.

No isotropic formula gives it. The two modes of a pair are lost together at low L and apart at high
L, and under a mask a cut takes more than its share of the modes. So simulations measure it, as in
`edge_loss.py`. Each is filtered with and without those effects, under the same mask.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.model import SkyModel
from jaxlens._estimators.normalization import Normalized
from jaxlens._spectra.smoothing import smooth_ratio

_STREAM = 2**31 - 4
_MODES, _MOST_SIMULATIONS = 2.5e5, 6  # this many modes in all measure the loss to about 1%
_WIDTH = 0.3  # in log L. The loss changes within an octave, where L passes the width of a cut
_LOWEST_MODES = 36  # observed, in all simulations: the fit takes the loss as smooth over those


def simulations(model: SkyModel) -> int:
    modes = (model.likelihood.lmax + 1) ** 2 * model.likelihood.share_of_rings()
    return min(math.ceil(_MODES / modes), _MOST_SIMULATIONS)


def _scales(model: SkyModel, n0: Array) -> Array:
    """L, which levels off where the footprint holds few modes."""
    skies = simulations(model) * jax.lax.stop_gradient(model.likelihood.sky_fraction().max())
    return jnp.arange(n0.shape[-1], dtype=n0.dtype) + jnp.sqrt(_LOWEST_MODES / skies)


def _spectrum(scales: Array) -> Array:
    """Over N0. Each octave then shows alike."""
    return (scales**-2).at[:2].set(0)


@frugal_jit()
def simulated(model: SkyModel, n0: Array, key: Array) -> tuple[Array, Array]:
    """The potentials over the root of N0, and a sky with its change by them."""
    sky_key, potential_key = jax.random.split(jax.random.fold_in(key, _STREAM))
    white = alms.random(potential_key, (n0 != 0) * _spectrum(_scales(model, n0)))
    sky, potentials = model.random_sky(sky_key), alms.scale(white, power(n0, 0.5))

    def lensed(potentials: Array) -> Array:
        return model.lens(sky, model.remapping.lensing(potentials))

    change = jax.jvp(lensed, (0 * potentials,), (potentials,))[1]
    # The scores' difference would lose the smaller of the two in rounding.
    size = power(alms.dot(sky, sky).sum() * power(alms.dot(change, change).sum(), -1), 0.5)
    return white, jnp.stack([model.with_every_row(sky), jax.lax.stop_gradient(size) * change])


@frugal_jit()
def response(likelihood: Likelihood, n0: Array, white: Array, estimates: Array) -> Array:
    """By row and L, up to a factor."""
    found = alms.scale(estimates[: len(n0)], power(n0, -0.5))
    return alms.spectrum(found, likelihood.within_footprint(white))


@frugal_jit()
def corrected(found: Normalized, model: SkyModel, prior: Array, responses: Array) -> Normalized:
    """`responses` are those with the effects and without them."""
    n0 = found.n0[: responses.shape[1]]
    scales = _scales(model, n0)
    modes = (2 * jnp.arange(scales.size, dtype=n0.dtype) + 1) * (n0 != 0)
    smoothed = jax.vmap(smooth_ratio, (0, 0, None))
    kept, whole = (
        smoothed(modes * x, modes * _spectrum(scales), jnp.log(scales) / _WIDTH) for x in responses
    )
    is_measured = (kept > 0) & (whole > 0)
    factors = jnp.where(is_measured, whole, 1) / jnp.where(is_measured, kept, 1)
    factors = jnp.pad(factors, [(0, len(prior) - len(factors)), (0, 0)], constant_values=1)
    unit = jax.lax.stop_gradient(power(prior + found.n0, -1))  # for the range of single precision
    share, rest = prior * unit, found.n0 * unit
    wiener = factors * (share + rest) * power(share + factors * rest, -1)
    return Normalized(
        alms.scale(found.potentials, factors),
        alms.scale(found.filtered, wiener),
        found.n0 * factors,
    )
