"""Turns what callers pass into arrays and integers, or says what is wrong with it."""

import numbers
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base import units
from jaxlens._base.callers import warn_caller

MAX_LMAX = 32768

# The default, and the smallest allowed, by bits of precision.
_EPSILON = {64: (1e-7, 1e-13), 32: (1e-5, 1e-6)}
_LARGEST_EPSILON = 1e-2


def _is_whole_float(value: Any) -> bool:
    is_scalar = isinstance(value, np.generic | np.ndarray | Array) and value.shape == ()
    is_float = isinstance(value, float) or (is_scalar and np.asarray(value).dtype.kind == "f")
    return is_float and float(value).is_integer()


def integer(value: Any, name: str, least: int = 0, most: int | None = None) -> int:
    """It may be given as a whole float, as `np.loadtxt` and `3 * nside / 2` leave it."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} is traced; expected a Python integer. Mark it static under jit.")
    try:
        if isinstance(value, bool):
            raise TypeError
        number = int(value) if _is_whole_float(value) else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} is {value!r}; expected an integer.") from None
    if number < least or (most is not None and number > most):
        allowed = f"at least {least}" if most is None else f"{least} to {most}"
        raise ValueError(f"{name} is {number}; expected {allowed}.")
    return number


def band_limits(lmax: Any, mmax: Any, prefix: str = "") -> tuple[int, int]:
    lmax = integer(lmax, f"{prefix}lmax", most=MAX_LMAX)
    return lmax, lmax if mmax is None else integer(mmax, f"{prefix}mmax", most=lmax)


def accuracy(epsilon: Any, dtype: Any) -> float:
    bits = jnp.finfo(dtype).bits
    default, smallest = _EPSILON[bits]
    if epsilon is None:
        return default
    if not isinstance(epsilon, numbers.Real):
        raise TypeError(f"epsilon is {epsilon!r}; expected a Python float, static under jit.")
    if not smallest <= float(epsilon) <= _LARGEST_EPSILON:
        hint = " For less, enable jax_enable_x64 and pass double precision." if bits == 32 else ""
        raise ValueError(
            f"epsilon is {epsilon}; expected {smallest} to {_LARGEST_EPSILON} for "
            f"{np.dtype(dtype)} input.{hint}"
        )
    return float(epsilon)


def is_concrete(*arrays: Any) -> bool:
    return not any(isinstance(array, jax.core.Tracer) for array in arrays)


def required(holds: Array, value: Array, message: str) -> Array:
    """The value, if the condition holds. If that is traced, nothing can be raised, so it is NaN."""
    if not is_concrete(holds):
        return jnp.where(holds, 1, jnp.nan).astype(value.dtype) * value
    if not holds:
        raise ValueError(message)
    return value


def on_host(value: Any, name: str = "An argument", unit: str = "") -> np.ndarray:
    """`np.asarray`, and also for libraries that offer no more than the Array API asks.

    A quantity is converted to `unit`, or else refused.
    """
    value = units.plain(value, name, unit)
    if isinstance(value, list | tuple) and any(not np.isscalar(entry) for entry in value):
        return np.asarray([on_host(entry) for entry in value])
    if hasattr(value, "__array_namespace__") and not isinstance(
        value, np.ndarray | np.generic | Array
    ):
        return np.from_dlpack(value)
    return np.asarray(value)


def array(value: Any, name: str, unit: str = "") -> Array:
    if isinstance(value, Array):
        return value
    if isinstance(value, list | tuple) and not is_concrete(*jax.tree.leaves(value)):
        return jnp.stack([array(entry, name, unit) for entry in value])
    try:
        host = on_host(value, name, unit)
    except ValueError as error:
        has_grid = isinstance(value, tuple) and hasattr(value[-1], "npix")
        advice = " Unpack the maps and their grid first." if has_grid else ""
        raise ValueError(f"{name} is ragged; expected rows of equal length.{advice}") from error
    if host.dtype.kind not in "biufc":
        entries = f" of {host.dtype}" if host.ndim else ""
        given = "None" if value is None else f"a {type(value).__name__}{entries}"
        raise TypeError(f"{name} is {given}; expected an array of numbers.")
    host = host.astype(host.dtype.newbyteorder("="), copy=False)
    rounded = host.dtype.kind in "fc" and jax.dtypes.canonicalize_dtype(host.dtype) != host.dtype
    if rounded and not isinstance(value, float | complex):
        warn_caller(
            f"{name} is {host.dtype}, and is rounded to single precision because jax_enable_x64 "
            "is off. Call jax.config.update('jax_enable_x64', True) to keep it.",
            UserWarning,
        )
    return jnp.asarray(host)


def _typed_array(value: Any, name: str, dtypes: tuple[str, str], advice: str = "") -> Array:
    result = array(value, name)
    if result.dtype.name not in dtypes:
        raise TypeError(f"{name} has dtype {result.dtype}; expected {' or '.join(dtypes)}.{advice}")
    if result.ndim == 0:
        raise ValueError(f"{name} is a scalar; expected an array of at least one axis.")
    return result


def complex_array(value: Any, name: str) -> Array:
    advice = " These are coefficients: `analysis` gives those of a map."
    return _typed_array(value, name, ("complex64", "complex128"), advice)


def real_array(value: Any, name: str) -> Array:
    return _typed_array(value, name, ("float32", "float64"))


def batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        given = " and ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The batch shapes of {given} do not broadcast; expected equal sizes or 1 on each axis."
        ) from None


def each_multipole(valid: Any, values: Any, name: str, expectation: str) -> None:
    """`valid` and `values` are NumPy arrays with l on the last axis."""
    if not valid.all():
        first = tuple(np.argwhere(~valid)[0])
        raise ValueError(
            f"{name} is {values[first]} at l = {first[-1]}; expected finite values {expectation}."
        )


def positive(value: Any, name: str) -> None:
    if not is_concrete(value):
        return
    value = units.plain(value, name)
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} is {value!r}; expected one real number.")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} is {value}; expected a finite number above 0.")


def random_key(key: Any) -> Array:
    if isinstance(key, Array) and key.dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if not (isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)) or key.ndim:
        raise TypeError(f"key is {key!r}; expected one JAX key, such as jax.random.key(0).")
    return key
