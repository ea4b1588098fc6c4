"""Whole reconstructions with default settings. The unit of time is lenspyx's "pair"."""

import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlens as jl
from benchmarks import inputs, surveys
from benchmarks.harness import Row, Settings, gigabytes, in_new_process, timed
from benchmarks.surveys import Survey, band_means, correlations


def pair_seconds(survey: Survey, potential: np.ndarray, rounds: int) -> list[float]:
    """Seconds for lensing E modes and its adjoint: one of delensalot's iterations."""
    top = survey.lmax_unlensed
    peer = inputs.peer_lens(potential, jl.grids.thinned_gauss_legendre(top), 1e-7, False)
    e_modes = inputs.draw("ee", top)[None]

    def pair() -> None:
        lensed = peer.lensgclm(e_modes, top, 2, survey.lmax, survey.lmax)
        options = {"backwards": True, "out_sht_mode": "GRAD_ONLY"}
        peer.lensgclm(lensed, survey.lmax, 2, top, top, **options)

    return [timed(pair)[0] for _ in range(rounds)]


def summary(result: jl.Reconstruction) -> Row:
    iterations = sum(step.iterations for step in result.history)
    return {"converged": result.converged, "steps": len(result.history), "iterations": iterations}


def _reconstruct(survey: Survey, obs: Any, **options: Any) -> jl.Reconstruction:
    return jl.reconstruct(obs, surveys.spectra(), **survey.limits, **options)


def _quadratic(survey: Survey, obs: Any, **options: Any) -> jl.QuadraticEstimate:
    top = survey.lmax_unlensed
    return jl.quadratic_estimate(obs, surveys.spectra(), lmax_potential=top, **options)


def _measure(survey: Survey, data: np.ndarray, truth: np.ndarray) -> Row:
    obs = jl.HarmonicObservation(data, "EB", beam=survey.beam, noise=survey.noise)
    seconds, result = timed(partial(_reconstruct, survey, obs))
    row = {"seconds": seconds, "gigabytes": gigabytes(), **summary(result)}
    row["quadratic"] = correlations(_quadratic(survey, obs).filtered, truth)
    return row | {"map": correlations(result.potential, truth)}


def _in_pairs(survey: Survey, seed: int, settings: Settings) -> Row:
    """The pair is timed just before and just after, and the reconstruction has its own process."""
    data, truth = surveys.observe(survey, seed, settings.reference)
    rounds = 1 if survey.lmax > 2000 else settings.rounds
    before = pair_seconds(survey, truth, rounds)
    row = in_new_process(_measure, survey, data, truth)
    pair = statistics.median(before + pair_seconds(survey, truth, rounds))
    source = {"seed": seed, "reference_sky": settings.reference is not None}
    return source | row | {"pair_seconds": pair, "pairs": row["seconds"] / pair}


def quick(settings: Settings) -> Iterator[Row]:
    """quick-1024, for two seeds."""
    for seed in (1, 2):
        yield _in_pairs(surveys.QUICK, seed, settings)


def s4(settings: Settings) -> Iterator[Row]:
    """s4-3000."""
    yield _in_pairs(surveys.S4, 1, settings)


def deep(settings: Settings) -> Iterator[Row]:
    """deep-1024."""
    yield _in_pairs(surveys.DEEP, 1, settings)


def template(settings: Settings) -> Iterator[Row]:
    """The B power left at 30 < l < 300 on s4-3000, reconstructed without those B modes."""
    survey, spectra, top = surveys.S4, surveys.spectra(), 300
    data, truth = surveys.observe(survey, 2, settings.reference)
    beam = survey.beam * np.array([np.ones(survey.lmax + 1), np.arange(survey.lmax + 1) >= top])
    obs = jl.HarmonicObservation(data, "EB", beam=beam, noise=survey.noise)
    estimate = _quadratic(survey, obs).filtered
    result = _reconstruct(survey, obs, start=estimate)

    # The usual quadratic template: the Wiener-filtered lensed E modes, lensed to first order.
    ee = jl.lensed_spectra(spectra, lmax=survey.lmax).ee
    e_modes = jl.alm.scale(data[:1], ee * survey.beam / (ee * survey.beam**2 + survey.noise))
    grid = jl.grids.thinned_gauss_legendre(survey.lmax_unlensed)

    def lensed_b(potential: jax.Array) -> jax.Array:
        return jl.lens_alm(e_modes, jl.deflection(potential, grid), lmax=top, spin=2)[1]

    first_order = jax.jvp(lensed_b, (jnp.zeros_like(estimate),), (estimate,))[1]
    observed = jl.alm.scale(jl.alm.resize(data[1], top), 1 / survey.beam)

    def power(template: Any) -> float:
        left = jl.alm.spectrum(observed - template) - survey.noise / survey.beam[: top + 1] ** 2
        return mean(left)

    def mean(cl: Any) -> float:
        return float(band_means(np.asarray(cl), [(31, top)])[0])

    forecast = jl.forecast(
        spectra, "EB", beam=beam, noise=survey.noise, lmax_potential=survey.lmax_unlensed
    )
    yield summary(result) | {
        "seed": 2,
        "quadratic": correlations(estimate, truth),
        "map": correlations(result.potential, truth),
        "lensed_bb": power(0),
        "quadratic_bb": power(first_order),
        "map_bb": power(jl.alm.resize(result.b_template, top)),
        "forecast_bb": mean(forecast.delensed.bb),
    }


def temperature(settings: Settings) -> Iterator[Row]:
    """quick-1024 from temperature alone, and jointly. The first band is 2 <= L < 10."""
    survey, bands = surveys.QUICK, ((2, 10), *surveys.BANDS)
    noise = survey.noise * np.array([[0.5], [1], [1]]) * np.ones(survey.lmax + 1)
    sky = surveys.simulate(survey, 1, "TEB", noise=noise)
    for fields in ("T", "TEB"):
        rows = slice(len(fields))
        obs = jl.HarmonicObservation(
            sky.observation.alm[rows], fields, beam=survey.beam, noise=noise[rows]
        )
        estimate = _quadratic(survey, obs).filtered
        result = _reconstruct(survey, obs, start=estimate)
        yield {"fields": fields, **summary(result)} | {
            "quadratic": correlations(estimate, sky.potential, bands),
            "map": correlations(result.potential, sky.potential, bands),
        }
