"""Surveys: simulated by jaxlens, or with `--reference` the skies that delensalot saw."""

import dataclasses
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import healpy as hp
import jax
import numpy as np

import jaxlens as jl
from benchmarks import inputs

ARCMIN = np.pi / 10800
BANDS = ((10, 100), (100, 300), (300, 600), (600, 1000))


@dataclasses.dataclass(frozen=True)
class Survey:
    name: str
    lmax: int
    lmax_unlensed: int
    noise_uk_arcmin: float
    fwhm_arcmin: float

    @property
    def beam(self) -> np.ndarray:
        return hp.gauss_beam(self.fwhm_arcmin * ARCMIN, self.lmax)

    @property
    def noise(self) -> float:
        return (self.noise_uk_arcmin * ARCMIN) ** 2

    @property
    def limits(self) -> dict[str, Any]:
        return {"lmax_unlensed": self.lmax_unlensed, "lmax_potential": self.lmax_unlensed}


QUICK = Survey("quick-1024", 1024, 1280, 2.0, 10.0)
DEEP = Survey("deep-1024", 1024, 1280, 0.5, 3.0)
S4 = Survey("s4-3000", 3000, 3200, 2**0.5, 1.0)


def spectra() -> jl.Spectra:
    return jl.Spectra(**inputs.ffp10())


def simulate(survey: Survey, seed: int, fields: str, **options: Any) -> jl.Simulation:
    key = jax.random.key(seed)
    return jl.simulate(key, spectra(), fields, beam=survey.beam, **survey.limits, **options)


def observe(survey: Survey, seed: int, reference: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """The observed E and B, and the true potential."""
    if reference is None:
        sky = simulate(survey, seed, "EB", noise=survey.noise)
        return np.asarray(sky.observation.alm), np.asarray(sky.potential)
    skies = reference_module(reference, "skies")
    return skies.observe(skies.SURVEYS[survey.name], seed)


def reference_module(reference: Path, name: str) -> Any:
    sys.path.append(str(reference))
    return importlib.import_module(name)


def band_means(values: np.ndarray, bands: Sequence[tuple[int, int]]) -> np.ndarray:
    modes = 2 * np.arange(values.size) + 1
    return np.array([np.average(values[a:b], weights=modes[a:b]) for a, b in bands])


def correlations(estimate: Any, truth: Any, bands: Any = BANDS) -> list[float]:
    estimate, truth = np.asarray(estimate), np.asarray(truth)
    norm = np.sqrt(hp.alm2cl(estimate) * hp.alm2cl(truth) + 1e-300)
    return band_means(hp.alm2cl(estimate, truth) / norm, bands).round(4).tolist()
