"""The adjoints for maps that jaxlens computed itself, and that therefore hold no UNSEEN.

The public ones search a traced map for it, which adds 0.2 s of compilation to each call.
"""

from jax import Array

from jaxlens._operations import fields
from jaxlens._operations.transforms import sum_over_rings
from jaxlens.grids import RingGrid


def adjoint_synthesis(maps: Array, grid: RingGrid, *, lmax: int, spin: int = 0) -> Array:
    maps = fields.checked_maps(maps, spin, grid.npix)
    return sum_over_rings(fields.to_coefficients(lmax, spin, None), maps, grid, weighted=False)


def quadrature(maps: Array, grid: RingGrid, *, lmax: int, spin: int = 0) -> Array:
    """The same with the grid's weights."""
    maps = fields.checked_maps(maps, spin, grid.npix)
    return sum_over_rings(fields.to_coefficients(lmax, spin, None), maps, grid, weighted=True)
