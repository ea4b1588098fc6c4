"""The spectra of the lensed sky, by way of its correlation functions.

The method is that of Challinor & Lewis 2005: the part of the deflections' difference that is
isotropic is summed to all orders, and the rest as a series of Bessel functions up to I_2.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base import checks, plausibility
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._spectra.per_multipole import fit
from jaxlens._spectra.spectra import Spectra, checked_spectra, checked_spectrum, potential_letters
from jaxlens._spectra.wigner import Correlations, ladder_factor

# Lensing damps each multipole by a factor that also depends on the separation. It is smooth in l,
# so it is interpolated from a few multipoles, which makes each term a plain sum over l.
_NODES, _DAMPING_SCALE = 8, 2000.0
_SPINS = {"tt": (0, 0), "te": (2, 0), "sum": (2, 2), "difference": (2, -2)}
# How derivatives move the two spins in each term.
_STEPS = ((0, 0), (1, 1), (1, -1), (2, -2), (-1, -1), (-1, 1), (-2, 2))


def lensed_spectra(spectra: Spectra, *, lmax: int | None = None) -> Spectra:
    """`spectra` with `tt`, `ee`, `bb` and `te` lensed by `pp`, and by `oo` if it is given.

    Args:
        spectra: Unlensed spectra. Those that are missing stay so, except that `ee` gives `bb`.
        lmax: The last multipole of the result; by default that of the input. Each input is taken
            as zero past its end, so it should reach 1000 beyond the multipoles that you use.
    """
    return dataclasses.replace(spectra, **_lensed(*_checked(spectra, lmax), gradient=False))


def lensed_for_weights(spectra: Spectra, lmax: int) -> Spectra:
    """`lensed_spectra`, whose failure a later check would blame on the CMB's spectra."""
    lensed = lensed_spectra(spectra, lmax=lmax)
    for cl in (lensed.tt, lensed.ee):
        if cl is not None and checks.is_concrete(cl) and not np.isfinite(cl).all():
            raise ValueError(
                "The potential's spectrum is too large to lens by; expected its plain C_L, with no "
                "factor [L (L + 1)]^2 / 2 pi."
            )
    return lensed


def gradient_lensed_spectra(spectra: Spectra, lmax: int) -> Spectra:
    """The spectra that set a quadratic estimator's response (Lewis, Challinor & Hanson 2011, C).

    A small change of the deflection adds its product with the gradient of the unlensed field, taken
    at the deflected point. C^(X grad Y) is the cross spectrum of that lensed gradient of Y with the
    lensed X, divided by the gradient's factor, so that without lensing it is C^XY. The results are
    T grad T, E grad E, B grad B and T grad E. Being cross spectra, they can be negative.
    """
    return dataclasses.replace(spectra, **_lensed(*_checked(spectra, lmax), gradient=True))


def b_modes_of(ee: Array, pp: Array, lmax: int, *, gradient: bool) -> Array:
    """For parts of spectra that are already checked. A part need not look like a real sky."""
    return _lensed({"ee": ee}, [pp], lmax, gradient=gradient)["bb"]


def _checked(spectra: Spectra, lmax: int | None) -> tuple[dict[str, Array], list[Array], int]:
    """The CMB's spectra by name, those of the potentials, and the result's last multipole."""
    names = [
        n for n in ("tt", "te", "ee", "bb") if getattr(checked_spectra(spectra), n) is not None
    ]
    if "bb" in names and "ee" not in names:
        names.append("ee")
    cmb = {name: checked_spectrum(spectra, name) for name in names or ["tt"]}
    potentials = [checked_spectrum(spectra, 2 * letter) for letter in potential_letters(spectra)]
    shortest = min(cl.size for cl in cmb.values()) - 1
    last = checks.integer(shortest if lmax is None else lmax, "lmax", 2, shortest)
    plausibility.check_reach(max(cl.size for cl in cmb.values()) - 1, 0 if lmax is None else last)
    return cmb, potentials, last


