"""Transforms of the rows T, E and B together: T is a scalar, and the others a field of spin 2."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array


def by_spin(transform: Callable[[Array, int], Array], rows: Array, letters: str) -> Array:
    """The rows of transform(field, spin). `letters` says whether the first row is T."""
    scalars = int(letters.startswith("T"))
    parts = [transform(rows[:1], 0)] if scalars else []
    if len(rows) > scalars:
        parts.append(transform(rows[scalars:], 2))
    return jnp.concatenate(parts)
