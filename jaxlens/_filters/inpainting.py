"""Cheap linear fits of E and B modes to masked Q and U maps, which continue them into the mask.

Spectra here are over that of the white noise.
"""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens import grids
from jaxlens._base.approximation import approximating
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._filters.cuts import Cuts
from jaxlens._operations import single_precision
from jaxlens._operations.fields import per_pixel
from jaxlens._operations.own_maps import adjoint_synthesis
from jaxlens._operations.transforms import synthesis
from jaxlens._solvers.chebyshev import chebyshev_move
from jaxlens._solvers.conjugate_gradients import varying_like

_LANCZOS_STEPS = 12
_MOST_SWEEPS = 32  # so that max_iterations still bounds the time for data with hardly any noise
_LARGE_SCALES = 15  # reionization, and the steep end of 1/f noise


class Footprint:
    """Transforms of Q and U in the observed pixels. The others have no area.

    Nor are the modes of a cut observed, so they are inpainted too.
    """

    def __init__(self, likelihood: MapLikelihood, areas: Array):
        self.grid, self._spread = likelihood.pixels.grid, likelihood.spread.rows(slice(-2, None))
        self.areas, self._is_single = areas, False
        self.cuts = Cuts(likelihood, len(likelihood.letters) - 2)

    def in_single_precision(self) -> "Footprint":
        other = copy.copy(self)
        other.areas, other._is_single = self.areas.astype(jnp.float32), True
        return other

    def without_cut(self, maps: Array) -> Array:
        return maps - self.cuts.fit(maps, 1) if self.cuts else maps

    def weighted_without_cut(self, weighted: Array) -> Array:
        """The transpose of that."""
        return weighted - self.cuts.fit(weighted, 0) if self.cuts else weighted

    def analyze(self, maps: Array, lmax: int) -> Array:
        adjoint: Any = single_precision.adjoint_synthesis if self._is_single else adjoint_synthesis
        weighted = self.weighted_without_cut(self.areas * maps)
        return self._spread.adjoint(adjoint, weighted, lmax=lmax, spin=2)

    def synthesize(self, alm: Array) -> Array:
        forward: Any = single_precision.synthesis if self._is_single else synthesis
        return self.without_cut(self._spread.synthesis(forward, alm, spin=2))


