"""How several arrays see one lensed sky. Their whitened maps lie side by side.

Its covariances are exact. All that is isotropic describes their best combination, as one array
whose beam is the highest of theirs.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.joint_noise import JointPixels, JointTemplates
from jaxlens._data.joint_observation import JointObservation
from jaxlens._data.likelihood import Signal
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.noise import random_field
from jaxlens._data.spread import Spread
from jaxlens._operations.own_maps import adjoint_synthesis
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.instrument import within


@pytree(
    leaves=("_arrays", "beam", "pixels", "background", "_beams", "backgrounds", "_importance"),
    static=("letters",),
)
class JointLikelihood(MapLikelihood):
    """`sky` is the lensed `(rows, rows, l)` spectra, as far as any beam reaches.

    `backgrounds` holds the spectra between all rows of all arrays. A multipole that an array leaves
    out is noise to it, which it shares only with the other arrays that leave it out. Nor does
    it share a foreground there with the rest, or the filter would take their sky out with that.
    """

    kept = None

    def __init__(self, obs: JointObservation, arrays: Sequence[MapLikelihood], sky: Array):
        self._arrays, self.letters, reach = tuple(arrays), arrays[0].letters, sky.shape[-1] - 1
        beams = jnp.stack([matrices.fit(array.whole_beam, reach) for array in arrays])
        highest, used = (
            jnp.abs(beams).max(0),
            np.array([within(x.used_multipoles, reach) for x in obs.arrays]),
        )
        self.beam, self._beams = (
            (highest * used.any(0))[:, : obs.lmax + 1],
            beams * power(highest, -1),
        )
        self.backgrounds = _backgrounds(obs, arrays, beams, ~used, sky)
        self.pixels = JointPixels([array.pixels for array in arrays], obs.lmax)

        weights = self._beams**2 * self._densities() / (1 + self._excesses())
        total = weights.sum(0)
        self.pixels.correlated = jnp.maximum(self.mean_density()[:, None] * power(total, -1) - 1, 0)
        mix = weights * power(total * self._beams, -1)
        self.background = jnp.einsum("ixl,ixjyl,jyl->xyl", mix, self.backgrounds, mix)
        self._importance = jax.lax.stop_gradient(self._importances(weights, sky))

    @property
    def arrays(self) -> tuple[MapLikelihood, ...]:
        return self._arrays

    @property
    def spread(self) -> Spread:
        return Spread(tuple(array.pixels.grid for array in self._arrays), self._beams)

    @property
    def templates(self) -> JointTemplates:  # type: ignore[override]
        return JointTemplates([array.templates for array in self._arrays], self.spread)

    def _densities(self) -> Array:
        """`(n, rows, 1)`: each array's `mean_density`, over the footprint of all."""
        totals = jnp.stack([x.mean_density() * x.sky_fraction() for x in self._arrays])
        return (totals * power(self.sky_fraction(), -1))[..., None]

    def _excesses(self) -> Array:
        parts = [0 * x.beam if x.pixels.excess is None else x.pixels.excess for x in self._arrays]
        return jnp.stack([matrices.fit(part, self._beams.shape[-1] - 1) for part in parts])

    def _importances(self, weights: Array, sky: Array) -> Array:
        """`(n, rows)`: what each array's white weight is worth to lensing, over the mean of all.

        More weight helps at the multipoles where the sky and the noise are alike.
        """
        ratio = matrices.diagonal(sky)[:, : self.lmax + 1] * self.mean_weight()
        by_multipole = (
            jnp.arange(self.lmax + 1, dtype=ratio.dtype) ** 3 * ratio**2 / (1 + ratio) ** 3
        )
        shares = (weights * power(weights.sum(0), -1))[..., : self.lmax + 1] * by_multipole
        shares = jax.vmap(self._mean_over_stokes)(shares.sum(-1))
        white = self._densities()[..., 0] * power(self.mean_density(), -1)
        return shares * power(shares.sum(0) * white, -1)

    def _each(self, function: Callable[..., Array], *arguments: Any) -> Array:
        parts = zip(self._arrays, *arguments, strict=True)
        return jnp.concatenate([function(*part) for part in parts], axis=-1)

    @frugal_jit()
    def data_of(self, obs: JointObservation) -> Array:
        return self._each(MapLikelihood.data_of, obs.arrays)

    def unmixed(self, values: Array, is_transposed: bool = False) -> Array:
        return self._each(
            lambda array, x: array.unmixed(x, is_transposed), self.spread.split(values)
        )

    def used_beams(self) -> Array:
        """`(n, rows, l)`, over the highest."""
        beams = jnp.stack([matrices.fit(array.beam, self.lmax) for array in self._arrays])
        return beams * power(self.beam, -1)

    def _from_skies(self, skies: Array) -> Array:
        def maps(array: MapLikelihood, alm: Array) -> Array:
            last = min(alms.lmax_of(alm), array.whole_beam.shape[-1] - 1)
            return array._from_sky(alms.resize(alm, last))

        return self._each(maps, skies)

    def _to_skies(self, values: Array, lmax: int) -> Array:
        def sky(array: MapLikelihood, own: Array) -> Array:
            return alms.resize(array._to_sky(own, min(lmax, array.whole_beam.shape[-1] - 1)), lmax)

        return jnp.stack(list(map(sky, self._arrays, self.spread.split(values))))

    def _from_sky(self, alm: Array) -> Array:
        return self._from_skies(alms.scale(alm, self.used_beams()))

    def _to_sky(self, values: Array, lmax: int) -> Array:
        return alms.scale(self._to_skies(values, lmax), self.used_beams()).sum(0)

    def _flat_backgrounds(self) -> Array:
        size = len(self._arrays) * len(self.letters)
        return self.backgrounds.reshape(size, size, -1)

    def _covariance(self, values: Array, signal: Signal | None) -> tuple[Array, Any]:
        kept, sky = self.templates.remove_transposed(values), None
        skies = self._to_skies(kept, self.reach)
        rows = matrices.apply(self._flat_backgrounds(), skies.reshape(-1, skies.shape[-1]))
        observed = rows.reshape(skies.shape)
        if signal is not None:
            beams = self.beam * self.used_beams()
            lensed, sky = signal(alms.scale(alms.resize(skies, self.lmax), beams).sum(0))
            observed += alms.resize(alms.scale(lensed, beams), self.reach)
        noise = self._each(
            lambda x, own: x.pixels.correlated_covariance(own), self.spread.split(kept)
        )
        return self.templates.covariance(values, kept, self._from_skies(observed) + noise), sky

    def noise_covariance(self, values: Array) -> Array:
        return self._covariance(values, None)[0]

    def covariance(self, values: Array, signal: Signal) -> tuple[Array, Array]:
        return self._covariance(values, signal)

    def _drawn_noise(self, key: Array) -> Array:
        keys = jax.random.split(jax.random.fold_in(key, 4), len(self._arrays))
        return self._each(lambda array, own: array._drawn_noise(own), keys)

    def _background(self, key: Array) -> Array:
        spectra = self._flat_backgrounds()
        white = random_field(jax.random.fold_in(key, 2), jnp.ones_like(spectra[0]), self.lmax)
        rows = matrices.apply(matrices.cholesky(spectra), white)
        return self._from_skies(rows.reshape(len(self._arrays), len(self.letters), -1))

    def correlated_log_determinant(self) -> Array:
        """As if no background were shared."""
        return functools.reduce(jnp.add, (x.correlated_log_determinant() for x in self._arrays))

    def worth(self) -> Array:
        """`(n, rows)`: each array's share in what more depth would gain."""
        return self._importance * self._densities()[..., 0] * power(self.mean_density(), -1)

    def lensing_depth(self) -> Array:
        factors = self._each(lambda x, row: row[:, None] + 0 * x.pixels.root, self._importance)
        return self.relative_depth() * factors

    def backgrounds_by_row(self) -> Array:
        """`(n, n, rows, l)`."""
        return jnp.einsum("ixjxl->ijxl", self.backgrounds)

    def mean_weight(self, depth: Array | float = 1.0) -> Array:
        """`depth` may also be `(n, rows)`."""
        root = power(self._densities() * jnp.expand_dims(depth, -1) / (1 + self._excesses()), 0.5)
        root, shared = root[..., : self.lmax + 1], self.backgrounds_by_row()[..., : self.lmax + 1]
        identity = jnp.eye(len(root), dtype=root.dtype)[..., None, None]
        inverse = jax.vmap(matrices.inverse, 2, 2)(identity + shared * root * root[:, None])
        beams = root * self.beam * self.used_beams()
        return jnp.sum(inverse * beams * beams[:, None], axis=(0, 1))

    def pseudo_coefficients(self, values: Array) -> Array:
        """Their sum, with each pixel weighted by its inverse variance."""
        unit, beams = power(self.mean_density(), -1)[:, None], self.used_beams()
        windows, parts = [], []
        for array, beam in zip(self._arrays, beams, strict=True):
            weights = unit * array.pixels.inverse_variance()
            windows.append(adjoint_synthesis(weights, array.pixels.grid, lmax=self.lmax))
            parts.append(beam**2 * array.kept_amplitude(self.lmax))
        window, part = jnp.stack(windows), jnp.stack(parts)
        overlaps = jax.vmap(jax.vmap(self._mean_over_stokes))(alms.dot(window, window[:, None]))
        squares = jnp.einsum("ijr,irl,jrl->rl", overlaps / (4 * np.pi), part, part)
        gain = self.beam * power(squares, 0.5) * power(unit, -1)
        return alms.scale(self._to_sky(values, self.lmax), power(gain, -1))

    @property
    def has_directions(self) -> bool:
        return any(array.has_directions for array in self._arrays)

    def without_directions(self) -> "JointLikelihood":
        other = copy.copy(self)
        other._arrays = tuple(array.without_directions() for array in self._arrays)
        return other

    def is_isotropic(self) -> bool:
        return all(array.is_isotropic() for array in self._arrays)


def _backgrounds(
    obs: JointObservation,
    arrays: Sequence[MapLikelihood],
    beams: Array,
    unused: np.ndarray,
    sky: Array,
) -> Array:
    """`(n, rows, n, rows, l)`."""
    count, rows, length = beams.shape
    others = 1 - jnp.eye(count, dtype=sky.dtype)
    left_out = beams * unused
    total = jnp.einsum("ij,ixl,xyl,jyl->ixjyl", others, left_out, sky, left_out)
    if obs.foreground is not None:
        identity = jnp.eye(rows, dtype=sky.dtype)
        foreground = obs.foreground * (unused == unused[:, None])
        total += jnp.einsum("xy,ixl,ijxl,jxl->ixjyl", identity, beams, foreground, beams)
    for index, array in enumerate(arrays):
        if array.background is not None:
            total = total.at[index, :, index].add(matrices.fit(array.background, length - 1))
    return total
