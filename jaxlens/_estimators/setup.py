"""What a reconstruction keeps of its input. Its filters are far larger, and are made anew."""

import dataclasses

import jax
from jax import Array

from jaxlens._base import checks
from jaxlens._data.cropping import Crop
from jaxlens._data.likelihoods import likelihood_of
from jaxlens._data.model import SkyModel
from jaxlens._data.observation import Observation
from jaxlens._data.own_simulations import OwnSimulations
from jaxlens._estimators.maximum import Limits
from jaxlens._estimators.posterior import Posterior, sky_model
from jaxlens._estimators.prior import Prior
from jaxlens._fields.chain import Chain
from jaxlens._spectra.spectra import Spectra

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    obs: Observation  # not cropped, so that its arrays are the user's own
    spectra: Spectra
    prior: Prior
    chain: Chain
    key_data: Array
    lmax_unlensed: int = dataclasses.field(metadata=_STATIC)
    epsilon: float | None = dataclasses.field(metadata=_STATIC)
    limits: Limits = dataclasses.field(metadata=_STATIC)
    simulations: int = dataclasses.field(metadata=_STATIC)  # of the mean field
    own: OwnSimulations | None = dataclasses.field(metadata=_STATIC)

    @property
    def key(self) -> Array:
        return jax.random.wrap_key_data(self.key_data)

    def cropped(self) -> Observation:
        return Crop([self.obs]).observation(self.obs)

    def model_and_data(self) -> tuple[SkyModel, Array]:
        obs, limits = self.cropped(), (self.lmax_unlensed, self.prior.lmax)
        likelihood = likelihood_of(obs, self.spectra, self.chain)
        model = sky_model(likelihood, self.spectra, self.chain, *limits, self.epsilon)
        return model, likelihood.data_of(obs)

    def posterior(self) -> Posterior:
        posterior = object.__new__(Posterior)
        posterior._prior, given = self.prior, (self.cropped(), self.spectra, self.chain)
        posterior._observe(*given, self.lmax_unlensed, self.key, self.epsilon)
        return posterior


def setup_of(
    obs: Observation,
    posterior: Posterior,
    epsilon: float | None,
    limits: Limits,
    simulations: int,
    key: Array | None,
    own: OwnSimulations | None = None,
) -> Setup:
    known = obs, posterior._spectra, posterior._prior, posterior._model.remapping.chain
    key_data = jax.random.key_data(jax.random.key(0) if key is None else checks.random_key(key))
    accuracy = None if epsilon is None else posterior._model.epsilon
    return Setup(*known, key_data, posterior.lmax_unlensed, accuracy, limits, simulations, own)
