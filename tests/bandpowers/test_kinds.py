"""Every kind of observation goes through the whole analysis, and through delensing."""

import contextlib
import dataclasses

import jax
import numpy as np
import pytest
from astropy.io import fits

import jaxlens as jl
from tests import small_survey as survey
from tests.operations.test_single_precision import without_x64

pytestmark = [pytest.mark.large, pytest.mark.filterwarnings("ignore::jaxlens.PlausibilityWarning")]

LIMITS, ELL = {"lmax_unlensed": 28, "lmax_potential": 24}, np.arange(25)


def described(fields, dtype=float, south=2.0, **options):
    grid = jl.grids.healpix(16)
    weights = (np.abs(grid.angles()[0] - south) < 0.7) * grid.weights[0] / survey.NOISE
    weights /= 1e4 if fields == "T" else 1  # T far above its noise is slow to filter under a cut
    options |= {"beam": survey.BEAM[:25].astype(dtype), "inverse_variance": weights.astype(dtype)}
    return jl.MapObservation(
        np.zeros((len(fields), grid.npix), dtype), grid, fields, lmax=20, **options
    )


KINDS = {
    "arrays": lambda: jl.JointObservation([described("QU"), described("QU", south=1.6)]),
    "temperature with a cut": lambda: described("T", fourier_cut=(2, 0)),
    "single precision": lambda: described("QU", "f4"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_from_own_simulations_to_a_release_and_a_template(kind, tmp_path):
    is_single = kind == "single precision"
    spectra = jax.tree.map(np.float32 if is_single else np.asarray, survey.spectra())
    with without_x64() if is_single else contextlib.nullcontext():
        like = KINDS[kind]()
        sky, *others = (
            jl.simulate(jax.random.key(x), spectra, like=like, **LIMITS) for x in range(9)
        )
        obs, own = sky.observation, [(x.observation, x.potential) for x in others]
        tracer = jl.alm.scale(sky.potential, (ELL * (ELL + 1) / 2).astype(obs.beam.dtype))
        for simulations in (4, own):
            analysis = jl.Analysis(
                like, spectra, edges=[3, 9, 20], **LIMITS, simulations=simulations, progress=False
            )
            amplitude, error = analysis.measure(obs).amplitude
            assert abs(amplitude - 1) < 4 * error
            cross = analysis.cross_spectrum(obs, tracer)
            expected = cross.expected(
                ((ELL * (ELL + 1) / 2) ** 2 * spectra.pp[:25]).astype(obs.beam.dtype)
            )
            assert (np.abs(cross.values - expected) < 5 * np.sqrt(np.diag(cross.covariance))).all()
        analysis.write_release(tmp_path, obs)
        nothing = jl.Spectra(**{x: 0 * getattr(spectra, x) for x in ("tt", "ee", "pp")})
        noise = jl.simulate(jax.random.key(9), nothing, like=like, **LIMITS).observation
        assert analysis.null(noise, simulations=8).pte > 1e-4
        result = jl.reconstruct(obs, spectra, **LIMITS, mean_field=own[:3], progress=False)
        assert 0 < result.response[4] < 1.1 and result.noise[4] > 0
        assert np.shape(result.weight) == (2, 3072)[kind != "arrays" :]
        if obs.fields != "T":
            b = jl.delens_b(obs, spectra, result)
            assert np.isfinite(b.residual).all() and b.template.dtype == result.potential.dtype


def test_splits_give_a_cross_spectrum_and_a_release_with_their_noise(tmp_path):
    spectra, like = survey.spectra(), described("QU")
    sky = jl.simulate(jax.random.key(0), spectra, like=like, **LIMITS)
    rng, deviation = (
        np.random.default_rng(0),
        np.where(like.inverse_variance, like.inverse_variance, np.inf) ** -0.5,
    )
    clean = jl.synthesis(jl.alm.scale(sky.lensed, like.beam), like.grid, spin=2)
    options = {"beam": like.beam, "inverse_variance": like.inverse_variance / 4, "lmax": 20}
    blank, splits = (
        [
            jl.MapObservation(
                x * (clean + 2 * deviation * rng.normal(size=clean.shape)),
                like.grid,
                "QU",
                **options,
            )
            for _ in range(4)
        ]
        for x in (0, 1)
    )
    options = {"edges": [3, 9, 20], "simulations": 6, "progress": False, **LIMITS}
    jl.Analysis(blank, spectra, **options).write_release(tmp_path / "splits", splits)
    jl.Analysis(like, spectra, **options).write_release(tmp_path / "coadd", sky.observation)
    noises = [
        fits.getdata(tmp_path / name / "noise.fits")["NOISE"][3:20] for name in ("splits", "coadd")
    ]
    assert np.mean(noises[0] / noises[1]) == pytest.approx(1.1, abs=0.3)


def test_a_curl_and_a_rotation_reach_the_response_and_the_template():
    spectra = dataclasses.replace(survey.spectra(), oo=1e-2 * survey.spectra().pp[:25])
    fields = {"distortions": {"rotation": jl.distortions.rotation(np.full(25, 1e-6))}}
    obs = jl.simulate(
        jax.random.key(0), spectra, like=described("QU"), **LIMITS, **fields
    ).observation
    result = jl.reconstruct(obs, spectra, **LIMITS, **fields, progress=False)
    estimate = jl.quadratic_estimate(obs, spectra, lmax_potential=24, **fields)
    assert 0 < result.response[4] < 1 and estimate.response[8] == pytest.approx(0.9, abs=0.4)
    assert np.isfinite(result.b_template).all() and result.b_template.any()
