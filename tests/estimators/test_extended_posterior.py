"""Lensing, rotation, screening, a leakage of T and two tracers at once, against dense matrices.

A point `x` holds the changes in `NAMES`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxlens as jl
from tests import dense
from tests.oracles import ducc_synthesis, relative_error, smooth_potential, white_alm

LMAX, TOP = 5, 2  # of the sky, and of the fields
ELL, GRID, FINE = np.arange(LMAX + 1), jl.grids.healpix(3), jl.grids.gauss_legendre(17)
FALL, BIG_L = (ELL > 0) / (1.0 + ELL) ** 2, dense.basis(TOP)[1]
FIELDS = ("potential", "rotation", "screening", "leakage")
NAMES = [*FIELDS, "pp", "cl", "cross", "covariance", "share"]
HERE, CMB = np.zeros(len(NAMES)), {"tt": 40 * FALL, "te": 8 * FALL, "ee": 15 * FALL, "bb": 0 * FALL}

rng = np.random.default_rng(3)
POINT, DIRECTION = 0.15 * white_alm(rng, TOP, batch=(2, 4))
POINT[0], DIRECTION[0] = (smooth_potential(rng, TOP, 0.08) for _ in range(2))
POINT[:, 0] = DIRECTION[:, 0] = 0
THETA, PHI = GRID.angles()
WEIGHTS = (np.cos(THETA) + 0.3 * np.sin(PHI) < 0.5) * rng.uniform(2, 6, (3, GRID.npix))
MAPS, TRACERS = rng.normal(size=(3, GRID.npix)), 0.1 * white_alm(rng, TOP, batch=(2,))
FACTOR = ELL * (ELL + 1) / 2


def spectra(x):
    """Of the fields, of the tracers with the convergence, and among the tracers."""
    own = [(1 + x[4]) * 0.004 * FALL, (1 + x[5]) * 0.2 * FALL, 0.1 * FALL, 0.3 * FALL]
    kappa = FACTOR**2 * 0.004 * FALL
    cross = (1 + x[6]) * np.outer([0.7, -1.1], kappa)
    return own, cross, (1 + x[7]) * np.multiply.outer([[1, -0.6], [-0.6, 3]], kappa)


def posterior(x):
    (pp, *cls), cross, covariance = spectra(x)

    def leak(field, t, q, u):
        return t, q + (1 + x[8]) * field * t, u

    distortions = {
        "rotation": jl.distortions.rotation(cls[0]),
        "screening": jl.distortions.screening(cls[1]),
        "leakage": jl.Distortion(leak, cls[2]),
    }
    return jl.Posterior(
        jl.MapObservation(MAPS, GRID, "TQU", beam=ELL**0, inverse_variance=WEIGHTS),
        jl.Spectra(**CMB | {"bb": None}, pp=pp),
        lmax_unlensed=LMAX,
        lmax_potential=TOP,
        distortions=distortions,
        tracers=jl.Tracers(TRACERS, cross=cross, covariance=covariance),
        epsilon=1e-11,
        check_data=False,
    )


def fields(x):
    return dict(zip(FIELDS, POINT + x[:4, None] * DIRECTION, strict=True))


@functools.cache
def operators():
    """The lensing, and from the lensed sky to the data that are blind to the dipole of T."""
    used, harmonics = WEIGHTS.ravel() > 0, dense.harmonics(LMAX, THETA, PHI)
    ell = dense.basis(LMAX)[1]
    blind = scipy.linalg.null_space(harmonics[used][:, : ell.size][:, ell < 2].T).T
    noise = blind / WEIGHTS.ravel()[used] @ blind.T
    response = blind @ harmonics[used] * np.tile(ell > 1, 3)
    return dense.Lensing(FINE, LMAX, LMAX, TOP), response, noise, blind @ MAPS.ravel()[used]


class Exact(NamedTuple):
    sky: np.ndarray
    energy: float  # minus the log density at that sky, up to a constant
    log_determinant: float  # half of it


def exact(x, shift=0):
    (lensing, response, noise, data), rows = operators(), np.array([*fields(x).values()]) + shift
    alpha, tau, leakage = (ducc_synthesis(row, FINE, TOP)[:, None] for row in rows[1:])
    t, q, u = np.split(lensing.to_maps(rows[0]), 3)
    p = (q + 1j * u) * np.exp(2j * alpha - tau)
    t = t * np.exp(-tau)
    forward = response @ lensing.analysis @ np.r_[t, p.real + (1 + x[8]) * leakage * t, p.imag]
    prior = dense.prior(CMB, LMAX)
    total = forward @ prior @ forward.T + noise
    weighted = np.linalg.solve(total, data)

    own, cross, covariance = spectra(x)
    values = dense.to_vector(np.r_[rows, TRACERS], TOP).reshape(6, -1)
    energy = data @ weighted / 2
    for vector, big_l in zip(values.T[1:], BIG_L[1:], strict=True):
        joint = scipy.linalg.block_diag(*(cl[big_l] for cl in own), covariance[..., big_l])
        joint[0, 4:] = joint[4:, 0] = cross[:, big_l] / FACTOR[big_l]
        energy += (vector @ np.linalg.solve(joint, vector) + np.linalg.slogdet(joint)[1]) / 2
    return Exact(prior @ forward.T @ weighted, energy, np.linalg.slogdet(total)[1] / 2)


@pytest.mark.optimized
def test_the_profile_and_its_gradient_in_the_fields_and_in_all_that_describes_them():
    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def profile(x):
        return posterior(x).profile(fields(x), tolerance=1e-9)

    ((value, solution), gradient), far = profile(HERE), np.linspace(-0.1, 0.2, HERE.size)
    assert relative_error(dense.to_vector(solution.unlensed, LMAX), exact(HERE).sky) < 1e-6
    ends = [[exact(sign * step).energy for step in 1e-4 * np.eye(HERE.size)] for sign in (1, -1)]
    np.testing.assert_allclose(gradient, np.subtract(*ends) / 2e-4, rtol=1e-5)
    expected = exact(far).energy - exact(HERE).energy
    np.testing.assert_allclose(profile(far)[0][0] - value, expected, rtol=1e-5)


def test_the_mean_fields_expectation_is_the_gradient_of_the_log_determinant(monkeypatch):
    """It is quadratic in a simulated sky, so orthogonal skies give its mean without any scatter."""
    modes, key = dense.basis(LMAX)[0], jax.random.key(0)
    count = 2 * len(modes)
    skies = np.sqrt(count) * np.einsum("rs,ma->rmsa", np.eye(2), modes).reshape(count, 2, -1)
    keys = jax.random.split(key, count)
    monkeypatch.setattr(
        "jaxlens._estimators.mean_field.simulated_white_sky",
        lambda _, key: jnp.asarray(skies)[(keys == key).argmax()],
    )
    found = posterior(HERE).mean_field(key, fields(HERE), simulations=count, tolerance=1e-8)
    for row, name in enumerate(FIELDS):
        units = np.eye(4)[row, :, None] * dense.basis(TOP)[0][1:, None]
        ends = [[exact(HERE, h * unit).log_determinant for unit in units] for h in (1e-5, -1e-5)]
        expected = np.subtract(*ends) / 2e-5
        assert relative_error(dense.to_vector(found[name], TOP)[1:], expected) < 1e-5, name


def test_a_field_that_is_left_out_is_named():
    with pytest.raises(ValueError, match=r"holds \['potential'\]; expected a dict of .*'leakage'"):
        posterior(HERE).profile(POINT[0])
