import dataclasses
import math
import re
from importlib import metadata

import healpy as hp
import jax
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._spectra.isotropic_qe import qe_of
from jaxlens._spectra.lensed import gradient_lensed_spectra
from jaxlens._spectra.n1 import n1_kernel
from tests import small_survey as survey
from tests.oracles import relative_error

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


def direct_ratios(spectra, lmax, noise, multipole):
    """N1 / N0 of TT on a flat sky, plain and hardened, by a sum over all pairs of wave vectors."""
    lensed, response = jl.lensed_spectra(spectra).tt, gradient_lensed_spectra(spectra, lmax).tt
    side, ell = np.arange(-lmax, lmax + 1), np.arange(spectra.pp.size)
    l1 = (side[:, None] + 1j * side).ravel()
    l1 = l1[[2 <= abs(x) <= lmax and 2 <= abs(multipole - x) <= lmax for x in l1]]
    l2 = multipole - l1

    def at(cl, wave):
        return np.interp(np.abs(wave), np.arange(len(cl)), cl)

    def f(a, b):
        return ((a + b).conj() * (a * at(response, a) + b * at(response, b))).real

    k = np.abs(l1[:, None] - l1)
    pp = at(spectra.pp * (ell * (ell + 1.0)) ** 2, k) / np.maximum(k, 1) ** 4
    kernel = pp * f(l1[:, None], -l1) * f(l2[:, None], -l2) / (2 * np.pi) ** 2
    filters = 1 / (at(lensed, l1) + noise) / (at(lensed, l2) + noise)
    plain = filters * f(l1, l2)
    hardened = plain - filters * plain.sum() / filters.sum()
    return [w @ kernel @ w / (w @ f(l1, l2)) for w in (plain, hardened)]


def test_hardening_changes_it_as_a_direct_sum_says():
    lmax, multipoles, spectra = 28, np.arange(22, 40, 4), survey.spectra()
    instrument = {"beam": np.ones(lmax + 1), "noise": 300 * survey.NOISE}
    plain, hardened = np.transpose(
        [direct_ratios(spectra, lmax, instrument["noise"], big_l) for big_l in multipoles]
    )
    assert relative_error(hardened, plain) > 0.3
    obs = jl.HarmonicObservation(np.zeros(jl.alm.size(lmax), complex), "T", **instrument)
    for harden, expected in [(None, plain), ("sources", hardened)]:
        options = {"lmax_potential": 40, "harden": harden}
        n1 = jl.n1_bias(spectra, "T", **instrument, **options)
        n0 = jl.quadratic_estimate(obs, spectra, **options, check_data=False).n0
        assert relative_error((n1 / n0)[multipoles], expected) < 0.1


def test_a_beam_of_0_is_the_same_as_a_shorter_one():
    def n1(beam, **options):
        instrument = {"beam": beam, "noise": survey.NOISE, "lmax_potential": 40}
        return np.asarray(jl.n1_bias(survey.spectra(), "EB", **instrument, **options))

    short, padded = n1(survey.BEAM[:17]), n1(survey.BEAM[:33] * (np.arange(33) <= 16))
    assert not short[33:].any() and not padded[33:].any()
    assert relative_error(padded[8:25] / short[8:25], np.ones(17)) < 0.2


def test_it_gives_xla_no_lattice_to_fold():
    """XLA evaluates whatever follows from constants slowly, and prints an alarm after a second."""
    qe = qe_of(survey.spectra(), "EB", 24, float)
    program = (
        jax.jit(n1_kernel, static_argnums=(2, 3)).lower(qe, [np.ones((2, 25))], 24, 2).as_text()
    )
    shapes = re.findall(r"stablehlo\.constant .*: tensor<((?:\d+x)+)", program)
    assert max(math.prod(map(int, shape[:-1].split("x"))) for shape in shapes) < 49**2  # of l1
