"""All that is known of the potentials and fields without the CMB: their priors, and tracers."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._estimators.tracer_likelihood import TracerLikelihood
from jaxlens._fields.chain import Chain
from jaxlens._primitives import Closure
from jaxlens._spectra import per_multipole as matrices

# A user's prior is measured at random potentials of about the size that a MAP has.
_TRIALS, _TRIAL_SIZE = 4, 0.3
_FLATTEST = 0.1  # times the Gaussian's curvature: what the search assumes of a flatter prior
_SHORTEST = 2.0**-30  # as a share of a move


@pytree(leaves=("spectra", "own_variance", "function", "tracers", "tilt"), static=("names",))
class Prior:
    """`potentials` have the rows that `Names` describes, and gradients are under `alms.dot`.

    Attributes:
        spectra: `(rows, L)`. Modes to which they give no power stay 0.
        own_variance: The same, or for a user's prior those of a Gaussian with its curvature.
        tilt: None, or the gradient of a linear term: a mean field that is held fixed.
    """

    def __init__(self, lensing: Array, chain: Chain, function: Any, tracers: Any, epsilon: float):
        """From the potentials' spectra, and what else the user gave."""
        self.names, lmax = chain.names, lensing.shape[-1] - 1
        self.spectra = jnp.vstack([lensing, *chain.priors(lmax)]) if chain else lensing
        self.own_variance, self.function, self.tracers = self.spectra, None, None
        self.tilt: Array | None = None
        if tracers is not None:
            self.tracers = TracerLikelihood(tracers, lensing[0], epsilon)
        if function is not None:
            self.function = _checked_function(function, lensing)
            curvature = _relative_curvature(*jax.lax.stop_gradient((self.function, lensing)))
            self.own_variance = self.spectra.at[: len(lensing)].divide(curvature)

    @property
    def lmax(self) -> int:
        return self.spectra.shape[-1] - 1

    @property
    def variance(self) -> Array:
        """`own_variance` once the tracers are known, where they all are."""
        if self.tracers is None:
            return self.own_variance
        information = self.tracers.spectra.information(self.lmax)
        return self.own_variance.at[0].divide(1 + self.own_variance[0] * information)

    def _gaussian_spectra(self) -> Array:
        lensing = len(self.names.lensing(self.spectra))
        return self.spectra if self.function is None else self.spectra.at[:lensing].set(0)

    def energy_and_gradient(self, potentials: Array) -> tuple[Array, Array]:
        """The energy is minus the log density, without the Gaussians' normalization."""
        whiten = power(self._gaussian_spectra(), -0.5)
        white = alms.scale(potentials, whiten)
        energy, gradient = alms.dot(white, white).sum() / 2, alms.scale(white, whiten)
        if self.function is not None:
            own, pull = self._users_part(potentials)
            energy, gradient = energy + own, gradient.at[: len(pull)].add(pull)
        if self.tracers is not None:
            own, pull = self.tracers.energy_and_gradient(potentials[0])
            energy, gradient = energy + own, gradient.at[0].add(pull)
        if self.tilt is not None:
            energy, gradient = energy + alms.dot(self.tilt, potentials).sum(), gradient + self.tilt
        return energy, gradient

    def with_tilt(self, tilt: Array | None) -> "Prior":
        other = copy.copy(self)
        other.tilt = tilt
        return other

    def _users_part(self, potentials: Array) -> tuple[Array, Array]:
        assert self.function is not None
        real = alms.to_real(self.names.lensing(potentials))
        energy, gradient = jax.value_and_grad(self.function)(real)
        return energy, alms.from_real(gradient)

    def beyond_the_mean_curvature(self, potentials: Array, along: Array) -> Array:
        """The Hessian of a user's prior, less that of `own_variance`, times a direction."""
        own = jax.jvp(lambda x: self._users_part(x)[1], (potentials,), (along,))[1]
        mean = alms.scale(along, power(self.own_variance, -1))[: len(own)]
        return jnp.zeros_like(along).at[: len(own)].set(own - mean)

    def allowed_share(self, potentials: Array, move: Array, descent: Array) -> Array:
        """Of a move whose gradient promises this descent.

        A user's prior may have walls that no model of the curvature foresees, but it is cheap. So
        the move is halved until that prior is finite, and its curvature does not undo the descent.
        """
        energy, gradient = self._users_part(potentials)
        rise = alms.dot(gradient, move[: len(gradient)]).sum()
        rounding = 16 * jnp.finfo(energy.dtype).eps * jnp.abs(energy)

        def is_allowed(share: Array) -> Array:
            beyond = self._users_part(potentials + share * move)[0] - energy - share * rise
            return beyond <= share * descent + rounding

        return _halved_until(is_allowed, energy.dtype)

    def share_inside(self, potentials: Array) -> Array:
        """Of a start, so that a user's prior is finite there."""
        return _share_inside(lambda x: self._users_part(x)[0], potentials)

    def log_normalization(self, keys: Array) -> Array:
        of_tracers = 0 if self.tracers is None else self.tracers.log_determinant(keys)
        return (matrices.log_sum(self._gaussian_spectra()) + of_tracers) / 2


def _halved_until(is_allowed: Callable[[Array], Array], dtype: Any) -> Array:
    whole = jnp.ones((), dtype)
    return jax.lax.while_loop(lambda x: ~is_allowed(x) & (x > _SHORTEST), lambda x: x / 2, whole)


def _share_inside(energy: Callable[[Array], Array], point: Array) -> Array:
    """Of the point, at which it is at most half way from 0 to a wall."""
    return _halved_until(lambda x: jnp.isfinite(energy(2 * x * point)), point.real.dtype)


def _checked_function(function: Any, spectra: Array) -> Closure:
    """As a function of the real parameters of the potential and the curl."""
    if not callable(function):
        raise TypeError(f"prior is a {type(function).__name__}; expected a function.")

    def energy(real: Array) -> Array:
        rows = alms.from_real(real)
        value = function(rows[0] if len(rows) == 1 else rows)
        is_number = isinstance(value, float | int) or getattr(value, "shape", None) == ()
        if not is_number or jnp.iscomplexobj(value):
            kind = f"{value.dtype}{list(value.shape)}" if hasattr(value, "shape") else repr(value)
            raise TypeError(
                f"prior returns {kind}; expected one real scalar: minus the log density of the "
                "potential."
            )
        return jnp.asarray(value, real.dtype)

    like = jax.ShapeDtypeStruct((len(spectra), spectra.shape[-1] ** 2), spectra.dtype)
    return Closure(energy, function, like)


@frugal_jit()
def _relative_curvature(function: Closure, spectra: Array) -> Array:
    """The mean of the Hessian's diagonal at each L, times the spectra (Hutchinson 1989)."""
    deviation = power(spectra, 0.5)

    def energy(white: Array) -> Array:
        return function(alms.to_real(alms.scale(alms.from_real(white), deviation)))

    def trial(key: Array) -> Array:
        point, direction = alms.random(key, jnp.ones((2, *spectra.shape), spectra.dtype))
        point, along = _TRIAL_SIZE * alms.to_real(point), alms.to_real(direction)
        point *= _share_inside(energy, point)
        change = alms.from_real(jax.jvp(jax.grad(energy), (point,), (along,))[1])
        return jnp.stack([alms.spectrum(direction, change), alms.spectrum(direction)])

    curvature, norm = jax.lax.map(trial, jax.random.split(jax.random.key(0), _TRIALS)).sum(0)
    return jnp.where(jnp.isfinite(curvature), jnp.maximum(curvature / norm, _FLATTEST), 1)
