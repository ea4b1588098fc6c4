"""The noise and the templates of several arrays, whose pixels lie side by side."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.noise import PixelNoise
from jaxlens._data.spread import Spread
from jaxlens._data.templates import Templates
from jaxlens._operations.own_maps import adjoint_synthesis
from jaxlens._operations.transforms import synthesis
from jaxlens.grids import RingGrid

_SMOOTHING = 4  # over lmax, in radians


@functools.lru_cache(maxsize=8)
def _all_rings(grids: tuple[RingGrid, ...]) -> RingGrid:
    names = "theta", "phi0", "nphi", "weights", "spacing"
    *rings, spacing = (np.concatenate([getattr(grid, name) for grid in grids]) for name in names)
    return RingGrid(*rings, spacing=spacing)


def _shares(parts: Sequence[PixelNoise], lmax: int) -> list[Array]:
    """Of each array in the local weight of all. Where they overlap, these add up to 1."""
    window = np.exp(-((_SMOOTHING * np.arange(lmax + 1) / lmax) ** 2) / 2).astype(
        parts[0].root.dtype
    )
    own = [adjoint_synthesis(x.inverse_variance(), x.grid, lmax=lmax) for x in parts]
    shares = []
    for part, alm in zip(parts, own, strict=True):
        mine, every = synthesis(alms.scale(jnp.stack([alm, sum(own)]), window), part.grid)
        # The quadrature's errors must not pass for another array's weight, in shallow places.
        least = part.inverse_variance() / part.areas() / 100
        mine = jnp.maximum(mine, least)
        shares.append(jnp.where(part.observed, mine * power(jnp.maximum(every, mine), -1), 1))
    return shares


@pytree(leaves=("root", "root_qu", "correlated", "shares"), static=("grid", "letters"))
class JointPixels(PixelNoise):
    """A pixel stands for its share of its area, so that sums over all count each place once.

    `correlated` is only a summary: what adds to the white noise of the arrays' mean.
    """

    box, by_mode, mean_by_mode = None, None, None

    def __init__(self, parts: Sequence[PixelNoise], lmax: int):
        self.grid, self.letters = _all_rings(tuple(x.grid for x in parts)), parts[0].letters
        self.root = jnp.concatenate([x.root for x in parts], axis=-1)
        self.root_qu, self.correlated = None, None
        if any(x.root_qu is not None for x in parts):
            couplings = [0 * x.root[0] if x.root_qu is None else x.root_qu for x in parts]
            self.root_qu = jnp.concatenate(couplings)
        self.shares = jax.lax.stop_gradient(jnp.concatenate(_shares(parts, lmax), axis=-1))


@pytree(leaves=("_parts", "_spread"), static=())
class JointTemplates(Templates):
    """Each array has its own, and its own monopole and dipole."""

    def __init__(self, parts: Sequence[Templates], spread: Spread):
        self._parts, self._spread = tuple(parts), Spread(spread.grids)

    @property
    def is_orthogonal(self) -> bool:
        return all(part.is_orthogonal for part in self._parts)

    def _each(self, maps: Array) -> zip:
        return zip(self._parts, self._spread.split(maps), strict=True)

    def log_determinant(self, by_pixel: Array) -> Array:
        return jnp.stack([part.log_determinant(x) for part, x in self._each(by_pixel)]).sum()

    def part_of(self, whitened: Array) -> Array:
        return jnp.concatenate([part.part_of(x) for part, x in self._each(whitened)], axis=-1)

    def remove_transposed(self, filtered: Array) -> Array:
        parts = [part.remove_transposed(x) for part, x in self._each(filtered)]
        return jnp.concatenate(parts, axis=-1)
