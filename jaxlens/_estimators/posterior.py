"""The posterior of the lensing potential and the unlensed sky, as pure functions."""

from __future__ import annotations  # keeps ArrayLike short in help()

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.devices import mesh_of
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._consistency.vetting import warn_of_mismatch
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.likelihoods import likelihood_of
from jaxlens._data.model import SkyModel
from jaxlens._data.observation import (
    HarmonicObservation,
    Observation,
    arrays_of,
    checked_observation,
)
from jaxlens._estimators import density, determinant
from jaxlens._estimators import posterior_programs as programs
from jaxlens._estimators.band_limits import check_band_limit
from jaxlens._estimators.mean_field import SIMULATIONS
from jaxlens._estimators.prior import Prior
from jaxlens._fields.chain import Chain, chain_of
from jaxlens._fields.distortion import Distortion
from jaxlens._fields.names import POTENTIAL
from jaxlens._fields.tracers import Tracers
from jaxlens._filters.maps import filter_of
from jaxlens._filters.wiener import Filtered, WienerSolution, least_energy
from jaxlens._primitives.multipoles import scaled_by_constants
from jaxlens._solvers.conjugate_gradients import Stop
from jaxlens._spectra.spectra import Spectra, potential_spectra, with_potential

# The lensed sky reaches past the unlensed one by the potential's band limit, but the potential has
# so little power above this multipole that the quadrature need not make room for it.
_LARGEST_RESOLVED_POTENTIAL = 400
# Delensing, which preconditions the filters, needs most of the magnification resolved too.
_RESOLVED_SHARE = 0.4
TOLERANCE, GRADIENT_TOLERANCE, MAX_ITERATIONS = 1e-3, 1e-2, 1000

Potential: TypeAlias = Any  # an array, or with distortions a dict of arrays


class ConvergenceWarning(UserWarning):
    """A Wiener filter or a reconstruction stopped before it met its tolerance."""


def warn_unless_converged(converged: Array, limit: int) -> None:
    if checks.is_concrete(converged) and not converged.all():
        warnings.warn(
            f"The Wiener filter did not converge in {limit} iterations. Raise max_iterations or "
            "the tolerance, and check that the noise is not understated and the potential finite.",
            ConvergenceWarning,
            stacklevel=4,
        )


def sky_model(
    likelihood: Likelihood,
    spectra: Spectra,
    chain: Chain,
    lmax_unlensed: int,
    lmax_potential: int,
    epsilon: float | None,
) -> SkyModel:
    reach = max(
        lmax_unlensed - likelihood.lmax,
        _LARGEST_RESOLVED_POTENTIAL,
        int(_RESOLVED_SHARE * lmax_potential),
    )
    resolved = lmax_potential if chain else min(lmax_potential, reach)
    return SkyModel(likelihood, spectra, lmax_unlensed, resolved, epsilon, chain)


