"""The information that isotropic data hold on each multipole of the lensing potentials."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base.powers import power
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.spectra import Spectra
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


def response_matrix(spectra: Spectra, letters: str, lmax: int, dtype: Any) -> Array:
    """Gradient-lensed spectra as `(rows, rows, l)`. Unlike a covariance it need not be positive."""

    def entry(pair: str) -> Array:
        cl = getattr(spectra, "".join(sorted(pair, key="TEB".index)).lower(), None)
        return jnp.zeros(lmax + 1, dtype) if cl is None else matrices.fit(cl, lmax).astype(dtype)

    return jnp.array([[entry(x + y) for y in letters] for x in letters])


@functools.partial(jax.jit, static_argnums=(0, 3))
def fisher(
    letters: str,
    covariance: Array,
    weight: Array,
    lmax_potential: int,
    response: Array | None = None,
) -> Array:
    """1 / N0 of all quadratic estimators together, as `(2, L)`: the gradient's, then the curl's.

    A potential phi_LM correlates the multipoles l1 and l2 of the fields (Okamoto & Hu 2003):

        <X_l1m1 Y_l2m2> = sum_LM (-1)^M (l1 l2 L; m1 m2 -M) f^XY_l1Ll2 phi_LM,
        f^XY_l1Ll2 = sum_Z W^XZ_l1Ll2 R^ZY_l2 + (the same with X, l1 and Y, l2 exchanged).

    R is `response`, and W is the coupling that lensing gives a field of spin s,

        W^s_l1Ll2 = [L (L + 1) + l2 (l2 + 1) - l1 (l1 + 1)] (l1 L l2; s 0 -s)
                    sqrt[(2 l1 + 1) (2 L + 1) (2 l2 + 1) / 16 pi].

    With the filters F_l = (C_l + N_l)^-1, as matrices over the fields, the result is

        1 / N0_L = 1 / (2 (2 L + 1)) sum_l1l2 tr[F_l1 f_l1Ll2 F_l2 f_l1Ll2^dagger].

    Args:
        letters: "T", "EB" or "TEB".
        covariance: `(rows, rows, l)`, the spectra C of the filters.
        weight: `(rows, l)`, the squared beam over the noise, 1 / N.
        lmax_potential: The largest L of the result.
        response: `(rows, rows, l)` and symmetric, the spectra R in the estimator's weights and in
            the sky's response to lensing. By default `covariance`.
    """
    lmax, dtype = weight.shape[-1] - 1, weight.dtype
    response = covariance if response is None else response
    # f has two terms, so the trace has four, which are equal in pairs. Leaving out the W's:
    #     F_l1 (R F R)_l2, where lensing acts twice on l2, and
    #     (F R)_l1 (R F)_l2, where it acts once on each multipole.
    filters = inverse_total(covariance, weight)
    wiener = matrices.product(response, filters)
    stacked = jnp.stack(
        [filters, matrices.product(wiener, response), wiener, matrices.transpose(wiener)]
    )
    f, rfr, rf, fr = range(len(stacked))

    # Lensing adds grad(phi) . grad(X), so W is a sum of two parts, in which the derivative raises
    # or lowers the spin of X. Each is a ladder factor times one 3j symbol; the curl is their
    # difference. A product of two 3j symbols is an integral over cos(theta),
    #     (l1 l2 L; a1 a2 a) (l1 l2 L; b1 b2 b) = 1/2 int d(l1, a1, b1) d(l2, a2, b2) d(L, a, b),
    # so the sums over l1 and l2 separate, each into a correlation function of a matrix M:
    #     xi = sum_l (2 l + 1) / 4 pi M^(s1 s2)_l ladder(s1, up1) ladder(s2, up2)
    #          d(l, s1 + up1, s2 + up2).
    # Each factor below is one xi, as (M, s1, up1, s2, up2), and consecutive ones multiply.
    # Reversing every spin leaves a term as it is, so the first derivative is always a raising.
    spins = sorted({spin for letter in letters for spin in _SHARES[letter]})
    factors = [
        factor
        for up2, s1, s2 in itertools.product((1, -1), spins, spins)
        for factor in (
            (f, -s1, 0, -s2, 0),
            (rfr, s1, 1, s2, up2),
            (fr, -s1, 0, s2, up2),
            (rf, s1, 1, -s2, 0),
        )
    ]
    # M^(s1 s2) = sum_XY share(X, s1) share(Y, s2) M^XY.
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
    # With I(up2) = int d(L, 1, up2) sum_s1s2 (xi_F xi_RFR + xi_FR xi_RF),
    #     1 / N0_L = pi L (L + 1) [I(1) + I(-1)] for the gradient, and [I(1) - I(-1)] for the curl.
    pairs = functions.reshape(2, len(factors) // 4, 2, -1)
    integrands = jnp.sum(pairs[:, :, 0] * pairs[:, :, 1], axis=1)
    same, opposite = correlations.integral(integrands, [(1, 1), (1, -1)], lmax_potential)
    multipole = jnp.arange(lmax_potential + 1, dtype=dtype)
    information = (
        np.pi * multipole * (multipole + 1) * jnp.stack([same + opposite, same - opposite])
    )
    # A sum of squares, which only rounding makes negative.
    return jnp.where(information < 0, 0, information)
