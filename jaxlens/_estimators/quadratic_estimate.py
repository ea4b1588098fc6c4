"""The one call from an observation to its quadratic estimate."""

from __future__ import annotations  # keeps ArrayLike short in help()

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens import alm as alms
from jaxlens._base import checks, control
from jaxlens._base.powers import power
from jaxlens._consistency.vetting import vet
from jaxlens._data.cropping import Crop
from jaxlens._data.likelihoods import likelihood_of, sharing_cut_fits
from jaxlens._data.observation import (
    Observation,
    check_alike,
    checked_observation,
    modelled_to,
    without_maps,
)
from jaxlens._data.own_simulations import OwnSimulations
from jaxlens._data.simulator import simulator_of, sky_reach
from jaxlens._estimators import direction_loss, fidelity, own_mean_field, quadratic
from jaxlens._estimators.band_limits import usual_band_limit
from jaxlens._estimators.fidelity import Fidelity, HasFidelity
from jaxlens._estimators.mean_field import is_coefficients, mean_field_keys
from jaxlens._estimators.normalization import Normalized, with_tracers, within_lattice
from jaxlens._estimators.posterior import MAX_ITERATIONS, warn_unless_converged
from jaxlens._estimators.tracer_likelihood import TracerLikelihood
from jaxlens._fields.chain import Chain, chain_of
from jaxlens._fields.distortion import Distortion
from jaxlens._fields.names import POTENTIAL
from jaxlens._fields.tracers import Tracers
from jaxlens._filters.maps import filter_of
from jaxlens._spectra.isotropic_qe import IsotropicQE, qe_of
from jaxlens._spectra.spectra import Spectra, potential_spectra, with_potential


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class QuadraticEstimate(HasFidelity):
    """`curl` and `n0_curl` are None unless `curl=True` or `spectra.oo` is given, and
    `filtered_curl` needs the latter.

    Attributes:
        potential: The normalized estimate: the true potential plus noise of spectrum `n0`. With a
            mask, that holds within the footprint, away from its edges. The normalization follows
            the local depth, as long as the noise variance is within a factor of 50 of its mean
            and changes little over a wavelength of the potential.
            Under a Fourier cut, stripes or a transfer, it holds on average over directions.
        filtered: That times pp / (pp + n0), with the local n0, which is the Wiener filter.
        n0: From L = 0, averaged over the footprint. It is infinite where the data say nothing, and
            the estimate is 0 there.
        fields, filtered_fields, noises: Those three for each distortion, by name. Under a mask
            a simulation scales `fields` to a mean response of 1 over the footprint, edges included.
        response, weight, noise: Those of `potential` as it is, by simulation.
    """

    potential: Array
    filtered: Array
    n0: Array
    curl: Array | None = None
    filtered_curl: Array | None = None
    n0_curl: Array | None = None
    fields: dict[str, Array] = dataclasses.field(default_factory=dict)
    filtered_fields: dict[str, Array] = dataclasses.field(default_factory=dict)
    noises: dict[str, Array] = dataclasses.field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Its input may hold functions, which have no pickle."""
        return {name: value for name, value in vars(self).items() if name != "_inputs"}

    def _measure_fidelity(self) -> Fidelity:
        if "_inputs" not in vars(self):
            raise ValueError(
                "This estimate has been pickled, or transformed by JAX. Take its response, weight "
                "and noise from a plain call of quadratic_estimate: they do not depend on the data."
            )
        with sharing_cut_fits():
            return _Prepared(vars(self)["_inputs"]).fidelity()


def quadratic_estimate(
    obs: Observation,
    spectra: Spectra,
    *,
    lmax_potential: int,
    second: Observation | None = None,
    pairs: Sequence[str] | None = None,
    harden: bool | str | ArrayLike | None = None,
    curl: bool = False,
    tracers: Tracers | None = None,
    distortions: Mapping[str, Distortion] | None = None,
    mean_field: int | bool | Sequence[Any] | ArrayLike | None = None,
    key: Array | None = None,
    max_iterations: int = MAX_ITERATIONS,
    check_data: bool = True,
) -> QuadraticEstimate:
    """The quadratic estimate of the potential: by default that of least variance from all fields.

    Args:
        obs: The data.
        spectra: Unlensed spectra. The filters use the lensed ones, and the weights and the
            response the gradient-lensed ones, so they should reach 1000 beyond the data's lmax.
        lmax_potential: The band limit of the estimate.
        second: Other data of the same sky, such as a split or a cleaned map, with the same fields,
            grid and lmax. Each product then has one leg from either, symmetrically. `n0` and the
            mean field take the noise and foregrounds of the two as independent.
        pairs: Some of "TT", "TE", "EE", "TB" and "EB". T and E are then filtered separately.
        harden: "sources", or the profile u_l of sources in T, from l = 0 and before the beam. The
            estimate then has no response to them, and more noise. Or True, with `distortions`: then
            no field, the potential and any curl included, has a response to the others.
        curl: Whether to estimate the curl even without `spectra.oo`.
        tracers: Maps of the matter. The potential's estimates are then those of the CMB and the
            tracers together, and `n0` holds where all were observed.
        distortions: Further fields to estimate, as for `reconstruct`. Not with `pairs`.
        mean_field: How many simulations estimate the mean field, or False for none. By default 2
            if a mask or the noise breaks isotropy, and otherwise none. Or the survey's own
            simulations, as for `Analysis`, though they need no potentials: the data are then
            checked against those. Or its coefficients: the mean of `potential` with
            `mean_field=False`, shaped as for `Posterior`.
        key: Seeds those simulations; by default `jax.random.key(0)`.
        max_iterations: The limit on each Wiener filter.
        check_data: Whether to raise a `DataMismatchError` if the data contradict the model.
    """
    given = [checked_observation(obs)]
    if second is not None:
        check_alike(obs, second, "second")
        given.append(second)
    lmax_potential = checks.integer(lmax_potential, "lmax_potential", 1, checks.MAX_LMAX)
    limit, dtype = checks.integer(max_iterations, "max_iterations", 1), obs.beam.dtype
    letters = obs.fields.replace("QU", "EB")
    chain = chain_of(distortions, letters, lmax_potential, dtype)
    spectra = with_potential(spectra, chain, lmax_potential)
    prior = potential_spectra(spectra, lmax_potential, dtype)
    if curl and len(prior) == 1:
        prior = jnp.pad(prior, [(0, 1), (0, 0)])
    epsilon = checks.accuracy(None, dtype)
    traced = None if tracers is None else TracerLikelihood(tracers, prior[0], epsilon)
    qe = qe_of(spectra, letters, obs.lmax, dtype, pairs, harden, chain=chain, potentials=len(prior))
    prior = jnp.vstack([prior, *chain.priors(lmax_potential)])
    own = own_mean_field.own_of(mean_field)
    known = _checked_mean_field(mean_field, chain, prior) if is_coefficients(mean_field) else None
    count = mean_field if own is None and known is None else False
    options: dict[str, Any] = {
        "check": check_data and not own,
        "allow_sources": qe.profile is not None,
    }
    with sharing_cut_fits():
        given = [modelled_to(leg, vet([leg], spectra, chain=chain, **options)) for leg in given]
        inputs = _Inputs(given, spectra, qe, prior, chain, traced, count, own, known, key, limit)
        prepared = _Prepared(inputs)
    found = prepared.estimate(prepared.data_of(given), traced, check_data, diagnoses=not own)
    warn_unless_converged(prepared.converged, limit)
    rows = found.potentials, found.filtered, jnp.where(found.n0 == 0, jnp.inf, found.n0)
    of_curl: list[Any] = [entry[1] if qe.potentials > 1 else None for entry in rows]
    of_curl[1] = None if spectra.oo is None else of_curl[1]
    parts: list[Any] = [*(entry[0] for entry in rows), *of_curl, *map(chain.names.fields, rows)]
    estimate = QuadraticEstimate(*parts)
    if control.is_eager(found):
        vars(estimate)["_inputs"] = inputs._replace(legs=list(map(without_maps, given)))
    return estimate


def _checked_mean_field(given: Any, chain: Chain, prior: Array) -> Array:
    named, lmax = given if isinstance(given, Mapping) else {POTENTIAL: given}, prior.shape[-1] - 1
    names = POTENTIAL, *chain.names.distortions
    if set(named) != set(names):
        raise ValueError(f"mean_field holds {list(named)}; expected a dict of {list(names)}.")
    parts = [jnp.atleast_2d(checks.complex_array(named[name], "mean_field")) for name in names]
    if sum(map(len, parts)) != len(prior) or any(
        x.ndim > 2 or alms.lmax_of(x) < lmax for x in parts
    ):
        raise ValueError(
            f"mean_field has shape {parts[0].shape}; expected coefficients to L = {lmax} or more, "
            "with a second row if the curl is estimated."
        )
    rows = jnp.vstack([alms.resize(part, lmax) for part in parts]).astype(
        jnp.result_type(prior, 1j)
    )
    if checks.is_concrete(rows) and not np.isfinite(rows).all():
        raise ValueError("mean_field holds NaN or infinity; expected finite coefficients.")
    return rows


class _Inputs(NamedTuple):
    """Checked. A result keeps these, which are far smaller than its filters."""

    legs: list[Observation]
    spectra: Spectra
    qe: IsotropicQE
    prior: Array
    chain: Chain
    tracers: TracerLikelihood | None
    simulations: Any  # of the model, for the mean field
    own: OwnSimulations | None
    mean_field: Array | None
    key: Array | None
    limit: int


class _Prepared:
    """What all data share is solved with the first. `converged` is for all filters so far."""

    def __init__(self, inputs: _Inputs):
        self._inputs, self._crop, lmax = inputs, Crop(inputs.legs), inputs.prior.shape[-1] - 1
        cropped = map(self._crop.observation, inputs.legs)
        self._legs = [likelihood_of(leg, inputs.spectra, inputs.chain) for leg in cropped]
        keys = (mean_field_keys(leg, inputs.simulations, inputs.key) for leg in self._legs)
        self._keys, self.converged = max(keys, key=len), jnp.array(True)
        filters = [filter_of(quadratic.lensed_model(leg, inputs.qe, lmax)) for leg in self._legs]
        self._estimator = quadratic.Estimator(filters, inputs.qe, inputs.prior)
        has_mean_field = (
            len(self._keys) > 0 or inputs.own is not None or inputs.mean_field is not None
        )
        self._stop = quadratic.filter_stop(self._legs[0], has_mean_field, inputs.limit)
        self._mean_field: Any = None
        self._corrections: list[Callable[[Normalized], Normalized]] | None = None

    def data_of(self, legs: Sequence[Observation]) -> list[Array]:
        return [
            x.data_of(self._crop.observation(leg)) for x, leg in zip(self._legs, legs, strict=True)
        ]

    def _note(self, value: Any, converged: Array) -> Any:
        self.converged &= converged
        return value

    def estimate(
        self,
        data: list[Array],
        tracers: TracerLikelihood | None,
        check: bool = False,
        diagnoses: bool = False,
    ) -> Normalized:
        inputs, estimator = self._inputs, self._estimator
        fields = self._note(*estimator.filtered(data, self._stop, diagnoses))
        if self._mean_field is None and inputs.own is None:
            self._mean_field = self._note(*estimator.mean_field(self._keys, self._stop))
        elif self._mean_field is None and inputs.own is not None:
            own = own_mean_field.Source(inputs.own, inputs.legs, self.data_of, inputs.prior[0])
            average = own_mean_field.mean_scores(
                estimator, own, self._stop, fields if check else None
            )
            self._mean_field = self._note(*average).mean
        plain = estimator.normalized(estimator.scores(fields) - self._mean_field)
        del fields
        found = self._corrected(plain)
        if inputs.mean_field is not None:
            before = alms.scale(inputs.mean_field, plain.n0 * power(found.n0, -1))
            mean = estimator.normalized(before, is_estimate=True)
            found = self._corrected(
                Normalized(plain.potentials - before, plain.filtered - mean.filtered, plain.n0)
            )
        return (
            found
            if tracers is None
            else with_tracers(found, tracers, self._legs[0], inputs.prior[0])
        )

    def _corrected(self, found: Normalized) -> Normalized:
        if self._corrections is not None:
            return functools.reduce(lambda x, correct: correct(x), self._corrections, found)
        self._corrections, estimator, legs = [], self._estimator, self._legs
        losses = []
        if any(leg.has_directions for leg in legs):
            losses.append(
                (estimator.direction_loss, direction_loss.simulations(estimator.models[0]))
            )
        if self._inputs.chain and not all(leg.is_isotropic() for leg in legs):
            losses.append((estimator.edge_loss, 1))
        for measure, count in losses:
            keys = mean_field_keys(legs[0], count, self._inputs.key)
            self._corrections.append(self._note(*measure(found.n0, keys, self._stop)))
            found = self._corrections[-1](found)
        return found

    def fidelity(self) -> Fidelity:
        inputs, legs = self._inputs, self._legs
        pp, lmax = inputs.prior[0], inputs.prior.shape[-1] - 1
        n0: list[Array] = []

        def estimate(data: list[Array], potential: Array, key: Array) -> Array:
            found = self.estimate(data, inputs.tracers and inputs.tracers.tracing(potential, key))
            n0[:] = [found.n0[0]]
            # One of the survey's own is in its own mean field.
            return found.potentials[0] / (1 - 1 / len(inputs.own) if inputs.own else 1)

        def simulator() -> Any:
            first, top = inputs.legs[0], usual_band_limit(inputs.legs[0], inputs.spectra)
            cropped = list(map(self._crop.observation, inputs.legs))
            reach = sky_reach(first, inputs.spectra, top)
            return simulator_of(
                cropped, inputs.spectra, reach, max(reach, lmax), None, inputs.chain
            )

        own = (
            own_mean_field.Source(inputs.own, inputs.legs, self.data_of, inputs.prior[0])
            if inputs.own
            else None
        )
        trials = fidelity.trials(estimate, legs[0], simulator, own, inputs.key, most=8)
        warn_unless_converged(self.converged, inputs.limit)

        def gain_at(depth: float) -> Array:
            true, assumed = (
                quadratic.isotropic_normalization(
                    inputs.qe, [leg.mean_weight(x) for leg in legs], lmax
                ).response[0]
                for x in (depth, within_lattice(depth))
            )
            return true * power(assumed, -1)

        expected = fidelity.Expected(pp, (n0[0] != 0).astype(pp.dtype), n0[0], gain_at)
        return fidelity.measured(legs, self._crop, expected, trials)
