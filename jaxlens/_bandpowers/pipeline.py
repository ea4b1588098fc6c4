"""One survey's way from maps to powers, which the data and every simulation take alike."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlens._bandpowers.iterative import MapStatistic
from jaxlens._bandpowers.quadratic import QuadraticStatistic
from jaxlens._bandpowers.splits import as_coadded
from jaxlens._bandpowers.statistic import Statistic
from jaxlens._bandpowers.theory import Theory, binning_of, theory_of
from jaxlens._base import checks, fingerprint
from jaxlens._data.cropping import Crop
from jaxlens._data.likelihoods import likelihood_of
from jaxlens._data.observation import Observation, check_alike, checked_observation, modelled_to
from jaxlens._data.simulator import Simulator, last_usable, simulator_of, sky_reach
from jaxlens._estimators.band_limits import check_band_limit
from jaxlens._estimators.mean_field import mean_field_keys
from jaxlens._estimators.posterior import Posterior
from jaxlens._estimators.run_settings import data_of, description_of, if_given, settings_of_inputs
from jaxlens._spectra.isotropic_qe import qe_of
from jaxlens._spectra.spectra import Spectra, checked_spectra, checked_spectrum, observed_spectra

ESTIMATORS = {"quadratic": 16, "map": 5}  # and their default numbers of simulations


class Options(NamedTuple):
    edges: np.ndarray
    lmax_unlensed: int
    lmax_potential: int
    estimator: str
    pairs: Any
    harden: Any
    key: Array
    epsilon: float | None
    max_iterations: int
    max_steps: int
    trusts_model: bool  # and not the survey's own simulations
    checks_data: bool = True


class Parts(NamedTuple):
    """The maps of one measurement: one set, two legs, or splits that share one filter."""

    observations: list[Observation]
    legs: int

    @property
    def splits(self) -> int:
        return len(self.observations) // self.legs

    def by_leg(self) -> list[list[Observation]]:
        return [[leg] for leg in self.observations] if self.legs > 1 else [self.observations]

    def modelled_to(self, last: int) -> "Parts":
        return self._replace(observations=[modelled_to(x, last) for x in self.observations])


def parts_of(obs: Any, second: Any = None) -> Parts:
    if isinstance(obs, list | tuple):
        if second is not None:
            raise ValueError("obs holds splits, and second is given too; expected one of the two.")
        return Parts(as_coadded(obs), 1)
    if second is None:
        return Parts([checked_observation(obs)], 1)
    check_alike(checked_observation(obs), second, "second")
    return Parts([obs, second], 2)


class Pipeline:
    """The constructor checks its input. `prepare` does the set-up that takes long.

    Attributes:
        used: The spectra that the likelihood follows, with `pp` as far as it causes N1.
    """

    statistic: Statistic
    theory: Theory

    def __init__(self, parts: Parts, spectra: Spectra, options: Options):
        self.parts, self.options, self.given = parts, options, checked_spectra(spectra)
        first, is_map = parts.observations[0], options.estimator == "map"
        if is_map and (
            len(parts.observations) > 1 or options.pairs is not None or options.harden is not None
        ):
            raise ValueError(
                "Splits, second, pairs and harden are for estimator='quadratic'. The MAP takes one "
                "observation, and all of its fields."
            )
        self._crop = Crop(parts.observations)
        self._legs = [self._crop.observation(leg[0]) for leg in parts.by_leg()]
        self.likelihoods = [likelihood_of(leg, spectra) for leg in self._legs]
        letters, dtype = self.likelihoods[0].letters, first.beam.dtype
        check_band_limit(options.lmax_unlensed, first)
        limit = max(options.lmax_unlensed, options.lmax_potential)
        checked_spectrum(spectra, "pp", options.lmax_potential)
        # The curl is the null test, so neither the filters nor the simulations have one.
        unlensed = observed_spectra(
            dataclasses.replace(spectra, oo=None), letters, options.lmax_unlensed
        )
        if unlensed.pp.size <= options.lmax_potential:
            unlensed = dataclasses.replace(unlensed, pp=checked_spectrum(spectra, "pp", limit))
        # Spectra that are missing are 0, and the likelihood follows those too.
        for name in ("te", "bb"):
            if set(name.upper()) <= set(letters) and getattr(unlensed, name) is None:
                unlensed = dataclasses.replace(unlensed, **{name: 0 * unlensed.ee})
        self.spectra = jax.tree.map(lambda cl: cl.astype(dtype), unlensed)
        self._reach = max(sky_reach(x, spectra, options.lmax_unlensed) for x in self._legs)
        n1_reach = min(2 * first.lmax, last_usable(self.spectra, "p"))
        pp = self.spectra.pp[: max(limit, self._reach, n1_reach) + 1]
        cut = jax.tree.map(lambda cl: cl[: options.lmax_unlensed + 1], self.spectra)
        self.used = dataclasses.replace(cut, pp=pp)
        self._qe = qe_of(self.spectra, letters, first.lmax, dtype, options.pairs, options.harden)

    def settings(self) -> dict[str, Any]:
        """All that decides the powers, so that no other run resumes from them."""
        options, (first, *others) = self.options, self.parts.observations
        return settings_of_inputs(first, self.given) | {
            "splits": [data_of(other) for other in others] * (self.parts.legs == 1),
            "second": self.description(self.parts)[1] if self.parts.legs > 1 else None,
            "second's data": data_of(others[0]) if self.parts.legs > 1 else None,
            "edges": options.edges.tolist(),
            "lmax_unlensed": options.lmax_unlensed,
            "lmax_potential": options.lmax_potential,
            "estimator": options.estimator,
            "pairs": list(self._qe.pairs) if self._qe.pairs else None,
            "harden": if_given(fingerprint.of_spectrum, self._qe.profile),
            "key": jax.random.key_data(options.key).tolist(),
            "epsilon": checks.accuracy(options.epsilon, first.beam.dtype),
            "simulations": None if options.trusts_model else "own",
        }

    def description(self, parts: Parts) -> list[dict[str, Any]]:
        """Of each leg: all but its data."""
        return [description_of(leg[0]) for leg in parts.by_leg()]

    def prepare(self, tolerance: float | None = None) -> None:
        """`tolerance` is that of the MAP's searches, if the user or earlier rows have fixed it."""
        options = self.options
        if options.estimator == "quadratic":
            needed = (
                mean_field_keys(x, None if options.trusts_model else 0, options.key)
                for x in self.likelihoods
            )
            self.statistic = self._quadratic(
                self.likelihoods, max(needed, key=len), self.parts.splits > 1
            )
        else:
            posterior = Posterior(
                self._legs[0],
                dataclasses.replace(self.given, oo=None),
                lmax_unlensed=options.lmax_unlensed,
                lmax_potential=options.lmax_potential,
                epsilon=options.epsilon,
                check_data=False,
            )
            limits = options.max_steps, options.max_iterations, tolerance
            self.statistic = MapStatistic(
                posterior, self._binned, options.key, *limits, options.trusts_model
            )
        self.theory = self.theory_of(self.statistic)

    @property
    def _binned(self) -> slice:
        return slice(*self.options.edges[[0, -1]])

    def _quadratic(self, legs: Sequence[Any], keys: Array, has_splits: bool) -> QuadraticStatistic:
        return QuadraticStatistic(
            legs,
            self._qe,
            self.spectra.pp[: self.options.lmax_potential + 1],
            self._binned,
            keys=keys,
            limit=self.options.max_iterations,
            has_splits=has_splits,
            may_round=self.options.epsilon is None,
            diagnoses=self.options.trusts_model,
        )

    def theory_of(self, statistic: Statistic) -> Theory:
        return theory_of(
            statistic, binning_of(statistic, self.options.edges), self.spectra, self.used
        )

    @functools.cached_property
    def plain_quadratic(self) -> QuadraticStatistic:
        """Of one set of maps, with the first leg's filter and no mean field."""
        statistic = self.statistic
        if not (isinstance(statistic, QuadraticStatistic) and self.parts.legs == 1):
            none = mean_field_keys(self.likelihoods[0], 0, None)
            statistic = self._quadratic(self.likelihoods[:1], none, False)
        return statistic.plain()

    @functools.cached_property
    def simulator(self) -> Simulator:
        lensing = min(max(self._reach, self.options.lmax_potential), self.used.pp.size - 1)
        spectra = dataclasses.replace(self.given, oo=None)
        return simulator_of(self._legs, spectra, self._reach, lensing, self.options.epsilon)

    def data_of(self, observations: Sequence[Observation]) -> list[Array]:
        """They may differ from the constructor's in their data alone."""
        legs = self.likelihoods * len(observations)
        return [
            leg.data_of(self._crop.observation(x))
            for leg, x in zip(legs, observations, strict=False)
        ]
