"""Likely mistakes of units, scaling and band limit give a warning, and sound input gives none."""

import dataclasses

import healpy as hp
import jax
import numpy as np
import pytest

import jaxlens as jl
from jaxlens.compat import lenspyx

pytestmark = pytest.mark.filterwarnings("error::jaxlens.PlausibilityWarning")

LMAX, GRID, NOISE = 24, jl.grids.healpix(16), 1e-7
ELL, LIMITS = np.arange(601.0), {"lmax_unlensed": LMAX, "lmax_potential": 4}
PLANCK = jl.default_spectra()
SPECTRA = jl.Spectra(**{name: np.array(getattr(PLANCK, name))[:601] for name in ("tt", "ee", "pp")})
BEAM, WEIGHTS = hp.gauss_beam(0.05, LMAX), (GRID.angles()[0] < 2) * GRID.weights[0] / NOISE


def drawn(rng, cl):
    white = rng.normal(size=(hp.Alm.getsize(LMAX), 2)) @ [1, 1j] / 2**0.5
    white[: LMAX + 1] = 2**0.5 * white[: LMAX + 1].real
    return hp.almxfl(white, np.sqrt(cl * np.ones(601)))


def observed(rng, kind, factor=1, beam=BEAM, noise=1, level=NOISE):
    teb = np.array([hp.almxfl(drawn(rng, cl), BEAM) for cl in (SPECTRA.tt, SPECTRA.ee, 0)])
    if kind == "harmonic":
        alm = factor * (teb + [drawn(rng, level) for _ in teb])
        return jl.HarmonicObservation(alm, "TEB", beam=beam, noise=noise * level)
    maps = hp.alm2map(teb, 16) + rng.normal(size=(3, GRID.npix)) * (level / GRID.weights[0]) ** 0.5
    weights = WEIGHTS * NOISE / (noise * level)
    return jl.MapObservation(factor * maps, GRID, "TQU", beam=beam, inverse_variance=weights)


def warns(message):
    return pytest.warns(jl.PlausibilityWarning, match=message)


@pytest.mark.parametrize("kind", ["harmonic", "maps"])
def test_data_that_the_model_cannot_give(rng, kind):
    jl.Posterior(observed(rng, kind), SPECTRA, **LIMITS)
    dimensionless, d_ell = SPECTRA.ee / 2.7255e6**2, SPECTRA.ee * ELL**2 * 2.7255e6**2
    for obs, ee in [
        (observed(rng, kind, factor=1e-3), SPECTRA.ee),
        (observed(rng, kind, factor=1e3), SPECTRA.ee),
        (observed(rng, kind, noise=1 / NOISE), SPECTRA.ee),
        (observed(rng, kind, beam=hp.gauss_beam(5.0, LMAX)), SPECTRA.ee),
        (observed(rng, kind), dimensionless),
        (observed(rng, kind), d_ell),
    ]:
        with warns("times the expected power.*the units|spectra.ee gives") as caught:
            jl.Posterior(obs, dataclasses.replace(SPECTRA, ee=ee), **LIMITS)
        assert any("times the expected power" in str(warning.message) for warning in caught)
        assert {warning.filename for warning in caught} == {__file__}


def test_spectra_that_are_lensed_scaled_or_short(rng):
    obs = observed(rng, "harmonic")
    with warns("rises like lensed B modes"):
        jl.Posterior(obs, dataclasses.replace(SPECTRA, bb=2e-6 + 0 * ELL), **LIMITS)
    as_camb_gives = dataclasses.replace(PLANCK, pp=PLANCK.pp * np.arange(10001.0) ** 4 / 2 / np.pi)
    with warns("spectra.pp gives an rms"), pytest.raises(ValueError, match="too large to lens by"):
        jl.quadratic_estimate(obs, as_camb_gives, lmax_potential=4)
    with pytest.raises(jl.PlausibilityWarning, match=r"end at l = 600.*reach 1500"):
        jl.lensed_spectra(SPECTRA, lmax=500)
    with pytest.raises(jl.PlausibilityWarning, match=r"end at l = 600.*reach 1200"):
        jl.forecast(SPECTRA, "T", beam=np.ones(201), noise=NOISE, lmax_potential=4)


def test_what_is_no_potential(rng):
    potential, temperature = drawn(rng, SPECTRA.pp), drawn(rng, SPECTRA.tt)
    jl.deflection(potential, GRID)
    with warns("expected phi_LM, and not the convergence"):
        jl.deflection(hp.almxfl(potential, ELL * (ELL + 1) / 2), GRID)
    with warns("after the CMB's alm"):
        lenspyx.alm2lenmap(potential, temperature, ("healpix", {"nside": 16}))
    assert jax.jit(jl.deflection, static_argnums=1)(temperature, GRID).alpha.std() > 1


def test_analysis_beyond_the_pixels():
    jl.analysis(np.zeros(12), jl.grids.healpix(1), lmax=4)
    with warns("nside 1 cannot resolve"):
        jl.analysis(np.zeros(12), jl.grids.healpix(1), lmax=5)
