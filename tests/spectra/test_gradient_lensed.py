import dataclasses
import os
from pathlib import Path

import camb
import jax
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._spectra.lensed import gradient_lensed_spectra
from tests.spectra.test_spectra import read_camb

# CAMB's B grad B, and so FFP10's, is 1 to 1.5% below the integral that defines it, even at first
# order in the potential. The integral is the sharp test of bb.
TOLERANCES = {"tt": 5e-3, "ee": 5e-3, "te": 5e-3, "bb": 1.5e-2}


def assert_close(ours, expected, ell):
    for name, tolerance in TOLERANCES.items():
        scale = np.sqrt(getattr(expected, 2 * name[0])[ell] * getattr(expected, 2 * name[1])[ell])
        error = (getattr(ours, name)[ell] - getattr(expected, name)[ell]) / scale
        assert np.abs(error).max() < tolerance, name


def test_they_match_camb():
    parameters = camb.set_params(
        H0=67, ombh2=0.0222, omch2=0.12, lmax=4000, lens_potential_accuracy=0
    )
    results, units = camb.get_results(parameters), {"CMB_unit": "muK", "raw_cl": True}
    tt, ee, _, te = results.get_unlensed_scalar_cls(parameters.max_l, **units).T
    pp = results.get_lens_potential_cls(parameters.max_l, raw_cl=True)[:, 0]
    ours = gradient_lensed_spectra(jl.Spectra(tt=tt, ee=ee, te=te, pp=pp), 1800)
    tt, ee, bb, _, te, *_ = results.get_lensed_gradient_cls(1800, **units).T
    assert_close(ours, jl.Spectra(tt=tt, ee=ee, bb=bb, te=te), np.arange(2, 1801))


def test_they_match_the_ffp10_file():
    folder = Path(os.environ.get("JAXLENS_REFERENCE", "reference")) / "data"
    paths = [folder / f"FFP10_wdipole_{kind}Cls.dat" for kind in ("lenspotential", "gradlensed")]
    if not all(path.exists() for path in paths):
        pytest.skip("JAXLENS_REFERENCE names no folder with the FFP10 spectra")
    unlensed, expected = map(read_camb, paths)
    # Here the two files disagree on the unlensed ee: at l = 12 lensing would have to lower it.
    ell = np.setdiff1d(np.arange(2, 3001), [12, 14, 16])
    assert_close(gradient_lensed_spectra(unlensed, 3000), expected, ell)


@pytest.mark.parametrize("potential", ["pp", "oo"])
def test_bb_matches_the_flat_sky_integral_at_first_order(potential):
    default = jax.tree.map(np.asarray, jl.default_spectra())
    ee, weak = default.ee[:3001], 1e-3 * default.pp[:2001]
    weak[:20] = 0  # the sky is not flat to larger lenses
    spectra = jl.Spectra(ee=ee, **({"pp": 0 * weak} | {potential: weak}))
    ours = gradient_lensed_spectra(spectra, 1000).bb
    # Vectors are complex numbers, with l along the real axis. A multipole has length l + 1/2.
    lens = (np.arange(weak.size)[:, None] + 0.5) * np.exp(2j * np.pi * np.arange(0.5, 512) / 512)
    for ell in (100, 300, 1000):
        source = ell + 0.5 - lens
        product = source * lens.conj()
        coupling = (product.real if potential == "pp" else product.imag) * np.sin(
            2 * np.angle(source)
        )
        cl = np.interp(abs(source) - 0.5, np.arange(ee.size), ee, right=0)
        integrand = abs(lens) * weak[:, None] * coupling**2 * cl * source.real / (ell + 0.5)
        np.testing.assert_allclose(ours[ell], integrand.mean(1).sum() / (2 * np.pi), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The spectra end at")
@pytest.mark.parametrize("lmax", [2, 6])
def test_a_tiny_lmax_in_single_precision_and_its_derivative(lmax):
    double = jax.tree.map(lambda cl: cl[:40], jl.default_spectra())
    single = jax.tree.map(lambda cl: cl.astype(np.float32), double)

    def bb(amplitude, spectra, last):
        scaled = dataclasses.replace(spectra, pp=amplitude * spectra.pp)
        return gradient_lensed_spectra(scaled, last).bb

    value, slope = jax.jit(lambda a: jax.jvp(lambda x: bb(x, single, lmax), (a,), (a,)))(
        np.float32(1)
    )
    expected = bb(1.0, double, 20)[: lmax + 1]
    assert value.dtype == np.float32 and (expected[2:] != 0).all()
    # Such weak lensing is linear in pp.
    np.testing.assert_allclose([value, slope], [expected, expected], rtol=2e-3)


@pytest.mark.filterwarnings("ignore:The spectra end at")
def test_missing_spectra_stay_missing():
    cl = np.ones(8)
    assert gradient_lensed_spectra(jl.Spectra(tt=cl, pp=1e-9 * cl), 7).bb is None
    polarized = gradient_lensed_spectra(jl.Spectra(ee=cl, pp=1e-9 * cl), 7)
    assert polarized.tt is None and polarized.te is None and polarized.bb.shape == (8,)
