"""The joint density of the data and an unlensed sky. An energy is half a chi-squared."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._filters.wiener import Filter
from jaxlens._operations.deflection import Deflection
from jaxlens._spectra import per_multipole as matrices


def potential_energy(potentials: Array, prior: Array) -> Array:
    white = alms.scale(potentials, power(prior, -0.5))
    return alms.dot(white, white).sum() / 2


def energy(wiener: Filter, sky: Array, d: Deflection, data: ArrayLike) -> Array:
    """Of these data and of the sky."""
    model, seen = wiener.model, wiener.model.likelihood
    residual = jnp.asarray(data) - seen.observe(model.lens(sky, d))
    white = matrices.apply(matrices.invert_lower(model.root), sky)
    return (seen.dot(residual, wiener.inverse_noise(residual)) + alms.dot(white, white).sum()) / 2


def fluctuation_energy(wiener: Filter, fluctuation: Array, potentials: Array) -> Array:
    """What the posterior's scatter adds to `energy`. Its mean gradient is the mean field."""
    sky, d = wiener.model.allowed_part(fluctuation), wiener.model.deflect(potentials)
    fixed, fixed_sky, here = jax.lax.stop_gradient((wiener, sky, potentials))
    shift = _comoving_shift(fixed, fixed_sky, here, d)
    return energy(wiener, sky, d, 0) + shift + _determinant_correction(wiener, fixed_sky)


def _comoving_shift(wiener: Filter, sky: Array, here: Array, d: Deflection) -> Array:
    """What a fluctuation's energy E gains if it moves to undo a small change of deflection.

    With L the lensing at the potentials `here`, and L' that by `d`, the move and the gain are

        ds = L^-1 (L - L') s,    dE = (dE/ds) ds,    where L^-1 = L^T (area |A|).

    Its mean is 0, and adding it cancels most of the variance of the mean field.
    """
    model = wiener.model
    _, before, areas = model.lensing(here)
    slope = jax.grad(lambda x: energy(wiener, alms.from_real(x), before, 0))(alms.to_real(sky))
    leg = model.maps(model.allowed_part(alms.from_real(slope)), before) * areas
    return jnp.sum(leg * (model.maps(sky, before) - model.maps(sky, d)))


def _determinant_correction(wiener: Filter, seed: Array) -> Array | float:
    """It is 0, and its mean gradient is what that of the noise's approximate log-determinant lacks.

    The exact one is d log det N = the mean of v dN v, where v is N^-1 times a draw of the noise.
    """
    seen = wiener.model.likelihood
    if not isinstance(seen, MapLikelihood) or seen.has_white_noise:
        return 0.0
    bits = jax.lax.bitcast_convert_type(seed.real.sum().astype(jnp.float32), jnp.uint32)
    fixed = jax.lax.stop_gradient(wiener)
    draw = fixed.inverse_noise(fixed.model.likelihood.noise(jax.random.key(bits)))
    excess = (seen.dot(draw, seen.noise_covariance(draw)) - seen.correlated_log_determinant()) / 2
    return excess - jax.lax.stop_gradient(excess)
