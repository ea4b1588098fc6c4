"""An analysis from maps to a paper, on the zoo's skies, which other code than ours makes."""

import copy
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

import jaxlens as jl
from benchmarks.harness import Row, Settings, timed
from benchmarks.instruments import EFFECTS
from benchmarks.zoo import Sky, rounded, side_by_side

_FIRST_SIMULATION = 1000
_SURVEYS = [(None, "T"), (5, "TQU")]
_GAINS = (0.02, 0.05, 0.1, 0.2)


def edges_of(sky: Sky) -> np.ndarray:
    return np.round(np.array([0.02, 0.06, 0.1, 0.16, 0.24, 0.36, 0.5]) * sky.truth.lmax).astype(int)


def analysis_of(sky: Sky, obs: Any, **options: Any) -> jl.Analysis:
    return jl.Analysis(
        obs, sky.spectra, edges=edges_of(sky), **sky.limits, progress=False, **options
    )


def mean_and_error(values: Any, digits: int = 4) -> Any:
    return rounded([np.mean(values, 0), np.std(values, 0, ddof=1) / len(values) ** 0.5], digits)


def _chi_squared(residuals: np.ndarray, covariance: np.ndarray) -> float:
    return float(residuals @ np.linalg.solve(covariance, residuals) / len(residuals))


def summary(results: list[jl.Bandpowers], spectra: jl.Spectra) -> Row:
    amplitudes, errors = np.array([bands.amplitude for bands in results]).T
    row = {
        "skies": len(results),
        "simulations": results[0].simulations,
        "amplitude": mean_and_error(amplitudes),
    }
    row |= {
        "error": rounded(errors.mean(), 4),
        "scatter_over_error": rounded(amplitudes.std(ddof=1) / errors.mean()),
    }
    row["chi_squared"] = mean_and_error(
        [_chi_squared(x.values - np.asarray(x.expected(spectra)), x.covariance) for x in results], 3
    )
    return row | {
        "curl_chi_squared": mean_and_error(
            [_chi_squared(x.curl, x.curl_covariance) for x in results], 3
        )
    }


def _unstated(sky: Sky, fields: str) -> jl.MapObservation:
    obs = sky.maps(fields)
    obs.fourier_cut = obs.fourier_noise = obs._box = None
    obs.pixel_window = False
    return obs


class _Simulations:
    def __init__(self, settings: Settings, fields: str, count: int):
        self._settings, self._fields, self._count = settings, fields, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        sky = Sky(self._settings, None, _FIRST_SIMULATION + index, **EFFECTS)
        return sky.maps(self._fields).maps, sky.truth.potential


def with_own_simulations(settings: Settings, fields: str) -> list[Row]:
    sky = Sky(settings, None, 0, **EFFECTS)
    analysis = analysis_of(
        sky, _unstated(sky, fields), simulations=_Simulations(settings, fields, 48)
    )

    def measured(seed: int, amplitude: float = 1, noise: float = 1) -> jl.Bandpowers:
        arrays = (sky.zoo.Array(noise_uk_arcmin=sky.survey.arrays[0].noise_uk_arcmin * noise**0.5),)
        obs = _unstated(sky, fields)
        obs.maps = (
            Sky(settings, None, seed, amplitude=amplitude, arrays=arrays, **EFFECTS)
            .maps(fields)
            .maps
        )
        return analysis.measure(obs)

    results = [measured(seed) for seed in range(100)]
    row = {"fields": fields} | summary(results, sky.spectra)
    for name, change in {"amplitude_1.2": {"amplitude": 1.2}, "more_noise": {"noise": 1.2}}.items():
        shifts = [
            measured(seed, **change).amplitude[0] - results[seed].amplitude[0] for seed in range(8)
        ]
        row[f"shift_for_{name}"] = mean_and_error(shifts)
    return [{"fields": fields} | summary(results[:40], sky.spectra), row]


def analysis_own(settings: Settings) -> Iterator[Row]:
    """A filter, stripes and a window that are not stated, with 48 of its own simulations."""
    yield from side_by_side(partial(with_own_simulations, settings, x) for x in ("T", "TQU"))


def _tracer_mask(nside: int) -> np.ndarray:
    """It covers about two thirds of each survey, and has holes of its own."""
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return ((y + 0.3 * z > -0.4) & (np.sin(17 * x) * np.sin(13 * y) * np.sin(11 * z) < 0.6)).astype(
        float
    )


