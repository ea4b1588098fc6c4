"""The gradient of the log-determinant of a noise covariance N, where no formula gives it.

It is the mean of v dN v, where v is N^-1 times a draw of the noise.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._solvers.conjugate_gradients import Operator

DRAWS = 8  # each scatters as much as the data's own gradient does
_ACCURACY = 1e-4


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_trace(
    inverse_of: Callable[[Any, float], Operator], value: Array, noise: Any, keys: Array
) -> Array:
    return value


@_with_trace.defjvp
def _with_trace_jvp(inverse_of: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, noise, keys = primals
    inverse = inverse_of(noise, _ACCURACY)

    def mean_energy(other: Any, draws: Array) -> Array:
        energy = jax.checkpoint(lambda draw: jnp.vdot(draw, other.noise_covariance(draw)))
        return jax.lax.map(energy, draws).mean()

    draws = jax.lax.map(lambda key: inverse(noise.noise(key)), keys)
    change = jax.jvp(functools.partial(mean_energy, draws=draws), (noise,), (tangents[1],))[1]
    return _with_trace(inverse_of, *primals), change


def with_exact_gradient(
    inverse_of: Callable[[Any, float], Operator], value: Array, noise: Any, keys: Array
) -> Array:
    """An approximate log-determinant, with derivatives that are right on average over the keys.

    `noise` is a pytree with the methods `noise` and `noise_covariance`, and `inverse_of` inverts it
    to a given accuracy. Nothing is solved unless that pytree is differentiated.
    """
    return _with_trace(inverse_of, jax.lax.stop_gradient(value), noise, keys)


@frugal_jit()
def key_of(data: Array) -> Array:
    """Another for other data, but the same if they are scaled or rounded."""
    signs = jnp.real(data).ravel() > 0
    weights = jnp.arange(signs.size, dtype=jnp.uint32) * jnp.uint32(2654435761)
    seed = jnp.sum(jnp.where(signs, weights, 0), dtype=jnp.uint32)
    return jax.random.fold_in(jax.random.key(0), seed)
