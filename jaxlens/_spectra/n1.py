"""N1: the power that lensing at other multipoles adds to a quadratic estimate's spectrum.

On a flat sky, a potential correlates the Stokes parameters at l1 and l2 = L - l1 by

    f(l1, l2) = (L . l1) R(l1) + (L . l2) R(l2),

and a score is half the integral of X(l1) w(l1, l2) X(l2). Its power then holds (Kesden, Cooray &
Kamionkowski 2003)

    1/2 int int C_K w_ab(l1, l2) w_cd(l1', l2') f_ac(l1, -l1') f_bd(l2, -l2'),    K = l1 - l1'.

Multiplied out, each term is a function of l1 times one of l1', so an FFT gives every K at once:

    -int C_K K_i K_j [(l1_i l2_j R1 w R2) * w - (l1_i R1 w) * (l2_j w R2)],

where * correlates. Only the ratio to the response is taken from the flat sky. It is smooth in L.
"""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlens._base import checks
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._spectra import instrument
from jaxlens._spectra.contraction import Form
from jaxlens._spectra.isotropic_qe import IsotropicQE, qe_of
from jaxlens._spectra.spectra import Spectra, checked_spectrum

_CELLS = 95  # of the lattice from its centre to its edge, which makes FFTs of 384
_NODES = 32  # in L


def n1_bias(
    spectra: Spectra,
    fields: str,
    *,
    beam: ArrayLike,
    noise: ArrayLike,
    lmax_potential: int,
    pairs: Sequence[str] | None = None,
    harden: str | ArrayLike | None = None,
) -> Array:
    """N1 of `quadratic_estimate`'s potential, from L = 0. It is differentiable in the spectra.

    The estimate's spectrum is pp + n0 + n1. N1 is computed on a flat sky, so it is approximate
    below L of about 20, where it is tiny next to pp. It is 0 where the data say nothing.

    Args:
        spectra: Unlensed spectra, as for `quadratic_estimate`. All of `pp` up to 2 lmax counts.
        fields: "T", "EB" or "TEB".
        beam: As for `HarmonicObservation`. Its length sets the data's lmax.
        noise: As for `HarmonicObservation`.
        lmax_potential: The last multipole of the result.
        pairs: As for `quadratic_estimate`.
        harden: Likewise.
    """
    letters = instrument.checked_fields(fields, instrument.HARMONIC_FIELDS)
    lmax, dtype = instrument.lmax_of_beam(beam), jnp.result_type(float)
    lmax_potential = checks.integer(lmax_potential, "lmax_potential", 1, checks.MAX_LMAX)
    beam, noise = instrument.checked_beam_and_noise(beam, noise, len(letters), lmax, dtype)
    weight = (beam**2 * power(jnp.where(beam == 0, 0, noise), -1)).at[:, :2].set(0)
    qe = qe_of(spectra, letters, lmax, dtype, pairs, harden)
    return _n1(qe, weight, checked_spectrum(spectra, "pp").astype(dtype), lmax_potential)


@frugal_jit(outgrows_arguments=True, static_argnums=3)
def _n1(qe: IsotropicQE, weight: Array, pp: Array, lmax_potential: int) -> Array:
    found = qe.normalization([weight], lmax_potential)
    kernel = n1_kernel(qe, [weight], lmax_potential, potentials=1)
    ell = jnp.arange(pp.size, dtype=pp.dtype)
    ratio, response = kernel.over_response((ell * (ell + 1) / 2) ** 2 * pp)[0], found.response[0]
    # A quotient's derivative has the response's square, which overflows in single precision.
    inverse = jnp.exp(-jnp.log(jnp.where(response == 0, 1, response)))
    return jnp.where(response == 0, 0, ratio * inverse)


