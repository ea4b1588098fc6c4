"""Control flow that is Python's where the values are known, and JAX's under a transformation.

Called eagerly, the parts of a long computation then stay separate programs, whose memory XLA does
not add up.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens._base import checks

Carry = TypeVar("Carry")


def is_eager(*trees: object) -> bool:
    """Also false for constants inside `jit`, where any operation on them is traced."""
    return checks.is_concrete(jnp.zeros(()) + 0, *jax.tree.leaves(trees))


def apply_if(condition: Array, function: Callable[[Carry], Carry], value: Carry) -> Carry:
    if checks.is_concrete(condition):
        return function(value) if condition else value
    return jax.lax.cond(condition, function, lambda same: same, value)


def fold(function: Callable[[Carry, Any], Carry], first: Carry, items: Any) -> Carry:
    """Over the leading axis of a pytree."""
    if not is_eager(first, items):
        return jax.lax.scan(lambda carry, item: (function(carry, item), None), first, items)[0]
    leaves, structure = jax.tree.flatten(items)
    for item in zip(*leaves, strict=True):
        first = function(first, jax.tree.unflatten(structure, item))
    return first
