"""Powers that are 0 at 0, whatever the exponent, and whose gradients stay finite there."""

import jax.numpy as jnp
from jax import Array


def power(values: Array, exponent: float) -> Array:
    return jnp.where(values == 0, 0, jnp.where(values == 0, 1, values) ** exponent)
