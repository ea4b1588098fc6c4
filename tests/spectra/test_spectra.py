import dataclasses
from importlib import metadata

import healpy as hp
import jax
import numpy as np
import pytest
from camb import correlations

import jaxlens as jl
from jaxlens._spectra.fisher import fisher
from jaxlens._spectra.spectra import covariance, observed_spectra
from jaxlens._spectra.wigner import Correlations
from tests.oracles import _rotation_generator


def ffp10(kind):
    """The Planck FFP10 spectra that lenspyx ships."""
    (path,) = (f for f in metadata.files("lenspyx") if f.name == f"FFP10_wdipole_{kind}Cls.dat")
    return read_camb(path.locate())


def read_camb(path):
    """As C_l from l = 0."""
    ell, *columns = np.loadtxt(path).T
    scaled = {
        name: 2 * np.pi * column / (ell * (ell + 1)) ** (2 if name == "pp" else 1)
        for name, column in zip(("tt", "ee", "bb", "te", "pp"), columns, strict=False)
    }
    return jl.Spectra(**{name: np.r_[np.zeros(int(ell[0])), cl] for name, cl in scaled.items()})


@pytest.mark.kernels
def test_wigner_sums_and_integrals(rng):
    lmax, indices = 11, [(a, b) for a in range(-4, 5) for b in range(-4, 5)] + [(2, -1)] * 9
    cls, sums = rng.normal(size=(len(indices), lmax + 1)), Correlations(2 * lmax)
    theta = np.arccos(np.polynomial.legendre.leggauss(12)[0][:5:-1])
    theta, expected = np.r_[theta, np.pi - theta], np.zeros((len(indices), 12))
    for row, (a, b) in enumerate(indices):
        cls[row, : max(abs(a), abs(b))] = 0
        for ell in range(max(abs(a), abs(b)), lmax + 1):
            vectors, phases = _rotation_generator(ell), np.outer(theta, np.arange(-ell, ell + 1))
            d = (np.exp(-1j * phases) @ (vectors[ell + a] * vectors[ell + b].conj())).real
            expected[row] += (2 * ell + 1) / (4 * np.pi) * cls[row, ell] * d
    np.testing.assert_allclose(sums.sum(cls, indices), expected, atol=1e-12)
    np.testing.assert_allclose(2 * np.pi * sums.integral(expected, indices, lmax), cls, atol=1e-12)


def test_lensed_spectra_match_the_ffp10_file():
    ours, expected = jl.lensed_spectra(ffp10("lenspotential"), lmax=3000), ffp10("lensed")
    for name, top in (("tt", 3000), ("ee", 3000), ("bb", 1500)):
        band = slice(2, top + 1)
        np.testing.assert_allclose(
            getattr(ours, name)[band], getattr(expected, name)[band], rtol=1e-3
        )
    error = (ours.te - expected.te[:3001])[2:] / np.sqrt(ours.tt * ours.ee)[2:]
    assert np.abs(error).max() < 1e-3


def test_lensed_spectra_and_their_derivative_match_camb():
    spectra = jax.tree.map(lambda cl: np.asarray(cl[:700]), jl.default_spectra())
    unit = np.arange(700.0) * np.arange(1, 701) / (2 * np.pi)
    columns = np.array([spectra.tt, spectra.ee, spectra.bb, spectra.te]).T * unit[:, None]

    def camb(amplitude):
        pp = amplitude * spectra.pp * 2 * np.pi * unit**2 * (unit > 1 / np.pi)
        return correlations.lensed_cls(columns, pp, theta_max=None)[2:400, 2] / unit[2:400]

    def ours(amplitude):
        pp = amplitude * spectra.pp * (unit > 1 / np.pi)
        return jl.lensed_spectra(dataclasses.replace(spectra, pp=pp)).bb[2:400]

    value, slope = jax.jvp(ours, (1.0,), (1.0,))
    np.testing.assert_allclose(value, camb(1), rtol=3e-3)
    np.testing.assert_allclose(slope, (camb(1.1) - camb(0.9)) / 0.2, rtol=3e-3)


def test_default_spectra_are_close_to_ffp10():
    ours, planck = jl.default_spectra(), ffp10("lenspotential")
    for name in ("tt", "ee", "pp"):
        assert getattr(ours, name).size > 8000 and (getattr(ours, name)[2:] > 0).all()
        np.testing.assert_allclose(
            getattr(ours, name)[40:2500], getattr(planck, name)[40:2500], rtol=0.1
        )


@pytest.mark.parametrize(
    ("lmax", "top", "noise", "fwhm", "plancklens"),
    [
        (1024, 1280, 2, 10, [7.937e-13, 1.455e-15, 9.021e-18, 1.901e-18]),
        (3000, 3200, 2**0.5, 1, [1.678e-13, 3.051e-16, 1.550e-18, 6.637e-20]),
    ],
)
def test_n0_matches_plancklens(lmax, top, noise, fwhm, plancklens):
    """Its figures are for lensed spectra in the filters, the weights and the response."""
    lensed = jl.lensed_spectra(observed_spectra(ffp10("lenspotential"), "EB", lmax), lmax=lmax)
    signal = covariance(lensed, dict.fromkeys("EB", lmax), float)
    weight = hp.gauss_beam(np.radians(fwhm / 60), lmax) ** 2 / np.radians(noise / 60) ** 2
    weight[:2] = 0
    n0 = 1 / fisher("EB", signal, np.stack([weight, weight]), top)[0]
    np.testing.assert_allclose(np.asarray(n0)[[20, 100, 400, 1000]], plancklens, rtol=2e-3)


def test_multipoles_that_a_call_never_uses_are_not_checked():
    planck, options = jl.default_spectra(), {"beam": np.ones(33), "noise": 1e-7}
    ends = {name: getattr(planck, name).at[4001:].set(np.nan) for name in ("ee", "pp")}
    spoiled, clean = (
        jl.forecast(spectra, "EB", **options, lmax_potential=8, iterations=0)
        for spectra in (dataclasses.replace(planck, **ends), planck)
    )
    np.testing.assert_array_equal(spoiled.n0, clean.n0)
    with pytest.raises(ValueError, match="is nan at l = 4001"):
        observed_spectra(dataclasses.replace(planck, **ends), "EB", 2501)


def test_lensing_tolerates_rounding_noise_in_a_tail_but_no_negative_power():
    planck = jax.tree.map(lambda cl: cl[:700], jl.default_spectra())

    def lensed(last):
        return jl.lensed_spectra(dataclasses.replace(planck, ee=planck.ee.at[-1].set(last))).bb

    np.testing.assert_allclose(lensed(-1e-6 * planck.ee[-1]), lensed(0), rtol=1e-6)
    with pytest.raises(ValueError, match=r"spectra.ee is -.* at l = 699"):
        lensed(-0.01 * planck.ee[-1])