class N1Kernel(NamedTuple):
    """The score's N1 is linear in C_K^kappakappa. This holds it for a few L and K."""

    values: Array  # (potentials, nodes, rings)
    interpolation: Array  # (nodes, L)
    ring_width: ArrayLike  # in K

    def over_response(self, convergence: Array) -> Array:
        """The score's N1 over its response, as `(potentials, L)`."""
        multipole = jnp.arange(convergence.size, dtype=convergence.dtype)
        cells = np.pi * (2 * multipole + 1) / self.ring_width**2
        in_rings = _into_rings(
            cells * convergence, multipole / self.ring_width, self.values.shape[-1]
        )
        return self.values @ in_rings @ self.interpolation


def _into_rings(values: Array, radius: Array, rings: int) -> Array:
    """Shares each value between the nearest rings, of radius 1 to `rings`."""
    place = jnp.maximum(radius - 1, 0)
    inner, outer_share = jnp.floor(place).astype(int), place - jnp.floor(place)
    total = jnp.zeros(rings, values.dtype).at[inner].add(values * (1 - outer_share), mode="drop")
    return total.at[inner + 1].add(values * outer_share, mode="drop")


@frugal_jit(outgrows_arguments=True, static_argnames=("lmax_potential", "potentials"))
def n1_kernel(
    qe: IsotropicQE, weights: Sequence[Array], lmax_potential: int, potentials: int
) -> N1Kernel:
    """For the gradient, and with 2 `potentials` the curl too. Each leg has its `weights`."""
    dtype, cells = weights[0].dtype, min(_CELLS, weights[0].shape[-1] - 1)
    extent = jnp.maximum(qe.reach(weights), 4).astype(dtype) / 2  # lmax, if all fields have it
    last = jnp.clip(lmax_potential, 3, 1.95 * extent)
    nodes = 2 + (last - 2) * jnp.linspace(0, 1, _NODES, dtype=dtype) ** 2
    multipole = jnp.arange(lmax_potential + 1, dtype=dtype)
    interpolation = jax.vmap(jnp.interp, (None, None, 0))(
        multipole, nodes, jnp.eye(_NODES, dtype=dtype)
    )
    filters = qe.filters(weights)

    def filtered(matrix: Array) -> Array:
        return jnp.einsum("kxil,ijl->kxjl", matrix, filters)

    forms = [Form(filtered(f.plain), filtered(f.moved), f.letters) for f in qe.forms(len(weights))]

    lattice = _lattice(cells, dtype)

    @jax.checkpoint
    def at_node(size: Array) -> Array:
        return _ratios(qe, forms, size, extent, lattice, potentials)

    # Multipoles are in units of the extent, so that nothing overflows in single precision.
    values = jax.lax.map(at_node, nodes / extent) * extent**2
    return N1Kernel(values.swapaxes(0, 1), interpolation, extent / cells)


def _in_stokes(matrix: Array, rows: str, columns: str, wave: Array) -> Array:
    """From `(..., rows, columns, l)` for T, E and B to those for T, Q and U at each wave vector."""
    x, y = wave
    squared = x**2 + y**2
    place = power(squared, 0.5)
    inner = jnp.floor(place).astype(int)
    below, above = (jnp.take(matrix, i, -1, mode="fill", fill_value=0) for i in (inner, inner + 1))
    values = below + (above - below) * (place - jnp.floor(place))
    cos, sin = (x**2 - y**2) * power(squared, -1), 2 * x * y * power(squared, -1)
    for axis, letters in ((-4, rows), (-3, columns)):
        if "E" in letters:
            *t, e, b = jnp.unstack(values, axis=axis)
            values = jnp.stack([*t, cos * e - sin * b, sin * e + cos * b], axis)
    return values


class _Lattice(NamedTuple):
    offset: Array  # (2, side, side): l1 - L / 2, in units of the extent
    radius: Array  # of each K of the FFT, in cells, flattened
    counts: Array  # (rings,): how many of those each ring holds
    directions: Array  # K_i K_j C_K over the convergence's spectrum, for xx, xy and yy


