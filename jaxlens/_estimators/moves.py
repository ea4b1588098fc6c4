"""How the search moves, with the guards that keep a filter's errors from steering it."""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jaxlens import alm as alms
from jaxlens import grids
from jaxlens._operations.analysis import analysis
from jaxlens._operations.transforms import synthesis

_MEMORY = 4
_SPIKE = 5  # times the root mean square
_GROWTH = 1.2  # the most by which a move is longer than the last
_FIRST_STEP = 0.6  # the curvature is up to 1 on average, but varies over the sky


def default_optimizer() -> optax.GradientTransformation:
    """L-BFGS with no line search, since each value would cost a Wiener filter."""
    lbfgs = optax.chain(
        optax.scale(_FIRST_STEP),
        optax.lbfgs(1.0, _MEMORY, scale_init_precond=False, linesearch=None),
    )

    def update(gradient: Any, state: Any, parameters: Any = None) -> tuple[Array, Any]:
        last = jnp.linalg.norm(parameters - optax.tree_utils.tree_get(state, "params"))
        move, state = lbfgs.update(gradient, state, parameters)
        plain = -_FIRST_STEP * gradient
        downhill = jnp.vdot(move, gradient) < 0  # not certain where the curvature is negative
        # A filter's error can pass for a lack of curvature, which would call for a huge move.
        longest = jnp.maximum(_GROWTH * last, jnp.linalg.norm(plain))
        move *= jnp.minimum(1, longest / jnp.linalg.norm(move))
        return jnp.where(downhill, move, plain), state

    return optax.GradientTransformation(lbfgs.init, update)


def without_spikes(move: Any, footprint: Array | float) -> Array:
    """The move as a map, clipped far above its rms over a footprint of this solid angle.

    The curvature in a few spots is many times the mean, and what a filter leaves unsolved gathers
    there too. A move that followed the gradient in them would overshoot, and further each time.
    """
    alm = alms.from_real(move)
    lmax = alms.lmax_of(alm)
    grid = grids.thinned_gauss_legendre(lmax, 0)
    values = synthesis(alm, grid)
    limit = _SPIKE * jnp.linalg.norm(move, axis=-1, keepdims=True) / jnp.sqrt(footprint)
    return move - alms.to_real(analysis(values - jnp.clip(values, -limit, limit), grid, lmax=lmax))
