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

EFFECTS: dict[str, Any] = {"pixel_window": True, "stripes": 10, "cut": (90, 50)}
_SKIES = 4


def _estimate(sky: Sky, fields: str, seed: int) -> Any:
    options = {"lmax_potential": sky.top, "key": jax.random.key(seed), "check_data": False}
    return jl.quadratic_estimate(sky.maps(fields), sky.spectra, **options).potential


def response_of(settings: Settings, fields: str) -> list[Row]:
    """An unlensed sky with the same noise takes out most of the estimate's scatter."""
    responses = np.zeros((2, _SKIES, 4))
    for (index, effects), seed in ((x, y) for x in enumerate(({}, EFFECTS)) for y in range(_SKIES)):
        skies = [Sky(settings, None, seed, amplitude=x, **effects) for x in (1, 0)]
        change = np.subtract(*(_estimate(sky, fields, seed) for sky in skies))
        _, cross, true = skies[0].band_spectra(change, skies[0].truth.potential, 2, True)
        responses[index, seed] = cross / true
    shifts = (responses[1] - responses[0]) / responses[0].mean(0)
    error = shifts.std(0, ddof=1) / np.sqrt(_SKIES)
    return [{"fields": fields, "ratio": rounded(1 + shifts.mean(0)), "error": rounded(error)}]


def instrument_response(settings: Settings) -> Iterator[Row]:
    """The quadratic estimate's response with the effects, over that without them."""
    yield from side_by_side(partial(response_of, settings, fields) for fields in ("TQU", "T"))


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
