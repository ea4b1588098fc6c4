import jax
import numpy as np
import pytest

pytestmark = pytest.mark.large


def test_the_sampler_recovers_the_input():
    pytest.importorskip("blackjax")
    from examples.sample_posterior import sample

    scores = sample()
    # A third of the E modes lie above the data's lmax, which holds their correlation below 0.81.
    assert scores["potential"]["correlation"] > 0.6 and scores["E modes"]["correlation"] > 0.7
    for field in scores.values():
        assert abs(field["rms z-score"] - 1) < 3 * field["its scatter among the samples"] < 0.5


def test_muse_has_the_right_response_and_is_unbiased():
    from examples.muse import Muse, fit_skies

    muse, key, truth = Muse(), jax.random.key(5), 1.4
    above, below = (muse.score(muse.observe(key, 1 + step), 1.0) for step in (0.05, -0.05))
    np.testing.assert_allclose(muse.response(key, 1.0), (above - below) / 0.1, rtol=0.05)

    estimates, errors = fit_skies(muse, truth, seeds=8).T
    error_of_mean = np.linalg.norm(errors) / errors.size
    print(estimates, errors)
    assert abs(estimates.mean() - truth) < 2.5 * error_of_mean < truth - 1
    assert 0.4 < np.std((estimates - truth) / errors) < 2
