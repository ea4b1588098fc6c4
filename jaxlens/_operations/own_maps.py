"""The adjoints for maps that jaxlens computed itself, and that therefore hold no UNSEEN.

The public ones search a traced map for it, which adds 0.2 s of compilation to each call.
"""

from jax import Array

from jaxlens._operations import fields
from jaxlens._operations.deflection import Deflection
from jaxlens._operations.lensing import remap
from jaxlens._operations.transforms import sum_over_rings
from jaxlens._primitives import LENS
from jaxlens.grids import RingGrid


def adjoint_synthesis(maps: Array, grid: RingGrid, *, lmax: int, spin: int = 0) -> Array:
    maps = fields.checked_maps(maps, spin, grid.npix)
    return sum_over_rings(fields.to_coefficients(lmax, spin, None), maps, grid, weighted=False)


def quadrature(maps: Array, grid: RingGrid, *, lmax: int, spin: int = 0) -> Array:
    """The same with the grid's weights."""
    maps = fields.checked_maps(maps, spin, grid.npix)
    return sum_over_rings(fields.to_coefficients(lmax, spin, None), maps, grid, weighted=True)


def lens_adjoint(
    maps: Array, d: Deflection, *, lmax: int, spin: int, epsilon: float, has_curl: bool = True
) -> Array:
    transform = fields.to_coefficients(lmax, spin, None, spin > 0 and not has_curl)
    return remap(LENS.adjoint, transform, maps, d, epsilon)
