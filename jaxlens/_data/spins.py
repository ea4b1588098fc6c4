"""Transforms of the rows T, E and B together: T is a scalar, and the others a field of spin 2."""

import math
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


def point_covariance(dots: Array, letters: str) -> Array:
    """The mean product of two skies in each of T, Q and U, from `alm.dot` of their rows."""

    def mean(part: Array, spin: int) -> Array:
        stokes = 2 if spin else 1
        return jnp.full(stokes, part.sum() / (4 * math.pi * stokes))

    return by_spin(mean, dots, letters)
