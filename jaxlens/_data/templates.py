"""Maps whose amplitudes are marginalized, by projecting them out of the whitened data."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.noise import PixelNoise
from jaxlens._operations.transforms import synthesis


@pytree(leaves=("_dipoles", "_others", "log_determinant"), static=())
class Templates:
    """The temperature's monopole and dipole, and any `(count, rows, npix)` maps.

    `log_determinant` is that of their Gram matrix, which marginalizing them leaves.
    """

    def __init__(self, noise: PixelNoise, maps: Array | None):
        dtype = noise.root.dtype
        self._dipoles, self._others, self.log_determinant = None, None, jnp.zeros((), dtype)
        if "T" in noise.letters:
            whitened = noise.root[0] * synthesis(
                alms.from_real(jnp.eye(4, dtype=dtype)), noise.grid
            )
            self._dipoles, self.log_determinant = _orthonormal(whitened, whitened)
        if maps is not None:
            whitened = jax.vmap(noise.whiten)(noise.masked(maps))
            rest = jax.vmap(self.remove_well)(whitened)
            self._others, gram = _orthonormal(*(x.reshape(len(x), -1) for x in (rest, whitened)))
            self.log_determinant += gram

    @property
    def has_maps(self) -> bool:
        return self._others is not None

    def fit(self, whitened: Array) -> Array:
        """The part of whitened maps that the templates explain."""
        part = jnp.zeros_like(whitened)
        if self._dipoles is not None:
            part = part.at[0].set((self._dipoles @ whitened[0]) @ self._dipoles)
        if self._others is not None:
            part += ((self._others @ whitened.ravel()) @ self._others).reshape(whitened.shape)
        return part

    def remove(self, whitened: Array) -> Array:
        return whitened - self.fit(whitened)

    def remove_well(self, whitened: Array) -> Array:
        """Twice, because a large offset leaves its rounding behind."""
        return self.remove(self.remove(whitened))


def _orthonormal(vectors: Array, originals: Array) -> tuple[Array, Array]:
    """By Gram and Schmidt. A vector that is only the rounding of its original becomes 0."""

    def add(basis: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, vector, size = item
        for _ in range(2):  # twice, because on a small patch they are nearly parallel
            vector -= (basis @ vector) @ basis
        norm = jnp.sum(vector**2)
        norm = jnp.where(norm <= (100 * jnp.finfo(norm.dtype).eps) ** 2 * size, 0, norm)
        return basis.at[index].set(vector * power(norm, -0.5)), jnp.log(jnp.where(norm, norm, 1))

    items = jnp.arange(len(vectors)), vectors, jnp.sum(originals**2, axis=-1)
    basis, logarithms = jax.lax.scan(add, jnp.zeros_like(vectors), items)
    return basis, logarithms.sum()
