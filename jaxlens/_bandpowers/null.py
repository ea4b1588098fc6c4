"""The bandpowers of a difference map, which should hold noise alone.

It goes through the quadratic estimator's filter and normalization. Simulations of its noise give
the mean field, the scale of N0 and the errors. N0 follows the map's own spectra, so that a noise
model that is merely imperfect passes. It would then absorb a sky that was left in the map too. So
where the map shows the sky's acoustic peaks beyond chance, that part is not subtracted.
"""

import copy
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._bandpowers.calibration import described
from jaxlens._bandpowers.covariance import OF_OTHERS, counted_modes, symmetric, with_scatter
from jaxlens._bandpowers.empirical import EmpiricalSimulations, Loader
from jaxlens._bandpowers.pipeline import Pipeline
from jaxlens._bandpowers.result import NULL, Bandpowers
from jaxlens._bandpowers.runs import Runs
from jaxlens._bandpowers.theory import Theory
from jaxlens._base import fingerprint
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._data.joint_observation import JointObservation
from jaxlens._data.map_observation import MapObservation
from jaxlens._data.noise import PixelNoise
from jaxlens._data.observation import HarmonicObservation, Observation, arrays_of, last_modelled
from jaxlens._spectra import per_multipole as matrices

FEWEST = 32  # simulations by default, since they scale its N0 bin by bin
_STREAM = 2**31 - 7
_SIGNIFICANT = 4  # deviations
# The noise's spectrum may be off by this share, smoothly over this width in log l.
_MISSTATED, _SMOOTH = 0.3, 0.7
_BANDS = 300


@frugal_jit(outgrows_arguments=True)
def _noise(key: Array, like: Any) -> Any:
    if isinstance(like, JointObservation):
        return like._with_arrays(map(_noise, jax.random.split(key, len(like.arrays)), like.arrays))
    noise = copy.copy(like)
    if isinstance(like, MapObservation):
        pixels = PixelNoise(like)
        noise.maps = pixels.colour(pixels.draw(key, last_modelled(like)))
    else:
        noise.alm = alms.random(key, jnp.where(like.beam == 0, 0, like.noise))
    return noise


def stated_noise(pipeline: Pipeline, obs: Observation) -> tuple[str, Loader]:
    """A name for this description of noise, and simulations of it."""
    key = jax.random.fold_in(pipeline.options.key, _STREAM)
    names = "inverse_variance", "inverse_covariance_qu", "correlated_noise", "fourier_noise"
    parts = [getattr(array, name) for array in arrays_of(obs) for name in names]
    parts += [obs.noise] if isinstance(obs, HarmonicObservation) else []
    digest = fingerprint.digest(*(np.nan if part is None else part for part in parts))
    return digest[:16], lambda i: (
        pipeline.data_of([_noise(jax.random.fold_in(key, i), obs)]),
        None,
    )


class NullTest:
    """For all difference maps with the noise of these simulations. `scale` is the theory's."""

    def __init__(
        self,
        pipeline: Pipeline,
        runs: Runs,
        name: str,
        labels: Sequence[str],
        load: Loader,
        theory: Theory,
        scale: Any,
    ):
        self._statistic, self._theory, self._edges = (
            pipeline.plain_quadratic,
            theory,
            pipeline.options.edges,
        )
        self._norm = scale * theory.signal.sum(-1)
        self._noise = EmpiricalSimulations(
            runs, f"null-{name}", labels, load, self._statistic, self._statistic, None
        )
        self._noise.forget_those_that_moved()
        self._noise.run("Noise", pipeline.options.checks_data)
        power, bias = (rows.mean(0) @ theory.binning.T for rows in self._noise.powers[:2])
        self._bias, self._scale = bias, power / bias
        powers, binning = self._noise.powers, theory.binning
        debiased = powers.power - (self._scale @ (binning > 0)) * powers.bias
        # Its variance follows the depth otherwise than the footprint's window does.
        relative = counted_modes(
            self._statistic.footprint, theory, powers.power.mean(0), debiased, OF_OTHERS
        )
        samples = (debiased @ binning.T / power).swapaxes(0, 1)
        corrected = [
            with_scatter(x, x, y, np.ones(len(x)), OF_OTHERS)
            for x, y in zip(relative, samples, strict=True)
        ]
        self._relative = np.array([symmetric(x) for x in corrected]) * (1 + 1 / len(labels))

    def bandpowers(self, data: Sequence[Array]) -> Bandpowers:
        statistic, binning, fields = (
            self._statistic,
            self._theory.binning,
            self._noise.filtered(data),
        )
        spectra, sky = statistic.spectra(fields[0]), statistic.filtered_spectra(statistic.qe.signal)
        bias = statistic.n0(spectra - self._share_of(sky, spectra) * sky) @ binning.T
        if not (bias > 0).all():  # the sky is all that the map holds
            bias = self._bias
        level = float(np.sqrt(bias[0].sum() / self._bias[0].sum()))
        measured = self._noise.without_mean_field(statistic.of_fields(fields), data, level)
        n0 = self._scale * bias / self._norm
        values, covariance = (
            measured.powers.power @ binning.T / self._norm - n0,
            self._relative * n0[:, None] * n0[..., None],
        )
        window = self._theory.signal[0] / self._theory.signal[0].sum(-1, keepdims=True)
        return Bandpowers(
            **described(self._theory, self._edges, window),
            values=values[0],
            covariance=covariance[0],
            n0=n0[0],
            n1=np.zeros_like(n0[0]),
            correction=np.zeros_like(n0[0]),
            curl=values[1],
            curl_covariance=covariance[1],
            _slopes={},
            estimator=NULL,
            simulations=len(self._noise.powers.power),
        )

    def _share_of(self, sky: Array, spectra: Array) -> float:
        """Of the sky's power in the map, by least squares beside a smooth error of the noise."""
        noise = self._noise.records.spectra.mean(0)[0] / self._statistic.footprint.fraction
        evidence = information = np.zeros(())
        for own, shape, found in zip(
            noise, *(np.asarray(matrices.diagonal(x), float) for x in (sky, spectra)), strict=True
        ):
            ell = np.flatnonzero(own > 0)
            if ell.size:
                starts = np.arange(0, ell.size, -(-ell.size // _BANDS))
                modes = self._statistic.footprint.fraction * (2 * ell + 1)
                count = np.add.reduceat(modes, starts)
                place, template, ratio = (
                    np.add.reduceat(modes * x, starts) / count
                    for x in (np.log(ell), shape[ell] / own[ell], found[ell] / own[ell])
                )
                level = np.median(ratio)
                smooth = np.exp(-((place - place[:, None]) ** 2) / (2 * _SMOOTH**2))
                chance = 2 / count * (1 + 1 / len(self._noise.records.spectra))
                weights = np.linalg.solve(
                    level**2 * (1 + _MISSTATED**2 * smooth + np.diag(chance)), template
                )
                evidence, information = (
                    evidence + weights @ (ratio - level),
                    information + weights @ template,
                )
        return (
            float(evidence / information) if evidence > _SIGNIFICANT * np.sqrt(information) else 0.0
        )
