"""Full-sky filters take few iterations, whatever the beam, the noise and the multipole cuts."""

import jax
import numpy as np
import pytest

import jaxlens as jl
from tests import small_survey
from tests.small_survey import BEAM, LIMITS, LMAX, NOISE

ELL, ROWS = np.arange(LMAX + 1), np.ones((3, 1))
SURVEYS = {
    "plain": (BEAM, NOISE),
    "a beam that falls to 1e-9": (BEAM**26, NOISE),
    "noise that rises to low l": (BEAM, NOISE * (1 + (20 / (ELL + 1)) ** 3)),
    "unequal noise": (BEAM, NOISE * np.array([[9], [1], [4]])),
    "cuts": (BEAM * np.array([ELL < 45, ELL > 5, ELL > 20]), NOISE),
    "a gap": (BEAM * (abs(ELL - 30) > 3), NOISE),
    "no B modes": (BEAM * np.array([[1], [1], [0]]), NOISE),
}


@pytest.mark.parametrize("name", SURVEYS)
def test_few_iterations_reach_the_minimum(name):
    beam, noise = (ROWS * np.ones(LMAX + 1) * values for values in SURVEYS[name])
    sky = small_survey.simulate("TEB", beam=beam, noise=noise)
    posterior = jl.Posterior(sky.observation, small_survey.spectra(), **LIMITS)
    _, solution = posterior.profile(sky.potential, tolerance=0.01)
    assert solution.converged and solution.iterations <= 15

    exact = posterior.wiener_filter(sky.potential, solution, tolerance=1e-5)
    slope = jax.jit(jax.grad(jl.Posterior.negative_log_density, 2))
    at_minimum, at_zero = (slope(posterior, sky.potential, x * exact.unlensed) for x in (1, 0))
    assert np.linalg.norm(at_minimum) < 1e-5 * np.linalg.norm(at_zero)
