"""Quadratic forms of filtered fields, evaluated on the model's grid."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.layout import Layout
from jaxlens._data.model import SkyModel
from jaxlens._data.spins import by_spin, point_covariance
from jaxlens._operations.own_maps import quadrature
from jaxlens._operations.transforms import synthesis
from jaxlens._primitives import ON_RINGS, Transform
from jaxlens._primitives.ladder import as_complex, raised_and_lowered
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.contraction import Form
from jaxlens._spectra.wigner import ladder_factor
from jaxlens.grids import RingGrid


def scores(
    model: SkyModel,
    forms: Sequence[Form],
    factors: Sequence[tuple[Array, Array]],
    potentials: int,
    lmax: int,
    without_monopole: bool = False,
) -> Array:
    """`(scores, nalm)`, summed over `factors`: the fields that are plain, and those moved.

    A form with a gradient gives as many rows as there are `potentials`, and any other one.
    """

    def score(form: Form) -> Array:
        terms = [
            (matrices.apply(plain, left), matrices.apply(moved, right))
            for left, right in factors
            for plain, moved in zip(form.plain, form.moved, strict=True)
        ]
        if not form.has_gradient:
            product = sum(_product(model.grid, form, a, b, without_monopole) for a, b in terms)
            return quadrature(jnp.asarray(product), model.grid, lmax=lmax)[None]
        vector = sum(_times_gradient(model.grid, form.letters, a, b) for a, b in terms)
        maps = jnp.stack([jnp.real(vector), jnp.imag(vector)])
        alm = quadrature(maps, model.grid, lmax=lmax, spin=1)[:potentials]
        return alms.scale(alm, ladder_factor(lmax, 0, 1).astype(maps.dtype))

    return jnp.concatenate([score(form) for form in forms])


def _product(grid: RingGrid, form: Form, plain: Array, moved: Array, centred: bool) -> Array:
    first, second = (
        by_spin(lambda rows, spin: synthesis(rows, grid, spin=spin), alm, form.letters)
        for alm in (plain, moved)
    )
    coupling = jnp.eye(len(first), dtype=first.dtype) if form.coupling is None else form.coupling
    product = sum(a * coupling[i, j] * b for i, a in enumerate(first) for j, b in enumerate(second))
    mean = jnp.diagonal(coupling) @ point_covariance(alms.dot(plain, moved), form.letters)
    return jnp.asarray(product - mean if centred else product)


def _times_gradient(grid: RingGrid, letters: str, plain: Array, moved: Array) -> Array:
    """The southward plus i times the eastward component of the sum of a grad b over T, Q and U.

    For a = Q + iU, that is (a* raised(b) + a lowered(b)*) / 2.
    """
    layout, scalars = Layout.of_size(plain.shape[-1]), int(letters.startswith("T"))
    total = jnp.zeros(grid.npix, plain.dtype)
    for spin, rows in [(0, slice(1))] * scalars + [(2, slice(scalars, None))] * ("E" in letters):
        transform = Transform(layout, spin, grid=grid)
        field = as_complex(ON_RINGS.forward(transform, plain[rows]))
        raised, lowered = raised_and_lowered(ON_RINGS.forward, transform, moved[rows])
        total += (field.conj() * raised + field * lowered.conj()) / 2
    return total
