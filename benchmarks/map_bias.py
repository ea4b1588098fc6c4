"""The bias of the masked MAP's amplitude, on Q and U of a deep survey of the zoo."""

import copy
import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial

import healpy as hp
import jax
import numpy as np

import jaxlens as jl
from benchmarks.analysis import analysis_of, mean_and_error
from benchmarks.harness import Row, Settings
from benchmarks.zoo import Sky, rounded, side_by_side
from jaxlens._bandpowers.pipeline import ESTIMATORS

_DEEP, _PART = 17, 60  # the survey, and the skies that share simulations
_TWINS = 12


def _own_amplitude(analysis: jl.Analysis, bands: jl.Bandpowers, sky: Sky) -> float:
    """That of the sky's true potential, within the footprint."""
    pipeline, ell = analysis._pipeline, np.arange(sky.top + 1.0)
    convergence = jl.alm.scale(jl.alm.resize(sky.truth.potential, sky.top), ell * (ell + 1) / 2)
    fiducial = pipeline.theory.convergence
    drawn = pipeline.statistic.footprint.drawn(convergence, fiducial, sky.top)
    fit = np.linalg.solve(bands.covariance, bands.window @ fiducial[: ell.size])
    return float(fit @ bands.window @ drawn) * bands.amplitude[1] ** 2


def map_amplitudes(settings: Settings, part: int) -> list[Row]:
    """Both estimators have the same skies, and the same simulations."""
    first, options = Sky(settings, _DEEP, 0), {"simulations": _PART, "key": jax.random.key(part)}
    analyses = {x: analysis_of(first, first.maps("QU"), estimator=x, **options) for x in ESTIMATORS}
    rows = []
    for seed in range(part * _PART, (part + 1) * _PART):
        sky, row = Sky(settings, _DEEP, seed), {}
        for name, analysis in analyses.items():
            bands = analysis.measure(sky.maps("QU"))
            row[name] = bands.amplitude[0] - _own_amplitude(analysis, bands, sky)
            row[f"{name}_amplitude"], row[f"{name}_error"] = bands.amplitude
        rows.append(row)
    return rows


def analysis_map(settings: Settings, parts: Sequence[int] = range(8)) -> Iterator[Row]:
    """The masked MAP's amplitude, less that of each sky's own potential.

    What is left scatters partly as the quadratic estimate's does, which a regression takes out. As
    many simulations as skies calibrate both, so they are taken to double the variance.
    """
    rows = list(side_by_side(partial(map_amplitudes, settings, part) for part in parts))
    found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    slope = np.polyfit(found["quadratic"], found["map"], 1)[0]
    found["map_paired_with_quadratic"] = found["map"] - slope * found["quadratic"]
    row: Row = {"survey": _DEEP, "skies": len(rows), "parts": list(parts), "slope": rounded(slope)}
    for name in (*ESTIMATORS, "map_paired_with_quadratic"):
        row[name] = rounded([found[name].mean(), found[name].std() * np.sqrt(2 / len(rows))], 4)
    for name in ESTIMATORS:
        row[f"{name}_error"] = error = found[f"{name}_error"].mean()
        row[f"{name}_scatter_over_error"] = found[f"{name}_amplitude"].std(ddof=1) / error
    yield row


def _unlensed_e(sky: Sky, seed: int) -> np.ndarray:
    """The zoo does not return it, so its first two draws are repeated."""
    rng, cls = np.random.default_rng(seed), sky.truth.spectra
    lmax = hp.Alm.getlmax(sky.truth.potential.size)
    slope = np.divide(cls["te"], cls["tt"], out=0 * cls["tt"], where=cls["tt"] > 0)
    t = sky.zoo.gaussian_alm(rng, cls["tt"], lmax)
    rest = sky.zoo.gaussian_alm(rng, np.maximum(cls["ee"] - slope * cls["te"], 0), lmax)
    return hp.almxfl(t, slope) + rest


def analysis_map_twins(settings: Settings) -> Iterator[Row]:
    """The amplitude of a sky of the zoo, less that of its twin from the analysis's own simulator.

    The calibration makes the mean amplitude of that simulator's skies 1, so this is the bias. Twins
    share the unlensed sky, the potential and the noise, whose scatter therefore cancels.
    """
    first = Sky(settings, _DEEP, 0)
    analysis = analysis_of(first, first.maps("QU"), estimator="map")
    pipeline, calibration = analysis._pipeline, analysis._simulations.calibration
    model, (leg,), prior = pipeline.simulator
    noiseless = (dataclasses.replace(first.survey.arrays[0], noise_uk_arcmin=1e-9),)
    differences = []
    for seed in range(_TWINS):
        obs = (sky := Sky(settings, _DEEP, seed)).maps("QU")
        noise = copy.copy(obs)
        noise.maps = obs.maps - Sky(settings, _DEEP, seed, arrays=noiseless).maps("QU").maps
        lensing = model.remapping.lensing(
            jl.alm.resize(sky.truth.potential, len(prior[0]) - 1)[None]
        )
        signal = leg.observe(
            model.lens(jl.alm.resize(_unlensed_e(sky, seed), model.lmax)[None], lensing)
        )
        twin = pipeline.statistic.measure([signal + pipeline.data_of([noise])[0]])
        differences.append(
            analysis.measure(obs).amplitude[0] - calibration.bandpowers(twin.powers).amplitude[0]
        )
    yield {"survey": _DEEP, "skies": _TWINS, "difference": mean_and_error(differences, 5)}
