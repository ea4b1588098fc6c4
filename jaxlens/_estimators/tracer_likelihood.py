"""The likelihood of tracers, given the potential. `_spectra/tracer_spectra.py` has their model.

Under a mask the data are the observed pixels. Their noise is taken to go on as white noise beyond
the band limit, below any level that it has within. Otherwise they would fix the masked sky too.
"""

import copy
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._estimators.determinant import with_exact_gradient
from jaxlens._operations.fields import per_pixel
from jaxlens._operations.own_maps import adjoint_synthesis
from jaxlens._operations.transforms import synthesis
from jaxlens._solvers import conjugate_gradients
from jaxlens._solvers.conjugate_gradients import Operator
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.tracer_spectra import TracerSpectra, tracer_spectra

_ITERATIONS = 100


@pytree(leaves=("spectra", "_alm", "_gain"), static=("_grid", "_accuracy"))
class TracerLikelihood:
    """`epsilon` is the accuracy of its value."""

    def __init__(self, tracers: Any, pp: Array, epsilon: float):
        self.spectra, self._grid = tracer_spectra(tracers, pp), tracers.grid
        if tracers.alm is None:
            raise ValueError("The tracers have no alm; expected their coefficients.")
        top, self._accuracy = self.spectra.noise.shape[-1] - 1, epsilon**0.5
        self._alm, self._gain = alms.resize(tracers.alm, top).astype(jnp.result_type(pp, 1j)), None
        if self._grid is not None:
            self._gain = tracers.mask * jnp.sqrt(
                per_pixel(self._grid, self._grid.weights, pp.dtype)
            )

    def tracing(self, potential: Array, key: Array) -> "TracerLikelihood":
        """With simulated maps of this potential."""
        other, (response, noise) = copy.copy(self), self.spectra
        white = alms.random(key, jnp.ones_like(response))
        other._alm = alms.scale(alms.resize(potential, alms.lmax_of(white)), response)
        other._alm += matrices.apply(matrices.cholesky(noise), white)
        return other

    def energy_and_gradient(self, potential: Array) -> tuple[Array, Array]:
        """Half the chi-squared, and its gradient under `alms.dot`."""
        response, top = self.spectra.response, alms.lmax_of(self._alm)
        residual = alms.scale(alms.resize(potential, top), response) - self._alm
        if self._gain is None:
            weighted = matrices.apply(matrices.inverse(self.spectra.noise), residual)
        else:
            noise = self._masked_noise()
            weighted = noise.to_alm(noise.inverse(self._accuracy)(noise.to_pixels(residual)))
        gradient = alms.resize(alms.scale(weighted, response).sum(0), alms.lmax_of(potential))
        return alms.dot(residual, weighted).sum() / 2, gradient

    def log_determinant(self, keys: Array) -> Array:
        """Under a mask its value takes no account of the edges. Its gradient does, though with the
        white noise beyond the band limit, which the data lack.
        """
        root = matrices.diagonal(matrices.cholesky(self.spectra.noise))
        by_tracer = 2 * jax.vmap(matrices.log_sum)(root)
        if self._gain is None:
            return by_tracer.sum()
        value = by_tracer @ jnp.sum(self._gain**2, axis=-1) / (4 * np.pi)
        return with_exact_gradient(_MaskedNoise.inverse, value, self._masked_noise(), keys)

    def _masked_noise(self) -> "_MaskedNoise":
        return _MaskedNoise(self.spectra, self._gain, self._grid)


@pytree(leaves=("_gain", "_white", "_correlated"), static=("_grid",))
class _MaskedNoise:
    """In pixels that are divided by the deviation of the white noise, as in `_data/noise.py`."""

    def __init__(self, spectra: TracerSpectra, gain: Any, grid: Any):
        own = jax.lax.stop_gradient(matrices.diagonal(spectra.noise))
        largest = jnp.where(own.any(-1, keepdims=True), own.max(-1, keepdims=True), 1)
        filled = jnp.where(own == 0, largest, 0)
        noise = spectra.noise + matrices.diagonal_matrix(filled)
        least = power((own + filled).min(-1), 0.5)
        share = jnp.linalg.eigvalsh(jax.lax.stop_gradient(noise).T / jnp.outer(least, least)).min()
        # In steps, so that the level has no derivative.
        white = 2 ** (jnp.floor(jnp.log2(share * least**2)) / 2)
        self._grid, self._gain, self._white = grid, gain, white[:, None]
        self._correlated = (
            noise.T / jnp.outer(white, white) - jnp.eye(len(own), dtype=own.dtype)
        ).T

    def _without_offset(self, values: Array) -> Array:
        """Each tracer's mean over its footprint is marginalized."""
        squares = jnp.sum(self._gain**2, axis=-1, keepdims=True)
        return values - self._gain * jnp.sum(self._gain * values, axis=-1, keepdims=True) / squares

    def _synthesis(self, alm: Array) -> Array:
        return self._without_offset(self._gain * synthesis(alm, self._grid))

    def _adjoint(self, values: Array) -> Array:
        lmax = self._correlated.shape[-1] - 1
        return adjoint_synthesis(self._gain * self._without_offset(values), self._grid, lmax=lmax)

    def to_pixels(self, alm: Array) -> Array:
        return self._synthesis(alm) / self._white

    def to_alm(self, values: Array) -> Array:
        return self._adjoint(values / self._white)

    def noise_covariance(self, values: Array) -> Array:
        return values + self._synthesis(matrices.apply(self._correlated, self._adjoint(values)))

    def noise(self, key: Array) -> Array:
        (first, second), gain = jax.random.split(key), self._gain
        white = alms.random(first, jnp.ones_like(self._correlated[0]))
        field = self._synthesis(matrices.apply(matrices.cholesky(self._correlated), white))
        return field + (gain != 0) * jax.random.normal(second, gain.shape, gain.dtype)

    def inverse(self, accuracy: float) -> Operator:
        solve = functools.partial(conjugate_gradients.inverse, self.noise_covariance, lambda x: x)
        return lambda values: solve(values, _ITERATIONS, accuracy)
