"""`reconstruct` and `Search` under jit, vmap, scan and grad."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlens as jl
from tests import small_survey as survey
from tests.small_survey import LIMITS, LMAX

GRID, ELL = jl.grids.gauss_legendre(72), np.arange(LMAX + 1)
THETA, PHI = GRID.angles()
MASK = (np.abs(np.cos(THETA) - 0.2) > 0.15) & (np.hypot(THETA - 2.2, PHI - 3) > 0.2)
WEIGHTS = MASK * 2 ** (np.sin(3 * PHI) / 2) * GRID.pixel_weights() / (3 * survey.NOISE)
FIDUCIAL = {"width": 1.0, "angle": 0.0, "noise": 1.0, "amplitude": 1.0}


def spectra(amplitude=1.0):
    return dataclasses.replace(survey.spectra(), pp=amplitude * survey.spectra().pp)


def beam(width=1.0):
    return jnp.exp(-((width * ELL / 55) ** 2))


def maps(seed):
    options = {"beam": beam(), "grid": GRID, "inverse_variance": WEIGHTS, **LIMITS}
    return jl.simulate(jax.random.key(seed), spectra(), "QU", **options).observation.maps


def observed(qu, width=1.0, angle=0.0, noise=1.0):
    turned = (qu[0] + 1j * qu[1]) * jnp.exp(2j * angle)
    stated = {"beam": beam(width), "inverse_variance": WEIGHTS / noise}
    return jl.MapObservation(jnp.stack([turned.real, turned.imag]), GRID, "QU", **stated)


def reconstruct(obs, amplitude=1.0, **options):
    return jl.reconstruct(obs, spectra(amplitude), **LIMITS, progress=False, **options)


def apart(obs, first, second):
    """In deviations."""
    parameters = jl.Posterior(obs, spectra(), **LIMITS, check_data=False).parameters(first - second)
    return float(jnp.sqrt(jnp.mean(parameters**2)))


def test_a_jitted_batch_of_masked_skies_is_the_eager_calls():
    skies = [observed(maps(seed)) for seed in range(4)]
    broken = jax.tree.map(lambda leaf: leaf, skies[0])
    broken.maps = broken.maps * jnp.nan
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *skies, broken)
    results = jax.jit(jax.vmap(reconstruct))(batch)
    assert results.converged.tolist() == [True] * 4 + [False] and results.history == ()
    for obs, potential in zip(skies, results.potential, strict=False):
        expected = reconstruct(obs).potential
        assert apart(obs, potential, expected) < 0.01 < 0.3 < apart(obs, 0, expected)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.4, 0.3)], ids=["default", "optax"])
def test_a_scan_of_steps_is_reconstruct(optimizer):
    obs = observed(maps(0))
    expected = reconstruct(obs, optimizer=optimizer)
    search, steps = jl.Search(jl.Posterior(obs, spectra(), **LIMITS), optimizer), expected.history

    @jax.jit
    def run(search, state):
        def advance(state, _):
            state = search.step(state)
            return state, (state.distance, state.converged)

        return jax.lax.scan(advance, state, length=len(steps))

    first = search.init()
    last, (distances, converged) = run(search, first)
    assert converged.tolist() == [False] * (len(steps) - 1) + [True] and last.steps == len(steps)
    np.testing.assert_allclose(distances, [step.distance for step in steps], rtol=0.02)
    assert apart(obs, last.potential, expected.potential) < 0.01
    # An eager step leaves its state as it is.
    assert search.step(first).distance == search.step(first).distance == steps[0].distance


def loss(parameters, qu, sky="unlensed", **options):
    *instrument, amplitude = (parameters[name] for name in FIDUCIAL)
    result = reconstruct(observed(qu, *instrument), amplitude, **options)
    power = jl.alm.dot(result.convergence, result.convergence)
    return jnp.stack([power, jl.alm.dot(getattr(result, sky), getattr(result, sky)).sum()])


@pytest.mark.parametrize("sky", ["unlensed", pytest.param("b_template", marks=pytest.mark.large)])
def test_derivatives_of_a_masked_maximum_are_its_finite_differences(sky):
    qu, point = maps(0), FIDUCIAL | {"angle": 0.005}

    def difference(name):
        step = 0.001 if name == "angle" else 0.02
        moved = ({**point, name: point[name] + sign * step} for sign in (1, -1))
        ahead, behind = (loss(x, qu, sky, tolerance=1e-4, check_data=False) for x in moved)
        return (ahead - behind) / (2 * step)

    expected = {name: difference(name) for name in point}
    reverse = jax.jit(jax.grad(lambda x, weights: weights @ loss(x, qu, sky, tolerance=3e-3)))
    for row, weights in enumerate(jnp.eye(2)):
        for name, found in reverse(point, weights).items():
            np.testing.assert_allclose(found, expected[name][row], rtol=0.01, err_msg=name)


def test_derivatives_in_the_data_alone_of_a_full_sky():
    noise = 2 * survey.NOISE
    sky = jl.simulate(jax.random.key(0), spectra(), "EB", beam=beam(), noise=noise, **LIMITS)
    direction = jl.alm.random(jax.random.key(1), np.full((2, LMAX + 1), noise))

    def potential(alm):
        obs = jl.HarmonicObservation(alm, "EB", beam=beam(), noise=noise)
        return reconstruct(obs, tolerance=1e-4).potential

    alm = sky.observation.alm
    expected = (potential(alm + 0.05 * direction) - potential(alm - 0.05 * direction)) / 0.1
    found = jax.jvp(potential, (alm,), (direction,))[1]
    assert apart(sky.observation, found, expected) < 0.01 * apart(sky.observation, 0, expected)

    def along(step):
        return jl.alm.dot(expected, potential(alm + step * direction))

    assert jax.grad(along)(0.0) == pytest.approx(float(jl.alm.dot(expected, expected)), rel=0.01)


@pytest.mark.large
@pytest.mark.parametrize("name", ["amplitude", "angle"])
def test_reverse_derivatives_in_what_enters_only_some_equations(name):
    qu, here, step = maps(0), FIDUCIAL[name] + 0.005, 0.001 if name == "angle" else 0.02

    def alone(x):
        return loss(FIDUCIAL | {name: x}, qu, tolerance=1e-4, check_data=False)[0]

    expected = (alone(here + step) - alone(here - step)) / (2 * step)
    assert jax.grad(alone)(here) == pytest.approx(float(expected), rel=0.01)


def test_what_cannot_be_traced_says_so(tmp_path):
    obs = jl.HarmonicObservation(np.ones((2, 15), complex), "EB", beam=1.0, noise=1.0)

    def distance(amplitude):
        search = jl.Search(jl.Posterior(obs, spectra(amplitude), **LIMITS))
        return search.step(search.init()).distance

    with pytest.raises(TypeError, match=r"have no derivatives\. Differentiate reconstruct"):
        jax.grad(distance)(1.0)
    with pytest.raises(TypeError, match="cannot keep a checkpoint"):
        jax.jit(lambda x: reconstruct(x, checkpoint=tmp_path / "run.npz"))(obs)
    with pytest.raises(TypeError, match="tolerance is traced"):
        jax.jit(lambda x: reconstruct(obs, tolerance=x))(0.1)
    with pytest.raises(TypeError, match="expected a Posterior"):
        jl.Search(obs)
