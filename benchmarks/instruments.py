"""The zoo's default survey with a pixel window, stripes and a Fourier cut, and with two arrays."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxlens as jl
from benchmarks.harness import Row, Settings, in_new_process
from benchmarks.zoo import Sky, errors_apart, rounded, side_by_side
from jaxlens._consistency.vetting import vet

EFFECTS: dict[str, Any] = {"pixel_window": True, "stripes": 10, "cut": (90, 50)}
_SKIES = 6
_CASES = [  # with enough skies for an error below 0.015
    ("TQU", "quadratic", 1, 20),
    ("T", "quadratic", 1, 40),
    ("TQU", "quadratic", 4, 12),
    ("T", "quadratic", 4, 22),
    ("QU", "map", 1, 24),
]


def _estimates(skies: list[Sky], fields: str) -> Any:
    """Under `vmap` they share the simulations, which the default key makes the same anyway."""

    def estimate(maps: Any) -> Any:
        obs = skies[0].maps(fields)
        obs.maps = maps
        return jl.quadratic_estimate(obs, skies[0].spectra, lmax_potential=skies[0].top).potential

    return jax.vmap(estimate)(np.array([sky.maps(fields).maps for sky in skies]))


def response_of(settings: Settings, fields: str) -> list[Row]:
    """An unlensed sky with the same noise takes out most of the estimate's scatter."""
    responses = np.zeros((2, _SKIES, 4))
    for rows, effects in zip(responses, ({}, EFFECTS), strict=True):
        seeds = [(seed, amplitude) for amplitude in (1, 0) for seed in range(_SKIES)]
        skies = [Sky(settings, None, seed, amplitude=x, **effects) for seed, x in seeds]
        changes = np.subtract(*np.split(np.asarray(_estimates(skies, fields)), 2))
        for row, sky, change in zip(rows, skies, changes, strict=False):
            _, cross, true = sky.band_spectra(change, sky.truth.potential, 2, True)
            row[:] = cross / true
    shifts = (responses[1] - responses[0]) / responses[0].mean(0)
    error = shifts.std(0, ddof=1) / np.sqrt(_SKIES)
    return [{"fields": fields, "ratio": rounded(1 + shifts.mean(0)), "error": rounded(error)}]


def instrument_response(settings: Settings) -> Iterator[Row]:
    """The quadratic estimate's response with the effects, over that without them."""
    yield from side_by_side(partial(response_of, settings, fields) for fields in ("TQU", "T"))


def _amplitudes(settings: Settings, case: Row, effects: Row) -> np.ndarray:
    """Odd skies have pickup, and even ones were filtered. Splits each have the survey's noise."""

    def observed(seed: int) -> tuple[Sky, Any]:
        changes = effects | {"pickup": bool(effects) and seed % 2 == 1}
        skies = [Sky(settings, None, seed, noise_seed=i, **changes) for i in range(case["splits"])]
        parts = [sky.maps(case["fields"]) for sky in skies]
        return skies[0], parts if len(parts) > 1 else parts[0]

    sky, obs = observed(0)
    edges = np.round(np.array([0.02, 0.06, 0.14, 0.28, 0.5]) * sky.truth.lmax).astype(int)
    options = {"edges": edges, "estimator": case["estimator"], "simulations": case["skies"]}
    analysis = jl.Analysis(obs, sky.spectra, **options, **sky.limits, progress=False)
    return np.array(
        [analysis.measure(observed(seed)[1]).amplitude for seed in range(case["skies"])]
    )


def shift_of(settings: Settings, case: Row) -> list[Row]:
    """As many simulations as skies calibrate it, so they are taken to double the variance."""
    plain, changed = (_amplitudes(settings, case, effects) for effects in ({}, EFFECTS))
    shifts = (changed - plain)[:, 0]
    row = {"amplitude": plain[:, 0].mean(), "shift": shifts.mean()}
    row |= {"error": shifts.std(ddof=1) * np.sqrt(2 / len(shifts))}
    return [case | row | {"stated_errors": rounded([plain[:, 1].mean(), changed[:, 1].mean()])}]


def instrument_bandpowers(settings: Settings) -> Iterator[Row]:
    """The amplitude with the effects, less that on the same skies without them."""
    cases = (dict(zip(("fields", "estimator", "splits", "skies"), x, strict=True)) for x in _CASES)
    yield from side_by_side(partial(shift_of, settings, case) for case in cases)


def _verdict(sky: Sky, obs: Any) -> str:
    """The arguments that the tests of the data ask for."""
    try:
        vet([obs], sky.spectra, check=True)
    except jl.DataMismatchError as error:
        named = [name for name in ("fourier_cut", "fourier_noise") if name in error.cause]
        return min(named, key=error.cause.index, default=error.cause)
    return "passes"


