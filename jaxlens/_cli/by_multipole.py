"""From flags and text files to what describes a survey multipole by multipole."""

import functools
import math
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxlens._base import checks
from jaxlens.io import read_beam
from jaxlens.io._power_files import read_foreground, read_power
from jaxlens.io._survey import ARCMIN
from jaxlens.io._terms import as_flags, blamed_on


def _observed(per_field: Any, options: Namespace) -> dict[str, Any]:
    letters = options.fields.replace("QU", "EB")
    return {letter: per_field["TEB".index(letter)] for letter in letters}


def last_used(options: Namespace) -> int:
    return max(_observed(options.lmax, options).values())


def _last_held(options: Namespace) -> tuple[int, int]:
    """The least and the most that it can be. The estimators find it from the maps."""
    for last in options.lmax:
        checks.integer(last, "--lmax", 2, checks.MAX_LMAX)
    if "lmax_maps" not in options:  # a simulation
        return last_used(options), last_used(options)
    if options.lmax_maps is None:
        return last_used(options), checks.MAX_LMAX
    if options.lmax_maps < last_used(options):
        raise ValueError(
            f"--lmax-maps is {options.lmax_maps}; expected at least --lmax, {last_used(options)}. "
            "The maps must hold the multipoles that are used."
        )
    last = checks.integer(options.lmax_maps, "--lmax-maps", 2, checks.MAX_LMAX)
    return last, last


def _read(reader: Callable[..., np.ndarray], path: Path, options: Namespace) -> np.ndarray:
    """As far as it goes. The reader refuses a file that ends too soon."""
    least, most = _last_held(options)
    if least < most and (rows := reader(path, options.fields)).shape[-1] > least:
        return rows
    return reader(path, options.fields, lmax=least)


def bands(options: Namespace) -> dict[str, Any]:
    ends = list(zip(options.lmin, options.lmax, strict=True))
    for letter, (first, last) in _observed(ends, options).items():
        if not 0 <= first <= last:
            raise ValueError(f"--lmin of {letter} is {first}; expected 0 to its --lmax, {last}.")
    return {"lmin": options.lmin, "lmax": options.lmax}


def _beam(options: Namespace) -> np.ndarray:
    last, hdu = _last_held(options)[1], options.beam_hdu
    if options.beam is None:
        if options.beam_columns or hdu:
            raise ValueError("--beam-columns and --beam-hdu need --beam.")
        ell = np.arange(last + 1)
        return np.exp(-ell * (ell + 1.0) * (options.fwhm * ARCMIN) ** 2 / (16 * math.log(2)))
    choice = {"columns": options.beam_columns, "hdu": int(hdu) if hdu and hdu.isdecimal() else hdu}
    with blamed_on("beam"), as_flags("--beam-"):
        return _read(functools.partial(read_beam, **choice), options.beam, options)


def _correlated_noise(options: Namespace) -> np.ndarray | None:
    if (options.noise_knee is None) != (options.noise_slope is None):
        raise ValueError("--noise-knee and --noise-slope need each other: X_l = (knee / l)^slope.")
    if options.correlated_noise is not None:
        with blamed_on("correlated_noise"):
            return _read(read_power, options.correlated_noise, options)
    if options.noise_knee is None:
        return None
    knees, slopes = np.array([options.noise_knee, options.noise_slope])[..., None]
    with np.errstate(over="ignore"):
        excess = (knees / np.arange(2, _last_held(options)[1] + 1)) ** slopes
    if not np.isfinite(excess).all():
        raise ValueError(
            f"--noise-slope is {slopes.max():g}, so (knee / l)^slope overflows; expected about 1 "
            "to 5. Is it swapped with --noise-knee?"
        )
    return np.pad(excess, [(0, 0), (2, 0)])


def _foreground(options: Namespace) -> np.ndarray | None:
    if options.foreground is None:
        return None
    with blamed_on("foreground"):
        return options.foreground_scale**2 * _read(read_foreground, options.foreground, options)


def instrument(options: Namespace) -> dict[str, Any]:
    """As far as all of them are known."""
    parts = {
        "beam": _beam(options),
        "correlated_noise": _correlated_noise(options),
        "foreground": _foreground(options),
    }
    given = {name: rows for name, rows in parts.items() if rows is not None}
    length = min(rows.shape[-1] for rows in given.values())
    return {name: rows[..., :length] for name, rows in given.items()}
