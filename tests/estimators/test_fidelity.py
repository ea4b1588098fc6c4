"""The response, weight and noise that the estimators state, against skies that lenspyx lensed."""

import healpy as hp
import jax
import numpy as np
import pytest

import jaxlens as jl
from tests import small_survey as survey
from tests.bandpowers import peer
from tests.bandpowers.peer import ELL, GRID, PHI
from tests.oracles import ducc_synthesis
from tests.small_survey import BEAM, LMAX, TOP

SHALLOW = np.cos(PHI) > 0.5
WEIGHTS = peer.WEIGHTS * np.where(SHALLOW, 2e-3, 1)


def quadratic(obs):
    return jl.quadratic_estimate(obs, survey.spectra(), lmax_potential=TOP, check_data=False)


def observed(seed, pp=1.0):
    sky, potential = peer.lensed_and_potential(rng := np.random.default_rng(seed), pp=pp)
    maps = ducc_synthesis(sky, GRID, LMAX, 2) + peer.noise_maps(rng) * np.where(
        SHALLOW, 500**0.5, 1
    )
    return jl.MapObservation(maps, GRID, "QU", beam=BEAM, inverse_variance=WEIGHTS), potential


def convergence(potential, weight):
    maps = jl.synthesis(hp.almxfl(np.asarray(potential), ELL * (ELL + 1) / 2), GRID)
    return np.asarray(jl.adjoint_synthesis(GRID.pixel_weights() * weight * maps, GRID, lmax=TOP))


@pytest.mark.filterwarnings("ignore:B has .* times the expected power")
@pytest.mark.parametrize(
    ("estimate", "count"),
    [(quadratic, 16), pytest.param(survey.reconstruct, 12, marks=pytest.mark.large)],
)
def test_they_describe_the_estimate_at_low_l_and_where_it_is_shallow(estimate, count):
    stated, inside, sums = estimate(observed(0)[0]), WEIGHTS > 0, np.zeros((4, TOP + 1))
    assert not stated.weight[~inside].any()
    assert np.average(stated.weight, weights=inside * GRID.pixel_weights()) == pytest.approx(1)
    by_depth = []
    for seed in range(count):
        obs, potential = observed(seed)
        found, true = estimate(obs).potential, convergence(potential, inside)
        signal = hp.almxfl(convergence(potential, stated.weight), np.asarray(stated.response))
        # The same sky without lensing takes most of the noise away.
        change = (
            found - estimate(observed(seed, 0.0)[0]).potential if estimate is quadratic else found
        )
        change = convergence(change, inside)
        parts = [convergence(potential, inside & part) for part in (~SHALLOW, SHALLOW)]
        noise = (
            (ELL * (ELL + 1) / 2) ** 2
            * stated.noise
            * (inside @ GRID.pixel_weights())
            / (4 * np.pi)
        )
        sums += [
            hp.alm2cl(change, true),
            hp.alm2cl(signal, true),
            hp.alm2cl(convergence(found, inside) - signal),
            noise,
        ]
        by_depth.append(
            [[hp.alm2cl(x, y)[:30] @ (2 * ELL[:30] + 1) for x in (change, signal)] for y in parts]
        )
    cross, expected, left, noise = np.add.reduceat((2 * ELL + 1) * sums, [2, 8, 20, 40], axis=1)[
        :, :-1
    ]
    np.testing.assert_allclose(cross, expected, rtol=0.12)
    np.testing.assert_allclose(left, noise, rtol=0.25)
    for ratios, limit in zip(np.divide(*np.transpose(by_depth)), (0.02, 0.15), strict=True):
        assert ratios.mean() == pytest.approx(1, abs=limit + 2 * ratios.std() / count**0.5)


def test_on_the_whole_sky_the_quadratic_estimate_has_a_response_of_one():
    obs = peer.observed(rng := np.random.default_rng(0), peer.lensed(rng))
    short = jl.Spectra(ee=survey.spectra().ee, pp=survey.spectra().pp[: TOP + 1])
    estimate = jl.quadratic_estimate(obs, short, lmax_potential=TOP, check_data=False)
    np.testing.assert_allclose(estimate.response[2:40], 1, atol=0.08)
    assert estimate.weight == 1 and estimate.noise.shape == estimate.n0.shape
    with pytest.raises(ValueError, match="from a plain call"):
        _ = jax.tree.map(lambda x: x, estimate).response
