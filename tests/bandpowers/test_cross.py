"""Cross-spectra with a masked tracer, and the release that reproduces them."""

import functools

import healpy as hp
import numpy as np
import pytest
import sacc
from astropy.io import fits

import jaxlens as jl
from tests.bandpowers import peer, test_own_simulations
from tests.bandpowers.peer import CONVERGENCE, EDGES, ELL
from tests.small_survey import TOP

NSIDE, CORRELATION = 64, 0.8
GRID = jl.grids.healpix(NSIDE)
MASK = np.clip(2 * np.cos(GRID.angles()[1] - 1) + 1, 0, 1) * (GRID.angles()[0] < 2.8)


def observed(seed, **changes):
    maps, potential = peer.masked_maps(seed, **changes)
    unrelated = peer.gaussian(
        np.random.default_rng([seed, 2]), (1 - CORRELATION**2) * CONVERGENCE, TOP
    )
    return peer.described(maps), CORRELATION * hp.almxfl(potential, ELL * (ELL + 1) / 2) + unrelated


@functools.cache
def first():
    return peer.masked_analysis().cross_spectrum(*observed(0), MASK, GRID)


@pytest.mark.parametrize("is_own", [False, pytest.param(True, marks=pytest.mark.large)])
def test_it_is_unbiased_and_scatters_as_stated(is_own):
    analysis, count = test_own_simulations.calibrated() if is_own else peer.masked_analysis(), 80
    results = [
        analysis.cross_spectrum(*observed(x, filtered=is_own), MASK, GRID) for x in range(count)
    ]
    expected = np.asarray(results[0].expected(CORRELATION * CONVERGENCE))
    covariance = np.mean([x.covariance for x in results], axis=0)
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), np.transpose([x.values - expected for x in results])
    )
    assert np.abs(white.mean(1)).max() < 3 * np.sqrt(1 / count + is_own / 60)
    assert np.mean(white**2) == pytest.approx(1, abs=0.25)


def test_a_release_reproduces_it_with_healpy_alone(tmp_path):
    analysis, (obs, tracer), cross = peer.masked_analysis(), observed(0), first()
    analysis.write_release(tmp_path, obs, frame="galactic")
    kappa, weight = hp.read_alm(tmp_path / "kappa_alm.fits"), hp.read_map(tmp_path / "mask.fits")
    modes = 2 * ELL[: EDGES[-1]] + 1

    def times(values, alm):
        return hp.map2alm(values * hp.alm2map(alm.astype(complex), NSIDE), TOP, iter=0)

    def binned(cl):
        return np.add.reduceat(modes * cl[: modes.size], EDGES[:-1]) / np.add.reduceat(
            modes, EDGES[:-1]
        )

    found, predicted, power, own = np.zeros((4, TOP + 1))
    for index in range(16):
        estimate, signal, true = (
            hp.read_alm(tmp_path / f"simulations/{x}_alm_{index:04}.fits").astype(complex)
            for x in ("kappa", "signal", "input")
        )
        found += hp.alm2cl(signal, times(MASK, true))
        predicted += hp.alm2cl(times(weight, true), times(MASK, true))
        power, own = power + hp.alm2cl(estimate) / 16, own + hp.alm2cl(times(weight, true)) / 16
    values = binned(hp.alm2cl(kappa, times(MASK, tracer))) / np.mean(weight * MASK)
    np.testing.assert_allclose(values / cross.response, cross.values, rtol=2e-3)
    np.testing.assert_allclose(binned(found) / binned(predicted), cross.response, rtol=0.02)
    response, noise = (hp.read_cl(tmp_path / f"{x}.fits") for x in ("response", "noise"))
    np.testing.assert_allclose(
        binned(response**2 * own + np.mean(weight**2) * noise), binned(power), rtol=0.08
    )

    # The window is the mean of that spectrum, for Gaussian fields under the two masks.
    rng, cl = np.random.default_rng(0), (ELL == 21) * 1.0
    fields = (peer.gaussian(rng, cl, TOP) for _ in range(150))
    coupled = np.mean([binned(hp.alm2cl(times(weight, x), times(MASK, x))) for x in fields], axis=0)
    np.testing.assert_allclose(
        coupled / np.mean(weight * MASK), cross.window[:, 21], atol=0.06 * cross.window[1, 21]
    )

    assert (weight > 0).mean() < 0.8 and fits.getval(tmp_path / "bandpowers.fits", "LMAX_E") == 64
    header = fits.getheader(tmp_path / "kappa_alm.fits", 1)
    assert [header[x] for x in ("METHOD", "NSIMS", "LMAX_E", "COORDSYS")] == [
        "quadratic",
        16,
        64,
        "G",
    ]
    assert (
        jl.io.read_bandpowers(tmp_path / "bandpowers.fits").amplitude
        == analysis.measure(obs).amplitude
    )
    with pytest.raises(FileExistsError):
        analysis.write_release(tmp_path, obs)
    with pytest.raises(ValueError, match="expected a folder that can be written"):
        analysis.write_release(tmp_path / "README.txt", obs)