@frugal_jit(static_argnames=("lmax", "gradient"))
def _lensed(
    cmb: dict[str, Array], potentials: list[Array], lmax: int, *, gradient: bool
) -> dict[str, Array]:
    longest, dtype = max(cl.size for cl in cmb.values()) - 1, jnp.result_type(*cmb.values())
    inputs = {name: fit(cl, longest).astype(dtype) for name, cl in cmb.items()}
    if "ee" in inputs:
        ee, bb = inputs.pop("ee"), inputs.pop("bb", 0)
        inputs |= {"sum": ee + bb, "difference": ee - bb}
    reach = max(cl.size for cl in potentials) - 1
    correlations = Correlations(longest + lmax + min(reach, max(longest // 2, 2000)))
    pp, *oo = (fit(cl, min(reach, longest + lmax)).astype(dtype) for cl in potentials)
    weights = _weights(correlations, pp, oo[0] if oo else 0, longest)
    stacked, spins = jnp.stack(list(inputs.values())), [_SPINS[name] for name in inputs]
    rows = (_gradient_changes if gradient else _changes)(
        correlations, weights, stacked, spins, lmax
    )
    changes = dict(zip(inputs, rows, strict=True))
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


def _bessel_series(half: Array) -> Array:
    """I_0(2 half) - 1, I_1(2 half) / half and I_2(2 half) / half^2, on a new first axis."""
    series = [
        [(k + n > 0) / math.factorial(k) / math.factorial(k + n) for n in range(3)]
        for k in range(24)
    ]
    return jnp.polyval(np.array(series[::-1], half.dtype)[..., None, None], half**2, unroll=1)


def _weights(correlations: Correlations, pp: Array, oo: Array | int, lmax: int) -> Array:
    """What the deflections do to each of _STEPS, at each node in l and each separation."""
    multipole = jnp.arange(pp.size, dtype=pp.dtype)
    powers = multipole * (multipole + 1) * jnp.stack([pp + oo, pp - oo])
    variance = jnp.sum((2 * multipole + 1) * powers[0]) / (4 * np.pi)
    shared, anisotropy = correlations.sum(powers, [(1, 1), (1, -1)])
    x = _interpolation(lmax)[0].astype(pp.dtype)[:, None]
    exponent = -x * (variance - shared) / 2
    damping = jnp.exp(exponent)
    # Order n is divided by x^n (by x for n = 0), which `_changes` restores as ladder factors.
    zeroth, first, second = damping * _bessel_series(x * anisotropy / 4)
    # A deflection common to both points would cancel on a flat sky, but not on the sphere.
    common = damping * shared / 4
    moved = [common, first * anisotropy / 4, second * (anisotropy / 4) ** 2]
    return jnp.stack([(jnp.expm1(exponent) + zeroth) / x - 2 * common, *moved, *moved])


def _changes(
    correlations: Correlations, weights: Array, cls: Array, spins: list[tuple[int, int]], lmax: int
) -> Array:
    """Of the spectra whose correlation functions are sums of d(l, a, b) with these spins."""
    longest = cls.shape[-1] - 1
    ell = np.arange(longest + 1.0)
    factors = np.array(
        [
            [ell * (ell + 1) - (a * a + b * b) / 2]
            + [ladder_factor(longest, a, i) * ladder_factor(longest, b, j) for i, j in _STEPS[1:]]
            for a, b in spins
        ],
        cls.dtype,
    )
    terms = (factors * cls[:, None])[:, :, None] * _interpolation(longest)[1].astype(cls.dtype)
    indices = [(a + i, b + j) for a, b in spins for i, j in _STEPS for _ in range(_NODES)]
    sums = correlations.sum(terms.reshape(len(indices), -1), indices)
    total = jnp.sum(weights * sums.reshape(len(spins), *weights.shape), axis=(1, 2))
    return 2 * np.pi * correlations.integral(total, spins, lmax)


def _gradient_changes(
    correlations: Correlations, weights: Array, cls: Array, spins: list[tuple[int, int]], lmax: int
) -> Array:
    """`_changes`, with the field of spin a differentiated before it is lensed.

    The gradient's components are fields of spin a + 1 and a - 1, which are lensed like any other:

        C^grad_l = 1/2 sum_(+-) lensed[ladder(a, +-1) C; spins a +- 1, b]_l / ladder(a, +-1)_l.

    This mean is the paper's part along l. Half the difference is its small C^perp, left out here.
    """
    # For two scalars the components give the same.
    parts = [(row, step) for row, (a, _) in enumerate(spins) for step in ((1, -1) if a else (1,))]
    longest, top = cls.shape[-1] - 1, max(lmax, 3)
    before, after = (
        np.array([ladder_factor(last, spins[row][0], step) for row, step in parts], cls.dtype)
        for last in (longest, top)
    )
    rows = np.array([row for row, _ in parts])
    moved = [(spins[row][0] + step, spins[row][1]) for row, step in parts]
    changes = _changes(correlations, weights, before * cls[rows], moved, top)
    changes /= np.where(after == 0, 1, after)
    # Spin 3 has no quadrupole. What lensing adds is white there, so l = 3 stands in for 0 / 0.
    changes = changes.at[:, 2].set(jnp.where(after[:, 2] == 0, changes[:, 3], changes[:, 2]))
    return jnp.stack([changes[rows == row, : lmax + 1].mean(0) for row in range(len(spins))])
