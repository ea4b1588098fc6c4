"""What an instrument does to the sky beyond its beam: a box's pixel window, and a user's function.

The likelihood takes it exactly. Preconditioners and normalizations take its summary, which one
random sky measures: a gain by l, and how it mixes T, Q and U.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.boxes import Box
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data import box_window
from jaxlens._data.spins import by_spin
from jaxlens._operations import single_precision
from jaxlens._operations.fields import per_pixel
from jaxlens._operations.own_maps import adjoint_synthesis
from jaxlens._operations.transforms import synthesis
from jaxlens._primitives import Closure
from jaxlens.grids import RingGrid

_LEAST_GAIN = 1e-3  # of the largest: the summary only has to be invertible
_NEARLY_SINGULAR = 0.3
_TAPER = 2  # a Gaussian's deviation, in pixels


def checked_transfer(function: Any, maps: Array) -> tuple[Closure | None, Array | None]:
    """Also 1, or NaN if it is traced and not linear."""
    if function is None or isinstance(function, Closure):
        return function, None
    if not callable(function):
        raise TypeError(
            f"transfer is a {type(function).__name__}; expected a linear JAX function from maps of "
            f"shape {maps.shape} to such maps. A factor by l belongs in beam."
        )

    def checked(sky: Array) -> Array:
        result = function(sky)
        if getattr(result, "shape", None) != sky.shape or jnp.iscomplexobj(result):
            found = jax.typeof(result) if isinstance(result, Array) else type(result).__name__
            raise ValueError(f"transfer returns {found}; expected real maps of shape {sky.shape}.")
        return jnp.asarray(result, sky.dtype)

    try:
        closure = Closure(checked, function, jax.ShapeDtypeStruct(maps.shape, maps.dtype))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "transfer cannot be traced; expected a JAX function. Use jax.numpy in place of numpy."
        ) from error
    message = (
        "transfer is not linear, or not finite: expected transfer(a x + y) = a transfer(x) + "
        "transfer(y). Subtract any offset from the maps, or give it as a template."
    )
    is_linear = _is_linear(jax.lax.stop_gradient(closure), maps)
    return closure, checks.required(is_linear, jnp.ones((), maps.dtype), message)


@frugal_jit()
def _is_linear(function: Closure, like: Array) -> Array:
    x, y = jax.random.normal(jax.random.key(0), (2, *like.shape), like.dtype)
    both, first, second = jax.lax.map(function, jnp.stack([y - 300 * x, x, y]))
    error = jnp.linalg.norm(both + 300 * first - second)
    return error <= 1e-4 * jnp.linalg.norm(both)  # it may compute in single precision


def _tapered_areas(observed: Array, grid: RingGrid) -> Array:
    """So that the multipoles that a transfer keeps hardly leak into those that it takes."""
    width = _TAPER * math.sqrt(grid.weights.max())
    ell = np.arange(min(math.ceil(4 / width), checks.MAX_LMAX) + 1)
    areas = per_pixel(grid, grid.weights, jnp.float32)
    alm = single_precision.adjoint_synthesis(observed * areas, grid, lmax=int(ell[-1]))
    kernel = np.exp(-ell * (ell + 1) * width**2 / 2).astype(np.float32)
    smooth = single_precision.synthesis(alms.scale(alm, kernel), grid)
    return observed * areas * (jnp.clip(2 * smooth - 1, 0, 1) ** 2 + 1e-3)


@pytree(leaves=("function",), static=("grid", "letters", "window"))
class Transfer:
    """From coefficients after the beam to maps. `window` is the box whose pixels have one."""

    def __init__(self, grid: RingGrid, letters: str, window: Box | None, function: Closure | None):
        self.grid, self.letters, self.window, self.function = grid, letters, window, function

    @property
    def is_plain(self) -> bool:
        return self.window is None and self.function is None

    def _on_rings(self, transform: Callable[..., Array], rows: Array, **options: Any) -> Array:
        grid = self.grid if self.window is None else box_window.extended(self.grid, self.window)
        return by_spin(lambda x, spin: transform(x, grid, spin=spin, **options), rows, self.letters)

    def maps(self, alm: Array) -> Array:
        if self.window is None:
            maps = self._on_rings(synthesis, alm)
        else:
            maps = self._on_rings(synthesis, box_window.along_rings(alm, self.window))
            maps = box_window.across_rings(maps, self.grid)
        return maps if self.function is None else self.function(maps)

    def transposed_function(self, maps: Array) -> Array:
        if self.function is None:
            return maps
        return jax.vjp(self.function, jnp.zeros_like(maps))[1](maps)[0]

    def adjoint(self, maps: Array, lmax: int) -> Array:
        maps = self.transposed_function(maps)
        if self.window is None:
            return self._on_rings(adjoint_synthesis, maps, lmax=lmax)
        maps = box_window.across_rings_transposed(maps, self.grid)
        alm = self._on_rings(adjoint_synthesis, maps, lmax=lmax)
        return box_window.along_rings(alm, self.window)

    def summary(self, observed: Array, like: Array) -> tuple[Array, Array | None]:
        """In the observed pixels: the rms gain, `like` a beam, and for a user's function
        the matrix that undoes its mixing of the maps.
        """
        plain = Transfer(self.grid, self.letters, None, None)
        weights, lmax = _tapered_areas(observed, self.grid).astype(like.dtype), like.shape[-1] - 1
        sky = alms.random(jax.random.key(0), jnp.ones_like(like))

        def spectra(maps: Array) -> Array:
            cl = alms.spectrum(plain.adjoint(weights * maps, lmax))
            return by_spin(lambda rows, _: 0 * rows + rows.mean(0), cl, self.letters)

        before = plain.maps(sky)
        gain = power(spectra(self.maps(sky)) * power(spectra(before), -1), 0.5)
        gain = jnp.maximum(gain, _LEAST_GAIN * gain.max())
        if self.function is None:
            return gain, None
        function, units = self.function, jnp.eye(len(before), dtype=before.dtype)

        def column(unit: Array) -> Array:
            return jnp.sum(weights * function(unit[:, None] * before) * (unit @ before), axis=-1)

        mixing = jax.lax.map(column, units).T * power(jnp.sum(weights * before**2, axis=-1), -1)
        mixing = jax.lax.stop_gradient(mixing * power(jnp.sum(mixing**2, 1, keepdims=True), -0.5))
        is_regular = jnp.linalg.svdvals(mixing).min() > _NEARLY_SINGULAR
        return gain, jnp.linalg.inv(jnp.where(is_regular, mixing, units))
