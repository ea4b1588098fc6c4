"""From any observation to its likelihood."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np
from jax import Array

from jaxlens._base import checks, control, fingerprint
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._data.cut_fit import CutFit
from jaxlens._data.joint_likelihood import JointLikelihood
from jaxlens._data.joint_observation import JointObservation
from jaxlens._data.likelihood import HarmonicLikelihood, Likelihood
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.map_observation import MapObservation
from jaxlens._data.observation import Observation, last_modelled
from jaxlens._fields.chain import NO_DISTORTIONS, Chain
from jaxlens._spectra.distorted import sky_covariance
from jaxlens._spectra.instrument import within
from jaxlens._spectra.spectra import Spectra

_cut_fit = frugal_jit(static_argnums=(0, 1, 2))(CutFit)
_KNOWN_FITS: ContextVar[dict[tuple, CutFit]] = ContextVar("known_fits")


def _sky(obs: Observation, spectra: Spectra, chain: Chain) -> Array:
    letters = obs.fields.replace("QU", "EB")
    return sky_covariance(spectra, chain, letters, last_modelled(obs), obs.beam.dtype)


def _unused_sky(obs: MapObservation, spectra: Spectra, chain: Chain) -> Array | None:
    """The sky's spectra at the multipoles that are left out, if the beam reaches there."""
    unused = ~within(obs.used_multipoles, last_modelled(obs))
    return _sky(obs, spectra, chain) * (unused & unused[:, None]) if unused[:, 2:].any() else None


@contextlib.contextmanager
def sharing_cut_fits(known: dict[tuple, CutFit] | None = None) -> Iterator[None]:
    """The tests of the data and an estimator need the same fit, which takes long to set up.

    `known` keeps them for a later block.
    """
    token = _KNOWN_FITS.set(_KNOWN_FITS.get({}) if known is None else known)
    try:
        yield
    finally:
        _KNOWN_FITS.reset(token)


def _cut_fit_of(obs: MapObservation) -> CutFit:
    where, weights = (obs.fourier_cut, obs._box, obs.grid), obs.inverse_variance
    if checks.is_concrete(weights):
        observed = np.asarray(weights) != 0
        weights = weights[:1] if (observed == observed[0]).all() else weights
    if not control.is_eager(weights):
        return _cut_fit(*where, weights)
    known, name = _KNOWN_FITS.get({}), (*where, weights.dtype, fingerprint.digest(weights))
    if name not in known:
        known[name] = _cut_fit(*where, weights)
    return known[name]


def map_likelihood(obs: MapObservation, unused: Array | None) -> MapLikelihood:
    cut = None if obs.fourier_cut is None else _cut_fit_of(obs)
    likelihood = frugal_jit()(MapLikelihood)(obs, unused, cut)
    if cut is not None:  # in place of the program's copies
        likelihood.templates.cut, likelihood.templates._noise = cut, likelihood.pixels
    return likelihood


def likelihood_of(obs: Observation, spectra: Spectra, chain: Chain = NO_DISTORTIONS) -> Likelihood:
    if isinstance(obs, MapObservation):
        return map_likelihood(obs, _unused_sky(obs, spectra, chain))
    if isinstance(obs, JointObservation):
        arrays = [map_likelihood(x, _unused_sky(x, spectra, chain)) for x in obs.arrays]
        return frugal_jit()(JointLikelihood)(obs, arrays, _sky(obs, spectra, chain))
    return HarmonicLikelihood(obs)
