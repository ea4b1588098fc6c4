"""Pytrees whose constructors check their arguments."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

Class = TypeVar("Class", bound=type)


def pytree(leaves: tuple[str, ...], static: tuple[str, ...]) -> Callable[[Class], Class]:
    """Registers a class. JAX rebuilds it without `__init__`, as it also passes non-array leaves."""

    def register(cls: Class) -> Class:
        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in leaves]
            return children, tuple(getattr(self, name) for name in static)

        def unflatten(constants: tuple[Any, ...], children: Any) -> Any:
            self: Any = object.__new__(cls)
            vars(self).update(zip(leaves + static, (*children, *constants), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register
