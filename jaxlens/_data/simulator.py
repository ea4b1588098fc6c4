"""Simulated data of a model, laid out as its likelihoods have them.

All of the sky that the maps hold is lensed, also at the multipoles that the estimators count as
noise: a mask leaks those into the others, and their lensing with them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.likelihoods import likelihood_of
from jaxlens._data.model import SkyModel
from jaxlens._data.observation import Observation, last_modelled, with_every_multipole
from jaxlens._fields.chain import NO_DISTORTIONS, Chain
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.spectra import Spectra, checked_spectrum, potential_letters

_STREAM = 2**31 - 2  # data that were simulated with the same key must not be among them


class Sky(NamedTuple):
    seed: int
    amplitude: float = 1.0  # of the potential's spectrum. Below 0 the potential changes its sign
    noise: float = 1.0  # as a factor in power


class Simulator(NamedTuple):
    model: SkyModel
    legs: Sequence[Likelihood]  # they see one sky, with independent noise
    prior: Array  # (rows, L), as `Names` describes them

    @frugal_jit(outgrows_arguments=True, static_argnames="for_splits")
    def draw(self, key: Array, sky: Sky, for_splits: bool = False) -> tuple[list[Array], Array]:
        """Each leg's data, and the potential. For splits they hold only what all share."""
        key = jax.random.fold_in(jax.random.fold_in(key, _STREAM), sky.seed)
        cmb_key, potential_key, noise_key = jax.random.split(key, 3)
        potential = jnp.sign(sky.amplitude) * alms.random(
            potential_key, jnp.abs(sky.amplitude) * self.prior[0]
        )
        rows = potential[None]
        if len(self.prior) > 1:
            rows = jnp.vstack([rows, alms.random(jax.random.fold_in(key, 3), self.prior[1:])])
        lensed = self.model.lens(self.model.random_sky(cmb_key), self.model.remapping.lensing(rows))
        data = []
        for index, leg in enumerate(self.legs):
            own_key = jax.random.fold_in(noise_key, _STREAM) if index else noise_key
            noise = (leg.shared_noise if for_splits else leg.noise)(own_key)
            data.append(leg.observe(alms.resize(lensed, leg.lmax)) + jnp.sqrt(sky.noise) * noise)
        return data, potential

    @frugal_jit()
    def own_noise(self, key: Array) -> Array:
        """Of the first leg: the part that its splits do not share."""
        return self.legs[0].noise(key) - self.legs[0].shared_noise(key)


def last_usable(spectra: Spectra, letters: str) -> int:
    """How far the spectra of these fields go before they end, or sink into rounding noise."""
    names = [x for x in ("tt", "te", "ee", "bb", "pp") if set(x) <= set(letters.lower())]
    given = {x: getattr(spectra, x) for x in names if getattr(spectra, x) is not None}
    length = min(map(len, given.values()), default=0)
    if not checks.is_concrete(*jax.tree.leaves(given)):
        return length - 1
    cls = {name: checks.on_host(cl)[:length].astype(float) for name, cl in given.items()}
    is_valid = np.ones(length, bool)
    for name, cl in cls.items():
        is_valid &= cl**2 <= cls.get("tt", 0) * cls.get("ee", 0) if name == "te" else cl >= 0
    return int(np.r_[is_valid[2:], False].argmin()) + 1


def sky_reach(obs: Observation, spectra: Spectra, lmax_unlensed: int) -> int:
    """As far beyond all of the maps' sky as `lmax_unlensed` is beyond the part that is used."""
    usable = last_usable(spectra, obs.fields.replace("QU", "EB"))
    wanted = min(last_modelled(obs) + lmax_unlensed - obs.lmax, usable, checks.MAX_LMAX)
    return max(wanted, lmax_unlensed)


def simulator_of(
    legs: Sequence[Observation],
    spectra: Spectra,
    lmax_unlensed: int,
    lmax_potential: int,
    epsilon: Any = None,
    chain: Chain = NO_DISTORTIONS,
) -> Simulator:
    likelihoods = [likelihood_of(with_every_multipole(leg), spectra, chain) for leg in legs]
    widest = max(likelihoods, key=lambda likelihood: likelihood.lmax)
    model = SkyModel(widest, spectra, lmax_unlensed, lmax_potential + 1, epsilon, chain)
    cls = [checked_spectrum(spectra, 2 * letter) for letter in potential_letters(spectra)]
    prior = jnp.stack([matrices.fit(cl, lmax_potential) for cl in (*cls, *chain.spectra)])
    return Simulator(model, likelihoods, jnp.maximum(prior, 0).astype(widest.beam.dtype))
