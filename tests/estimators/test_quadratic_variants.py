"""Pairs, two legs, the curl and hardening, against dense matrices."""

import functools

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxlens as jl
from jaxlens._estimators import quadratic
from jaxlens._estimators.normalization import factors_of
from jaxlens._spectra.isotropic_qe import Normalization
from jaxlens._spectra.lensed import gradient_lensed_spectra
from tests import dense
from tests.oracles import multipoles, relative_error

pytestmark = pytest.mark.filterwarnings("ignore::jaxlens.PlausibilityWarning")

LMAX, TOP = 6, 4
ELL, (MODES, ELL_OF_MODE) = np.arange(LMAX + 1), dense.basis(LMAX)
FALL = (ELL > 1) / (1.0 + ELL) ** 2
SPECTRA = jl.Spectra(
    tt=40 * FALL, te=16 * FALL * np.cos(ELL), ee=15 * FALL, bb=3 * FALL, pp=0.004 * FALL
)
NOISES = np.array([[0.5, 0.2, 0.1], [0.3, 0.6, 0.2]])
PROFILE = 1 / (1 + ELL / 3)
VARIANTS = {
    "all": {},
    **{pair: {"pairs": (pair,)} for pair in ("TT", "TE", "EE", "TB", "EB")},
    "three pairs": {"pairs": ("ET", "EB", "TT")},
    "hardened": {"harden": "sources"},
    "two legs": {"second": True},
    "everything": {"second": True, "pairs": ("TT", "TE", "TB"), "harden": PROFILE},
}


def matrix_of(spectra):
    return dense.prior({name: np.asarray(cl) for name, cl in vars(spectra).items()}, LMAX)


@functools.cache
def lensed_covariance():
    return matrix_of(jl.lensed_spectra(SPECTRA))


@functools.cache
def changes(multipole):
    """Of the covariance, by a gradient, a curl and sources at this L and M = 0."""
    grid, (ell, m) = jl.grids.gauss_legendre(12), multipoles(TOP)
    lensing, mode = dense.Lensing(grid, LMAX, LMAX, TOP), ((ell == multipole) & (m == 0)) + 0j
    response, result = matrix_of(gradient_lensed_spectra(SPECTRA, LMAX)), []
    for unit in np.eye(2):
        step = 1e-5 * np.outer(unit, mode)
        half = (lensing(step) - lensing(-step)) / 2e-5 @ response
        result.append(half + half.T)
    scalars = dense.harmonics(LMAX, *grid.angles())[: grid.npix]
    legendre = np.polynomial.Legendre.basis(multipole)(np.cos(grid.angles()[0]))
    return *result, scalars.T * (legendre * grid.pixel_weights()) @ scalars


def dense_estimate(options, data, multipole, row):
    """The estimate and its variance."""
    field, used = np.repeat(list("TEB"), len(MODES)), np.tile(ELL_OF_MODE > 1, 3)
    signal, legs = lensed_covariance(), 1 + ("second" in options)
    lensing, form, prior = changes(multipole)[row], changes(multipole)[row], signal
    if pairs := options.get("pairs"):
        form = form * [[x + y in pairs or y + x in pairs for y in field] for x in field]
        prior = np.diag(np.diag(signal))
    noises = [np.diag(np.repeat(noise, len(MODES))) for noise in NOISES[:legs]]
    filters = block_diag(*(np.linalg.inv(prior + noise) * used for noise in noises))
    both = np.ones((legs, legs))

    def on_data(matrix):
        return filters @ np.kron(1 if legs == 1 else (1 - np.eye(2)) / 2, matrix) @ filters

    def mean(matrix, change):
        return np.trace(matrix @ np.kron(both, change)) / 2

    form = on_data(form)
    if "harden" in options:
        profile = np.tile((PROFILE if options["harden"] is PROFILE else ELL**0)[ELL_OF_MODE], 3)
        sources = changes(multipole)[2] * profile * profile[:, None]
        form -= mean(form, sources) / mean(on_data(sources), sources) * on_data(sources)
    form /= mean(form, lensing)
    vector = np.concatenate([dense.to_vector(alm, LMAX) for alm in data[:legs]])
    product = form @ (np.kron(both, signal) + block_diag(*noises))
    return vector @ form @ vector / 2, np.trace(product @ product) / 2


