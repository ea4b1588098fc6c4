"""The likelihood, checkpoints, files, pictures and errors."""

import dataclasses
import functools
import shutil
import signal
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats
from astropy.io import fits

import jaxlens as jl
from jaxlens._bandpowers import iterative
from jaxlens._bandpowers.modelled import ModelSimulations
from jaxlens._estimators import search
from tests import small_survey as survey
from tests.bandpowers import tiny
from tests.programs import assert_all_pass, free_port, start

pytestmark = pytest.mark.filterwarnings("ignore::jaxlens.PlausibilityWarning")

FIXTURES, ELL = Path(__file__).parents[1] / "fixtures", np.arange(17)
measured = functools.cache(tiny.measure)


def test_the_likelihood_is_gaussian_about_the_windowed_spectrum_and_has_its_gradient():
    bands, spectra = measured(), survey.spectra()
    template = bands.window @ ((ELL * (ELL + 1) / 2) ** 2 * spectra.pp[:17])

    @jax.jit
    def likelihood(x):
        tilt = (1.0 + np.arange(spectra.pp.size)) ** x[1]
        changed = {"pp": x[0] * tilt * spectra.pp, "ee": x[2] * spectra.ee}
        return bands.log_likelihood(dataclasses.replace(spectra, **changed))

    expected = scipy.stats.multivariate_normal(1.3 * template, bands.covariance).logpdf(
        bands.values
    )
    assert likelihood(np.array([1.3, 0, 1])) == pytest.approx(expected, rel=1e-10)
    x = np.array([1.1, 0.1, 1.05])
    differences = [(likelihood(x + h) - likelihood(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(likelihood)(x), differences, rtol=1e-5)
    assert np.abs(differences).min() > 1e-4

    (best, error), along = bands.amplitude, lambda a: likelihood(np.r_[0, 0, 1] + a * np.eye(3)[0])
    assert along(best) - along(best + error) == pytest.approx(0.5, rel=1e-6)
    with pytest.raises(ValueError, match=r"spectra\.ee has shape \(10,\)"):
        bands.log_likelihood(dataclasses.replace(spectra, ee=spectra.ee[:10]))


def test_a_killed_run_loses_one_simulation_and_resumes_to_the_same_bits(tmp_path, monkeypatch):
    path, expected, simulated = tmp_path / "run.npz", measured(), []
    process = start("killed_spectrum", path)
    output = process.communicate(timeout=600)[0]
    assert process.returncode == -signal.SIGKILL, output
    simulate = ModelSimulations.simulate
    monkeypatch.setattr(
        ModelSimulations, "simulate", lambda *x: simulated.append(x[1]) or simulate(*x)
    )
    tiny.assert_same(tiny.measure(checkpoint=path), expected)
    assert [sky.seed for sky in simulated] == [1, 2, 3]
    assert tiny.measure(checkpoint=path, simulations=5).simulations == 5 and len(simulated) == 4
    tiny.assert_same(tiny.measure(checkpoint=path), expected)

    before = path.read_bytes()
    for options, name in [
        ({"key": jax.random.key(1)}, "key"),
        ({"edges": [2, 17]}, "edges"),
        ({"pairs": ["EB"]}, "pairs"),
        ({"estimator": "map"}, "estimator"),
        ({"obs": tiny.observation(1)}, "data"),
    ]:
        with pytest.raises(ValueError, match=f"written with different {name}"):
            tiny.measure(checkpoint=path, **options)
    assert path.read_bytes() == before
    with pytest.raises(ValueError, match="not a jaxlens checkpoint of a spectrum"):
        tiny.measure(checkpoint=shutil.copy(FIXTURES / "checkpoint-v1.npz", tmp_path))


def test_two_processes_with_two_devices_each_give_the_result_of_one(tmp_path):
    port, devices = free_port(), {"JAX_NUM_CPU_DEVICES": "2"}
    arguments = [(port, rank, tmp_path / f"seen-by-{rank}.npz") for rank in (0, 1)]
    assert_all_pass(*(start("shared_spectrum", *own, **devices) for own in arguments))


def test_a_simulation_that_did_not_converge_is_an_error_and_is_not_kept(tmp_path, monkeypatch):
    path, simulate, expected = tmp_path / "run.npz", ModelSimulations.simulate, measured()
    with monkeypatch.context() as patch:
        patch.setattr(
            ModelSimulations, "simulate", lambda a, sky: None if sky.seed == 3 else simulate(a, sky)
        )
        with pytest.raises(RuntimeError, match="did not converge for simulation 3"):
            tiny.measure(checkpoint=path)
    tiny.assert_same(tiny.measure(checkpoint=path), expected)


def test_a_filter_that_stops_early_is_an_error(rng):
    grid = jl.grids.healpix(8)
    weights = (grid.angles()[0] < 2) * grid.pixel_weights() / tiny.INSTRUMENT["noise"]
    survey = {"beam": tiny.INSTRUMENT["beam"], "inverse_variance": weights}
    obs = jl.MapObservation(rng.normal(size=(2, grid.npix)), grid, "QU", **survey)
    with pytest.raises(RuntimeError, match=r"did not converge for the data\. Raise max_iterations"):
        tiny.measure(obs, max_iterations=1, check_data=False)


def test_a_file_holds_everything_and_astropy_opens_it(tmp_path):
    bands, path = measured(), tmp_path / "bands.fits"
    jl.io.write_bandpowers(path, bands)
    tiny.assert_same(jl.io.read_bandpowers(path), bands)
    with fits.open(path) as hdus:
        hdus.verify("exception")
        assert hdus[0].header["JLFORMAT"] == 1
        assert hdus["BANDPOWERS"].data["LMAX"].tolist() == [5, 11, 16]
        np.testing.assert_array_equal(hdus["WINDOW"].data, bands.window)
        fits.HDUList([h for h in hdus if h.name != "SLOPE_EE"]).writeto(tmp_path / "part.fits")
        hdus["WINDOW"].data = hdus["WINDOW"].data[:2]
        hdus.writeto(tmp_path / "changed.fits")
    with pytest.raises(FileExistsError):
        jl.io.write_bandpowers(path, bands)
    with pytest.raises(TypeError, match="expected what lensing_spectrum returns"):
        jl.io.write_bandpowers(tmp_path / "other.fits", bands.values)
    for other, message in [
        (tmp_path / "part.fits", "lacks a part"),
        (tmp_path / "changed.fits", "do not fit its 3 bins"),
        (FIXTURES / "alm-v1.fits.gz", "holds no bandpowers"),
    ]:
        with pytest.raises(ValueError, match=message):
            jl.io.read_bandpowers(other)


def released_inputs():
    with np.load(FIXTURES / "spectrum-inputs.npz") as stored:
        obs = jl.HarmonicObservation(
            stored["alm"], "EB", beam=stored["beam"], noise=stored["noise"]
        )
        return obs, jl.Spectra(ee=stored["ee"], pp=stored["pp"])


@pytest.mark.parametrize("version", [2, 3, 4])
def test_released_files_open_and_resume(tmp_path, version):
    obs, spectra = released_inputs()
    released = jl.io.read_bandpowers(FIXTURES / "bandpowers-v1.fits.gz")
    assert released.amplitude == pytest.approx((-0.11973581441774385, 0.8903732849066605), rel=1e-9)
    changed = jl.Spectra(ee=1.1 * spectra.ee, pp=spectra.pp)
    assert float(released.log_likelihood(changed)) == pytest.approx(24.61150706574137, rel=1e-9)
    path = shutil.copy(FIXTURES / f"spectrum-checkpoint-v{version}.npz", tmp_path)
    resumed = jl.lensing_spectrum(obs, spectra, **tiny.SETTINGS, simulations=5, checkpoint=path)
    # That release left N1 from beyond the band limits in, and lacked its part of the covariance.
    errors = np.sqrt(np.diag(released.covariance))
    assert np.abs((resumed.values - released.values) / errors).max() < 0.05
    np.testing.assert_allclose(resumed.n0, released.n0, rtol=1e-3)
    assert resumed.amplitude == pytest.approx(released.amplitude, abs=0.1)
    assert_rows_are_kept(FIXTURES / f"spectrum-checkpoint-v{version}.npz", path)


def assert_rows_are_kept(fixture, path):
    with np.load(fixture) as before, np.load(path) as after:
        rows = before["results"]
        kept = after["results"][: len(rows), : rows.shape[1]]
        np.testing.assert_array_equal(np.where(np.isnan(rows), np.nan, kept), rows)


def test_a_released_analysis_of_own_simulations_needs_none_of_them(tmp_path, monkeypatch):
    (obs, spectra), options = released_inputs(), tiny.SETTINGS | {"check_data": False}
    path = shutil.copy(FIXTURES / "spectrum-own-checkpoint-v4.npz", tmp_path)
    monkeypatch.delattr("jaxlens._bandpowers.null._noise")
    analysis = jl.Analysis(obs, spectra, **options, simulations=[None] * 4, checkpoint=path)
    assert analysis.measure(obs).amplitude == pytest.approx((0.274, 0.843), abs=0.02)
    expected = [3.94978e-06, -8.11451e-07, -1.07213e-06]
    np.testing.assert_allclose(analysis.null(obs, simulations=4).values, expected, rtol=1e-3)


def test_searches_tighten_with_the_significance_unless_stored_rows_fix_them(tmp_path, monkeypatch):
    (obs, spectra), asked, step = released_inputs(), set(), search.step
    monkeypatch.setattr(search, "step", lambda *x: asked.add(x[3]) or step(*x))
    monkeypatch.setattr(iterative, "_POWER_PER_DISTANCE", 6.0)  # as for a far larger survey

    def run(path, simulations):
        asked.clear()
        options = tiny.SETTINGS | {"estimator": "map", "simulations": simulations}
        jl.lensing_spectrum(obs, spectra, **options, checkpoint=path)
        (tolerance,) = asked
        return tolerance

    band_limited = jl.Spectra(ee=spectra.ee * (np.arange(spectra.ee.size) <= 20), pp=spectra.pp)
    n0 = jl.forecast(band_limited, "EB", beam=obs.beam, noise=obs.noise, lmax_potential=16).n0
    gain = np.asarray(spectra.pp[2:17] / (spectra.pp[2:17] + n0[2:]))
    assert 6 * run(None, 4) == pytest.approx(((ELL[2:] + 0.5) @ gain**2) ** -0.5, rel=0.02)
    fixture = FIXTURES / "spectrum-map-checkpoint-v2.npz"
    path = shutil.copy(fixture, tmp_path)
    assert [run(path, count) for count in (5, 6)] == [0.07, 0.07]
    assert_rows_are_kept(fixture, path)


def test_a_mask_tightens_the_searches(monkeypatch):
    monkeypatch.setattr(iterative, "TOLERANCE", 1e3)  # as for a far larger survey
    grid = jl.grids.healpix(8)
    weights = (np.arange(grid.npix) > 3) * grid.pixel_weights() / tiny.INSTRUMENT["noise"]
    instrument = {"beam": tiny.INSTRUMENT["beam"], "inverse_variance": weights}
    masked = jl.MapObservation(np.zeros((2, grid.npix)), grid, "QU", **instrument)

    def tolerance(obs):
        return tiny.prepared(obs, edges=[2, 17], estimator="map").statistic.tolerance

    assert tolerance(masked) == pytest.approx(tolerance(tiny.observation()) / 2, rel=0.05)


def test_the_picture_shows_the_values_and_their_errors():
    bands = measured()
    for curl, values in [(False, bands.values), (True, bands.curl)]:
        (bars,) = jl.plot.bandpowers(bands, curl=curl).containers
        np.testing.assert_allclose(bars[0].get_xydata(), np.c_[bands.multipoles, 1e7 * values])
    with pytest.raises(TypeError, match="expected Bandpowers"):
        jl.plot.bandpowers(bands.values)


def test_bad_input_is_named():
    obs = tiny.observation()
    other_beam = jl.HarmonicObservation(obs.alm, "EB", beam=0.9 * obs.beam, noise=obs.noise)
    cut = jl.HarmonicObservation(obs.alm, "EB", beam=obs.beam * (ELL <= 5), noise=obs.noise)
    maps = [
        jl.MapObservation(np.zeros((2, g.npix)), g, "QU", beam=obs.beam, inverse_variance=1.0)
        for g in 3 * [jl.grids.healpix(8)] + [jl.grids.healpix(9)]
    ]
    for options, message in [
        ({"edges": [2, 9, 6]}, "6 after 9; expected them in rising order"),
        ({"edges": [2, 18]}, "beyond lmax_potential = 16"),
        ({"edges": [0, 9]}, "expected L = 2 or more"),
        ({"edges": [2.5, 9]}, "whole multipoles"),
        ({"edges": 8}, "two or more"),
        ({"edges": [2, 34, 40], "lmax_potential": 40}, "nothing on L = 34 to 39"),
        ({"obs": cut}, "nothing on L = 12 to 16"),
        ({"simulations": 3}, "their own scatter enters the covariance"),
        ({"estimator": "muse"}, "expected 'quadratic' or 'map'"),
        ({"estimator": "map", "pairs": ["EB"]}, "for estimator='quadratic'"),
        ({"lmax_unlensed": 12}, "expected at least 16"),
        ({"devices": 2}, "expected CPU devices"),
        ({"obs": [obs, obs]}, "2 splits; expected at least 4"),
        ({"obs": [obs, obs, obs, other_beam]}, r"obs\[3\] has another beam"),
        ({"obs": 4 * [obs]}, r"obs\[0\] and obs\[1\] hold the same data"),
        ({"obs": maps}, r"obs\[3\] has the grid"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            tiny.measure(**options)
