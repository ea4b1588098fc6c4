"""The joint density of the data and an unlensed sky. An energy is half a chi-squared."""

import copy

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlens import alm as alms
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.model import SkyModel
from jaxlens._data.remapping import Lensing
from jaxlens._estimators.determinant import with_exact_gradient
from jaxlens._filters.maps import inverse_noise
from jaxlens._spectra import per_multipole as matrices


def energy(model: SkyModel, sky: Array, lensing: Lensing, data: ArrayLike) -> Array:
    """Of these data and of the sky."""
    residual = jnp.asarray(data) - model.observe(sky, lensing)
    of_data = model.likelihood.dot(residual, inverse_noise(model.likelihood)(residual))
    white = matrices.apply(matrices.invert_lower(model.root), sky)
    return (of_data + alms.dot(white, white).sum()) / 2


def log_normalization(model: SkyModel, keys: Array) -> Array:
    """Half the log-determinants of the sky's prior and of the noise."""
    noise = copy.copy(model.likelihood)
    total = noise.log_determinant()
    if isinstance(noise, MapLikelihood) and not noise.has_white_noise:
        noise.beam = jax.lax.stop_gradient(noise.beam)  # which would ask for solves in vain
        total += with_exact_gradient(inverse_noise, noise.correlated_log_determinant(), noise, keys)
    return total / 2 + matrices.log_sum(matrices.diagonal(model.root))


def fluctuation_energy(model: SkyModel, fluctuation: Array, potentials: Array) -> Array:
    """What the posterior's scatter adds to `energy`. Its mean gradient is the mean field."""
    sky, lensing = model.allowed_part(fluctuation), model.remapping.lensing(potentials)
    shift = _comoving_shift(*jax.lax.stop_gradient((model, sky, potentials)), lensing)
    return energy(model, sky, lensing, 0) + shift


def _comoving_shift(model: SkyModel, sky: Array, here: Array, moved: Lensing) -> Array:
    """What a fluctuation's energy E gains if it moves to undo a small change of deflection.

    With L the lensing at the potentials `here`, and L' that by `moved`, the move and the gain are

        ds = L^-1 (L - L') s,    dE = (dE/ds) ds,    where L^-1 = L^T (area |A|).

    Its mean is 0, and adding it cancels most of the variance of the mean field. Distortions are
    left out of L, since for them the mean would not be 0.
    """
    remapping = model.remapping
    before = remapping.lensing(here, with_areas=True)
    pull = jax.grad(lambda x: energy(model, alms.from_real(x), before, 0))(alms.to_real(sky))
    before, moved = before._replace(fields=None), moved._replace(fields=None)
    weights = before.areas * remapping.maps(model.allowed_part(alms.from_real(pull)), before)
    return jnp.sum(weights * (remapping.maps(sky, before) - remapping.maps(sky, moved)))
