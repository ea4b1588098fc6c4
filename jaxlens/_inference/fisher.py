"""The information that isotropic data hold on each multipole of the lensing potentials."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import _per_multipole as matrices
from jaxlens._wigner import Correlations, ladder_factor

# Each field's share of the spins 0, 2 and -2. The i of B drops out, as B correlates with nothing.
_HALF = np.sqrt(0.5)
_SHARES = {"T": {0: 1.0}, "E": {2: _HALF, -2: _HALF}, "B": {2: _HALF, -2: -_HALF}}


def inverse_total(covariance: Array, weight: Array) -> Array:
    """The inverse of signal plus noise, from the inverse noise, which may be 0."""
    root = matrices.diagonal_matrix(matrices.power(weight, 0.5))
    whitened = matrices.diagonal_matrix(jnp.ones_like(weight))
    whitened += matrices.product(root, covariance, root)
    half = matrices.product(matrices.invert_lower(matrices.cholesky(whitened)), root)
    return matrices.product(matrices.transpose(half), half)


@functools.partial(jax.jit, static_argnums=(0, 3))
def fisher(letters: str, covariance: Array, weight: Array, lmax_potential: int) -> Array:
    """1 / N0 of all quadratic estimators together (Okamoto & Hu 2003), for gradient and curl.

    Their sums over 3j symbols are done as integrals of products of correlation functions.

    Args:
        letters: "T", "EB" or "TEB".
        covariance: `(rows, rows, l)`, the spectra in both the weights and the filters.
        weight: `(rows, l)`, the squared beam over the noise.
        lmax_potential: The largest L of the result.
    """
    ell = jnp.arange(weight.shape[-1], dtype=weight.dtype)
    correlations = Correlations(2 * ell.size + lmax_potential)
    filters = inverse_total(covariance, weight)
    wiener = matrices.product(covariance, filters)
    filtered = matrices.product(wiener, covariance)

    def entry(matrix: Array, first: int, second: int) -> Array:
        left, right = (
            np.array([_SHARES[letter].get(spin, 0) for letter in letters], weight.dtype)
            for spin in (first, second)
        )
        return jnp.einsum("i,ijl,j->l", left, matrix, right)

    def correlation(matrix: Array, s1: int, up1: int, s2: int, up2: int) -> Array:
        """Of two spin components, each differentiated to move its spin by `up`."""
        factors = ladder_factor(ell, s1, up1) * ladder_factor(ell, s2, up2)
        return correlations.sum(entry(matrix, s1, s2) * factors, s1 + up1, s2 + up2)

    spins = sorted({spin for letter in letters for spin in _SHARES[letter]})
    integrands = {1: jnp.zeros((), ell.dtype), -1: jnp.zeros((), ell.dtype)}
    # Reversing every spin leaves a term as it is, so the first derivative is always a raising.
    for s1, s2, up2 in itertools.product(spins, spins, (1, -1)):
        direct = correlation(filters, -s1, 0, -s2, 0) * correlation(filtered, s1, 1, s2, up2)
        exchanged = correlation(matrices.transpose(wiener), -s1, 0, s2, up2)
        integrands[up2] += direct + exchanged * correlation(wiener, s1, 1, -s2, 0)
    same, opposite = (correlations.integral(integrands[b], 1, b, lmax_potential) for b in (1, -1))
    multipole = jnp.arange(lmax_potential + 1, dtype=ell.dtype)
    information = np.pi * multipole * (multipole + 1) * jnp.stack([same + opposite, same - opposite])
    return jnp.maximum(information, 0)
