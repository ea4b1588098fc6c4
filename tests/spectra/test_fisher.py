import dataclasses

import healpy as hp
import numpy as np

import jaxlens as jl
from jaxlens._spectra.fisher import fisher, response_matrix
from jaxlens._spectra.lensed import gradient_lensed_spectra
from jaxlens._spectra.spectra import covariance
from tests import dense
from tests.oracles import multipoles


def test_a_separate_response_matches_a_sum_over_all_modes(rng):
    lmax, top = 5, 4
    names, above_dipole = ("tt", "ee", "bb", "te"), np.arange(lmax + 1) > 1
    signal = {n: rng.uniform(*((-1, 1) if n == "te" else (1, 2)), lmax + 1) for n in names}
    response = {n: rng.normal(size=lmax + 1) for n in names}
    weight = rng.uniform(1, 2, (3, lmax + 1)) * above_dipole

    root = np.diag(np.sqrt(weight[:, dense.basis(lmax)[1]]).ravel())
    filters = root @ np.linalg.solve(
        np.eye(len(root)) + root @ dense.prior(signal, lmax) @ root, root
    )
    lensing = dense.Lensing(jl.grids.gauss_legendre(10), lmax, lmax, top)
    ell, m = multipoles(top)
    expected = np.zeros((2, top + 1))
    for row, multipole in np.ndindex(2, top):
        step = np.zeros((2, ell.size), complex)
        step[row] = 1e-5 * ((ell == multipole + 1) & (m == 0))
        half = (lensing(step) - lensing(-step)) / 2e-5 @ dense.prior(response, lmax)
        change = filters @ (half + half.T)
        expected[row, multipole + 1] = np.trace(change @ change) / 2

    c, r = (
        response_matrix(jl.Spectra(**cls), "TEB", lmax, float) * above_dipole
        for cls in (signal, response)
    )
    np.testing.assert_allclose(fisher("TEB", c, weight, top, r), expected, rtol=1e-6)
    np.testing.assert_allclose(fisher("TEB", c, weight, top), fisher("TEB", c, weight, top, c))


def test_each_round_of_a_forecast_responds_with_gradient_lensed_spectra():
    lmax, top, noise = 500, 400, 1e-6
    default = jl.default_spectra()
    current = spectra = jl.Spectra(tt=default.tt[:1501], pp=10 * default.pp[: top + 1])
    beam = hp.gauss_beam(1e-3, lmax)
    weight = (beam**2 / noise * (np.arange(lmax + 1) > 1))[None]
    for iterations in (0, 1):
        signal = covariance(jl.lensed_spectra(current, lmax=lmax), {"T": lmax}, float)
        response = gradient_lensed_spectra(current, lmax).tt[None, None]
        information = fisher("T", signal, weight, top, response)[0]
        n0 = jl.forecast(
            spectra, "T", beam=beam, noise=noise, lmax_potential=top, iterations=iterations
        ).n0
        np.testing.assert_allclose(1 / n0, information, rtol=1e-8)
        current = dataclasses.replace(spectra, pp=spectra.pp / (1 + spectra.pp * information))