def unstated(settings: Settings, fields: str) -> list[Row]:
    """Each survey has one effect."""
    cases = {"filter": {"cut": EFFECTS["cut"]}, "stripes": {"stripes": EFFECTS["stripes"]}}
    row = {"survey": None, "fields": fields}
    for name, effects in (cases | {"pickup": cases["filter"] | {"pickup": True}}).items():
        obs = (sky := Sky(settings, None, **effects)).maps(fields)
        obs.fourier_cut = obs.fourier_noise = obs._box = None
        row[name] = _verdict(sky, obs)
    return [row]


def stated(settings: Settings, survey: int) -> list[Row]:
    skies = {"plain": Sky(settings, survey), "stated": Sky(settings, survey, **EFFECTS)}
    verdicts = {name: _verdict(sky, sky.maps("TQU")) for name, sky in skies.items()}
    return [{"survey": survey, "fields": "TQU"} | verdicts]


def instrument_checks(settings: Settings) -> Iterator[Row]:
    """The tests of the data, on effects that are left unstated, and on surveys that are right."""
    jobs = [partial(unstated, settings, fields) for fields in ("T", "TQU")]
    yield from side_by_side(jobs + [partial(stated, settings, survey) for survey in range(6)])


def _map(sky: Sky, obs: Any) -> tuple[Row, Any]:
    began = time.perf_counter()
    result = jl.reconstruct(obs, sky.spectra, **sky.limits, progress=False)
    row = {"seconds": time.perf_counter() - began, "converged": result.converged}
    row |= {"steps": len(result.history), "iterations": sum(x.iterations for x in result.history)}
    return row | {"correlations": rounded(sky.correlations(result.potential))}, result.potential


def cost_of(settings: Settings, fields: str, has_effects: bool) -> list[Row]:
    sky = Sky(settings, None, **(EFFECTS | {"pickup": True} if has_effects else {}))
    obs = sky.maps(fields)
    row, potential = _map(sky, obs)
    if has_effects:
        # The second run has a hundred times the pickup, where the first had 3 times the maps' rms.
        modes = np.abs(jl.fourier.multipoles(obs.grid)[::-1]) < np.reshape(sky.truth.cut, (2, 1, 1))
        pickup = np.random.default_rng(0).normal(size=obs.maps.shape) * np.std(obs.maps, 1)[:, None]
        obs.maps += 300 * jl.fourier.filtered(pickup, modes.any(0), obs.grid)
    again, other = _map(sky, obs)
    posterior = jl.Posterior(obs, sky.spectra, **sky.limits, check_data=False)
    row |= {"compiled": again["seconds"], "moved": max(errors_apart(posterior, potential, other))}
    return [{"fields": fields, "effects": has_effects} | row]


def instrument_cost(settings: Settings) -> Iterator[Row]:
    """The MAP without the effects and with them, each in a new process, and then once more."""
    for fields, has_effects in ((x, y) for x in ("T", "TQU") for y in (False, True)):
        yield from in_new_process(cost_of, settings, fields, has_effects)


def _two_arrays(settings: Settings, beams: tuple[float, float]) -> Sky:
    zoo = Sky(settings, None).zoo
    return Sky(settings, None, arrays=tuple(zoo.Array(beam, depth_ratio=1) for beam in beams))


def overlapping(settings: Settings, fields: str) -> list[Row]:
    sky = _two_arrays(settings, (1.5, 5))
    arrays = [sky.maps(fields, index) for index in (0, 1)]
    for array, centre in zip(arrays, (1, -1), strict=True):
        array.inverse_variance *= np.cos(array.grid.angles()[1] - centre) > -0.5
    cases = {"first": arrays[0], "second": arrays[1], "both": sky.joint(arrays)}
    return [{"case": name, "fields": fields} | _map(sky, obs)[0] for name, obs in cases.items()]


def coadded(settings: Settings, fields: str) -> list[Row]:
    sky = _two_arrays(settings, (2, 2))
    arrays, coadd = [sky.maps(fields, index) for index in (0, 1)], sky.maps(fields)
    coadd.maps, coadd.inverse_variance = (
        (arrays[0].maps + arrays[1].maps) / 2,
        2 * coadd.inverse_variance,
    )
    (row, joint), (_, alone) = _map(sky, sky.joint(arrays)), _map(sky, coadd)
    posterior = jl.Posterior(coadd, sky.spectra, **sky.limits, check_data=False)
    row["from_coadd"] = errors_apart(posterior, joint, alone)
    return [{"case": "equal arrays", "fields": fields} | row]


def instrument_arrays(settings: Settings) -> Iterator[Row]:
    """Two arrays that partly overlap against each alone, and two equal ones against their coadd."""
    yield from side_by_side(partial(case, settings, "TQU") for case in (overlapping, coadded))
