"""What is marginalized, by projecting it out of the whitened data: templates and a Fourier cut.

The projection Q of the templates is orthogonal, but that of the cut is not. So data lie in the
range of Q, and filtered data in that of its transpose. Every covariance C becomes

    Q C Q^T + (1 - Q) (1 - Q)^T,

where the second term only keeps it regular.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.cut_fit import CutFit
from jaxlens._data.noise import PixelNoise
from jaxlens._operations.transforms import synthesis

_DRAWS = 8  # for the cut's share of each pixel


@pytree(leaves=("_dipoles", "_others", "cut", "_noise", "_gram"), static=())
class Templates:
    """The temperature's monopole and dipole, any `(count, rows, npix)` maps, and any cut."""

    def __init__(self, noise: PixelNoise, maps: Array | None, cut: CutFit | None = None):
        dtype = noise.root.dtype
        self.cut, self._noise = cut, None if cut is None else noise
        self._dipoles, self._others, self._gram = None, None, jnp.zeros((), dtype)
        if "T" in noise.letters:
            dipoles = synthesis(alms.from_real(jnp.eye(4, dtype=dtype)), noise.grid)
            whitened = rest = noise.root[0] * dipoles
            if cut is not None:
                rest = noise.root[0] * jax.lax.map(cut.of_temperature, dipoles)
            self._dipoles, self._gram = _orthonormal(rest, whitened, cut)
        if maps is not None:
            whitened = jax.vmap(noise.whiten)(noise.masked(maps))
            rest = jax.vmap(self.remove_well)(whitened)
            rest, whitened = (x.reshape(len(x), -1) for x in (rest, whitened))
            self._others, gram = _orthonormal(rest, whitened, cut)
            self._gram += gram

    @property
    def are_isotropic(self) -> bool:
        return self._others is None and self.cut is None

    @property
    def is_orthogonal(self) -> bool:
        return self.cut is None

    def log_determinant(self, by_pixel: Array) -> Array:
        """What marginalizing leaves of that of the white noise, given as each pixel's share."""
        if self.cut is None:
            return by_pixel.sum() + self._gram
        cut = self.cut

        def removed(key: Array) -> Array:
            signs = jax.random.rademacher(key, cut.weights.shape, by_pixel.dtype)
            root = signs * jnp.sqrt(cut.weights)
            return root * cut(root)

        shares = jax.lax.map(removed, jax.random.split(jax.random.key(0), _DRAWS)).mean(0)
        return jnp.sum(by_pixel * (1 - jax.lax.stop_gradient(shares))) + self._gram

    def _along_maps(self, whitened: Array) -> Array:
        part = jnp.zeros_like(whitened)
        if self._dipoles is not None:
            part = part.at[0].set((self._dipoles @ whitened[0]) @ self._dipoles)
        if self._others is not None:
            part += ((self._others @ whitened.ravel()) @ self._others).reshape(whitened.shape)
        return part

    def part_of(self, whitened: Array) -> Array:
        """(1 - Q) times them."""
        if self.cut is None or self._noise is None:
            return self._along_maps(whitened)
        fit = self._noise.whiten(self.cut(self.cut.weights * self._noise.colour(whitened)))
        return fit + self._along_maps(whitened - fit)

    def remove(self, whitened: Array) -> Array:
        return whitened - self.part_of(whitened)

    def remove_transposed(self, filtered: Array) -> Array:
        filtered = filtered - self._along_maps(filtered)
        if self.cut is None or self._noise is None:
            return filtered
        fit = self.cut(self._noise.whiten(filtered))
        return filtered - self._noise.colour(self.cut.weights * fit)

    def remove_well(self, whitened: Array) -> Array:
        """Twice, because a large offset leaves its rounding behind."""
        return jax.lax.fori_loop(0, 2, lambda _, x: self.remove(x), whitened)

    def covariance(self, values: Array, kept: Array, added: Array) -> Array:
        """Times `values`, if C is 1 plus what makes `added` of their `remove_transposed`."""
        if self.is_orthogonal:
            return values + self.remove(added)
        return values - kept + self.remove(2 * kept - values + added)

    def inverse(self, values: Array, inverse_of_c: Callable[[Array], Array]) -> Array:
        """Nearly its inverse.

        The templates' part passes unweighted. As a difference of maps it would hold their rounding,
        which C magnifies by the power of the brightest modes.
        """
        part = self.part_of(values)
        weighted = inverse_of_c(values - part)
        return part + self.remove_transposed(weighted if self.is_orthogonal else weighted - part)


def _orthonormal(vectors: Array, originals: Array, cut: CutFit | None) -> tuple[Array, Array]:
    """By Gram and Schmidt. A vector that is only the rounding of its original becomes 0."""
    eps = float(jnp.finfo(vectors.dtype).eps)
    rounding = (100 * eps) ** 2 if cut is None else eps

    def add(basis: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, vector, size = item
        for _ in range(2):  # twice, because on a small patch they are nearly parallel
            vector -= (basis @ vector) @ basis
        norm = jnp.sum(vector**2)
        norm = jnp.where(norm <= rounding * size, 0, norm)
        return basis.at[index].set(vector * power(norm, -0.5)), jnp.log(jnp.where(norm, norm, 1))

    items = jnp.arange(len(vectors)), vectors, jnp.sum(originals**2, axis=-1)
    basis, logarithms = jax.lax.scan(add, jnp.zeros_like(vectors), items)
    return basis, logarithms.sum()
