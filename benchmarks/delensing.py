"""Delensing, and how the estimates follow the true potential, on the zoo's skies."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import healpy as hp
import numpy as np

import jaxlens as jl
from benchmarks.harness import Row, Settings
from benchmarks.zoo import Sky, rounded, side_by_side

_SKIES = 4
_DELENSED = 500  # the last true l of B


def _deep(settings: Settings, seed: int, amplitude: float = 1) -> Sky:
    array = Sky(settings, None).zoo.Array(noise_uk_arcmin=1.5, knees=(2000, 100))
    return Sky(settings, None, seed, arrays=(array,), amplitude=amplitude)


def _tracers(sky: Sky) -> jl.Tracers:
    ell = np.arange(sky.top + 1.0)
    kk = (ell * (ell + 1) / 2) ** 2 * sky.spectra.pp[: ell.size]
    return jl.Tracers(sky.truth.tracer, cross=sky.survey.tracer_correlation * kk, covariance=kk)


def _band(cl: Any, lmax: int) -> float:
    ell = np.arange(lmax // 8, lmax + 1)
    return float(np.average(np.asarray(cl)[ell], weights=2 * ell + 1))


def _left(sky: Sky, obs: Any, template: Any, lmax: int) -> float:
    """The share of the true B's power, within the footprint."""
    true = jl.alm.resize(sky.truth.lensed[2], lmax)
    maps = jl.synthesis(np.array([true - jl.alm.resize(template, lmax), true]), obs.grid)
    inside = (obs.inverse_variance[0] > 0) * obs.grid.pixel_weights()
    after, before = jl.alm.spectrum(jl.adjoint_synthesis(inside * maps, obs.grid, lmax=lmax))
    return _band(after, lmax) / _band(before, lmax)


def delensed(settings: Settings, has_tracer: bool) -> list[Row]:
    """Without the tracer the potential is given as coefficients, whose origin has to be found."""
    rows = []
    for amplitude, count in [(1, _SKIES), (0, 2)]:
        found = []
        for seed in range(count):
            sky = _deep(settings, seed, amplitude)
            obs, lmax = sky.maps("QU"), int(_DELENSED / sky.survey.zoom)
            tracers = _tracers(sky) if has_tracer else None
            options: Row = {"progress": False, **sky.limits}
            given = None if has_tracer else jl.reconstruct(obs, sky.spectra, **options).potential
            b = jl.delens_b(obs, sky.spectra, given, lmax=lmax, tracers=tracers, **options)
            shares = [_left(sky, obs, b.template, lmax)] if amplitude else [np.nan]
            found.append([_band(b.lensed, lmax), _band(b.residual, lmax), *shares])
        options = {"lmax_potential": sky.top, "tracers": tracers, **sky.instrument("QU")}
        forecast = _band(jl.forecast(sky.spectra, "EB", **options).delensed.bb, lmax)
        lensed = _band(jl.lensed_spectra(sky.spectra, lmax=lmax).bb, lmax)
        values = np.array(found) / [lensed, lensed, 1]
        row: Row = {"tracer": has_tracer, "amplitude": amplitude, "forecast": forecast / lensed}
        for name, column in zip(("before", "after", "after_by_the_truth"), values.T, strict=True):
            if not np.isnan(column).any():
                row[name] = rounded([column.mean(), column.std(ddof=1) / count**0.5])
        rows.append(row)
    return rows


def delensing(settings: Settings) -> Iterator[Row]:
    """B over the lensed spectrum, with and without a tracer, and with no lensing in the sky."""
    yield from side_by_side(partial(delensed, settings, x) for x in (False, True))


def followed(settings: Settings, estimator: str, count: int) -> list[Row]:
    """What other skies show of the stated response, by band and by depth, and of the noise."""
    array = Sky(settings, None).zoo.Array(depth_ratio=1000)
    by_band, by_depth, stated = np.zeros((2, 2, 4)), np.zeros((2, 2, 3)), None
    for seed in range(count):
        obs = (sky := Sky(settings, None, seed, arrays=(array,), half_width_degrees=60)).maps("QU")
        if estimator == "map":
            result: Any = jl.reconstruct(obs, sky.spectra, **sky.limits, progress=False)
        else:
            result = jl.quadratic_estimate(obs, sky.spectra, lmax_potential=sky.top)
        stated, grid, ell = stated or result, obs.grid, np.arange(sky.top + 1.0)
        factor, areas = ell * (ell + 1) / 2, (obs.inverse_variance[0] > 0) * grid.pixel_weights()

        def masked(alm: Any, weight: Any = 1.0) -> np.ndarray:
            maps = jl.synthesis(jl.alm.scale(jl.alm.resize(alm, sky.top), factor), grid)  # noqa: B023
            return np.asarray(jl.adjoint_synthesis(areas * weight * maps, grid, lmax=sky.top))  # noqa: B023

        estimate, true = masked(result.potential), masked(sky.truth.potential)
        signal = hp.almxfl(masked(sky.truth.potential, stated.weight), np.asarray(stated.response))
        noise = factor**2 * stated.noise * areas.sum() / (4 * np.pi)
        spectra = [
            [hp.alm2cl(estimate, true), hp.alm2cl(signal, true)],
            [hp.alm2cl(estimate - signal), noise],
        ]
        by_band += sky.in_bands(np.array(spectra))
        depth = np.asarray(obs.inverse_variance[0]) / grid.pixel_weights()
        classes = np.digitize(depth.max() / np.maximum(depth, 1e-300), [10, 100])
        for sums, top in zip(by_depth, (0.5, 0.06), strict=True):
            low = (ell < top * sky.truth.lmax) * 1.0
            maps = jl.synthesis(jl.alm.scale(np.array([estimate, signal, true]), low), grid)
            sums += [np.bincount(classes, areas * x * maps[2]) for x in maps[:2]]
    row = {"estimator": estimator, "skies": count, "response": rounded(np.divide(*by_band[0]))}
    whole, lowest = (rounded(np.divide(*sums)) for sums in by_depth)
    row |= {"noise": rounded(np.divide(*by_band[1]))}
    return [row | {"by_depth": whole, "by_depth_at_low_l": lowest}]


def fidelity(settings: Settings) -> Iterator[Row]:
    """Measured over stated, on a patch whose noise variance spans a factor of 1000."""
    yield from side_by_side(
        partial(followed, settings, *x) for x in [("quadratic", 30), ("map", 12)]
    )
