"""The sky is modelled as far as the maps hold it, without being told."""

import contextlib
import json

import healpy as hp
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._base import fingerprint
from jaxlens._cli import main
from jaxlens._consistency.fields import fields_of
from jaxlens._consistency.pseudo_spectra import PseudoSpectra, band_edges
from jaxlens._consistency.vetting import vet
from jaxlens._estimators.checkpoint import new_archive
from jaxlens._estimators.run_settings import stored_reach
from tests import small_survey as survey
from tests.consistency import skies
from tests.consistency.skies import BEAM, LAST, LMAX, noise, observation, sky


@pytest.mark.parametrize("fields", ["T", "QU"])
def test_the_expected_bands_are_the_mean_of_healpys_skies_even_where_pixels_alias(fields):
    last, found = 4 * skies.NSIDE, []
    for seed in range(16):
        obs = observation(sky(seed, last) + noise(seed), fields, beam=BEAM[: last + 1])
        (field,) = fields_of([obs], survey.spectra())
        bands = PseudoSpectra(field, last, last).in_bands(band_edges(last)[9:])
        found.append(bands.power / (bands.noise + bands.from_sky(field.sky).sum(-1)))
    scatter = np.sqrt(2 / bands.modes)
    assert np.abs((np.mean(found, axis=0) - 1) / scatter).max() < 4 / 16**0.5
    assert 0.7 < np.mean(np.std(found, axis=0) / scatter) < 1.2


@pytest.mark.parametrize("fields", ["T", "QU"])
@pytest.mark.parametrize("last", [LMAX, LMAX + 5, LAST, 95])
def test_the_end_of_the_sky_is_found(fields, last):
    obs = observation(sky(last=last) + noise(), fields)
    assert abs(vet([obs], survey.spectra(), check=True) - last) <= (last > LMAX) * (1 + (last > 90))


def test_a_sky_that_fades_is_modelled_until_it_is_far_below_the_noise():
    beam = BEAM * np.exp(-((skies.ELL / 45) ** 2))
    obs = observation(sky(last=128, beam=beam) + noise(), "T", beam=beam)
    over_noise = beam**2 * survey.spectra().tt[: beam.size] / (10 * survey.NOISE)
    assert 0.003 < over_noise[vet([obs], survey.spectra(), check=True)] < 0.1


def test_maps_that_lack_their_large_scales_or_are_noisier_than_stated():
    maps = sky(beam=BEAM * (skies.ELL >= 20)) + 1.2**0.5 * noise()
    assert abs(vet([observation(maps, "T", lmin=20)], survey.spectra(), check=True) - LAST) <= 1


def test_the_estimate_is_that_with_the_beam_cut_where_the_sky_ends():
    maps, options = sky() + noise(), {"lmax_potential": 20, "mean_field": False}
    found, told = (
        jl.quadratic_estimate(observation(maps, beam=beam), survey.spectra(), **options).potential
        for beam in (BEAM, BEAM[: LAST + 1])
    )
    np.testing.assert_allclose(found, told, rtol=0, atol=1e-9 * np.abs(told).max())


@pytest.mark.parametrize("had_flag", [False, True])
def test_a_released_checkpoint_keeps_the_reach_that_it_was_written_with(had_flag, tmp_path):
    """It knows its beam by a digest. The command cut that at lmax, unless told otherwise."""
    obs = observation(sky(), beam=BEAM[: LAST + 1])
    last, path = LAST if had_flag else LMAX, tmp_path / "run.npz"
    settings = {"beam": fingerprint.digest(obs.beam[:, : last + 1])}
    np.savez(
        path,
        header=json.dumps({"format": "jaxlens reconstruction", "version": 2, "settings": settings}),
    )
    with contextlib.closing(new_archive()) as archive:
        archive.open(path)
        assert stored_reach(archive, obs) == last
        assert stored_reach(archive, observation(sky())) == (None if had_flag else LMAX)


@pytest.mark.parametrize("splits", [1, 4])
def test_the_command_models_the_sky_beyond_lmax(splits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"{index}.fits" for index in range(splits)]
    for index, name in enumerate(names):
        maps = np.where(skies.MASK, sky() + noise(index), hp.UNSEEN)
        hp.write_map(name, maps, column_units="uK", dtype=float)
    spectra = survey.spectra()
    table = np.c_[np.arange(spectra.ee.size), spectra.ee, spectra.pp]
    np.savetxt("cls.txt", table, header="l ee pp")

    def stop(parts, *_):
        raise KeyError(parts.observations[0].beam.shape[-1] - 1)

    monkeypatch.setattr("jaxlens._analysis.Pipeline", stop)
    flags = f"--fields QU --lmax {LMAX} --fwhm 80 --noise 101 --no-pixel-window --edges 2,20"
    flags += " --spectra cls.txt --spectra-scaling plain --output bands.fits"
    with pytest.raises(KeyError, match=str(LAST)):
        main(["spectrum", *names, *flags.split()])
