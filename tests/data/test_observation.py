import dataclasses

import healpy as hp
import jax
import numpy as np
import pytest

import jaxlens as jl
from tests import small_survey as survey

GRID, BEAM = jl.grids.healpix(2), np.ones(5)
ALM, MAPS = np.ones((2, 15), complex), np.ones((2, 48))
SPECTRA = jl.Spectra(ee=np.ones(9), pp=np.full(9, 1e-6))


def spoiled(array, value):
    array = np.array(array)
    array[..., 3] = value
    return array


def harmonic(alm=ALM, fields="EB", beam=BEAM, noise=1.0):
    return jl.HarmonicObservation(alm, fields, beam=beam, noise=noise)


def maps(values=MAPS, fields="QU", beam=BEAM, inverse_variance=1.0):
    return jl.MapObservation(values, GRID, fields, beam=beam, inverse_variance=inverse_variance)


def reconstruct(lmax_unlensed=6, options=None, **changes):
    spectra = dataclasses.replace(SPECTRA, **changes)
    return jl.reconstruct(
        harmonic(), spectra, lmax_unlensed=lmax_unlensed, lmax_potential=4, **options or {}
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: harmonic(fields="QU"), "fields is 'QU'"),
        (lambda: harmonic(fields="TEB"), "expected 3 rows"),
        (lambda: harmonic(spoiled(ALM, np.nan)), "nan.* in E at l = 3"),
        (lambda: harmonic(noise=spoiled(BEAM, -1)), "noise is -1.0 at l = 3"),
        (lambda: harmonic(beam=BEAM[:4]), "l = 0 to at least 4"),
        (lambda: harmonic(beam=0.0), "beam is 0 at every l"),
        (lambda: maps(spoiled(MAPS, np.nan)), "nan in pixel 3 of Q"),
        (lambda: maps(spoiled(MAPS, hp.UNSEEN)), "not NaN or UNSEEN"),
        (lambda: maps(inverse_variance=spoiled(MAPS, -2)), "inverse_variance holds -2 in pixel 3"),
        (lambda: maps(inverse_variance=0.0), "0 everywhere"),
        (lambda: maps(inverse_variance=np.ones(5)), r"inverse_variance has shape \(5,\)"),
        (lambda: reconstruct(9), "spectra.ee has shape .* at least 9"),
        (lambda: reconstruct(3), "lmax_unlensed is 3, below multipoles that the data hold"),
        (lambda: reconstruct(pp=None), "spectra.pp is missing"),
        (lambda: reconstruct(ee=spoiled(np.ones(9), -1)), "spectra.ee is -1.0 at l = 3"),
        (lambda: reconstruct(options={"tolerance": 0}), "tolerance is 0"),
        (lambda: reconstruct(options={"optimizer": "adam"}), "optimizer is 'adam'"),
        (lambda: reconstruct(options={"key": 1}), "expected one JAX key"),
        (lambda: reconstruct(options={"start": spoiled(ALM[0], np.nan)}), "start holds NaN"),
        (lambda: survey.simulate("EB", noise=None), "Expected either noise"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_simulations_have_their_spectra_and_correlations():
    spectra, band = survey.spectra(), slice(10, survey.LMAX)
    tp = 0.5 * np.sqrt(spectra.tt * spectra.pp)
    correlated = dataclasses.replace(spectra, te=-0.4 * np.sqrt(spectra.tt * spectra.ee), tp=tp)
    options = {"beam": survey.BEAM, "noise": survey.NOISE, **survey.LIMITS}
    sky = jl.simulate(jax.random.key(0), correlated, "TEB", **options)
    fields = dict(zip("tebp", np.array([*sky.unlensed, sky.potential]), strict=True))
    for name in ("tt", "te", "ee", "pp", "tp"):
        ratio = hp.alm2cl(fields[name[0]], fields[name[1]])[band] / getattr(correlated, name)[band]
        assert ratio.mean() == pytest.approx(1, abs=0.12)
    assert not fields["b"].any()
    lensed_bb = jl.lensed_spectra(
        dataclasses.replace(
            spectra, ee=spectra.ee[: survey.TOP + 1], pp=spectra.pp[: survey.TOP + 1]
        )
    ).bb
    assert np.mean(hp.alm2cl(np.asarray(sky.lensed[2]))[band] / lensed_bb[band]) == pytest.approx(
        1, abs=0.15
    )
    noise = np.asarray(sky.observation.alm[1] - jl.alm.scale(sky.lensed[1], survey.BEAM))
    assert hp.alm2cl(noise)[band].mean() == pytest.approx(survey.NOISE, rel=0.1)
