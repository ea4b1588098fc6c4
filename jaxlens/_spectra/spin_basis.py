"""The fields as parts of spin 0, 2 and -2: T, and (Q +- iU) / sqrt(2)."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

# Each field's share of each spin. The i of B drops out, as B correlates with nothing.
_HALF = np.sqrt(0.5)
_SHARES = {"T": {0: 1.0}, "E": {2: _HALF, -2: _HALF}, "B": {2: _HALF, -2: -_HALF}}

Term = tuple[int, int]  # the spin that a matrix gives, and the spin that it takes


def spins_of(letters: str) -> list[int]:
    return sorted({spin for letter in letters for spin in _SHARES[letter]})


def shares_of(letters: str, spin: int) -> np.ndarray:
    return np.array([_SHARES[letter].get(spin, 0) for letter in letters])


def entries_of(letters: str, coupling: Array | None) -> dict[Term, Array | float]:
    """Of a matrix on the Stokes parameters, or of the identity for None."""
    spins = spins_of(letters)
    if coupling is None:
        return {(spin, spin): 1.0 for spin in spins}
    phases = np.array([1j if letter == "B" else 1 for letter in letters])
    basis = np.array([shares_of(letters, spin) * phases for spin in spins])
    basis = basis.astype(jnp.result_type(coupling, 1j))
    matrix = basis @ coupling @ basis.conj().T
    rows = itertools.product(enumerate(spins), repeat=2)
    return {(first, second): matrix[i, j] for (i, first), (j, second) in rows}


def correlated_terms(
    first: dict[Term, Array | float], second: dict[Term, Array | float]
) -> tuple[list[tuple[Term, Term]], Array]:
    """The pairs of entries that change the spin alike, and the product of each.

    A matrix that changes the spin singles out directions on the sky. Only these pairs are left
    after an average over those.
    """
    pairs = [(a, b) for a in first for b in second if a[1] - a[0] == b[1] - b[0]]
    return pairs, jnp.array([first[a] * second[b].conjugate() for a, b in pairs])