def estimate(observations, options, **more):
    second = {"second": observations[1]} if "second" in options else {}
    arguments = options | second | more
    return jl.quadratic_estimate(observations[0], SPECTRA, lmax_potential=TOP, **arguments)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_estimate_and_its_noise_match_dense_matrices(variant, rng):
    data = rng.normal(size=(2, 3, len(MODES))) @ MODES
    observations = [
        jl.HarmonicObservation(alm, "TEB", beam=1.0, noise=np.outer(noise, ELL**0))
        for alm, noise in zip(data, NOISES, strict=True)
    ]
    found = estimate(observations, VARIANTS[variant], curl=True)
    assert found.filtered_curl is None
    for row, (alm, n0) in enumerate([(found.potential, found.n0), (found.curl, found.n0_curl)]):
        expected = [dense_estimate(VARIANTS[variant], data, big_l, row) for big_l in (2, 3, 4)]
        np.testing.assert_allclose(np.c_[alm[2:5].real, n0[2:]], expected, rtol=1e-5)
    wiener = SPECTRA.pp[: TOP + 1] / (SPECTRA.pp[: TOP + 1] + found.n0)
    np.testing.assert_allclose(found.filtered, jl.alm.scale(found.potential, wiener), atol=1e-14)


@pytest.mark.parametrize(
    "options",
    [{"pairs": ("TT", "TE"), "harden": "sources"}, {"second": True}],
    ids=["hardened pairs", "two legs"],
)
def test_the_mean_field_is_the_mean_of_the_estimate_under_a_mask(options, monkeypatch):
    grid = jl.grids.healpix(3)
    theta, phi = grid.angles()
    weights = [
        (np.cos(theta) + tilt * np.sin(phi) < 0.4) * (1.5 + np.cos(phi)) for tilt in (0.3, 0)
    ]

    def masked(maps, mean_field):
        observations = [
            jl.MapObservation(own.reshape(3, -1), grid, "TQU", beam=ELL**0, inverse_variance=weight)
            for own, weight in zip(maps, weights, strict=True)
        ]
        return estimate(observations, options, mean_field=mean_field, check_data=False).potential

    # A quadratic form's mean is its sum over the columns of a root of the covariance.
    values, vectors = np.linalg.eigh(lensed_covariance())
    sky = dense.harmonics(LMAX, theta, phi) @ (vectors * np.sqrt(np.abs(values)))
    deviations = np.tile(np.where(weights[0], weights[0], np.inf) ** -0.5, 3)
    noise = np.diag(deviations)[deviations > 0]
    columns = np.concatenate([np.stack([sky.T, sky.T], 1), np.stack([noise, 0 * noise], 1)])
    exact = jax.jit(lambda x: jax.lax.map(lambda maps: masked(maps, False), x).sum(0))(columns)
    # Likewise the simulations' mean is that over a basis.
    count = 3 * len(MODES)
    basis = jl.alm.from_real(np.sqrt(count) * np.eye(count).reshape(count, 3, -1))
    monkeypatch.setattr(
        "jaxlens._estimators.quadratic_estimate.mean_field_keys", lambda *_: np.arange(count)
    )
    monkeypatch.setattr(quadratic, "simulated_white_sky", lambda _, index: basis[index])
    assert relative_error(-masked(0 * columns[0], True), exact) < 0.02


def test_bad_choices_are_named():
    alm, grid = np.zeros((2, jl.alm.size(LMAX)), complex), jl.grids.healpix(2)
    polarized = jl.HarmonicObservation(alm, "EB", beam=1.0, noise=1.0)
    scalar = jl.HarmonicObservation(alm[:1], "T", beam=1.0, noise=1.0)
    maps = [
        jl.MapObservation(np.zeros(g.npix), g, "T", beam=ELL**0, inverse_variance=1.0)
        for g in (grid, jl.grids.healpix(3))
    ]
    for obs, options, message in [
        (polarized, {"pairs": ("TT",)}, "expected some of 'EE', 'EB'"),
        (polarized, {"pairs": ()}, "pairs is"),
        (polarized, {"harden": "sources"}, "have no T"),
        (scalar, {"harden": "clusters"}, "expected 'sources', or a profile"),
        (scalar, {"harden": np.ones(3)}, "harden has shape"),
        (scalar, {"harden": np.zeros(7)}, "harden is 0"),
        (scalar, {"harden": np.full(7, np.nan)}, "harden is nan at l = 2"),
        (scalar, {"second": polarized}, "second has the fields EB"),
        (scalar, {"second": maps[0]}, "second is a MapObservation"),
        (maps[0], {"second": maps[1]}, "second has the grid"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            jl.quadratic_estimate(obs, SPECTRA, lmax_potential=TOP, **options)


def test_the_wiener_filter_has_its_gradient_in_single_precision():
    response, pp = np.full((2, 2), 5e19, np.float32), np.full((1, 2), 2e-21, np.float32)
    found = Normalization(response, 0 * response, np.ones_like(response))
    gradient = jax.grad(lambda prior: factors_of(found, prior)[1, 0, 0])(pp)
    assert gradient.dtype == np.float32 and float(gradient[0, 0]) == pytest.approx(1 / 1.1**2, 1e-5)
