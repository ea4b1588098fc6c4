"""Cheap linear fits of E and B modes to masked Q and U maps, which continue them into the mask.

Spectra here are over that of the white noise.
"""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from jaxlens import alm as alms
from jaxlens import grids
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.noise import PixelNoise
from jaxlens._filters.conjugate_gradients import varying_like
from jaxlens._operations.fields import per_pixel
from jaxlens._operations.own_maps import adjoint_synthesis
from jaxlens._operations.transforms import synthesis

_LANCZOS_STEPS = 12
_LARGE_SCALES = 15  # reionization, and the steep end of 1/f noise


class Footprint:
    """Transforms of the observed pixels."""

    def __init__(self, pixels: PixelNoise):
        self.grid = pixels.grid
        self.areas = jnp.where(pixels.observed[-2:], pixels.areas(), 0)

    def analyze(self, maps: Array, lmax: int) -> Array:
        return adjoint_synthesis(self.areas * maps, self.grid, lmax=lmax, spin=2)

    def synthesize(self, alm: Array) -> Array:
        return synthesis(alm, self.grid, spin=2)


@pytree(leaves=("_share", "_count", "_largest"), static=())
class Sweeps:
    """Steps towards the Wiener filter of maps whose spectra, with the white noise, are `total`.

    They follow Chebyshev polynomials of the fourth kind (Lottes 2023), so k of them leave at most
    1 / (2k + 1)^2 of any mode's power unfitted in the footprint.
    """

    def __init__(self, footprint: Footprint, total: Array, count: Array):
        self._count = count
        self._share = (1 - 1 / jnp.maximum(total, 1)).at[:, :2].set(0)  # not < 0 by rounding
        self._largest = jax.lax.cond(
            count > 0,
            lambda: _largest_eigenvalue(footprint, self._share),
            lambda: varying_like(jnp.ones((), total.dtype), footprint.areas, total),
        )

    def fit(self, footprint: Footprint, maps: Array, source: Array) -> tuple[Array, Array]:
        """The fit, and what it leaves of the maps. `source` adds to their coefficients."""

        def sweep(index: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            fit, rest, move = now
            unfitted = source + footprint.analyze(rest, alms.lmax_of(source))
            pull, odd = (
                alms.scale(unfitted + fit, self._share) - fit,
                (2 * index + 1).astype(maps.dtype),
            )
            move = ((odd - 2) * move + 4 * odd * pull / self._largest) / (odd + 2)
            return fit + move, rest - footprint.synthesize(move), move

        zero = jnp.zeros_like(source)
        first = varying_like((zero, maps, zero), maps, source, self._share)
        return jax.lax.fori_loop(0, self._count, sweep, first)[:2]


def _largest_eigenvalue(footprint: Footprint, share: Array) -> Array:
    """Of what the sweeps invert, by Lanczos's method. It is 1 if the quadrature is exact."""
    root, lmax = power(share, 0.5), share.shape[-1] - 1

    def extend(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        earlier, vector = pair
        weighted = alms.scale(vector, root)
        seen = footprint.analyze(footprint.synthesize(weighted), lmax)
        mapped = vector + alms.scale(seen - weighted, root) - earlier
        diagonal = alms.dot(vector, mapped).sum()
        mapped -= diagonal * vector
        norm = jnp.sqrt(alms.dot(mapped, mapped).sum())
        return (norm * vector, mapped * power(norm, -1)), jnp.stack([diagonal, norm])

    start = alms.random(jax.random.key(0), jnp.ones_like(share))
    start /= jnp.sqrt(alms.dot(start, start).sum())
    first = varying_like((0 * start, start), footprint.areas, share)
    diagonal, below = jax.lax.scan(extend, first, length=_LANCZOS_STEPS)[1].T
    tridiagonal = jnp.diag(diagonal) + jnp.diag(below[:-1], -1) + jnp.diag(below[:-1], 1)
    return jnp.maximum(jnp.linalg.eigvalsh(tridiagonal)[-1], 1)


@pytree(leaves=("_deviation", "_inverse"), static=())
class LargeScales:
    """The exact Wiener filter of the lowest multipoles, in white noise whose spectrum is 1."""

    def __init__(self, footprint: Footprint, spectra: Array):
        self._deviation = power(spectra[:, : _LARGE_SCALES + 1].at[:, :2].set(0), 0.5)
        # Products of these modes see only the mask's multipoles up to twice as high.
        top = 2 * self._lmax
        coarse = grids.gauss_legendre(top)
        mask = synthesis(
            adjoint_synthesis(footprint.areas.mean(0), footprint.grid, lmax=top), coarse
        )
        weights = mask * per_pixel(coarse, coarse.weights, mask.dtype)
        identity = jnp.eye(2 * (self._lmax + 1) ** 2, dtype=mask.dtype)
        modes = jax.vmap(lambda white: synthesis(self._coloured(white), coarse, spin=2))(identity)
        gram = identity + jnp.einsum("irp,p,jrp->ij", modes, weights, modes)
        rounding = len(gram) * jnp.finfo(gram.dtype).eps * jnp.diag(jnp.diag(gram))
        self._inverse = jax.scipy.linalg.cho_solve(
            jax.scipy.linalg.cho_factor(gram + rounding), identity
        )

    @property
    def _lmax(self) -> int:
        return self._deviation.shape[-1] - 1

    def _coloured(self, white: Array) -> Array:
        return alms.scale(alms.from_real(white.reshape(2, -1)), self._deviation)

    def fit(self, footprint: Footprint, maps: Array, source: Array | float) -> tuple[Array, Array]:
        """As for `Sweeps`, but the fit and the source are in units of the prior's deviation."""
        seen = alms.to_real(alms.scale(footprint.analyze(maps, self._lmax), self._deviation))
        white = self._inverse @ (seen.ravel() + source)
        return white, maps - footprint.synthesize(self._coloured(white))
