"""Whether an estimator may run in single precision, which takes half the time and the memory."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxlens._base.approximation import rough_error
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.precision import in_precision
from jaxlens._consistency.vetting import can_be_read
from jaxlens._data.cut_fit import CutFit
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.model import SkyModel
from jaxlens._data.remapping import Remapping
from jaxlens._filters.temperature import DirectInverse
from jaxlens._primitives import Closure

_EPSILON = 1e-4  # its interpolation then errs by less than `rough_error`
_LEAST_LMAX = 128  # below it, transforms take next to none of the time
_UNNOTICED = 0.1  # as a share of the tolerance
_LEAST = 1e-15  # as a power in the data's units, so that its square is still in range
# Users' functions were traced in their own precision, and the others invert dense matrices.
_KEEP_THEIR_PRECISION = Closure, CutFit, DirectInverse


def is_unnoticed(model: SkyModel, rest: Any, tolerance: float) -> bool:
    """Whether rough transforms would move an estimate by far less than the tolerance.

    Their errors are like white noise in the maps. Over the power of the modes that it falls into,
    that moves the estimate by the same share of its own errors. `rest` is all else that would be
    rounded.
    """
    parts = jax.tree.leaves((model, rest), lambda x: isinstance(x, _KEEP_THEIR_PRECISION))
    is_plain = not any(isinstance(part, _KEEP_THEIR_PRECISION) for part in parts)
    if not (is_plain and model.lmax >= _LEAST_LMAX and can_be_read(parts)):
        return False
    likelihood = model.likelihood
    weight, root = (np.asarray(x, float) for x in (_mean_weight(likelihood), model.root))
    signal = np.zeros_like(weight)
    signal[: len(root), : root.shape[-1]] = np.sum(root**2, axis=1)[:, : weight.shape[-1]]
    shares = (2 * np.arange(weight.shape[-1]) + 1) / weight.shape[-1] ** 2
    leak, ratio = signal @ shares, signal * weight
    if "E" in likelihood.letters:
        leak[-2:] = leak[-2:].sum()
    beam = np.asarray(likelihood.beam, float)
    inverse_total = np.divide(weight / (1 + ratio), beam**2, np.zeros_like(weight), where=beam != 0)
    white = rough_error(model.lmax) ** 2 * np.max(leak * (inverse_total @ shares))
    rounding = float(np.finfo(np.float32).eps) ** 2 * ratio.max()  # in the best measured mode
    fits = _LEAST < weight.max() < 1 / _LEAST
    return bool(fits and np.sqrt(white + rounding) <= _UNNOTICED * tolerance)


@frugal_jit()
def _mean_weight(likelihood: Likelihood) -> jax.Array:
    return likelihood.mean_weight()


def rounded(tree: Any) -> Any:
    def relaxed(part: Any) -> Any:
        return dataclasses.replace(part, epsilon=_EPSILON) if isinstance(part, Remapping) else part

    relaxed_tree = jax.tree.map(relaxed, tree, is_leaf=lambda part: isinstance(part, Remapping))
    return in_precision(relaxed_tree, np.float32)
