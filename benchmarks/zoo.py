"""Many small ground surveys, from `survey_zoo.py` in the reference folder. Nothing is timed."""

import copy
import dataclasses
import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import healpy as hp
import jax
import numpy as np

import jaxlens as jl
from benchmarks.delivered import reference
from benchmarks.harness import Row, Settings

_ROWS = {"T": slice(1), "QU": slice(1, 3), "TQU": slice(3)}
_SURVEYS, _ALSO_TIGHTLY = 20, 5


class Sky:
    """One realization of a survey, and what jaxlens is told of it. None is the default survey."""

    def __init__(self, settings: Settings, survey: int | None, seed: int = 1, **changes: Any):
        self.zoo, amplitude = reference(settings, "survey_zoo"), changes.pop("amplitude", 1)
        noise_seed = changes.pop("noise_seed", 0)
        base = self.zoo.Survey() if survey is None else self.zoo.draw(survey)
        self.survey = dataclasses.replace(base, **changes)
        self.truth, self._seed = self.zoo.observe(self.survey, seed, amplitude, noise_seed), seed
        self.spectra = jl.Spectra(**{n: self.truth.spectra[n] for n in ("tt", "te", "ee", "pp")})
        self.top = self.truth.lmax + int(400 / self.survey.zoom)
        self.limits = {"lmax_unlensed": self.top, "lmax_potential": self.top}

    def maps(self, fields: str, index: int = 0) -> jl.MapObservation:
        array, rows = self.truth.arrays[index], _ROWS[fields]
        maps, grid = jl.io.from_enmap(array.maps, fill=0, whole_rings=False)
        weights = jl.io.from_enmap(array.inverse_variance, fill=0, whole_rings=False)[0]
        noise = {"correlated_noise": array.excess, "foreground": self.truth.foreground}
        instrument = {"beam": array.beam, "inverse_variance": weights[rows], **noise}
        instrument |= {"pixel_window": self.survey.pixel_window, "fourier_cut": self.truth.cut}
        instrument |= {"fourier_noise": array.stripes if self.survey.stripes else None}
        return jl.MapObservation(maps[rows], grid, fields, **instrument, lmax=self.truth.lmax)

    def joint(self, arrays: list[jl.MapObservation]) -> jl.JointObservation:
        """They share the foreground."""
        arrays = [copy.copy(array) for array in arrays]
        for array in arrays:
            array.foreground = None
        return jl.JointObservation(
            arrays, np.ones((len(arrays),) * 2 + (1, 1)) * self.truth.foreground
        )

    def instrument(self, fields: str) -> dict[str, np.ndarray]:
        """Isotropic, at the survey's mean depth."""
        array, used = self.truth.arrays[0], slice(self.truth.lmax + 1)
        white = (self.survey.arrays[0].noise_uk_arcmin * self.survey.zoom * self.zoo.ARCMIN) ** 2
        noise = white * np.array([[1], [2], [2]]) * (1 + array.excess)
        noise += array.beam**2 * self.truth.foreground
        return {"beam": array.beam[used], "noise": noise[_ROWS[fields], used]}

    def coefficients(self, fields: str) -> jl.HarmonicObservation:
        """The same sky, all of it, through that instrument."""
        instrument, rng = self.instrument(fields), np.random.default_rng(self._seed + 1000)
        sky = jl.alm.resize(self.truth.lensed[_ROWS[fields]], self.truth.lmax)
        noise = [self.zoo.gaussian_alm(rng, cl, self.truth.lmax) for cl in instrument["noise"]]
        alm = jl.alm.scale(sky, instrument["beam"]) + np.array(noise)
        return jl.HarmonicObservation(alm, fields.replace("QU", "EB"), **instrument)

    def band_spectra(self, estimate: Any, truth: Any, order: int, masked: bool) -> np.ndarray:
        """The estimate's power, the cross power and the truth's power, in the zoo's four bands."""
        if masked:
            return self.zoo.footprint_spectra(np.asarray(estimate), truth, self.truth, order)
        ell, truth = np.arange(self.top + 1.0), np.asarray(jl.alm.resize(truth, self.top))
        pairs = (estimate, estimate), (estimate, truth), (truth, truth)
        spectra = np.array([hp.alm2cl(np.asarray(a), np.asarray(b)) for a, b in pairs])
        return self.in_bands(spectra * (ell * (ell + 1)) ** order)

    def in_bands(self, spectra: np.ndarray) -> np.ndarray:
        edges = np.round(np.array([0.02, 0.06, 0.14, 0.28, 0.5]) * self.truth.lmax).astype(int)
        weighted = spectra[..., : edges[-1]] * (2 * np.arange(edges[-1]) + 1)
        return np.add.reduceat(weighted, edges[:-1], axis=-1)

    def correlations(self, potential: Any, masked: bool = True) -> np.ndarray:
        own, cross, true = self.band_spectra(potential, self.truth.potential, 2, masked)
        return cross / np.sqrt(own * true)

    def distortions(self) -> dict[str, jl.Distortion]:
        names = {"rotation": "aa", "screening": "tautau"}
        cls = {name: self.truth.spectra.get(key) for name, key in names.items()}
        cut = {name: cl[: self.top + 1] for name, cl in cls.items() if cl is not None}
        return {name: getattr(jl.distortions, name)(cl) for name, cl in cut.items()}


