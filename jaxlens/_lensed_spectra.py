"""The spectra of the lensed sky, by way of its correlation functions.

The method is that of Challinor & Lewis 2005: the part of the deflections' difference that is
isotropic is summed to all orders, and the rest as a series of Bessel functions up to I_2.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import _checks
from jaxlens._per_multipole import fit
from jaxlens._spectra import Spectra, checked_spectra, checked_spectrum, potential_letters
from jaxlens._wigner import Correlations, ladder_factor

# Lensing damps each multipole by a factor that also depends on the separation. It is smooth in l,
# so it is interpolated from a few multipoles, which makes each term a plain sum over l.
_NODES, _DAMPING_SCALE = 8, 2000.0
_SPINS = {"tt": (0, 0), "te": (0, 2), "sum": (2, 2), "difference": (2, -2)}


def lensed_spectra(spectra: Spectra, *, lmax: int | None = None) -> Spectra:
    """`spectra` with `tt`, `ee`, `bb` and `te` lensed by `pp`, and by `oo` if it is given.

    Args:
        spectra: Unlensed spectra. Those that are missing stay so, except that `ee` gives `bb`.
        lmax: The last multipole of the result; by default that of the input. Each input is taken
            as zero past its end, so it should reach 1000 beyond the multipoles that you use.
    """
    names = [n for n in ("tt", "te", "ee", "bb") if getattr(checked_spectra(spectra), n) is not None]
    if "bb" in names and "ee" not in names:
        names.append("ee")
    cmb = {name: checked_spectrum(spectra, name) for name in names or ["tt"]}
    potentials = [checked_spectrum(spectra, 2 * letter) for letter in potential_letters(spectra)]
    shortest = min(cl.size for cl in cmb.values()) - 1
    lmax = _checks.integer(shortest if lmax is None else lmax, "lmax", 2, shortest)
    return dataclasses.replace(spectra, **_lensed(cmb, potentials, lmax))


@functools.partial(jax.jit, static_argnums=2)
def _lensed(cmb: dict[str, Array], potentials: list[Array], lmax: int) -> dict[str, Array]:
    longest, dtype = max(cl.size for cl in cmb.values()) - 1, jnp.result_type(*cmb.values())
    inputs = {name: fit(cl, longest).astype(dtype) for name, cl in cmb.items()}
    if "ee" in inputs:
        ee, bb = inputs.pop("ee"), inputs.pop("bb", 0)
        inputs |= {"sum": ee + bb, "difference": ee - bb}
    reach = max(cl.size for cl in potentials) - 1
    correlations = Correlations(longest + lmax + min(reach, max(longest // 2, 2000)))
    gradient, *curl = (fit(cl, min(reach, longest + lmax)).astype(dtype) for cl in potentials)
    lensing = _Lensing(correlations, gradient, curl[0] if curl else 0, longest)
    changes = {name: lensing.change(cl, *_SPINS[name], lmax) for name, cl in inputs.items()}
    if "sum" in changes:
        total, difference = changes.pop("sum"), changes.pop("difference")
        changes |= {"ee": (total + difference) / 2, "bb": (total - difference) / 2}
    return {
        name: (change + (cmb[name][: lmax + 1] if name in cmb else 0)).at[:2].set(0)
        for name, change in changes.items()
    }


def _interpolation(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """l (l + 1) at Chebyshev nodes, and each node's Lagrange polynomial at every l."""
    ell = np.arange(lmax + 1.0)
    position = np.log1p(ell * (ell + 1) / _DAMPING_SCALE**2)
    nodes = np.polynomial.chebyshev.chebpts1(_NODES)
    at_nodes, at_multipoles = (
        np.polynomial.chebyshev.chebvander(x, _NODES - 1)
        for x in (nodes, 2 * position / position[-1] - 1)
    )
    eigenvalues = _DAMPING_SCALE**2 * np.expm1((nodes + 1) / 2 * position[-1])
    return eigenvalues, np.linalg.solve(at_nodes.T, at_multipoles.T)


def _bessel_series(order: int, half: Array, first_term: int = 0) -> Array:
    """I_order(2 half) / half^order, from this term of its power series on."""
    total = jnp.ones_like(half)
    for k in range(24, first_term, -1):
        total = 1 + total * half**2 / (k * (k + order))
    scale = math.factorial(first_term) * math.factorial(first_term + order)
    return total * half ** (2 * first_term) / scale


class _Lensing:
    """What the deflections do to any correlation function."""

    def __init__(self, correlations: Correlations, pp: Array, oo: Array | int, lmax: int):
        self._correlations = correlations
        multipole = jnp.arange(pp.size, dtype=pp.dtype)
        gradient, curl = (multipole * (multipole + 1) * cl for cl in (pp, oo))
        variance = jnp.sum((2 * multipole + 1) * (gradient + curl)) / (4 * np.pi)
        self._common = correlations.sum(gradient + curl, 1, 1)
        anisotropy = correlations.sum(gradient - curl, 1, -1)

        eigenvalues, self._polynomials = (x.astype(pp.dtype) for x in _interpolation(lmax))
        x = eigenvalues[:, None]
        exponent, half = -x * (variance - self._common) / 2, x * anisotropy / 4
        damping = jnp.exp(exponent)
        # Order n is divided by x^n (by x for n = 0), which `change` restores as ladder factors.
        self._weights = [
            (jnp.expm1(exponent) + damping * _bessel_series(0, half, 1)) / x,
            *(damping * _bessel_series(n, half) * (anisotropy / 4) ** n for n in (1, 2)),
        ]
        self._damping = damping

    def change(self, cl: Array, a: int, b: int, lmax: int) -> Array:
        """Of the spectrum whose correlation function is a sum of d(l, a, b)."""
        ell = jnp.arange(cl.size, dtype=cl.dtype)

        def term(weights: Array, factors: Array, up_a: int, up_b: int) -> Array:
            factors *= ladder_factor(ell, a, up_a) * ladder_factor(ell, b, up_b) * cl
            sums = self._correlations.sum(self._polynomials * factors, a + up_a, b + up_b)
            return jnp.sum(weights * sums, axis=0)

        eigenvalue, one = ell * (ell + 1) - (a * a + b * b) / 2, jnp.ones_like(ell)
        common = self._damping * self._common / 4
        # A deflection common to both points would cancel on a flat sky, but not on the sphere.
        total = term(self._weights[0] - 2 * common, eigenvalue, 0, 0)
        for sign in (1, -1):
            total += term(common, one, sign, sign)
            total += sum(term(self._weights[n], one, sign * n, -sign * n) for n in (1, 2))
        return 2 * np.pi * self._correlations.integral(total, a, b, lmax)
