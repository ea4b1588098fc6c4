"""The information that isotropic data hold on each multipole of the lensing potentials."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base.powers import power
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.wigner import Correlations, ladder_factor

# Each field's share of the spins 0, 2 and -2. The i of B drops out, as B correlates with nothing.
_HALF = np.sqrt(0.5)
_SHARES = {"T": {0: 1.0}, "E": {2: _HALF, -2: _HALF}, "B": {2: _HALF, -2: -_HALF}}


def inverse_total(covariance: Array, weight: Array) -> Array:
    """The inverse of signal plus noise, from the inverse noise, which may be 0."""
    root = matrices.diagonal_matrix(power(weight, 0.5))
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
    lmax, dtype = weight.shape[-1] - 1, weight.dtype
    filters = inverse_total(covariance, weight)
    wiener = matrices.product(covariance, filters)
    stacked = jnp.stack(
        [filters, matrices.product(wiener, covariance), wiener, matrices.transpose(wiener)]
    )

    spins = sorted({spin for letter in letters for spin in _SHARES[letter]})
    # Reversing every spin leaves a term as it is, so the first derivative is always a raising.
    # Each factor is a matrix of `stacked`, then two spins, each with its derivative's step.
    factors = [
        factor
        for up2, s1, s2 in itertools.product((1, -1), spins, spins)
        for factor in (
            (0, -s1, 0, -s2, 0),
            (1, s1, 1, s2, up2),
            (3, -s1, 0, s2, up2),
            (2, s1, 1, -s2, 0),
        )
    ]
    shares = {s: [_SHARES[letter].get(s, 0) for letter in letters] for s in spins}
    entries = np.zeros((len(factors), *stacked.shape[:-1]), dtype)
    for entry, (matrix, s1, _, s2, _) in zip(entries, factors, strict=True):
        entry[matrix] = np.outer(shares[s1], shares[s2])
    ladders = [ladder_factor(lmax, *f[1:3]) * ladder_factor(lmax, *f[3:]) for f in factors]
    correlations = Correlations(2 * lmax + 2 + lmax_potential)
    functions = correlations.sum(
        jnp.tensordot(entries, stacked, 3) * np.array(ladders, dtype),
        [(s1 + up1, s2 + up2) for _, s1, up1, s2, up2 in factors],
    )
    pairs = functions.reshape(2, len(factors) // 4, 2, -1)
    integrands = jnp.sum(pairs[:, :, 0] * pairs[:, :, 1], axis=1)
    same, opposite = correlations.integral(integrands, [(1, 1), (1, -1)], lmax_potential)
    multipole = jnp.arange(lmax_potential + 1, dtype=dtype)
    information = (
        np.pi * multipole * (multipole + 1) * jnp.stack([same + opposite, same - opposite])
    )
    return jnp.where(information < 0, 0, information)