def rounded(values: Any, digits: int = 3) -> Any:
    return np.round(np.asarray(values, float), digits).tolist()


def side_by_side(jobs: Iterable[Callable[[], list[Row]]]) -> Iterator[Row]:
    """Small skies mostly compile, which takes one core. So each job gets a process and a thread."""
    context = multiprocessing.get_context("spawn")
    options = {"initializer": jl.set_num_threads, "initargs": (1,), "max_tasks_per_child": 1}
    with ProcessPoolExecutor(jl.num_threads(), context, **options) as pool:
        for future in [pool.submit(job) for job in jobs]:
            yield from future.result()


def errors_apart(posterior: jl.Posterior, first: Any, second: Any) -> list[float]:
    """The rms difference of two potentials in each octave of L, in the units of `tolerance`."""
    cl = hp.alm2cl(np.asarray(jl.alm.from_real(posterior.parameters(first - second))))
    edges, modes = [0, *2 ** np.arange(3, np.log2(cl.size)).astype(int)], 2 * np.arange(cl.size) + 1
    return rounded(np.sqrt(np.add.reduceat(modes * cl, edges) / np.add.reduceat(modes, edges)))


def _searched(obs: Any, spectra: jl.Spectra, limits: Row, tightly: bool) -> tuple[Row, Any]:
    result = jl.reconstruct(obs, spectra, **limits, progress=False)
    row = {"converged": result.converged, "steps": len(result.history)}
    row["iterations"] = sum(step.iterations for step in result.history)
    if tightly:
        tight = jl.reconstruct(obs, spectra, **limits, tolerance=0.01, progress=False)
        posterior = jl.Posterior(obs, spectra, **limits, check_data=False)
        row |= {"tight_converged": tight.converged, "tight_steps": len(tight.history)}
        row["from_tight"] = errors_apart(posterior, result.potential, tight.potential)
    return row, result.potential


def stopping_of(settings: Settings, survey: int) -> list[Row]:
    sky, fields = Sky(settings, survey), ("T", "QU", "TQU")[survey % 3]
    obs = sky.maps(fields)
    row, potential = _searched(obs, sky.spectra, sky.limits, survey < _ALSO_TIGHTLY)
    quadratic = jl.quadratic_estimate(obs, sky.spectra, lmax_potential=sky.top).filtered
    row |= {"map": rounded(sky.correlations(potential))}
    row |= {"quadratic": rounded(sky.correlations(quadratic))}
    return [{"survey": survey, "fields": fields} | row]


def stopping_of_deep(settings: Settings, zoom: int = 8) -> list[Row]:
    skies, powers = reference(settings, "skies"), {"ee": 2, "pp": 6}
    survey, true = skies.SURVEYS["deep-1024"], skies.unlensed_spectra()
    spectra = jl.Spectra(**{n: true[n][::zoom] * zoom**power for n, power in powers.items()})
    limits = dict.fromkeys(("lmax_unlensed", "lmax_potential"), survey.lmax_unlensed // zoom)
    beam = hp.gauss_beam(survey.beam_fwhm_arcmin * zoom * skies.ARCMIN, survey.lmax // zoom)
    instrument = {"beam": beam, "noise": (survey.noise_uk_arcmin * zoom * skies.ARCMIN) ** 2}
    sky = jl.simulate(jax.random.key(settings.seed), spectra, "EB", **instrument, **limits)
    row = _searched(sky.observation, spectra, limits, True)[0]
    return [{"survey": "deep-1024, shrunk", "fields": "EB"} | row]


def zoo_stopping(settings: Settings) -> Iterator[Row]:
    """The default MAP, against the quadratic estimate and a tenth of the tolerance."""
    jobs = [partial(stopping_of, settings, survey) for survey in range(_SURVEYS)]
    yield from side_by_side([*jobs, partial(stopping_of_deep, settings)])
