"""A user's function as a pytree, whose leaves are the arrays that it closes over.

They can then be traced and differentiated like any other input of a compiled program.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxlens._base.pytree import pytree


@dataclasses.dataclass(frozen=True)
class _Program:
    """The text shows a number that has changed since the same function was last traced."""

    identity: int
    text: str
    owner: Any = dataclasses.field(compare=False)  # so that no other object gets its identity
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


@pytree(leaves=("_constants",), static=("_program",))
class Closure:
    """`function` returns one array, and is traced once, for arguments like `examples`.

    Compiled programs are shared between closures of one `owner`: the object that the user gave.
    """

    def __init__(self, function: Callable[..., Array], owner: Any, *examples: Any):
        traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
        self._constants = [jnp.asarray(constant) for constant in traced.consts]
        self._program = _Program(id(owner), str(traced.jaxpr), owner, traced.jaxpr)

    def __call__(self, *arguments: Array) -> Array:
        closed = core.ClosedJaxpr(self._program.jaxpr, self._constants)
        return core.jaxpr_as_fun(closed)(*arguments)[0]
