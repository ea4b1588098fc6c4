"""The lensing spectrum, on the skies and tables of the reference folder."""

import dataclasses
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxlens as jl
from benchmarks import inputs, surveys
from benchmarks.delivered import arguments_of, reference
from benchmarks.harness import Row, Settings, gigabytes, in_new_process, timed
from benchmarks.reconstruction import pair_seconds
from jaxlens._bandpowers import calibration
from jaxlens._bandpowers.analysis import ESTIMATORS, Analysis
from jaxlens._bandpowers.covariance import CovarianceModel
from jaxlens._bandpowers.skies import skies as simulated_skies
from jaxlens._spectra.isotropic_qe import qe_of

EDGES = np.array([10, 40, 80, 130, 200, 280, 370, 470, 600, 780, 1001])
AMPLITUDES = (0.85, 1.0, 1.2)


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


def _shrunk(cls: dict[str, np.ndarray], shrink: int) -> dict[str, np.ndarray]:
    """With every angle enlarged, which keeps the physics and has fewer modes."""
    return {name: cl[::shrink] * shrink ** (6 if name == "pp" else 2) for name, cl in cls.items()}


def _quick(
    settings: Settings, seed: int, amplitude: float = 1.0, noise: float = 1.0, shrink: int = 1
) -> Any:
    """`noise` is the true power over the stated one."""
    skies, full = reference(settings, "skies"), surveys.QUICK
    limits = full.lmax // shrink, full.lmax_unlensed // shrink
    level, fwhm = full.noise_uk_arcmin * shrink, full.fwhm_arcmin * shrink
    stated, true = (
        surveys.Survey("", *limits, level, fwhm),
        skies.Survey(*limits, level * noise**0.5, fwhm),
    )
    cls = _shrunk(skies.unlensed_spectra(), shrink)
    with mock.patch.object(skies, "unlensed_spectra", lambda: cls | {"pp": amplitude * cls["pp"]}):
        alm = skies.observe(true, seed)[0]
    return jl.HarmonicObservation(alm, "EB", beam=stated.beam, noise=stated.noise)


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


def _without_errors_of_simulations(call: Any) -> jl.Bandpowers:
    """This call of the calibration, as if their mean and the two scales were exact."""
    ratio, covariance = calibration._ratio, CovarianceModel.with_simulations
    with (
        mock.patch.object(calibration, "_ratio", lambda *x: (ratio(*x)[0], 0.0)),
        mock.patch.object(
            CovarianceModel, "with_simulations", lambda *x: covariance(*x[:-1], 0 * x[-1])
        ),
    ):
        return calibration.bandpowers(*call.args, **call.kwargs)


def _whole_call(settings: Settings, estimator: str) -> Row:
    obs, options = _quick(settings, settings.seed), surveys.QUICK.limits
    call = partial(jl.lensing_spectrum, obs, surveys.spectra(), edges=EDGES, **options)
    with mock.patch.object(calibration, "bandpowers", wraps=calibration.bandpowers) as spy:
        seconds, bands = timed(partial(call, estimator=estimator))
    row = {"seconds": seconds, "gigabytes": gigabytes(), "simulations": bands.simulations}
    exact = _without_errors_of_simulations(spy.call_args)
    added = np.sqrt(np.diag(bands.covariance) / np.diag(exact.covariance)) - 1
    row["added_to_a_bin_at_most"] = float(added.max())
    row["added_to_the_amplitude"] = float(bands.amplitude[1] / exact.amplitude[1] - 1)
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


def _mean(values: Any) -> list[float]:
    """And its error, if there are several."""
    if len(values) == 1:
        return np.round(values, 4).tolist()
    return np.round([np.mean(values), np.std(values, ddof=1) / len(values) ** 0.5], 4).tolist()


def _chi_squared(values: np.ndarray, covariance: np.ndarray) -> float:
    return float(values @ np.linalg.solve(covariance, values) / len(values))


