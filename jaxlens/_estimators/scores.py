"""Quadratic forms of filtered fields, evaluated on the model's grid."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.layout import Layout
from jaxlens._data.model import SkyModel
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
    legs: Sequence[tuple[Array, Array]],
    prior: Array,
    without_monopole: bool = False,
) -> Array:
    """`(forms, potentials, nalm)`, summed over `legs`: the fields that are plain, and those moved.

    `prior` gives only the shape `(potentials, L)`. A form without a gradient has a curl of 0.
    """
    rows, lmax, grid = len(prior), prior.shape[-1] - 1, model.grid

    def score(form: Form) -> Array:
        terms = [
            (matrices.apply(plain, left), matrices.apply(moved, right))
            for left, right in legs
            for plain, moved in zip(form.plain, form.moved, strict=True)
        ]
        if not form.has_gradient:
            product = sum(_product(grid, a, b, without_monopole) for a, b in terms)
            alm = quadrature(jnp.asarray(product), grid, lmax=lmax)
            return jnp.pad(alm[None], [(0, rows - 1), (0, 0)])
        vector = sum(_times_gradient(grid, form.letters, a, b) for a, b in terms)
        maps = jnp.stack([jnp.real(vector), jnp.imag(vector)])
        alm = quadrature(maps, grid, lmax=lmax, spin=1)[:rows]
        return alms.scale(alm, ladder_factor(lmax, 0, 1).astype(prior.dtype))

    return jnp.stack([score(form) for form in forms])


def _product(grid: RingGrid, plain: Array, moved: Array, without_monopole: bool) -> Array:
    product = synthesis(plain[0], grid) * synthesis(moved[0], grid)
    return product - alms.dot(plain[0], moved[0]) / (4 * np.pi) if without_monopole else product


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
