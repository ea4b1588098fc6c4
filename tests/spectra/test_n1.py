import dataclasses
from importlib import metadata

import healpy as hp
import jax
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._spectra.lensed import gradient_lensed_spectra
from tests import small_survey as survey

ARCMIN = np.radians(1 / 60)


@pytest.mark.parametrize(
    ("fields", "lmin", "lmax", "fwhm", "level", "expected", "tolerance"),
    [
        ("T", 100, 2048, 7, 30, [1.440e-17, 1.789e-18, 3.893e-19, 4.057e-20], 0.05),
        ("EB", 2, 1024, 10, 2, [1.757e-17, 1.119e-18, 2.862e-19, 1.369e-19], 0.1),
    ],
)
def test_it_matches_lensitbiases(fields, lmin, lmax, fwhm, level, expected, tolerance):
    (path,) = (f for f in metadata.files("lenspyx") if f.name.endswith("lenspotentialCls.dat"))
    beam = hp.gauss_beam(fwhm * ARCMIN, lmax) * (np.arange(lmax + 1) >= lmin)
    instrument = {"beam": beam, "noise": (level * ARCMIN) ** 2, "lmax_potential": 1000}
    n1 = jl.n1_bias(jl.read_spectra(path.locate()), fields, **instrument)
    np.testing.assert_allclose(np.asarray(n1)[[200, 400, 600, 1000]], expected, rtol=tolerance)


def test_its_gradient_matches_finite_differences():
    spectra, ell = survey.spectra(), np.arange(survey.spectra().ee.size)

    def total(x):
        changed = {"ee": spectra.ee * (1 + x[0] * np.cos(ell / 9)), "pp": spectra.pp * (1 + x[1])}
        instrument = {"beam": survey.BEAM[:25], "noise": survey.NOISE, "lmax_potential": 30}
        n1 = jl.n1_bias(dataclasses.replace(spectra, **changed), "EB", **instrument)
        return (n1[2:] / spectra.pp[2:31]).sum()

    total = jax.jit(total)
    differences = [(total(step) - total(-step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(total)(np.zeros(2)), differences, rtol=1e-5)


def test_hardening_changes_it_as_a_direct_sum_says():
    lmax, multipole, spectra, noise = 48, 32, survey.spectra(), 300 * survey.NOISE
    lensed, response = jl.lensed_spectra(spectra).tt, gradient_lensed_spectra(spectra, lmax).tt
    side = np.arange(-lmax, lmax + 1)
    l1 = (side[:, None] + 1j * side).ravel()
    l1 = l1[[2 <= abs(x) <= lmax and 2 <= abs(multipole - x) <= lmax for x in l1]]
    l2 = multipole - l1

    def at(cl, wave):
        return np.interp(np.abs(wave), np.arange(len(cl)), cl)

    def f(a, b):
        return ((a + b).conj() * (a * at(response, a) + b * at(response, b))).real

    filters = 1 / (at(lensed, l1) + noise) / (at(lensed, l2) + noise)
    k = np.abs(l1[:, None] - l1)
    pp = at(spectra.pp * (np.arange(spectra.pp.size) * (np.arange(spectra.pp.size) + 1.0)) ** 2, k)
    kernel = pp / np.maximum(k, 1) ** 4 * f(l1[:, None], -l1) * f(l2[:, None], -l2)

    def over_n0(weights):
        return weights @ kernel @ weights / (weights @ f(l1, l2)) / (2 * np.pi) ** 2

    plain = filters * f(l1, l2)
    hardened = plain - filters * plain.sum() / filters.sum()
    assert abs(over_n0(hardened) / over_n0(plain) - 1) > 0.3
    instrument = {"beam": np.ones(lmax + 1), "noise": noise}
    obs = jl.HarmonicObservation(np.zeros(jl.alm.size(lmax), complex), "T", **instrument)
    for harden, weights in [(None, plain), ("sources", hardened)]:
        options = {"lmax_potential": multipole, "harden": harden}
        n1 = jl.n1_bias(spectra, "T", **instrument, **options)
        n0 = jl.quadratic_estimate(obs, spectra, **options).n0
        assert n1[-1] / n0[-1] == pytest.approx(over_n0(weights), rel=0.1)