@pytree(
    leaves=("_filter", "_data", "_prior", "_error", "_spectra", "_key"),
    static=("_has_default_epsilon",),
)
class Posterior:
    """The priors on the unlensed sky and the potential, times the data's likelihood.

    It is a pytree, so pass it to jitted functions as an argument. Its methods are pure, and are
    differentiable in their arguments and in all that built it.

    A `potential` is `(nalm,)`. If `spectra.oo` is given it is `(2, nalm)`, with the curl second.
    With `distortions` it is a dict of that, as "potential", and of each field by its name.
    An `unlensed` sky is `(rows, nalm)`, with a row for each of T, E and B that is observed.

    Args:
        obs: The data.
        spectra: The unlensed spectra of the observed fields, and `pp`.
        lmax_unlensed: The band limit of the unlensed sky: a few hundred above that of the data,
            since lensing brings those multipoles in.
        lmax_potential: The band limit of the potential.
        prior, tracers, distortions: As for `reconstruct`.
        key: Seeds the draws behind gradients in correlated noise: see `negative_log_density`. By
            default it follows from the data, so that their errors average out over data sets.
        epsilon: The accuracy of each lensing operation, as for `lens`.
        check_data: Whether to warn if the data contradict the model. Unlike the estimators it does
            not stop, and it models the sky as far as the beam is given, so that you can compare
            models.
    """

    def __init__(
        self,
        obs: Observation,
        spectra: Spectra,
        *,
        lmax_unlensed: int,
        lmax_potential: int,
        prior: Callable[[Array], ArrayLike] | None = None,
        tracers: Tracers | None = None,
        distortions: Mapping[str, Distortion] | None = None,
        key: Array | None = None,
        epsilon: float | None = None,
        check_data: bool = True,
    ):
        dtype = checked_observation(obs).beam.dtype
        lmax_unlensed = checks.integer(lmax_unlensed, "lmax_unlensed", 2, checks.MAX_LMAX)
        lmax_potential = checks.integer(lmax_potential, "lmax_potential", 1, checks.MAX_LMAX)
        check_band_limit(lmax_unlensed, obs)
        chain = chain_of(distortions, obs.fields, lmax_potential, dtype)
        spectra = with_potential(spectra, chain, lmax_potential)
        lensing = potential_spectra(spectra, lmax_potential, dtype)
        self._prior = Prior(lensing, chain, prior, tracers, checks.accuracy(epsilon, dtype))
        self._observe(obs, spectra, chain, lmax_unlensed, key, epsilon)
        if check_data:
            warn_of_mismatch(obs, spectra, chain)

    def _observe(
        self,
        obs: Observation,
        spectra: Spectra,
        chain: Chain,
        lmax_unlensed: int,
        key: Array | None,
        epsilon: float | None,
    ) -> None:
        """Sets up all but the prior."""
        likelihood = likelihood_of(obs, spectra, chain)
        model = sky_model(likelihood, spectra, chain, lmax_unlensed, self._prior.lmax, epsilon)
        self._has_default_epsilon = epsilon is None
        self._filter, self._data = filter_of(model), likelihood.data_of(obs)
        self._error = programs.expected_error(model, self._prior)
        raw = obs.alm if isinstance(obs, HarmonicObservation) else arrays_of(obs)[0].maps
        self._key = determinant.key_of(raw) if key is None else checks.random_key(key)
        fields = set(likelihood.letters.lower() + "po")
        given = {n: cl for n, cl in vars(spectra).items() if cl is not None and set(n) <= fields}
        self._spectra = Spectra(**{n: checks.array(cl, f"spectra.{n}") for n, cl in given.items()})

    @property
    def _model(self) -> SkyModel:
        return self._filter.model

    @property
    def _scale(self) -> Array:
        return jax.lax.stop_gradient(self._error)

    @property
    def lmax_unlensed(self) -> int:
        return self._model.lmax

    @property
    def lmax_potential(self) -> int:
        return self._prior.lmax

    def potential(self, parameters: ArrayLike) -> Potential:
        """The potential that these real parameters stand for.

        Each row has (lmax_potential + 1)^2 of them, scaled so that the posterior has a width near
        1 in each, which is what optimizers and samplers want. All zeros is no lensing. The scale
        depends on the spectra and noise, and gradients treat it as a constant.
        """
        rows = self._checked(
            alms.from_real(parameters), "parameters, as coefficients,", self._shape()
        )
        return self._public(alms.scale(_without_monopole(jnp.atleast_2d(rows)), self._scale))

    def parameters(self, potential: Potential) -> Array:
        """The inverse of `potential`."""
        real = alms.to_real(alms.scale(self._rows(potential), power(self._scale, -1)))
        return real[0] if len(real) == 1 else real

    def lensed(self, potential: Potential, unlensed: ArrayLike) -> Array:
        """The lensed and distorted coefficients up to the data's lmax, before the beam.

        If the data are a band of rings, these are of a sky that fades to zero outside it.
        """
        sky = self._checked(unlensed, "unlensed", self._sky_shape())
        return self._model.lens(sky, self._model.remapping.lensing(self._rows(potential)))

    def negative_log_density(
        self, potential: Potential, unlensed: ArrayLike, fluctuations: ArrayLike | None = None
    ) -> Array:
        """Minus the logarithm of the joint density of data, sky and potential, less its 2 pi.

        With correlated noise, a foreground or multipoles left out of maps, each call inverts the
        noise by iteration. The value then has the noise's log-determinant for an even depth without
        edges. Its derivatives are those of the exact one, estimated from 8 draws of the noise, or
        from one for each of the `fluctuations`. They cost a solve each, and only if what the noise
        depends on is differentiated.

        Args:
            potential: The lensing potential.
            unlensed: The unlensed sky. Modes to which the spectra give no power are ignored.
            fluctuations: `(count, rows, nalm)`, skies from `fluctuation`. With them the gradient
                in the potential, spectra, beam or noise estimates that of the density with the
                sky integrated out. Hold the skies fixed when you differentiate.
        """
        model, rows = self._model, self._rows(potential)
        total = density.energy(
            model, self._sky(unlensed), model.remapping.lensing(rows), self._data
        )
        if fluctuations is None:
            return total + self._without_the_sky(rows)
        skies = checks.complex_array(fluctuations, "fluctuations")
        skies = self._checked(skies, "fluctuations", (max(len(skies), 1), *self._sky_shape()))
        energy = jax.checkpoint(lambda sky: density.fluctuation_energy(model, sky, rows))
        total += self._without_the_sky(rows, jax.vmap(determinant.key_of)(skies))
        return total + jax.lax.map(energy, skies).mean()

    def profile(
        self,
        potential: Potential,
        start: WienerSolution | None = None,
        *,
        tolerance: ArrayLike = GRADIENT_TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
    ) -> tuple[Array, WienerSolution]:
        """The minimum of `negative_log_density` over the sky, and the filter's solution.

        This is the function to minimize, with `jax.value_and_grad(..., has_aux=True)`. Its gradient
        needs no second solution, and its error in `parameters` is at most about the tolerance.
        The sky may be less accurate than that of `wiener_filter`, which has the same arguments.
        """
        solution = self._solve(None, potential, start, tolerance, max_iterations, for_gradient=True)
        rows = self._rows(potential)
        energy = frugal_jit()(least_energy)(self._model, self._data, rows, solution._memory)
        return energy + self._without_the_sky(rows), solution

    def _energy_and_gradient(self, potentials: Array, found: Filtered) -> tuple[Array, Array]:
        """`profile` without its normalization, from the filter of the data at these potentials."""
        model, (energy, gradient) = self._model, self._prior.energy_and_gradient(potentials)
        weights = model.remapping.weighted_maps(model.likelihood.back_project(found.weighted))
        pull = model.remapping.gradient(potentials, (weights, found.sky))
        return found.energy + energy, gradient - pull

    def _with_data(self, data: Array) -> Posterior:
        other = copy.copy(self)
        other._data = data
        return other

    def _with_prior(self, prior: Prior) -> Posterior:
        other = copy.copy(self)
        other._prior = prior
        return other

    def _with_curvature_of(self, prior: Prior) -> Posterior:
        """`_with_prior`, for one that changes the expected errors."""
        other = self._with_prior(prior)
        other._error = programs.expected_error(self._model, prior)
        return other

    def _tilted(self, tilt: Array) -> Posterior:
        """With this gradient added, as a mean field that is held fixed."""
        known = self._prior.tilt
        return self._with_prior(self._prior.with_tilt(tilt if known is None else known + tilt))

    def _without_the_sky(self, rows: Array, keys: Array | None = None) -> Array:
        keys = jax.random.split(self._key, determinant.DRAWS) if keys is None else keys
        constant = self._prior.log_normalization(keys) + density.log_normalization(
            self._model, keys
        )
        return self._prior.energy_and_gradient(rows)[0] + constant

    def wiener_filter(
        self,
        potential: Potential,
        start: WienerSolution | None = None,
        *,
        tolerance: ArrayLike = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
    ) -> WienerSolution:
        """The unlensed sky that minimizes `negative_log_density`, by conjugate gradients.

        If it does not converge it warns; under `jit`, look at `.converged` instead.

        Args:
            potential: The lensing potential.
            start: The solution for a nearby potential.
            tolerance: The root mean square error of the sky in every octave of l, under a mask too,
                in units of each mode's posterior standard deviation.
            max_iterations: The most iterations of conjugate gradients.
        """
        return self._solve(None, potential, start, tolerance, max_iterations)

    def fluctuation(
        self,
        key: Array,
        potential: Potential,
        start: WienerSolution | None = None,
        *,
        tolerance: ArrayLike = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
    ) -> WienerSolution:
        """A random draw of the unlensed sky's posterior, less its mean. See `wiener_filter`."""
        return self._solve(checks.random_key(key), potential, start, tolerance, max_iterations)

    def constrained_realization(
        self,
        key: Array,
        potential: Potential,
        *,
        tolerance: ArrayLike = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
    ) -> WienerSolution:
        """A random unlensed sky that fits the data: `wiener_filter` plus a `fluctuation`."""
        mean = self._solve(None, potential, None, tolerance, max_iterations)
        draw = self._solve(checks.random_key(key), potential, None, tolerance, max_iterations)
        return WienerSolution(
            mean.unlensed + draw.unlensed,
            mean.iterations + draw.iterations,
            jnp.hypot(mean.residual, draw.residual),
            mean.converged & draw.converged,
            mean._memory,
        )

    def mean_field(
        self,
        key: Array,
        potential: Potential,
        *,
        simulations: int = SIMULATIONS,
        tolerance: ArrayLike = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
        devices: Sequence[Any] | None = None,
    ) -> Potential:
        """A Monte Carlo estimate of the gradient of half the log-determinant of the data.

        It has the shape of the potential, and is a gradient under `alm.dot`. The tolerance is that
        of each simulation's filter, as for `profile`. Under a mask, the error at L < 8 is up to
        lmax / 100 times that, so keep it well below 10 / lmax.

        With `devices`, such as `jax.devices()`, each runs an equal share of the same simulations.
        If they belong to several processes, every process must make the same call.
        """
        simulations = checks.integer(simulations, "simulations", 1)
        mesh = None if devices is None else mesh_of(devices)
        if mesh is not None and simulations % mesh.size:
            raise ValueError(
                f"simulations is {simulations}; expected a multiple of the {mesh.size} devices."
            )
        keys = jax.random.split(checks.random_key(key), simulations)
        limit = _checked_limits(tolerance, max_iterations)
        gradient, converged = programs.mean_field(
            self._filter, keys, self._rows(potential), tolerance, limit, mesh
        )
        warn_unless_converged(converged, limit)
        return self._public(gradient)

    def _solve(
        self,
        key: Array | None,
        potential: Any,
        start: Any,
        tolerance: Any,
        max_iterations: int,
        for_gradient: bool = False,
    ) -> WienerSolution:
        limit = _checked_limits(tolerance, max_iterations)
        rows, memory = self._rows(potential), None
        if start is not None:
            if not isinstance(start, WienerSolution):
                raise TypeError(f"start is a {type(start).__name__}; expected a WienerSolution.")
            self._checked(start.unlensed, "start", self._sky_shape())
            memory = self._model.likelihood.as_start(start._memory)
        lenses = not checks.is_concrete(rows) or not rows.is_fully_addressable or np.any(rows)
        stop = Stop(tolerance, limit)
        solution = programs.solve_sky(
            self._filter, self._data, key, rows if lenses else None, memory, stop, for_gradient
        )
        warn_unless_converged(solution.converged, limit)
        return solution

    def _sky_shape(self) -> tuple[int, int]:
        return len(self._model.likelihood.letters), alms.size(self.lmax_unlensed)

    def _sky(self, unlensed: Any) -> Array:
        return self._model.allowed_part(self._checked(unlensed, "unlensed", self._sky_shape()))

    def _shape(self, rows: int | None = None) -> tuple[int, ...]:
        rows = len(self._error) if rows is None else rows
        return (rows,) * (rows > 1) + (alms.size(self.lmax_potential),)

    def _rows(self, potential: Potential, dtype: Any = None, label: str = POTENTIAL) -> Array:
        names = self._prior.names.distortions
        given = potential if isinstance(potential, Mapping) else {POTENTIAL: potential}
        if set(given) != {POTENTIAL, *names}:
            raise ValueError(
                f"{label} holds {list(given)}; expected a dict of {[POTENTIAL, *names]}."
            )
        lensing = self._checked(
            given[POTENTIAL], label, self._shape(len(self._error) - len(names)), dtype
        )
        fields = [self._checked(given[name], name, self._shape(1), dtype) for name in names]
        return _without_monopole(jnp.vstack([lensing, *fields]))

    def _public(self, rows: Array) -> Potential:
        potential, fields = self._prior.names.potential(rows), self._prior.names.fields(rows)
        return {POTENTIAL: potential, **fields} if fields else potential

    def _checked(self, alm: Any, name: str, shape: tuple[int, ...], dtype: Any = None) -> Array:
        alm = checks.complex_array(alm, name)
        if alm.shape != shape:
            raise ValueError(
                f"{name} has shape {alm.shape}; expected {shape}, for lmax_unlensed = "
                f"{self.lmax_unlensed} and lmax_potential = {self.lmax_potential}."
            )
        return alm.astype(jnp.result_type(self._error if dtype is None else dtype, 1j))


def _without_monopole(rows: Array) -> Array:
    """It may be NaN."""
    return scaled_by_constants(rows, jnp.arange(alms.lmax_of(rows) + 1) > 0)


def _checked_limits(tolerance: Any, max_iterations: Any) -> int:
    checks.positive(tolerance, "tolerance")
    return checks.integer(max_iterations, "max_iterations", 1)
