"""How the search moves by default."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

_MEMORY = 4
FIRST_STEP = 0.6  # of Newton's, since the model of the curvature leaves out directions

# L-BFGS with no line search, since each value would cost a Wiener filter. optax can start only from
# a constant curvature, so it just keeps the memory, from which `default_move` finds the move.
DEFAULT_OPTIMIZER = optax.chain(
    optax.scale(FIRST_STEP),
    optax.lbfgs(1.0, _MEMORY, scale_init_precond=False, linesearch=None),
)


# optax's tree_get and tree_set leave arrays in reference cycles, which Python frees much later.
def _lbfgs(state: Any) -> optax.ScaleByLBFGSState:
    return state[1][0]


def _with(state: Any, **fields: Any) -> Any:
    scaling, (lbfgs, *rest) = state
    return scaling, (lbfgs._replace(**fields), *rest)


def remembered(state: Any, parameters: Array, gradient: Array) -> Any:
    """Consumes the state.

    XLA copies on one thread. It would copy the memory in a program that went on to read it, and the
    last point if that were donated or returned.
    """
    last = {"params": _lbfgs(state).params, "updates": _lbfgs(state).updates}
    memory = _with(state, params=0, updates=0)
    return _with(_updated(memory, last, parameters, gradient), params=parameters)


@functools.partial(jax.jit, donate_argnums=0)
def _updated(memory: Any, last: dict[str, Any], parameters: Array, gradient: Array) -> Any:
    state = DEFAULT_OPTIMIZER.update(gradient, _with(memory, **last), parameters)[1]
    return _with(state, params=0)


def default_move(state: Any, over_curvature: Callable[[Array], Array]) -> Array:
    """From the point last `remembered`, by Nocedal's two loops around an inverse curvature.

    They skip moves of negative curvature, so the result is downhill.
    """
    lbfgs = _lbfgs(state)
    vector, moves, changes = lbfgs.updates, lbfgs.diff_params_memory, lbfgs.diff_updates_memory
    weights = jnp.maximum(lbfgs.weights_memory, 0).astype(vector.dtype)
    newest_first, shares = (lbfgs.count - 2 - jnp.arange(_MEMORY)) % _MEMORY, []
    for i in newest_first:
        shares.append(weights[i] * jnp.vdot(moves[i], vector))
        vector -= shares[-1] * changes[i]
    vector = over_curvature(vector)
    for i in newest_first[::-1]:
        vector += (shares.pop() - weights[i] * jnp.vdot(changes[i], vector)) * moves[i]
    return -vector


def tilted(state: Any, change: Array) -> Any:
    """The default optimizer's state, once every gradient has gained `change`.

    Otherwise it would take a renewed mean field for curvature along its last move.
    """
    return _with(state, updates=_lbfgs(state).updates + FIRST_STEP * change)
