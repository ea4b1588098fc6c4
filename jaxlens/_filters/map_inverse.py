"""An approximate inverse of the covariance of whitened maps, from those of T and of Q and U.

T and E correlate by up to 0.6, so inverting each alone would leave a condition number 4 times as
large. So T is taken less what the E modes predict of it, as in Cholesky's method. With K for the
inverses of polarization P and of T given P, and with B for that prediction,

    y_T = K_T (T - B P),    y_P = K_P P - B^T y_T.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.approximation import approximating
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._filters.polarization import PolarizedInverse, polarized_noise
from jaxlens._filters.repetition import copies_of
from jaxlens._filters.temperature import temperature_inverse
from jaxlens._operations import single_precision
from jaxlens._solvers.conjugate_gradients import Operator
from jaxlens._spectra import per_multipole as matrices


@pytree(leaves=("temperature", "polarization", "_slope"), static=())
class MapInverse:
    """`signal` is the sky's `(rows, rows, l)` spectra before the beam."""

    def __init__(self, likelihood: MapLikelihood, signal: Array):
        likelihood, signal = jax.lax.stop_gradient((likelihood, signal))
        signal = matrices.fit(signal * likelihood.beam * likelihood.beam[:, None], likelihood.reach)
        self.temperature, self.polarization, self._slope = None, None, None
        unpredicted = signal[0, 0]
        if likelihood.letters == "TEB":
            cross = signal[0, 1] + (
                0 if likelihood.background is None else likelihood.background[0, 1]
            )
            self._slope = cross * power(signal[1, 1] + polarized_noise(likelihood)[0], -1)
            unpredicted -= self._slope * cross
        if "T" in likelihood.letters:
            self.temperature = temperature_inverse(likelihood, unpredicted)
        if "E" in likelihood.letters:
            self.polarization = PolarizedInverse(likelihood, matrices.diagonal(signal)[-2:])

    def operator(
        self, likelihood: MapLikelihood, isotropic: Operator | None, is_lensed: bool
    ) -> Operator:
        """`isotropic` is the inverse for E and B on the whole sky, if they are observed, times
        their `white_power`.
        """

        def apply(kept: Array) -> Array:
            if isotropic is None:
                assert self.temperature is not None
                return self.temperature(likelihood, kept, 0.0 if is_lensed else None)
            with approximating(copies=copies_of(likelihood)):
                weighted = self._polarized(likelihood, isotropic, likelihood.unmixed(kept))
            return likelihood.unmixed(weighted, is_transposed=True)

        return lambda values: likelihood.templates.inverse(values, apply)

    def _polarized(self, likelihood: MapLikelihood, isotropic: Operator, values: Array) -> Array:
        assert self.polarization is not None
        sky = self.polarization.complete(likelihood, values[-2:])
        weighted, parts = isotropic(sky.alm), []
        if self.temperature is not None and self._slope is not None:
            spread, gain = likelihood.spread.rows(slice(1)), likelihood.pixels.root[:1]
            predicted = gain * spread.synthesis(
                single_precision.synthesis, alms.scale(sky.alm[:1], self._slope)
            )
            unit = self.polarization.white_power
            white = (x * (unit**-0.5).astype(jnp.float32) for x in (sky.alm, weighted))
            error = jnp.sqrt(jnp.abs(alms.dot(*white).sum()))
            with approximating(copies=1):  # T correlates across any gap
                parts = [self.temperature(likelihood, values[:1] - predicted, error)]
            pull = spread.adjoint(
                single_precision.adjoint_synthesis, unit * gain * parts[0], lmax=likelihood.reach
            )
            weighted = weighted.at[:1].add(-alms.scale(pull.astype(weighted.dtype), self._slope))
        return jnp.concatenate([*parts, self.polarization.pull_back(likelihood, sky, weighted)])


map_inverse = frugal_jit()(MapInverse)
