"""A spectrum that is quick to measure."""

import jax
import numpy as np

import jaxlens as jl
from jaxlens._bandpowers.pipeline import Options, Pipeline, parts_of
from tests import small_survey as survey

SETTINGS = {"edges": [2, 6, 12, 17], "lmax_unlensed": 20, "lmax_potential": 16, "progress": False}
INSTRUMENT = {"beam": survey.BEAM[:17], "noise": survey.NOISE / 30}


def observation(seed=0):
    white = np.random.default_rng(seed).normal(size=(2, 17**2))
    spectra = np.array([survey.spectra().ee[:17], np.zeros(17)]) + INSTRUMENT["noise"]
    alm = jl.alm.scale(jl.alm.from_real(white), np.sqrt(spectra))
    return jl.HarmonicObservation(alm, "EB", **INSTRUMENT)


def measure(obs=None, **options):
    options = SETTINGS | {"simulations": 4} | options
    return jl.lensing_spectrum(observation() if obs is None else obs, survey.spectra(), **options)


def prepared(obs, edges, estimator="quadratic", limits=(20, 16), epsilon=None):
    """All but the simulations."""
    choices = estimator, None, None, jax.random.key(0), epsilon, 1000, 400, True
    pipeline = Pipeline(
        parts_of(obs), survey.spectra(), Options(np.array(edges), *limits, *choices)
    )
    pipeline.prepare()
    return pipeline


def assert_same(first, second, rtol=0.0):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=rtol * np.abs(b).max())
