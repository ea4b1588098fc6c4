"""How the search moves by default."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

_MEMORY = 4
FIRST_STEP = 0.6  # of Newton's, since the model of the curvature leaves out directions


def default_optimizer() -> optax.GradientTransformationExtraArgs:
    """L-BFGS with no line search, since each value would cost a Wiener filter.

    Its update takes `over_curvature`, the inverse curvature to start from. optax allows only a
    number there, so it just keeps the memory.
    """
    lbfgs = optax.chain(
        optax.scale(FIRST_STEP),
        optax.lbfgs(1.0, _MEMORY, scale_init_precond=False, linesearch=None),
    )

    def update(
        gradient: Any,
        state: Any,
        parameters: Any = None,
        *,
        over_curvature: Callable[[Array], Array],
        **_: Any,
    ) -> tuple[Array, Any]:
        state = lbfgs.update(gradient, state, parameters)[1]
        return -_inverse_curvature(FIRST_STEP * gradient, state, over_curvature), state

    return optax.GradientTransformationExtraArgs(lbfgs.init, update)


def _inverse_curvature(vector: Array, state: Any, initial: Callable[[Array], Array]) -> Array:
    """Nocedal's two loops. They skip moves of negative curvature, so the result is downhill."""
    count, moves, changes, weights = (
        optax.tree_utils.tree_get(state, name)
        for name in ("count", "diff_params_memory", "diff_updates_memory", "weights_memory")
    )
    weights = jnp.maximum(weights, 0).astype(vector.dtype)
    newest_first, shares = (count - 2 - jnp.arange(_MEMORY)) % _MEMORY, []
    for i in newest_first:
        shares.append(weights[i] * jnp.vdot(moves[i], vector))
        vector -= shares[-1] * changes[i]
    vector = initial(vector)
    for i in newest_first[::-1]:
        vector += (shares.pop() - weights[i] * jnp.vdot(changes[i], vector)) * moves[i]
    return vector


DEFAULT_OPTIMIZER = default_optimizer()  # one object, so that later runs reuse the compiled step


def tilted(state: Any, change: Array) -> Any:
    """The default optimizer's state, once every gradient has gained `change`.

    Otherwise it would take a renewed mean field for curvature along its last move.
    """
    last = optax.tree_utils.tree_get(state, "updates")
    return optax.tree_utils.tree_set(state, updates=last + FIRST_STEP * change)