def test_a_map_of_the_tracer_gives_the_same_and_sacc_reads_its_file(tmp_path):
    (obs, tracer), cross = observed(0), first()
    values = np.where(MASK > 0, hp.alm2map(tracer, NSIDE), hp.UNSEEN)
    np.testing.assert_allclose(
        peer.masked_analysis().cross_spectrum(obs, values, MASK, GRID).values,
        cross.values,
        rtol=1e-9,
    )
    jl.io.write_sacc(tmp_path / "cross.fits", cross, redshifts=[0, 1, 2], dn_dz=[0, 1, 0])
    file = sacc.Sacc.load_fits(str(tmp_path / "cross.fits"))
    _, cl, covariance, indices = file.get_ell_cl("cl_00", "cmb_convergence", "galaxies", True, True)
    np.testing.assert_array_equal(cl, cross.values)
    np.testing.assert_array_equal(covariance, cross.covariance)
    np.testing.assert_array_equal(file.get_bandpower_windows(indices).weight.T, cross.window)
    assert file.tracers["galaxies"].nz.tolist() == [0, 1, 0]
    (bars,) = jl.plot.cross_spectrum(cross, theory=CONVERGENCE).containers
    np.testing.assert_allclose(bars[0].get_xydata()[:, 1], 1e7 * cross.values)


def test_a_binned_tracer_has_its_pixel_window_and_may_lack_pixels():
    (obs, tracer), grid, analysis = observed(0), jl.grids.healpix(32), peer.masked_analysis()
    binned, sampled = hp.ud_grade(hp.alm2map(tracer, 256), 32), hp.alm2map(tracer, 32)
    inside = grid.angles()[1] < 5
    plain = analysis.cross_spectrum(obs, sampled, np.where(inside, 1, hp.UNSEEN), grid)
    given = hp.ma(np.where(inside, binned, hp.UNSEEN))
    found = analysis.cross_spectrum(obs, given, grid=grid, pixel_window=True)
    expected = found.expected(CONVERGENCE) / plain.expected(CONVERGENCE)
    assert expected[-1] < 0.95
    np.testing.assert_allclose(found.values / plain.values, expected, atol=0.015)
    with pytest.raises(ValueError, match="expected HEALPix"):
        analysis.cross_spectrum(obs, tracer, pixel_window=True)


def test_bad_input_is_named():
    obs, tracer = observed(0)
    for arguments, message in [
        ((tracer, MASK), "grid is missing"),
        ((tracer, MASK[1:], GRID), "expected a real map"),
        ((tracer, -MASK, GRID), "mask is negative"),
        ((tracer, GRID.angles()[0] < 0.3, GRID), "does not overlap"),
        ((tracer, np.ones(192), jl.grids.healpix(4)), "grid resolves L = 14"),
        ((jl.alm.resize(tracer, 30),), "alm ends at L = 30"),
        ((np.nan * tracer,), "holds NaN"),
        ((np.nan * MASK, MASK, GRID), "where mask is above 0"),
        ((np.stack([tracer, tracer]),), "expected one tracer's"),
    ]:
        with pytest.raises(ValueError, match=message):
            peer.masked_analysis().cross_spectrum(obs, *arguments)
