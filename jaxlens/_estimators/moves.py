"""How the search moves by default."""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

_MEMORY = 4
_FIRST_STEP = 0.6  # the curvature is up to 1 on average, but varies over the sky


def default_optimizer() -> optax.GradientTransformation:
    """L-BFGS with no line search, since each value would cost a Wiener filter."""
    lbfgs = optax.chain(
        optax.scale(_FIRST_STEP),
        optax.lbfgs(1.0, _MEMORY, scale_init_precond=False, linesearch=None),
    )

    def update(gradient: Any, state: Any, parameters: Any = None) -> tuple[Array, Any]:
        move, state = lbfgs.update(gradient, state, parameters)
        downhill = jnp.vdot(move, gradient) < 0  # not certain where the curvature is negative
        return jnp.where(downhill, move, -_FIRST_STEP * gradient), state

    return optax.GradientTransformation(lbfgs.init, update)


DEFAULT_OPTIMIZER = default_optimizer()  # one object, so that later runs reuse the compiled step


def tilted(state: Any, change: Array) -> Any:
    """The default optimizer's state, once every gradient has gained `change`.

    Otherwise it would take a renewed mean field for curvature along its last move.
    """
    last = optax.tree_utils.tree_get(state, "updates")
    return optax.tree_utils.tree_set(state, updates=last + _FIRST_STEP * change)
