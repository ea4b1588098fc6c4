"""The arrays that lenspyx's functions take and fill."""

from typing import Any

import numpy as np
from jax import Array

from jaxlens._base import checks


def is_several(alm: Any) -> bool:
    return isinstance(alm, list | tuple) or np.ndim(alm) > 1


def gradient_and_curl(alm: Any, name: str) -> list[Any]:
    """A curl of None is left out."""
    rows = list(alm) if is_several(alm) else [alm]
    if len(rows) == 2 and rows[1] is None:
        rows.pop()
    if len(rows) not in (1, 2) or len({np.shape(row) for row in rows}) > 1:
        raise ValueError(
            f"{name} has rows of shapes {[np.shape(row) for row in rows]}; expected a gradient, "
            "and perhaps a curl of the same length."
        )
    return rows


def spin_rows(alm: Any, name: str) -> np.ndarray:
    """`gradient_and_curl` as one array, which is a copy only if it has to be."""
    rows = gradient_and_curl(alm, name)
    if len(rows) == 1:
        return checks.on_host(rows[0], name)[None]
    return alm if isinstance(alm, np.ndarray) and alm.ndim > 1 else checks.on_host(rows, name)


def is_gradient_only(mode: str, name: str = "mode") -> bool:
    if mode not in ("STANDARD", "GRAD_ONLY"):
        raise ValueError(f"{name} is {mode!r}; expected 'STANDARD' or 'GRAD_ONLY'.")
    return mode == "GRAD_ONLY"


def check_output(output: Any, name: str, result: Array | np.ndarray, length: int) -> None:
    """It needs the rows and dtype of the result, and room for `length` entries in each."""
    if not isinstance(output, np.ndarray) or not output.flags.writeable:
        raise TypeError(f"{name} cannot be filled; expected a writable NumPy array.")
    fits = output.ndim == 2 and len(output) == len(result) and output.shape[1] >= length
    if not fits or output.dtype != result.dtype:
        raise ValueError(
            f"{name} is {output.dtype} of shape {output.shape}; expected {result.dtype} of shape "
            f"{(len(result), length)}."
        )


class _Writable:
    """Lends NumPy the memory of a JAX array, and keeps that alive."""

    def __init__(self, result: Array):
        self._view = np.asarray(result)
        self.__array_interface__ = self._view.__array_interface__ | {
            "data": (self._view.ctypes.data, False)
        }


def handed_over(result: Array) -> np.ndarray:
    """A kernel's new result as a writable array, with no copy. Nothing else may refer to it."""
    return np.asarray(_Writable(result))


def delivered(alm: Array | np.ndarray, output: np.ndarray | None, name: str) -> np.ndarray:
    """The rows of coefficients in the caller's array, or else in a new one."""
    if output is None:
        return np.array(alm)
    check_output(output, name, alm, alm.shape[-1])
    output[:, : alm.shape[-1]] = alm
    return output
