"""From flags and text files to what describes a survey multipole by multipole."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxlens._base import checks, plausibility
from jaxlens._cli.mistakes import blamed_on
from jaxlens.io._text_table import from_zero, read_table

ARCMIN = math.pi / 10800
_LARGEST_FOREGROUND = 1e5  # D_l in uK^2: over 15 times the CMB's peak


def _observed(per_field: Any, options: Namespace) -> dict[str, Any]:
    letters = options.fields.replace("QU", "EB")
    return {letter: per_field["TEB".index(letter)] for letter in letters}


def last_used(options: Namespace) -> int:
    return max(_observed(options.lmax, options).values())


def _last_held(options: Namespace) -> int:
    """Not the end of a beam's file, which says nothing of how the maps were filtered."""
    largest = max(checks.integer(last, "--lmax", 2, checks.MAX_LMAX) for last in options.lmax)
    if options.lmax_maps is None:
        return largest
    if options.lmax_maps < last_used(options):
        raise ValueError(
            f"--lmax-maps is {options.lmax_maps}; expected at least --lmax, {last_used(options)}. "
            "The maps must hold the multipoles that are used."
        )
    return checks.integer(options.lmax_maps, "--lmax-maps", 2, checks.MAX_LMAX)


def bands(options: Namespace) -> dict[str, Any]:
    ends = list(zip(options.lmin, options.lmax, strict=True))
    for letter, (first, last) in _observed(ends, options).items():
        if not 0 <= first <= last:
            raise ValueError(f"--lmin of {letter} is {first}; expected 0 to its --lmax, {last}.")
    return {"lmin": options.lmin, "lmax": options.lmax}


def beam(options: Namespace) -> np.ndarray:
    ell = np.arange(_last_held(options) + 1)
    if options.beam is None:
        return np.exp(-ell * (ell + 1.0) * (options.fwhm * ARCMIN) ** 2 / (16 * math.log(2)))
    with blamed_on("--beam"):
        rows = from_zero(read_table(options.beam), options.beam, checks.MAX_LMAX)
        if len(rows) not in (1, 2) or rows.shape[-1] < ell.size:
            raise ValueError(
                f"{options.beam} has {len(rows)} columns after l, to l = {rows.shape[-1] - 1}; "
                f"expected b_l, or b_T and b_P, to at least the maps' last multipole, {ell[-1]}."
            )
        used = rows[[0 if letter == "T" else -1 for letter in options.fields]]
        for peak in used.max(axis=-1):
            if not 0.3 < peak < 3:
                raise ValueError(
                    f"{options.beam} has a column that peaks at {peak:.3g}; expected a beam of "
                    "about 1 at low l. Normalize it, and leave out any column of errors."
                )
    return used[:, : ell.size]


def _spectra(path: Path, last: int) -> np.ndarray:
    """One row, or three. Two could be T and polarization, as for a beam, or E and B."""
    table = read_table(path)
    rows = from_zero(table, path, checks.MAX_LMAX)[:, : last + 1]
    if len(rows) not in (1, 3):
        raise ValueError(
            f"{path} has {len(rows)} columns after l; expected one, or one for each of T, E and B."
        )
    start, end = table.values[[0, -1], 0]
    if start > 2 or end < last:
        raise ValueError(
            f"{path} runs from l = {start:g} to {end:g}; expected 2 to the maps' last multipole, "
            f"{last}. Extend it, with 0 where there is no power."
        )
    for row in rows:
        checks.each_multipole(row >= 0, row, str(path), ">= 0")
    return rows


def correlated_noise(options: Namespace) -> np.ndarray | None:
    if (options.noise_knee is None) != (options.noise_slope is None):
        raise ValueError("--noise-knee and --noise-slope need each other: X_l = (knee / l)^slope.")
    last = _last_held(options)
    if options.correlated_noise is not None:
        with blamed_on("--correlated-noise"):
            return _spectra(options.correlated_noise, last)
    if options.noise_knee is None:
        return None
    knees, slopes = np.array([options.noise_knee, options.noise_slope])[..., None]
    with np.errstate(over="ignore"):
        excess = (knees / np.arange(2, last + 1)) ** slopes
    if not np.isfinite(excess).all():
        raise ValueError(
            f"--noise-slope is {slopes.max():g}, so (knee / l)^slope overflows; expected about 1 "
            "to 5. Is it swapped with --noise-knee?"
        )
    return np.pad(excess, [(0, 0), (2, 0)])


def foreground(options: Namespace) -> np.ndarray | None:
    if (path := options.foreground) is None:
        return None
    with blamed_on("--foreground"):
        rows = _spectra(path, _last_held(options))
        if len(rows) == 1 and options.fields == "TQU":  # it would be taken for E and B too
            raise ValueError(
                f"{path} has one column after l; expected one for each of T, E and B. For a "
                "foreground that is not polarized, add two columns of 0."
            )
    ell = np.arange(rows.shape[-1])
    if (peak := np.max(rows * ell * (ell + 1)) / (2 * np.pi)) > _LARGEST_FOREGROUND:
        plausibility.warn(
            f"--foreground: {path} gives a D_l of up to {peak:.1g} uK^2, far above the CMB's. If "
            "it holds D_l, convert it to plain C_l in uK^2."
        )
    return rows
