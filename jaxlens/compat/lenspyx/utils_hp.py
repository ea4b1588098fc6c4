"""lenspyx's helpers for coefficients, in NumPy. An `mmax` that is None or negative is lmax."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlens._base import checks as _checks
from jaxlens._base.layout import Layout as _Layout
from jaxlens.compat import _draws

__all__ = ["Alm", "alm2cl", "alm_copy", "almxfl", "gauss_beam", "synalm", "synalms"]

rng = np.random.default_rng()  # of `synalm`; scripts replace it to fix a seed


def _stated(mmax: int | None) -> int | None:
    return None if mmax is None or mmax < 0 else mmax


def _with_layout(alm: Any, mmax: int | None, name: str = "alm") -> tuple[np.ndarray, _Layout]:
    array = _checks.on_host(alm, name)
    if array.ndim == 0 or array.size != array.shape[-1]:
        raise ValueError(f"{name} has shape {array.shape}; expected one row of coefficients.")
    return array, _Layout.of_size(array.size, _stated(mmax), name)


def _up_to(values: Any, name: str, lmax: int) -> np.ndarray:
    array = _checks.on_host(values, name)
    if array.ndim != 1 or array.size <= lmax:
        raise ValueError(f"{name} has shape {array.shape}; expected values for l = 0 to {lmax}.")
    return array[: lmax + 1]


class Alm:
    """The layout of coefficients."""

    @staticmethod
    def getsize(lmax: int, mmax: int) -> int:
        return _Layout.checked(lmax, _stated(mmax)).size

    @staticmethod
    def getidx(lmax: int, l: Any, m: Any) -> Any:  # noqa: E741
        return _Layout(lmax, lmax).index(l, m)

    @staticmethod
    def getlmax(s: int, mmax: int | None) -> int:
        """-1 if no layout has `s` coefficients."""
        try:
            return _Layout.of_size(_checks.integer(s, "s"), _stated(mmax)).lmax
        except ValueError:
            return -1


def almxfl(alm: Any, fl: Any, mmax: int | None, inplace: bool) -> np.ndarray | None:
    """Multiplies each a_lm by fl[l]. With `inplace` it changes `alm`, and returns None."""
    if inplace and not isinstance(alm, np.ndarray):
        raise TypeError(f"alm is a {type(alm).__name__}; with inplace expected a NumPy array.")
    given, layout = _with_layout(alm, mmax)
    factors, result = _up_to(fl, "fl", layout.lmax), given if inplace else np.empty_like(given)
    for m, column in layout.columns():
        np.multiply(given[..., column], factors[m:], out=result[..., column])
    return None if inplace else result


def alm2cl(alm: Any, blm: Any, lmax: int | None, mmax: int | None, lmaxout: int | None) -> Any:
    """The cross spectrum, cut or padded to `lmaxout`. A `blm` of None is `alm`."""
    first, layout = _with_layout(alm, mmax)
    second, other = _with_layout(alm if blm is None else blm, mmax, "blm")
    if other != layout or lmax not in (None, layout.lmax):
        raise ValueError(
            f"alm has lmax {layout.lmax}, blm has {other.lmax}, and lmax is {lmax}; expected the "
            "same. Pass mmax if it is below lmax."
        )
    first, second = first.ravel(), second.ravel()
    last = layout.lmax if lmaxout is None else _checks.integer(lmaxout, "lmaxout")
    sums = np.zeros(max(last, layout.lmax) + 1)
    for m, column in layout.columns():
        a, b = first[column], second[column]
        sums[m : layout.lmax + 1] += 2 * (a * b.conj()).real if m else a.real * b.real
    dtype = float if last > layout.lmax else np.result_type(first.real, second.real)
    return (sums[: last + 1] / (2 * np.arange(last + 1) + 1)).astype(dtype)


def alm_copy(alm: Any, mmaxin: int | None, lmaxout: int, mmaxout: int) -> np.ndarray:
    """A copy that is cut, or padded with zeros."""
    given, old = _with_layout(alm, mmaxin)
    new = _Layout.checked(lmaxout, _stated(mmaxout))
    if new == old:
        return given.copy()
    given, result = given.ravel(), np.zeros(new.size, given.dtype)
    for (m, source), (_, target) in zip(old.columns(), new.columns(), strict=False):
        shared = min(old.lmax, new.lmax) + 1 - m
        result[target][:shared] = given[source][:shared]
    return result


def gauss_beam(fwhm: float, lmax: int) -> np.ndarray:
    """b_l of a Gaussian beam whose full width at half maximum is `fwhm` radians."""
    ell = np.arange(_checks.integer(lmax, "lmax") + 1)
    radians = _checks.on_host(fwhm, "fwhm", "rad")
    return np.exp(-ell * (ell + 1) * radians**2 / (16 * np.log(2)))


def synalm(cl: Any, lmax: int, mmax: int | None, rlm_dtype: Any = np.float64) -> np.ndarray:
    """A Gaussian field with this spectrum, drawn from this module's `rng`."""
    layout = _Layout.checked(lmax, _stated(mmax))
    cl = _up_to(cl, "cl", layout.lmax)
    if (cl < 0).any():
        raise ValueError(f"cl is negative at l = {np.argmax(cl < 0)}; expected a power spectrum.")
    real, imaginary = rng.standard_normal((2, layout.size), rlm_dtype)
    alm = _draws.unit_modes(real, imaginary, layout)
    almxfl(alm, np.sqrt(cl), layout.mmax, True)
    return alm


def synalms(
    cls: Mapping[str, Any],
    lmax: int | None,
    mmax: int | None,
    seed: Any = None,
    rlm_dtype: Any = np.float64,
) -> np.ndarray:
    """Correlated Gaussian fields: a row for each of T, E, B, P and O that `synfast` would name."""
    letters, matrix = _draws.covariance(cls, lmax)
    last = matrix.shape[-1] - 1
    layout = _Layout.checked(last, last if mmax is None or mmax < 0 else min(mmax, last))
    fields = _draws.gaussian_fields(matrix, layout, seed, rlm_dtype)
    return _draws.with_gradients(fields, letters)[0]
