"""The spectra of a sky that is lensed, and then distorted.

A distortion multiplies the Stokes parameters by a matrix M(f). With bars for the mean over the
field f, and to first order in its correlation function, that of the sky becomes

    xi' = bar(M) xi bar(M)^T + xi_f bar(dM/df) xi bar(dM/df)^T.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._fields.chain import Chain
from jaxlens._spectra.lensed import lensed_for_weights
from jaxlens._spectra.spectra import Spectra, covariance, observed_spectra
from jaxlens._spectra.spin_basis import correlated_terms, entries_of, shares_of
from jaxlens._spectra.wigner import Correlations


def sky_covariance(spectra: Spectra, chain: Chain, letters: str, lmax: int, dtype: Any) -> Array:
    """`(rows, rows, l)`, as the instrument receives it, from unlensed spectra."""
    lensed = lensed_for_weights(observed_spectra(spectra, letters, lmax), lmax)
    matrix = covariance(lensed, dict.fromkeys(letters, lmax), dtype)
    return distorted(matrix, chain, letters) if chain else matrix


@frugal_jit(static_argnums=2)
def distorted(matrix: Array, chain: Chain, letters: str) -> Array:
    for (mean, derivative), cl in zip(
        chain.mean_matrices(len(letters)), chain.spectra, strict=True
    ):
        matrix = _damped(matrix, mean, letters) + _scattered(matrix, derivative, cl, letters)
    return matrix.at[..., :2].set(0)


@frugal_jit(static_argnums=2)
def damped(matrix: Array, chain: Chain, letters: str) -> Array:
    """The first term alone: the part that still follows the lensing."""
    for mean, _ in chain.mean_matrices(len(letters)):
        matrix = _damped(matrix, mean, letters)
    return matrix


def _damped(matrix: Array, mean: Array, letters: str) -> Array:
    is_t = np.array([letter == "T" for letter in letters])
    gains = jnp.where(is_t, mean[0, 0], jnp.diagonal(mean)[-2:].mean())
    return matrix * jnp.outer(gains, gains)[..., None].astype(matrix.dtype)


def _scattered(matrix: Array, derivative: Array, cl: Array, letters: str) -> Array:
    lmax, dtype, entries = matrix.shape[-1] - 1, matrix.dtype, entries_of(letters, derivative)
    pairs, products = correlated_terms(entries, entries)
    given, taken = ([(a[side], b[side]) for a, b in pairs] for side in (0, 1))

    def shares(spins: list[tuple[int, int]]) -> np.ndarray:
        return np.array([np.outer(*(shares_of(letters, s) for s in pair)) for pair in spins], dtype)

    cl, correlations = cl[: 2 * lmax + 1].astype(dtype), Correlations(4 * lmax)
    of_sky = correlations.sum(jnp.einsum("pxy,xyl->pl", shares(taken), matrix), taken)
    changes = [(a[0] - a[1],) * 2 for a, _ in pairs]
    of_field = correlations.sum(jnp.tile(cl, (len(pairs), 1)), changes)
    parts = correlations.integral(
        products.real[:, None].astype(dtype) * of_sky * of_field, given, lmax
    )
    is_b = np.array([letter == "B" for letter in letters])
    return 2 * np.pi * jnp.einsum("pxy,pl->xyl", shares(given) * (is_b == is_b[:, None]), parts)