def _from_the_release(
    folder: Path, tracer: np.ndarray, mask: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """As its README says, with healpy alone."""
    nside, kappa = hp.get_nside(mask), hp.read_alm(folder / "kappa_alm.fits")
    weight, lmax = hp.read_map(folder / "mask.fits").astype(float), hp.Alm.getlmax(kappa.size)

    def times(values: np.ndarray, alm: np.ndarray) -> np.ndarray:
        return hp.map2alm(
            values * hp.alm2map(alm.astype(complex), hp.get_nside(values)), lmax, iter=0
        )

    def binned(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        modes = 2 * np.arange(edges[-1]) + 1
        total = np.add.reduceat(
            modes * hp.alm2cl(first.astype(complex), second)[: edges[-1]], edges[:-1]
        )
        return total / np.add.reduceat(modes, edges[:-1])

    found = expected = 0
    for path in folder.glob("simulations/input_*"):
        true, signal = (hp.read_alm(str(path).replace("input_", x)) for x in ("input_", "signal_"))
        found += binned(signal, times(mask, true))
        expected += binned(times(weight, true), times(mask, true))
    return (
        binned(kappa, times(mask, tracer))
        * expected
        / found
        / np.mean(hp.ud_grade(weight, nside) * mask)
    )


def _over_namaster(folder: Path, mask: np.ndarray, cross: jl.CrossSpectrum) -> Any:
    """The largest difference of the windows, over their peak."""
    try:
        import pymaster
    except ImportError:
        return None
    nside, lmax = hp.get_nside(mask), cross.window.shape[-1] - 1
    weight = hp.ud_grade(hp.read_map(folder / "mask.fits").astype(float), nside)
    fields = [
        pymaster.NmtField(x, None, spin=0, lmax=lmax, lmax_mask=2 * lmax) for x in (weight, mask)
    ]
    bins = pymaster.NmtBin.from_lmax_linear(lmax, 10)
    matrix = pymaster.NmtWorkspace.from_fields(*fields, bins).get_coupling_matrix()
    modes, starts = 2 * np.arange(cross.edges[-1]) + 1, cross.edges[:-1]
    window = np.add.reduceat(modes[:, None] * matrix[: modes.size], starts)
    window /= np.add.reduceat(modes, starts)[:, None] * np.mean(weight * mask)
    return rounded((np.abs(window - cross.window).max(1) / window.max(1)).max(), 4)


def _halved(
    first: jl.MapObservation, second: jl.MapObservation, gain: float = 0
) -> jl.MapObservation:
    difference = copy.copy(first)
    difference.maps = ((1 + gain) * first.maps - second.maps) / 2
    return difference


def with_defaults(settings: Settings, survey: int | None, fields: str) -> list[Row]:
    first = Sky(settings, survey, 0)
    analysis, case = analysis_of(first, first.maps(fields)), {"survey": survey, "fields": fields}
    mask, grid, ell = _tracer_mask(256), jl.grids.healpix(256), np.arange(first.top + 1.0)
    true = (
        first.survey.tracer_correlation * (ell * (ell + 1) / 2) ** 2 * first.spectra.pp[: ell.size]
    )
    results, crosses, nulls, failures = [], [], [], []
    for seed in range(200):
        obs = (sky := Sky(settings, survey, seed)).maps(fields)
        results.append(analysis.measure(obs))
        crosses.append(analysis.cross_spectrum(obs, sky.truth.tracer, mask, grid))
        if seed < 40:
            other = Sky(settings, survey, seed, noise_seed=1).maps(fields)
            nulls.append(analysis.null(_halved(obs, other)))
        if seed < 5:
            failures.append(
                [analysis.null(_halved(obs, other, gain)).pte < 1e-3 for gain in _GAINS]
            )
    expected = np.asarray(crosses[0].expected(true))
    cross = {"ratio": mean_and_error([x.values / expected for x in crosses], 3)}
    cross["chi_squared"] = mean_and_error(
        [_chi_squared(x.values - expected, x.covariance) for x in crosses], 3
    )
    with tempfile.TemporaryDirectory() as folder:
        analysis.write_release(folder, obs)
        again = _from_the_release(Path(folder), sky.truth.tracer, mask, crosses[-1].edges)
        cross["release_over_ours"] = rounded(again / crosses[-1].values, 4)
        cross["window_against_namaster"] = _over_namaster(Path(folder), mask, crosses[-1])
    null = {
        "mean_in_errors": mean_and_error(
            [x.values / np.sqrt(np.diag(x.covariance)) for x in nulls], 2
        )
    }
    null["chi_squared"] = mean_and_error([_chi_squared(x.values, x.covariance) for x in nulls], 3)
    null["failures_by_gain"] = dict(
        zip(map(str, _GAINS), rounded(np.mean(failures, 0)), strict=True)
    )
    rows = {"auto": summary(results, first.spectra), "cross": cross, "null": null}
    return [case | {"test": name} | row for name, row in rows.items()]


def analysis_defaults(settings: Settings) -> Iterator[Row]:
    """200 skies of each of two surveys: bandpowers, a cross-spectrum, and 40 difference maps."""
    yield from side_by_side(partial(with_defaults, settings, *case) for case in _SURVEYS)


def analysis_cost(settings: Settings) -> Iterator[Row]:
    """The first `measure`, with its 16 simulations, and further ones. All is compiled before."""
    first, *others = (Sky(settings, None, seed) for seed in range(4))
    analysis_of(first, first.maps("TQU"), simulations=4).measure(first.maps("TQU"))
    maps = [sky.maps("TQU") for sky in (first, *others)]
    setup, analysis = timed(partial(analysis_of, first, maps[0]))
    own, *further = (timed(partial(analysis.measure, obs))[0] for obs in maps)
    yield {
        "first": setup + own,
        "further": float(np.median(further)),
        "ratio": float(np.median(further)) / (setup + own),
    }
