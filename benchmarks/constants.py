"""What changes on the zoo if a constant that was chosen by trial is halved or doubled."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxlens as jl
from benchmarks.harness import Row, Settings
from benchmarks.zoo import Sky, errors_apart, rounded, side_by_side
from jaxlens._bandpowers import calibration, iterative, scales
from jaxlens._data import model
from jaxlens._estimators import mean_field, moves, search, shrinkage, step

OF_THE_SEARCH = {
    "step": (moves, "STEP"),
    "first solution": (step, "_FIRST_SOLUTION"),
    "simulations' tolerance": (mean_field, "_LMAX_OF_EQUAL_ERRORS"),
    "neighbours in L": (shrinkage, "_NEIGHBOURS"),
    "margin": (model, "_MARGIN"),
}
OF_THE_CALIBRATION = {
    "trust in the scales": (scales, "TRUST"),
    "trust in the variances": (calibration, "OF_THE_MODEL"),
}
OF_THE_MAPS_POWER = {
    "noise that matters": (iterative, "_NOISE_MATTERS"),
    "power per gradient": (iterative, "_POWER_PER_DISTANCE_IF_UNEVEN"),
}


def _scaled(place: tuple[Any, str], factor: float) -> Any:
    value = getattr(*place)
    changed = tuple(factor * x for x in value) if isinstance(value, tuple) else factor * value
    return mock.patch.object(*place, changed)


def of_the_search(settings: Settings, survey: int, fields: str) -> list[Row]:
    sky = Sky(settings, survey)
    obs = sky.maps(fields)
    posterior = jl.Posterior(obs, sky.spectra, **sky.limits)
    run = functools.partial(jl.reconstruct, obs, sky.spectra, **sky.limits, progress=False)
    usual, rows = run(), []
    for name, place in OF_THE_SEARCH.items():
        for factor in (0.5, 2):
            jax.clear_caches()  # they hold the constants
            with _scaled(place, factor):
                result = run()
            change = sky.correlations(result.potential) - sky.correlations(usual.potential)
            row = {"survey": survey, "fields": fields, "constant": name, "factor": factor}
            row |= {
                "converged": result.converged,
                "more_steps": len(result.history) - len(usual.history),
            }
            row |= {"errors_apart": max(errors_apart(posterior, result.potential, usual.potential))}
            rows.append(row | {"correlation_changes_by": rounded(np.abs(change).max(), 4)})
    return rows


@contextlib.contextmanager
def _sharing_searches() -> Iterator[None]:
    """Only their tolerance can change the searches of a spectrum."""
    states, run = {}, search.Search._run

    def shared(self: Any, *arguments: Any) -> Any:
        key = self._tolerance, np.asarray(self._problem.data).tobytes()
        if key not in states:
            states[key] = run(self, *arguments)
        return states[key]

    with mock.patch.object(search.Search, "_run", shared):
        yield


def of_the_spectrum(settings: Settings, survey: int, fields: str) -> list[Row]:
    sky = Sky(settings, survey)
    edges = np.round(np.array([0.02, 0.06, 0.14, 0.28, 0.5]) * sky.truth.lmax)
    options = {"edges": edges, "estimator": "map", "progress": False, **sky.limits}
    run = functools.partial(jl.lensing_spectrum, sky.maps(fields), sky.spectra, **options)

    rows, constants = [], OF_THE_CALIBRATION | OF_THE_MAPS_POWER
    with _sharing_searches():
        usual = run()
        errors = np.sqrt(np.diag(usual.covariance))
        for name, place in constants.items():
            for factor in (0.5, 2):
                with _scaled(place, factor):
                    bands = run()
                shift = (bands.amplitude[0] - usual.amplitude[0]) / usual.amplitude[1]
                row = {"survey": survey, "estimator": "map", "constant": name, "factor": factor}
                row |= {"amplitude_shift_in_errors": rounded(shift)}
                row |= {
                    "bin_shift_in_errors": rounded(
                        np.abs((bands.values - usual.values) / errors).max()
                    )
                }
                rows.append(row | {"error_ratio": rounded(bands.amplitude[1] / usual.amplitude[1])})
    return rows


def zoo_constants(settings: Settings) -> Iterator[Row]:
    """The shifts of the MAP and of the bandpowers, in their errors."""
    jobs = of_the_search, of_the_spectrum
    yield from side_by_side(functools.partial(job, settings, 5, "QU") for job in jobs)