@pytree(leaves=("_gain", "_loss", "_count", "_is_halved", "_largest"), static=())
class Sweeps:
    """Steps towards the Wiener filter of maps whose spectra, with the white noise, are `total`.

    They follow `chebyshev.py`. B modes move more slowly, by the ratio of the spectra. Otherwise
    they would take half of what a mask makes ambiguous.
    """

    def __init__(self, footprint: Footprint, total: Array, is_masked: Array):
        total = jnp.maximum(total, 1).at[:, :2].set(1)  # not below by rounding
        # A mode moves by its gain times what is left unfitted, less its loss times itself.
        self._gain = ((total - 1) / total.max(0)).astype(jnp.float32)
        self._loss = (1 / total.max(0)).astype(jnp.float32)
        count, self._is_halved = _cheapest_sweeps(total.max(0))
        self._count = is_masked * count

        def largest(lmax: int) -> Array:
            return _largest_eigenvalue(footprint.in_single_precision(), self._gain[:, : lmax + 1])

        self._largest = jax.lax.cond(
            self._count > 0,
            lambda: self._in_band(largest),
            lambda: varying_like(jnp.ones((), jnp.float32), footprint.areas, total),
        )

    def _in_band(self, function: Callable[[int], Any]) -> Any:
        reach = self._gain.shape[-1] - 1
        half = max(reach // 2, 2)
        return jax.lax.cond(self._is_halved, lambda: function(half), lambda: function(reach))

    def fit(self, footprint: Footprint, maps: Array, source: Array) -> tuple[Array, Array]:
        """The fit, and what it leaves of the maps. `source` adds to their coefficients.

        Only the fit is in single precision, so maps that need none keep their precision.
        """
        footprint = footprint.in_single_precision()
        rounded, source = maps.astype(jnp.float32), source.astype(jnp.complex64)

        def up_to(lmax: int) -> tuple[Array, Array]:
            fit, fitted = self._fit(footprint, rounded, alms.resize(source, lmax))
            return alms.resize(fit, alms.lmax_of(source)), fitted

        fit, fitted = self._in_band(up_to)
        return fit, maps - fitted

    def _fit(self, footprint: Footprint, maps: Array, source: Array) -> tuple[Array, Array]:
        """The fit, and its maps."""
        gain, loss = self._gain / self._largest, self._loss / self._largest

        def sweep(index: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            fit, fitted, move = now
            unfitted = source + footprint.analyze(maps - fitted, alms.lmax_of(source))
            move = chebyshev_move(index, move, alms.scale(unfitted, gain) - alms.scale(fit, loss))
            return fit + move, footprint.synthesize(fit + move), move

        zero = jnp.zeros_like(source)
        first = varying_like((zero, jnp.zeros_like(maps), zero), maps, source, self._gain)
        return jax.lax.fori_loop(0, self._count, sweep, first)[:2]


def _cheapest_sweeps(total: Array) -> tuple[Array, Array]:
    """How many, and whether to stop at half the band limit, which takes a quarter of the time.

    An iteration of the filter costs 10 pairs of transforms, and two more for each sweep. Their
    number goes as the root of the condition number, whose three terms here are fits: to what
    lensing and the depth leave, to what the sweeps do, and to the multipoles beyond them.
    """
    counts, is_halved = np.arange(_MOST_SWEEPS + 1), np.array([[False], [True]])
    peak = total[min(_LARGE_SCALES + 1, total.size - 1) :].max()
    unswept = jnp.where(is_halved, total[total.size // 2 :].max(), 1)
    condition = 8 + 0.4 * peak / (2 * counts + 1) ** 2 + unswept / 2
    cost = (10 + counts * np.where(is_halved, 0.5, 2)) * jnp.sqrt(condition)
    band, count = jnp.unravel_index(cost.argmin(), cost.shape)
    return count, band == 1


def _largest_eigenvalue(footprint: Footprint, share: Array) -> Array:
    """Of what the sweeps invert, by Lanczos's method. It is 1 if the quadrature is exact."""
    root, lmax = power(share, 0.5), share.shape[-1] - 1

    def extend(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        earlier, vector = pair
        weighted = alms.scale(vector, root)
        masked = footprint.analyze(footprint.synthesize(weighted), lmax)
        mapped = vector + alms.scale(masked - weighted, root) - earlier
        diagonal = alms.dot(vector, mapped).sum()
        mapped -= diagonal * vector
        norm = jnp.sqrt(alms.dot(mapped, mapped).sum())
        return (norm * vector, mapped * power(norm, -1)), jnp.stack([diagonal, norm])

    start = alms.random(jax.random.key(0), jnp.ones_like(share))
    start *= jax.lax.rsqrt(alms.dot(start, start).sum())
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
        areas = footprint.areas.mean(0)
        mask = synthesis(adjoint_synthesis(areas, footprint.grid, lmax=top), coarse)
        weights = mask * per_pixel(coarse, coarse.weights, mask.dtype)
        identity = jnp.eye(2 * (self._lmax + 1) ** 2, dtype=mask.dtype)
        modes = jax.vmap(lambda white: synthesis(self._coloured(white), coarse, spin=2))(identity)
        gram = identity + jnp.einsum("irp,p,jrp->ij", modes, weights, modes)
        rounding = len(gram) * float(jnp.finfo(gram.dtype).eps) * jnp.diag(jnp.diag(gram))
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
        with approximating(copies=1):  # these modes reach from one copy to the next
            alm = alms.scale(footprint.analyze(maps, self._lmax), self._deviation)
            white = self._inverse @ (alms.to_real(alm).ravel() + source)
            return white, maps - footprint.synthesize(self._coloured(white))
