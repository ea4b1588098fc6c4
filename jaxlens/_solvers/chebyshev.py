"""Sweeps that follow Chebyshev polynomials of the fourth kind (Lottes 2023).

For eigenvalues up to 1, k of them leave at most 1 / (2k + 1)^2 of any mode's energy.
"""

from jax import Array


def chebyshev_move(index: Array, move: Array, pull: Array) -> Array:
    """The next, from the last and the residual's pull."""
    odd = (2 * index + 1).astype(pull.real.dtype)
    return (odd - 2) / (odd + 2) * move + 4 * odd / (odd + 2) * pull
