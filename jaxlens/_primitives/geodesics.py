"""Functions of the length a of a deflection that stay smooth at a = 0, where a itself is not."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Arc(NamedTuple):
    cos: Array
    sinc: Array
    versine_ratio: Array  # (1 - cos a) / a^2
    sinc_defect_ratio: Array  # (1 - sinc a) / a^2


def _series(order: int, squared: Array) -> Array:
    """The sum of (-a^2)^k / (2k + order)!, to double precision for a < 1."""
    total = jnp.zeros_like(squared)
    for k in reversed(range(10)):
        total = 1 / math.factorial(2 * k + order) - squared * total
    return total


def arc(alpha_theta: Array, alpha_phi: Array) -> Arc:
    squared = alpha_theta**2 + alpha_phi**2
    short = squared < 1
    # Each branch gets only arguments at which its derivatives are finite.
    small, large = jnp.where(short, squared, 0), jnp.where(short, 1, squared)
    length = jnp.sqrt(large)
    versine = jnp.where(short, _series(2, small), (1 - jnp.cos(length)) / large)
    defect = jnp.where(short, _series(3, small), (1 - jnp.sin(length) / length) / large)
    return Arc(1 - squared * versine, 1 - squared * defect, versine, defect)