def _lattice(cells: int, dtype: DTypeLike) -> _Lattice:
    """From iotas: given NumPy's arrays, XLA evaluates it slowly as it compiles, with alarms."""
    side, length = 2 * cells + 1, 4 * (cells + 1)

    def indices(count: int) -> Array:
        return jnp.stack([jax.lax.broadcasted_iota(dtype, (count, count), i) for i in (0, 1)])

    k = (indices(length) + length // 2) % length - length // 2
    squared = (k**2).sum(0)
    radius = jnp.sqrt(squared).ravel()
    products = jnp.stack([k[0] ** 2, k[0] * k[1], k[1] ** 2])
    return _Lattice(
        offset=(indices(side) - cells) / cells,
        radius=radius,
        counts=_into_rings((radius > 0).astype(dtype), radius, 2 * cells),
        directions=4 * cells**2 * products / jnp.maximum(squared**2, 1),
    )


def _ratios(
    qe: IsotropicQE,
    forms: list[Form],
    size: Array,
    extent: Array,
    lattice: _Lattice,
    potentials: int,
) -> Array:
    """`(potentials, rings)`: N1 over the response, for a C_K^kappakappa of 1 in one cell.

    L has this size and lies along x. The lattice is centred on L / 2.
    """
    letters, (offset, radius, counts, directions) = qe.letters, lattice
    cells, length = offset.shape[-1] // 2, directions.shape[-1]
    l1 = offset.at[0].add(size / 2)
    l2 = l1[:, ::-1, ::-1]

    def at_l2(values: Array) -> Array:
        return values[..., ::-1, ::-1]

    def product(first: Array, second: Array) -> Array:
        return (first[:, :, None] * second[None]).sum(1)

    def weights(form: Form, factor: Array | float) -> Array:
        """`factor` is what the derivative gives at l2."""
        plain, moved = (
            _in_stokes(m, form.letters, letters, extent * l1) for m in (form.plain, form.moved)
        )
        half = (plain[:, :, :, None] * at_l2(moved)[:, :, None]).sum((0, 1)) * factor
        return half + at_l2(half).swapaxes(0, 1)

    r1 = _in_stokes(qe.response, letters, letters, extent * l1)
    r2, area = at_l2(r1), (1 / (2 * np.pi * cells)) ** 2

    def transform(values: Array) -> Array:
        return jnp.fft.rfft2(values, (length, length))

    def correlate(first: Array, second: Array) -> Array:
        return (first * second.conj()).sum((-4, -3))

    def ratios(axis: int) -> Array:
        """The gradient has L . l, which is along x, and the curl L x l, along y."""
        w = weights(forms[0], size * l2[axis])
        if qe.profile is not None and axis == 0:  # hardened on this lattice, to be consistent
            profile = _in_stokes(qe.profile[None, None], "T", "T", extent * l1)[0, 0]
            sources, shape = weights(forms[1], 1.0), profile * at_l2(profile)
            w -= jnp.sum(w[0, 0] * shape) * power(jnp.sum(sources[0, 0] * shape), -1) * sources
        response = area * jnp.sum(w * size * (l1[axis] * r1 + l2[axis] * r2)) / 2
        left, right = product(r1, w), product(w, r2)
        moments = jnp.stack([l1[0] * l2[0], l1[0] * l2[1] + l1[1] * l2[0], l1[1] * l2[1]])
        both = correlate(transform(moments[:, None, None] * product(left, r2)), transform(w)[None])
        v, z = transform(l1[:, None, None] * left), transform(l2[:, None, None] * right)
        mixed = correlate(v[0], z[1]) + correlate(v[1], z[0])
        single = jnp.stack([correlate(v[0], z[0]), mixed, correlate(v[1], z[1])])
        kernel = (directions * jnp.fft.irfft2(single - both, (length, length))).sum(0)
        means = _into_rings(kernel.ravel(), radius, 2 * cells) / counts
        return area * means * (area * power(response, -1))

    return jnp.stack([ratios(axis) for axis in range(potentials)])
