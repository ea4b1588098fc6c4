"""One distortion: its forward model, and the checks that this is of the kind that we can invert."""

from __future__ import annotations  # keeps ArrayLike short in help()

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._base.pytree import pytree
from jaxlens._primitives import Closure

_PIXELS = 5  # of the trial maps
_ROUNDING = 1e-4  # relative, with room for single precision


@pytree(leaves=("cl",), static=("function",))
class Distortion:
    """A Gaussian scalar field that changes the lensed sky, pixel by pixel. A pytree.

    Args:
        function: `function(field, sky)`, in JAX. It takes the field's map `(npix,)` and the lensed
            T, Q and U `(3, npix)`, and returns T, Q and U. It may also be `function(field, t, q,
            u)`. It must be linear in the sky, and leave that as it is where the field is 0.
            Gradients flow to whatever it closes over.
        cl: The field's spectrum, from L = 0. The field has no monopole, so `cl[0]` is ignored.
    """

    def __init__(self, function: Callable[..., Any], cl: ArrayLike):
        if not callable(function):
            raise TypeError(f"function is {function!r}; expected one of the field and the sky.")
        self.function, spectrum = function, checks.real_array(cl, "cl")
        if spectrum.ndim != 1 or spectrum.size < 2:
            raise ValueError(f"cl has shape {spectrum.shape}; expected one axis of C_L from L = 0.")
        self.cl = spectrum.at[0].set(0)
        if checks.is_concrete(self.cl):
            values = np.asarray(self.cl)
            checks.each_multipole(np.isfinite(values) & (values >= 0), values, "cl", ">= 0")

    def __repr__(self) -> str:
        return f"Distortion({getattr(self.function, '__name__', self.function)})"


def variance_of(cl: Array) -> Array:
    return cl @ (2 * jnp.arange(cl.size, dtype=cl.dtype) + 1) / (4 * np.pi)


def _takes_stacked_maps(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(0, 0)
    except TypeError:
        return False
    return True


def _on_maps(function: Callable[..., Any], label: str) -> Callable[[Array, Array], Array]:
    def distort(field: Array, sky: Array) -> Array:
        result = function(field, sky) if _takes_stacked_maps(function) else function(field, *sky)
        parts = result if isinstance(result, list | tuple) else [result]
        shapes = [getattr(part, "shape", type(part).__name__) for part in parts]
        if shapes not in ([sky.shape], 3 * [field.shape]) or any(map(jnp.iscomplexobj, parts)):
            raise ValueError(
                f"{label} returns {', '.join(map(str, shapes))} for a sky of shape {sky.shape}; "
                "expected real T, Q and U of that shape."
            )
        return jnp.asarray(result).astype(sky.dtype)

    return distort


def action_of(given: Distortion, label: str, letters: str, dtype: Any) -> tuple[Closure, Array]:
    """Its function for one pixel, and its spectrum. That is NaN if a traced check fails."""
    distort, cl = _on_maps(given.function, label), given.cl.astype(dtype)

    def in_pixel(field: Array, sky: Array) -> Array:
        return distort(field[None], sky[:, None])[:, 0]

    size = jnp.clip(jnp.sqrt(variance_of(jax.lax.stop_gradient(cl))), 0.01, None)
    field = size * jnp.linspace(-1, 1.3, _PIXELS, dtype=dtype)
    first, second = np.cos(np.arange(6 * _PIXELS, dtype=dtype) ** 2).reshape(2, 3, -1)
    is_observed = np.array(["T" in letters, "E" in letters, "E" in letters])[:, None]
    first, second, hidden = map(jnp.asarray, (first, second, ~is_observed * first))
    once, mixed = distort(field, first), distort(field, 30 * second - 2 * first)
    action = Closure(in_pixel, given.function, field[0], first[:, 0])
    slope = jax.jvp(lambda x: distort(x, first), (0 * field,), (1 + 0 * field,))[1]

    def is_zero(difference: Array, size: float = 1.0) -> Array:
        return jnp.abs(difference).max() <= _ROUNDING * size * jnp.abs(once).max()

    rules = {
        "is not finite for a field of the size that its spectrum gives. Check cl's units.": (
            jnp.isfinite(once).all()
        ),
        "is not linear in the sky; expected T, Q and U times a matrix that the field sets.": (
            is_zero(mixed - 30 * distort(field, second) + 2 * once, 30)
        ),
        "mixes pixels; expected each to depend on the field and the sky in that pixel alone.": (
            is_zero(jax.vmap(action, (0, 1), 1)(field, first) - once)
        ),
        "changes the sky where its field is 0. Apply that constant part to the data instead.": (
            is_zero(distort(0 * field, first) - first)
        ),
        "has no finite derivative other than 0 where its field is 0, so nothing measures it.": (
            jnp.isfinite(slope).all() & slope.any()
        ),
        "mixes T with polarization, but the data lack one of them; expected T, Q and U.": (
            is_zero(is_observed * distort(field, hidden))
        ),
    }
    for fault, holds in rules.items():
        cl = checks.required(holds, cl, f"{label} {fault}")
    return action, cl
