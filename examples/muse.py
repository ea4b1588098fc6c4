"""Fits the amplitude of the potential's spectrum by MUSE (Millea & Seljak 2022).

The score is the slope of the joint posterior in the amplitude, at the MAP potential and sky. The
estimate is the amplitude at which the data's score equals the mean of simulations'. How that mean
responds to the simulated amplitude comes from `jax.grad`, through the simulation and the MAP.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxlens as jl
from examples.small_sky import survey


class Muse:
    def __init__(self, lmax: int = 24, simulations: int = 16):
        self.spectra, self.limits, self.instrument = survey(lmax, noise_uk_arcmin=4)
        self.simulations = simulations

    def _spectra(self, amplitude: Any) -> jl.Spectra:
        return dataclasses.replace(self.spectra, pp=amplitude * self.spectra.pp)

    def observe(self, key: Array, amplitude: Any) -> jl.HarmonicObservation:
        options = self.limits | self.instrument
        return jl.simulate(key, self._spectra(amplitude), "EB", **options).observation

    @functools.partial(jax.jit, static_argnums=0)
    def score(self, obs: jl.HarmonicObservation, amplitude: float) -> Array:
        result = jl.reconstruct(obs, self._spectra(amplitude), **self.limits, tolerance=0.01)
        potential, lmax = result.potential, self.limits["lmax_potential"]

        def log_prior(amplitude: Array) -> Array:
            """All of the joint posterior that depends on the amplitude."""
            modes = 2 * np.arange(1, lmax + 1) + 1
            pp = self._spectra(amplitude).pp[1 : lmax + 1]
            return -jnp.sum(modes * (jl.alm.spectrum(potential)[1:] / pp + jnp.log(pp))) / 2

        return jnp.where(result.converged, jax.grad(log_prior)(amplitude), jnp.nan)

    @functools.partial(jax.jit, static_argnums=0)
    def response(self, key: Array, amplitude: float) -> Array:
        return jax.grad(lambda true: self.score(self.observe(key, true), amplitude))(amplitude)

    def fit(self, obs: jl.HarmonicObservation, key: Array) -> tuple[float, float]:
        """The amplitude and its error, which includes that of the simulations' mean."""
        keys, amplitude = jax.random.split(key, self.simulations), 1.0
        for _ in range(10):
            scores = np.array([self.score(self.observe(k, amplitude), amplitude) for k in keys])
            response = float(np.mean([self.response(k, amplitude) for k in keys[:3]]))
            change = float(self.score(obs, amplitude) - scores.mean()) / response
            amplitude += change
            error = scores.std(ddof=1) * np.sqrt(1 + 1 / len(keys)) / response
            if abs(change) < error / 3:
                return amplitude, error
        raise RuntimeError("MUSE did not converge.")


def fit_skies(muse: Muse, amplitude: float, seeds: int) -> np.ndarray:
    """Rows of an estimate and its error, each from its own data and its own simulations."""
    pairs = jax.random.split(jax.random.key(0), (seeds, 2))
    return np.array([muse.fit(muse.observe(data, amplitude), key) for data, key in pairs])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    truth = 1.4
    estimates, errors = fit_skies(Muse(), truth, seeds=8).T
    for estimate, error in zip(estimates, errors, strict=True):
        print(f"{estimate:.2f} +- {error:.2f}")
    error_of_mean = np.linalg.norm(errors) / errors.size
    print(f"Mean {estimates.mean():.3f} +- {error_of_mean:.3f}, for a true {truth}")
