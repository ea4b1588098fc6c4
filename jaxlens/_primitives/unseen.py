"""Turns HEALPix's mark of a missing pixel into NaN, where a traced map cannot be refused.

JAX must still see a function that is linear in the map, so this acts below its rules. Maps that
reach a kernel unchanged are searched there.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxlens._base.promotion import standard_promotion

UNSEEN = -1.6375e30
_CHANGES_OF_UNIT = (1e-6, 1e-3, 1, 1e3, 1e6)


def is_unseen(values: Any, unit: float = 1) -> Any:
    """In either precision."""
    mark = UNSEEN * unit
    return (values > np.float32(mark * 1.00001)) & (values < np.float32(mark * 0.99999))


def is_unseen_in_any_unit(values: Any) -> Any:
    found = (is_unseen(values, unit) for unit in _CHANGES_OF_UNIT)
    return functools.reduce(lambda first, second: first | second, found)


def unseen_as_nan(maps: Array) -> Array:
    """For maps that are changed before a kernel sees them: XLA fuses this into that change."""
    return _AS_NAN.bind(maps)


@standard_promotion
def _as_nan(maps: Array) -> Array:
    return jnp.where(is_unseen_in_any_unit(maps), np.nan, maps)


_AS_NAN = Primitive("unseen_as_nan")
_AS_NAN.def_impl(_as_nan)
_AS_NAN.def_abstract_eval(lambda maps: maps)
mlir.register_lowering(_AS_NAN, mlir.lower_fun(_as_nan, multiple_results=False))
batching.primitive_batchers[_AS_NAN] = lambda maps, axes: (unseen_as_nan(*maps), *axes)
ad.primitive_jvps[_AS_NAN] = lambda maps, tangents: (unseen_as_nan(*maps), *tangents)
ad.primitive_transposes[_AS_NAN] = lambda cotangent, maps: [cotangent]