def _study(
    observe: Callable[..., Any],
    estimator: str,
    simulations: int,
    skies: int,
    paired: int,
    shrink: int = 1,
    noisier: int | None = None,
) -> Iterator[Row]:
    """One calibration serves many skies, and the first `paired` of them are also varied.

    `noisier` is another number of those for the noise.
    """
    spectra, top = (
        jl.Spectra(**_shrunk(inputs.ffp10(), shrink)),
        surveys.QUICK.lmax_unlensed // shrink,
    )
    options = {"edges": -(-EDGES // shrink), "estimator": estimator, "key": jax.random.key(0)}
    analysis = Analysis(observe(1), spectra, **options, lmax_unlensed=top, lmax_potential=top)
    analysis.prepare()
    simulated = np.array([analysis.simulate(sky) for sky in simulated_skies(simulations)])
    changes = [{"amplitude": a} for a in AMPLITUDES if a != 1] + [{"noise": 1.2}]
    plain = np.array([analysis.measure(observe(seed + 1)) for seed in range(skies)])
    varied = [
        np.array([analysis.measure(observe(seed + 1, **change)) for seed in range(count)])
        for change, count in zip(changes, [paired, paired, noisier or paired], strict=True)
    ]
    n0 = slice(2 * (top + 1), 4 * (top + 1))

    def as_muse(rows: np.ndarray) -> np.ndarray:
        """Its statistic is the MAP's whole power, with an N0 that does not follow the data."""
        rows = rows.copy()
        rows[..., n0] = simulated[:, n0].mean(0)
        return rows

    methods = {estimator: np.asarray} | ({"muse": as_muse} if estimator == "map" else {})
    for method, used in methods.items():
        results = [analysis.bandpowers(used(row), used(simulated)) for row in plain]
        amplitudes, errors = np.array([bands.amplitude for bands in results]).T
        truth = [np.asarray(bands.expected(spectra)) for bands in results]
        row = {"method": method, "skies": skies, "simulations": simulations, "paired": paired}
        row |= {"error": float(errors.mean()), "scatter": float(amplitudes.std(ddof=1))}
        test_error = row["error"] * (1 / skies + 1 / simulations) ** 0.5
        row["amplitude"] = [round(float(amplitudes.mean()), 4), round(test_error, 4)]
        row["chi_squared"] = _mean(
            [_chi_squared(b.values - t, b.covariance) for b, t in zip(results, truth, strict=True)]
        )
        row["curl_chi_squared"] = _mean([_chi_squared(b.curl, b.curl_covariance) for b in results])
        curls = np.mean([b.curl / np.diag(b.curl_covariance) ** 0.5 for b in results], axis=0)
        row["curl_mean_in_errors"] = (
            (curls / (1 / skies + 1 / simulations) ** 0.5).round(1).tolist()
        )
        for change, rows in zip(changes, varied, strict=True):
            moved = [analysis.bandpowers(used(r), used(simulated)).amplitude[0] for r in rows]
            ((name, value),) = change.items()
            row[f"shift_for_{name}_{value}"] = _mean(moved - amplitudes[: len(moved)])
        yield row


def spectrum_quick(settings: Settings) -> Iterator[Row]:
    """quick-1024: the quadratic spectrum's bias and scatter, and its shift for 20% more noise."""
    yield from _study(partial(_quick, settings), "quadratic", 32, 32, 4)


def spectrum_quick_map(settings: Settings) -> Iterator[Row]:
    """The same for the MAP, and for MUSE on the same reconstructions."""
    yield from _study(partial(_quick, settings), "map", 5, 6, 2, noisier=6)


def spectrum_small_map(settings: Settings) -> Iterator[Row]:
    """The same for many more skies, with every angle enlarged 8 times."""
    yield from _study(partial(_quick, settings, shrink=8), "map", 48, 48, 8, shrink=8)


def spectrum_ground(settings: Settings) -> Iterator[Row]:
    """ground-1024, from Q and U: the quadratic spectrum."""
    yield from _study(partial(_ground, settings), "quadratic", 16, 30, 2)


def spectrum_ground_map(settings: Settings) -> Iterator[Row]:
    """ground-1024, from Q and U: the MAP's spectrum."""
    yield from _study(partial(_ground, settings), "map", 7, 8, 1)


def spectrum_ground_control(settings: Settings) -> Iterator[Row]:
    """The quadratic spectrum of those same skies and simulations, whose chance it shares."""
    yield from _study(partial(_ground, settings), "quadratic", 7, 8, 1)
