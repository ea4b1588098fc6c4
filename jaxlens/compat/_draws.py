"""Correlated Gaussian fields, from lenspyx's dicts of spectra."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlens._base import checks
from jaxlens._base.layout import Layout
from jaxlens._spectra.spectra import Spectra, check_correlations


def covariance(cls: Any, lmax: int | None) -> tuple[str, np.ndarray]:
    """The letters of the fields that have power, and their `(fields, fields, l)` spectra."""
    if isinstance(cls, Spectra):
        cls = {name: cl for name, cl in vars(cls).items() if cl is not None}
    if not isinstance(cls, Mapping):
        raise TypeError(f"cls is a {type(cls).__name__}; expected a dict such as {{'tt': cl}}.")
    given = {str(name).lower(): checks.on_host(cl, "cls") for name, cl in cls.items()}
    for name, cl in given.items():
        if len(name) != 2 or not set(name) <= set("tebpo") or cl.ndim != 1:
            raise ValueError(
                f"cls holds {name!r} of shape {cl.shape}; expected two letters of T, E, B, P and "
                "O, and C_l from l = 0."
            )
        # Dividing D_l or a convergence leaves 0 / 0 at l = 0, which only temperature has.
        if name != "tt" and not np.isfinite(cl[:1]).all():
            cl = given[name] = np.r_[0, cl[1:]]
        valid = np.isfinite(cl) & ((name[0] != name[1]) | (cl >= 0))
        checks.each_multipole(valid, cl, f"cls[{name!r}]", "that are >= 0 in an auto spectrum")
    letters = "".join(letter for letter in "tebpo" if np.any(given.get(2 * letter, 0)))
    longest = max((cl.size for cl in given.values()), default=1) - 1
    lmax = checks.band_limits(longest if lmax is None else min(lmax, longest), None)[0]
    matrix = np.zeros((len(letters), len(letters), lmax + 1))
    for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(letters), 2):
        cl = given.get(a + b, given.get(b + a, np.zeros(0)))[: lmax + 1]
        matrix[(i, j), (j, i), : cl.size] = cl
    if not letters:
        raise ValueError("cls has no power in any auto spectrum; expected some.")
    check_correlations(matrix.T, letters)
    return letters, matrix


def unit_modes(real: np.ndarray, imaginary: np.ndarray, layout: Layout) -> np.ndarray:
    """Coefficients with a spectrum of 1, from standard normal numbers."""
    modes = real + 1j * imaginary
    modes[..., : layout.lmax + 1].imag = 0
    modes[..., layout.lmax + 1 :] *= 0.5**0.5
    return modes


def gaussian_fields(matrix: np.ndarray, layout: Layout, seed: Any, dtype: Any) -> np.ndarray:
    """The order of the random numbers and the symmetric root make this lenspyx's own sky."""
    shape = 2, len(matrix), layout.size
    imaginary, real = np.random.default_rng(seed).standard_normal(shape, dtype)
    fields = unit_modes(real, imaginary, layout)
    variances, axes = np.linalg.eigh(matrix.T)
    root = np.einsum("lik,lk,ljk->ijl", axes, np.sqrt(np.maximum(variances, 0)), axes)
    for m, column in layout.columns():
        fields[:, column] = (root[..., m:] * fields[:, column]).sum(axis=1)
    return fields


def with_gradients(fields: np.ndarray, letters: str) -> tuple[np.ndarray, str]:
    """A curl (B or O) always follows its gradient (E or P), which may then be 0."""
    for gradient, curl in ("eb", "po"):
        if curl in letters and gradient not in letters:
            fields = np.insert(fields, letters.index(curl), 0, axis=0)
            letters = letters.replace(curl, gradient + curl)
    return fields, letters
