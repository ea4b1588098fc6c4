"""The lensing spectrum, on the skies and tables of the reference folder."""

import dataclasses
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxlens as jl
from benchmarks import surveys
from benchmarks.analysis import summary
from benchmarks.delivered import arguments_of, reference
from benchmarks.harness import Row, Settings, gigabytes, in_new_process, timed
from benchmarks.reconstruction import pair_seconds
from jaxlens._bandpowers.pipeline import ESTIMATORS
from jaxlens._spectra.isotropic_qe import qe_of

EDGES = np.array([10, 40, 80, 130, 200, 280, 370, 470, 600, 780, 1001])


def n0_pairs(settings: Settings) -> Iterator[Row]:
    """Each pair's N0 over the Simons Observatory's table: the extremes for L = 10 to 2000."""
    folder, lmax, top = reference(settings, "skies").DATA, 5000, 2000
    table = np.loadtxt(next(folder.glob("nlkk_*")))[8 : top - 1]
    ell, weight = table[:, 0], np.zeros((3, lmax + 1))
    for row, pattern, last in [(0, "*_T_*", 3000), (1, "*_E.*", lmax), (2, "*_B.*", lmax)]:
        multipoles, noise = np.loadtxt(next(folder.glob(f"SO{pattern}")), usecols=(0, 1)).T
        weight[row, 30 : last + 1] = 1 / np.interp(np.arange(30, last + 1), multipoles, noise)
    ours = qe_of(surveys.spectra(), "TEB", lmax, float)
    choices = {"gradient-lensed": ours.response, "lensed, no BB": ours.signal.at[2, 2].set(0)}
    for weights, response in choices.items():
        for column, pair in enumerate(("TT", "TE", "EE", "TB", "EB"), 1):
            qe = dataclasses.replace(ours, response=response, pairs=(pair,))
            found = jax.jit(partial(type(qe).normalization, lmax_potential=top))(qe, [weight])
            theirs = table[:, [column, column + 7]].T / (ell * (ell + 1) / 2) ** 2
            row: Row = {"weights": weights, "pair": pair}
            for name, values in {"n0": found.n0, "normalization": 1 / found.response}.items():
                ratios = np.asarray(values)[:, 10:] / theirs
                row[name] = np.c_[ratios.min(1), ratios.max(1)].round(4).tolist()
            yield row


def n1(settings: Settings) -> Iterator[Row]:
    """N1 over that of lensitbiases at L = 200, 400, 600 and 1000, with compilation in the time."""
    cases = [
        (surveys.Survey("T", 2048, 2048, 30, 7), 100, [1.440e-17, 1.789e-18, 3.893e-19, 4.057e-20]),
        (surveys.QUICK, 2, [1.757e-17, 1.119e-18, 2.862e-19, 1.369e-19]),
        (surveys.S4, 2, [7.122e-18, 4.793e-19, 9.304e-20, 1.165e-20]),
    ]
    for survey, lmin, expected in cases:
        beam, fields = survey.beam * (np.arange(survey.lmax + 1) >= lmin), "T" if lmin > 2 else "EB"
        options = {"beam": beam, "noise": survey.noise, "lmax_potential": survey.lmax_unlensed}
        call = partial(jl.n1_bias, surveys.spectra(), fields, **options)
        seconds, found = timed(lambda call=call: np.asarray(call()))
        ratios = found[[200, 400, 600, 1000]] / expected
        yield {"survey": survey.name, "ratios": ratios.round(3).tolist(), "seconds": seconds}


def _quick(settings: Settings) -> Any:
    alm = surveys.observe(surveys.QUICK, settings.seed, settings.reference)[0]
    return jl.HarmonicObservation(alm, "EB", beam=surveys.QUICK.beam, noise=surveys.QUICK.noise)


def _ground(settings: Settings, seed: int, amplitude: float = 1.0, noise: float = 1.0) -> Any:
    skies = reference(settings, "masked_skies")
    survey = skies.SURVEYS["ground-1024"]
    true = dataclasses.replace(survey, noise_uk_arcmin=survey.noise_uk_arcmin * noise**0.5)
    arguments = arguments_of(survey, skies.observe(true, seed, amplitude), "QU")
    arguments["inverse_variance"] = arguments["inverse_variance"] * noise
    return jl.MapObservation(**arguments)


def _forecast_error(estimator: str) -> float:
    """Of the amplitude, for a Gaussian potential under Gaussian noise."""
    survey, spectra = surveys.QUICK, surveys.spectra()
    options = {"beam": survey.beam, "noise": survey.noise, "lmax_potential": survey.lmax_unlensed}
    n0 = jl.forecast(spectra, "EB", **options, iterations=6 * (estimator == "map")).n0
    ell = np.arange(EDGES[0], EDGES[-1])
    return float(np.sum((ell + 0.5) * (spectra.pp[ell] / (spectra.pp[ell] + n0[ell])) ** 2) ** -0.5)


def _whole_call(settings: Settings, estimator: str) -> Row:
    obs, options = _quick(settings), surveys.QUICK.limits
    call = partial(jl.lensing_spectrum, obs, surveys.spectra(), edges=EDGES, **options)
    seconds, bands = timed(partial(call, estimator=estimator))
    row = {"seconds": seconds, "gigabytes": gigabytes(), "simulations": bands.simulations}
    jl.plot.bandpowers(bands).figure.savefig(
        settings.output / f"bandpowers-{estimator}.png", dpi=80
    )
    return row | dict(zip(("amplitude", "error"), bands.amplitude, strict=True))


def spectrum_cost(settings: Settings) -> Iterator[Row]:
    """quick-1024: the whole default call, with compilation."""
    potential = surveys.observe(surveys.QUICK, settings.seed, settings.reference)[1]
    pair = partial(pair_seconds, surveys.QUICK, potential, settings.rounds)
    for estimator in ESTIMATORS:
        before, row = pair(), in_new_process(_whole_call, settings, estimator)
        unit = statistics.median(before + pair())
        cost = {"pair_seconds": unit, "pairs": row["seconds"] / unit}
        yield {"estimator": estimator, **row, **cost, "forecast": _forecast_error(estimator)}


def _study(
    observe: Callable[..., Any], estimator: str, simulations: int, skies: int, paired: int
) -> Iterator[Row]:
    """One calibration serves many skies, and the first `paired` of them are also varied."""
    spectra, options = surveys.spectra(), {"estimator": estimator, "simulations": simulations}
    analysis = jl.Analysis(observe(1), spectra, edges=EDGES, **options, **surveys.QUICK.limits)
    results = [analysis.measure(observe(seed + 1)) for seed in range(skies)]
    row = {"estimator": estimator} | summary(results, spectra)
    for name, value in [("amplitude", 0.85), ("amplitude", 1.2), ("noise", 1.2)]:
        moved = (analysis.measure(observe(seed + 1, **{name: value})) for seed in range(paired))
        shifts = [x.amplitude[0] - y.amplitude[0] for x, y in zip(moved, results, strict=False)]
        row[f"shift_for_{name}_{value}"] = float(np.mean(shifts))
    yield row


def spectrum_ground(settings: Settings) -> Iterator[Row]:
    """ground-1024, from Q and U: the quadratic spectrum's bias and scatter."""
    yield from _study(partial(_ground, settings), "quadratic", 16, 30, 2)


def spectrum_ground_map(settings: Settings) -> Iterator[Row]:
    """The same for the MAP."""
    yield from _study(partial(_ground, settings), "map", 7, 8, 1)
