"""The response, weight and noise of the most probable potential."""

import copy
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlens._base.powers import power
from jaxlens._data.cropping import Crop
from jaxlens._data.simulator import Simulator, simulator_of, sky_reach
from jaxlens._estimators import fidelity
from jaxlens._estimators.fidelity import Fidelity
from jaxlens._estimators.maximum import maximum
from jaxlens._estimators.own_mean_field import source_for
from jaxlens._estimators.setup import Setup
from jaxlens._spectra.forecast import forecast

_ROUNDS = 2  # of delensing, in the forecast that gives the shapes


def map_fidelity(setup: Setup) -> Fidelity:
    posterior, pp = setup.posterior(), setup.prior.spectra[0]
    likelihood, lmax = posterior._model.likelihood, setup.prior.lmax

    def estimate(data: list[Array], potential: Array, key: Array) -> Array:
        prior = copy.copy(setup.prior)
        prior.tracers = prior.tracers and prior.tracers.tracing(potential, key)
        simulated = posterior._with_prior(prior)._with_data(data[0])
        return maximum(simulated, setup.limits, setup.simulations, setup.key)[0]

    def simulator() -> Simulator:
        reach = sky_reach(setup.obs, setup.spectra, setup.lmax_unlensed)
        limits = reach, max(reach, lmax), setup.epsilon, setup.chain
        return simulator_of([setup.cropped()], setup.spectra, *limits)

    def gain_at(depth: float) -> Array:
        survey: dict[str, Any] = {"beam": jnp.sqrt(likelihood.mean_weight(depth)), "noise": 1.0}
        n0 = forecast(
            setup.spectra, likelihood.letters, lmax_potential=lmax, iterations=_ROUNDS, **survey
        ).n0
        left = setup.prior.variance[0] / (1 + setup.prior.variance[0] / n0)
        return ((pp - left) * power(pp, -1)).astype(pp.dtype)

    own = source_for(setup.own, setup.obs, posterior) if setup.own else None
    trials = fidelity.trials(estimate, likelihood, simulator, own, setup.key, most=4)
    gain = gain_at(1.0)
    expected = fidelity.Expected(pp, gain, gain * (1 - gain) * pp, gain_at, is_filtered=True)
    return fidelity.measured([likelihood], Crop([setup.obs]), expected, trials)
