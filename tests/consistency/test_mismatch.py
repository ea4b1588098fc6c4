"""Data that contradict their model stop a run, with the cause. An imperfect model runs."""

import healpy as hp
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._bandpowers.splits import as_coadded
from jaxlens._cli import inputs, main
from jaxlens._cli.settings_file import options_of
from jaxlens._consistency.vetting import vet
from tests import small_survey as survey
from tests.consistency import skies
from tests.consistency.skies import BEAM, ELL, LAST, LMAX, WEIGHTS, noise, observation, sky

pytestmark = pytest.mark.filterwarnings("error::jaxlens.PlausibilityWarning")

STATED = BEAM[: LAST + 1]
PIXEL = 2000
# What is done to the maps, what is stated, and the cause.
CONTRADICTIONS = {
    "zeros": (lambda: 0 * sky(), {}, "is all zeros"),
    "mK": (lambda: 1e-3 * (sky() + noise()), {}, "e-0[67] times the expected power.*units"),
    "nK": (lambda: 1e3 * (sky() + noise()), {}, r"e\+0[56] times the expected power.*units"),
    "low gain": (lambda: 0.7 * sky() + noise(), {}, r"0\.[45]\d* times.*calibration"),
    "high gain": (lambda: 1.4 * sky() + noise(), {}, "calibration"),
    "noisy": (lambda: sky() + 100 * noise(), {}, "noise"),
    "weights in K": (lambda: sky() + noise(), {"inverse_variance": 1e-12 * WEIGHTS}, "overstated"),
    "short beam": (lambda: sky() + noise(), {"beam": BEAM[: LMAX + 1]}, "beyond the beam's end"),
    "late beam": (lambda: sky() + noise(), {"beam": STATED * (ELL[: LAST + 1] > 15)}, "beam is 0"),
    "cut maps": (lambda: sky(last=40) + noise(), {}, "l = 4. to 56.*lmin and lmax"),
}


def check(*splits):
    return vet(as_coadded(splits) if len(splits) > 1 else splits, survey.spectra(), check=True)


@pytest.mark.parametrize("fields", ["T", "QU"])
@pytest.mark.parametrize("case", CONTRADICTIONS)
def test_a_contradiction_is_named(case, fields):
    maps, changes, cause = CONTRADICTIONS[case]
    with pytest.raises(jl.DataMismatchError, match=f"{cause}.*check_data=False") as caught:
        check(observation(maps(), fields, **{"beam": STATED} | changes))
    assert caught.value.mask is None


@pytest.mark.parametrize("fields", ["T", "QU"])
@pytest.mark.parametrize("seed", range(3))
def test_an_imperfect_model_runs(seed, fields):
    offset = np.outer([1, 0, 0], 3e3 * np.cos(skies.THETA) + 1e4)
    for gain, level in [(1, 1), (1, 1.2), (1, 1.7), (1, 0.5), (1, 0), (1.05, 1), (0.95, 1)]:
        maps = gain * sky(seed) + level**0.5 * noise(seed) + offset
        assert check(observation(maps, fields, beam=STATED)) > LMAX


def test_a_foreground_that_is_left_out_beyond_lmax_runs():
    maps = sky() + noise() + sky(1, beam=3**0.5 * BEAM * (ELL > 64))
    assert check(observation(maps, "T", lmax=48)) >= LAST


@pytest.mark.parametrize(("fields", "peak"), [("T", 1e3), ("QU", 100)])
def test_a_source_is_named_and_its_mask_removes_it(fields, peak):
    beside_the_cut = np.flatnonzero(skies.MASK & (np.cos(skies.THETA) > 0))[-40]
    maps = sky() + noise() + skies.source(PIXEL, 2 * peak) + skies.source(beside_the_cut, peak)
    longitude, latitude = hp.pix2ang(skies.NSIDE, PIXEL, lonlat=True)
    place = f"2 bright sources .* longitude {longitude:.3f} and latitude {latitude:.3f}"
    with pytest.raises(jl.DataMismatchError, match=place) as caught:
        check(observation(maps, fields, beam=STATED))
    mask = caught.value.mask
    assert not mask[[PIXEL, beside_the_cut]].any() and mask.mean() > 0.9
    assert check(observation(maps, fields, beam=STATED, inverse_variance=WEIGHTS * mask)) == LAST


def test_the_mask_is_on_the_grid_that_was_given():
    weights = WEIGHTS * (skies.THETA < 1.2)
    with pytest.raises(jl.DataMismatchError) as caught:
        check(observation(sky() + skies.source(PIXEL, 2e3), "T", inverse_variance=weights))
    assert caught.value.mask.shape == weights.shape and not caught.value.mask[PIXEL]


