"""How the potentials and the distortions' fields act on a sky, by way of maps on one grid."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens import grids
from jaxlens._base import checks
from jaxlens._data.spins import by_spin
from jaxlens._fields.chain import Chain
from jaxlens._operations import own_maps
from jaxlens._operations.deflection import Deflection, deflection, deflection_and_magnification
from jaxlens._operations.fields import per_pixel
from jaxlens._operations.lensing import lens
from jaxlens._operations.transforms import synthesis, weighted_synthesis


def whole_grid(lmax: int, degree: int) -> grids.RingGrid:
    """To integrate a lensed sky up to lmax. `degree` is the sum of all band limits that meet."""
    return grids.thinned_gauss_legendre(min(max(degree // 2 + 16, lmax), checks.MAX_LMAX))


class Lensing(NamedTuple):
    """What given potentials and fields do at each pixel."""

    potentials: Array  # their rows: see `Names`
    deflection: Deflection
    fields: Array | None  # the distortions' maps
    areas: Any  # the solid angle of the unlensed sky that each pixel shows, if it was asked for


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Remapping:
    """A `sky` has a row for each of the observed `letters`, though it may lack B."""

    chain: Chain
    grid: grids.RingGrid = dataclasses.field(metadata={"static": True})
    letters: str = dataclasses.field(metadata={"static": True})
    epsilon: float = dataclasses.field(metadata={"static": True})

    def lensing(self, potentials: Array, with_areas: bool = False) -> Lensing:
        gradient, *others = rows = self.chain.names.lensing(potentials)
        curl = others[0] if others else None
        fields = synthesis(potentials[len(rows) :], self.grid) if self.chain else None
        if not with_areas:
            return Lensing(potentials, deflection(gradient, self.grid, curl=curl), fields, None)
        d, jacobian = deflection_and_magnification(gradient, self.grid, curl, None)
        areas = jacobian * per_pixel(self.grid, self.grid.weights, jacobian.dtype)
        return Lensing(potentials, d, fields, areas)

    def maps(self, sky: Array, lensing: Lensing) -> Array:
        lensed = self._by_spin(lens, sky, lensing.deflection, epsilon=self.epsilon)
        return self.chain.apply(lensing.fields, lensed)

    def lens(self, sky: Array, lensing: Lensing, lmax: int) -> Array:
        return self._by_spin(own_maps.quadrature, self.maps(sky, lensing), self.grid, lmax=lmax)

    def weighted_maps(self, lensed: Array) -> Array:
        """Their sum with `maps` is the inner product of these coefficients with `lens`."""
        return self._by_spin(weighted_synthesis, lensed, self.grid, mmax=None)

    def lens_adjoint(self, lensed: Array, lensing: Lensing, lmax: int, has_b: bool) -> Array:
        maps = self.chain.transpose(lensing.fields, self.weighted_maps(lensed))
        options = {"lmax": lmax, "epsilon": self.epsilon, "has_curl": has_b}
        return self._by_spin(own_maps.lens_adjoint, maps, lensing.deflection, **options)

    def gradient(self, potentials: Array, *pairs: tuple[Array, Array]) -> Array:
        """In the potentials and under `alms.dot`, of the sum of weights * maps(sky) over pairs."""

        def total(real: Array) -> Array:
            lensing = self.lensing(alms.from_real(real))
            return jnp.stack([jnp.sum(maps * self.maps(sky, lensing)) for maps, sky in pairs]).sum()

        return alms.from_real(jax.grad(total)(alms.to_real(potentials)))

    def _by_spin(self, function: Any, rows: Array, where: Any, **options: Any) -> Array:
        return by_spin(lambda x, spin: function(x, where, spin=spin, **options), rows, self.letters)
