"""Rotation, screening and a tracer on the zoo's surveys, whose skies jaxlens did not make."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import jaxlens as jl
from benchmarks.harness import Row, Settings
from benchmarks.zoo import Sky, rounded, side_by_side

# L (L + 1) C_L / 2 pi. Each field is then about as easy to see as the lensing.
LEVELS = {"rotation": 1e-4, "screening": 1e-4}


def responses_of(
    settings: Settings, survey: int, fields: str, masked: bool, skies: int
) -> list[Row]:
    """From the change of each estimate when one field is taken out of the same sky."""
    sums: dict[tuple[bool, str, str], Any] = {}
    removals = {"potential": {"amplitude": 0}} | {name: {name: 0} for name in LEVELS}
    for seed in range(1, skies + 1):
        sky = Sky(settings, survey, seed, **LEVELS)
        others = {n: Sky(settings, survey, seed, **LEVELS | x) for n, x in removals.items()}
        ell = np.arange(sky.top + 1)
        for harden in (False, True):

            def estimates(data: Sky, sky: Sky = sky, harden: bool = harden, ell: Any = ell) -> Row:
                obs = data.maps(fields) if masked else data.coefficients(fields)
                # The mean field would drop out of the differences.
                options = {"harden": harden, "check_data": False, "mean_field": False}
                options |= {"distortions": sky.distortions(), "lmax_potential": sky.top}
                found = jl.quadratic_estimate(obs, sky.spectra, **options)
                convergence = jl.alm.scale(found.potential, ell * (ell + 1) / 2)
                return {"potential": convergence, **found.fields}

            whole = estimates(sky)
            for cause, other in others.items():
                truth = jl.alm.resize(getattr(sky.truth, cause), sky.top)
                truth = jl.alm.scale(truth, ell * (ell + 1) / 2) if cause == "potential" else truth
                for name, without in estimates(other).items():
                    spectra = sky.band_spectra(whole[name] - without, np.array(truth), 0, masked)
                    sums.setdefault((harden, name, cause), []).append(spectra[1] / spectra[2])
    return [
        {"survey": survey, "fields": fields, "masked": masked, "harden": harden, "estimate": name}
        | {"of": cause, "response": rounded(np.mean(values, 0))}
        | {"error": rounded(np.std(values, 0, ddof=1) / np.sqrt(skies))}
        for (harden, name, cause), values in sums.items()
    ]


def zoo_responses(settings: Settings) -> Iterator[Row]:
    """Each quadratic estimate's response to each field, in four bands, with convergences."""
    cases = [(5, "TQU", True, 4), (5, "TQU", False, 12)]
    yield from side_by_side(partial(responses_of, settings, *case) for case in cases)


def joint_of(settings: Settings, survey: int, fields: str, names: tuple[str, ...]) -> list[Row]:
    sky = Sky(settings, survey, **{name: LEVELS[name] for name in names})
    run = partial(jl.reconstruct, sky.maps(fields), sky.spectra, **sky.limits, progress=False)
    joint, alone = run(distortions=sky.distortions()), run(check_data=False, max_steps=20)
    row = {"survey": survey, "fields": fields, "converged": joint.converged}
    row |= {"steps": len(joint.history), "joint": rounded(sky.correlations(joint.potential))}
    for name, field in joint.fields.items():
        own, cross, true = sky.band_spectra(field, getattr(sky.truth, name), 0, True)
        row |= {name: rounded(cross / np.sqrt(own * true)), f"{name}_gain": rounded(cross / own)}
    return [row | {"lensing_alone": rounded(sky.correlations(alone.potential))}]


def tracer_of(settings: Settings, survey: int, fields: str, masked: bool, skies: int) -> list[Row]:
    spectra: dict[str, list[np.ndarray]] = {"map": [], "quadratic": []}
    for seed in range(1, skies + 1):
        sky = Sky(settings, survey, seed)
        ell = np.arange(sky.top + 1)
        factor, pp = (ell * (ell + 1) / 2) ** 2, sky.spectra.pp[: sky.top + 1]
        cross = sky.survey.tracer_correlation * factor * pp
        tracers = jl.Tracers(sky.truth.tracer, cross=cross, covariance=factor * pp)
        given = sky.maps(fields) if masked else sky.coefficients(fields), sky.spectra
        found = jl.reconstruct(*given, **sky.limits, tracers=tracers, progress=False).potential
        quadratic = jl.quadratic_estimate(*given, lmax_potential=sky.top, tracers=tracers).filtered
        for rows, potential in zip(spectra.values(), (found, quadratic), strict=True):
            rows.append(sky.band_spectra(potential, sky.truth.potential, 2, masked))
    rows = []
    for (estimator, values), iterations in zip(spectra.items(), (6, 0), strict=True):
        options = {"lmax_potential": sky.top, "tracers": tracers, "iterations": iterations}
        letters = fields.replace("QU", "EB")
        n0 = np.asarray(jl.forecast(sky.spectra, letters, **sky.instrument(fields), **options).n0)
        expected = sky.in_bands(factor * pp * pp / (pp + n0)) / sky.in_bands(factor * pp)
        own, shared, true = np.sum(values, 0)
        row = {"survey": survey, "fields": fields, "masked": masked, "skies": skies}
        row |= {"with_tracer": estimator, "correlation": rounded(shared / np.sqrt(own * true))}
        rows.append(row | {"forecast": rounded(np.sqrt(expected))})
    return rows


def zoo_joint(settings: Settings) -> Iterator[Row]:
    """The joint MAP against one that ignores the distortions, and a tracer against its forecast."""
    joint = [(17, "QU", ("rotation",)), (5, "TQU", ("rotation", "screening"))]
    traced = [(5, "QU", True, 4), (17, "QU", False, 12)]
    jobs = [partial(joint_of, settings, *case) for case in joint]
    yield from side_by_side(jobs + [partial(tracer_of, settings, *case) for case in traced])