def test_coefficients_are_checked_too():
    alm, stated = hp.map2alm(sky()[0], LMAX), {"beam": BEAM, "noise": survey.NOISE}
    assert check(jl.HarmonicObservation(alm, "T", **stated)) == LMAX
    with_source = alm + hp.map2alm(skies.source(PIXEL, 2e3), LMAX)
    for wrong, cause in [(0 * alm, "zeros"), (2 * alm, "calibration"), (with_source, "source")]:
        with pytest.raises(jl.DataMismatchError, match=cause):
            check(jl.HarmonicObservation(wrong, "T", **stated))


def test_splits_get_the_same_checks_with_the_noise_that_they_show():
    def splits(common, level=1, factors=(1, 1, 1, 1), beam=STATED):
        parts = (factor * (common + level * noise(i)) for i, factor in enumerate(factors))
        return [observation(maps, beam=beam) for maps in parts]

    assert abs(check(*splits(sky(), level=3)) - LAST) <= 2
    for wrong, cause in [
        (splits(sky(), beam=BEAM[: LMAX + 1]), "beyond the beam's end"),
        (splits(2 * sky()), "calibration"),
        (splits(sky() + skies.source(PIXEL, 200)), "bright source"),
        (splits(sky(), factors=(1, 1, 0, 1)), "split 2.* all zeros"),
        (splits(sky(), factors=(1, 1e3, 1, 1)), "split 1.* unit"),
    ]:
        with pytest.raises(jl.DataMismatchError, match=cause):
            jl.lensing_spectrum(wrong, survey.spectra(), edges=[2, 20], **survey.LIMITS)


def test_every_estimator_stops_before_it_filters_unless_told_to_go_on(monkeypatch):
    obs, spectra = observation(2 * sky(), beam=STATED), survey.spectra()

    def begin(*_):
        raise InterruptedError

    monkeypatch.setattr("jaxlens._data.likelihoods._unused_sky", begin)
    for estimate, options in [
        (jl.quadratic_estimate, {"lmax_potential": 20}),
        (jl.reconstruct, survey.LIMITS),
        (jl.lensing_spectrum, survey.LIMITS | {"edges": [2, 20]}),
    ]:
        with pytest.raises(jl.DataMismatchError):
            estimate(obs, spectra, **options)
        with pytest.raises(InterruptedError):
            estimate(obs, spectra, check_data=False, **options)


def test_a_pixel_window_that_is_not_stated_shows_in_the_data():
    grid, ell = jl.grids.healpix(128), np.arange(321)
    spectra = jl.Spectra(tt=np.asarray(jl.default_spectra().tt)[:900], pp=np.zeros(900))
    stated = {"beam": np.ones(321), "inverse_variance": 1.0, "lmax": 300}
    window = jl.MapObservation(np.zeros(grid.npix), grid, "T", pixel_window=True, **stated).beam[0]
    np.random.seed(0)
    alm = hp.synalm(spectra.tt[ell])
    for factors, has_window in [(window, True), (np.ones(321), False)]:
        maps = hp.alm2map(hp.almxfl(alm, np.asarray(factors)), 128)
        vet(
            [jl.MapObservation(maps, grid, "T", pixel_window=has_window, **stated)],
            spectra,
            check=True,
        )
    maps = hp.alm2map(hp.almxfl(alm, np.asarray(window)), 128)
    with pytest.raises(jl.DataMismatchError, match="pixel window"):
        vet([jl.MapObservation(maps, grid, "T", **stated)], spectra, check=True)


def test_the_command_names_a_source_and_masks_it_when_asked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    maps = np.where(skies.MASK, sky() + noise() + skies.source(PIXEL, 2e3), hp.UNSEEN)
    jl.io.write_map("t.fits", maps[0], skies.GRID)
    spectra = survey.spectra()
    np.savetxt("cls.txt", np.c_[ELL, spectra.tt[ELL], spectra.pp[ELL]], header="l tt pp")
    line = f"reconstruct t.fits --fields T --lmax {LMAX} --fwhm 80 --noise 101 --output phi.fits"
    line += " --spectra cls.txt --spectra-scaling plain"
    assert main(line.split()) == 1
    said = capsys.readouterr().err
    assert "A bright source" in said and "--mask-sources" in said and "--no-check-data" in said
    options = options_of([*line.split(), "--mask-sources"])
    (obs,) = inputs.observations(options)
    assert obs.inverse_variance[0, PIXEL] == 0 and check(obs) >= LAST
