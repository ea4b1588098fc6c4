"""What a lensing release holds. With w the footprint's window,

convergence = response_L (w x true)_LM + noise,    and its spectrum is <w^2> (response^2 C + N).
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._bandpowers.cross import Reconstructed, unfiltered
from jaxlens._bandpowers.footprint import convergence_factor
from jaxlens._bandpowers.pipeline import Pipeline
from jaxlens._data.own_simulations import last_known
from jaxlens._spectra.smoothing import log_places, smooth_ratio


class ByMultipole(NamedTuple):
    response: np.ndarray
    noise: np.ndarray
    fiducial: np.ndarray
    wiener: np.ndarray  # the filter that weights the modes best


def released(pipeline: Pipeline, simulation: Reconstructed) -> Reconstructed:
    estimate, signal = (unfiltered(pipeline, alm) for alm in simulation[:2])
    return Reconstructed(estimate, signal, simulation.true)


def by_multipole(pipeline: Pipeline, simulations: Iterable[Reconstructed]) -> ByMultipole:
    footprint, gain = pipeline.statistic.footprint, pipeline.statistic.gain[0]
    fiducial = convergence_factor(gain.size - 1) * np.asarray(pipeline.statistic.prior[0], float)
    spectra: list[list[Array]] = []
    ell, last = np.arange(gain.size), gain.size - 1
    for estimate, signal, true in (released(pipeline, simulation) for simulation in simulations):
        windowed = footprint.windowed(true)
        last = min(last, last_known(np.asarray(alms.spectrum(true)), fiducial))
        with_true = alms.spectrum(jnp.stack([signal, estimate, windowed]), windowed)
        spectra.append([*with_true, alms.spectrum(estimate)])
    signal, cross, true, power = np.mean(np.array(spectra, float), axis=0)
    modes, is_known = (2 * ell + 1) * (ell <= last), (gain > 0) & (gain < 1)
    # Where the simulations' potentials end, the ratios stay as they are.
    places = log_places(gain.size, footprint.fraction * len(spectra))[np.minimum(ell, last)]

    def smooth(measured: np.ndarray, predicted: np.ndarray, unit: np.ndarray) -> np.ndarray:
        weights = np.divide(modes, unit, np.zeros(gain.size), where=is_known)
        rows = (
            x.astype(pipeline.statistic.prior.dtype)
            for x in (weights * measured, weights * predicted, places)
        )
        return is_known * np.asarray(smooth_ratio(*rows), float)

    response = smooth(signal, true, fiducial)
    n0 = np.divide(fiducial * (1 - gain), gain, np.zeros(gain.size), where=is_known)
    left = (
        (power - 2 * response * cross + response**2 * true)
        * 4
        * np.pi
        / float(alms.dot(footprint.window, footprint.window))
    )
    return ByMultipole(response, n0 * smooth(left, n0, n0), fiducial, gain)
