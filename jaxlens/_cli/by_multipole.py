"""From flags and text files to what describes a survey multipole by multipole."""

import math
from argparse import Namespace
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


def _beam(options: Namespace) -> np.ndarray:
    last, hdu = _last_held(options), options.beam_hdu
    if options.beam is None:
        if options.beam_columns or hdu:
            raise ValueError("--beam-columns and --beam-hdu need --beam.")
        ell = np.arange(last + 1)
        return np.exp(-ell * (ell + 1.0) * (options.fwhm * ARCMIN) ** 2 / (16 * math.log(2)))
    choice = {"columns": options.beam_columns, "hdu": int(hdu) if hdu and hdu.isdecimal() else hdu}
    with blamed_on("beam"), as_flags("--beam-"):
        return read_beam(options.beam, options.fields, lmax=last, **choice)


def _correlated_noise(options: Namespace) -> np.ndarray | None:
    if (options.noise_knee is None) != (options.noise_slope is None):
        raise ValueError("--noise-knee and --noise-slope need each other: X_l = (knee / l)^slope.")
    last = _last_held(options)
    if options.correlated_noise is not None:
        with blamed_on("correlated_noise"):
            return read_power(options.correlated_noise, options.fields, last)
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


def _foreground(options: Namespace) -> np.ndarray | None:
    if options.foreground is None:
        return None
    with blamed_on("foreground"):
        return read_foreground(options.foreground, options.fields, _last_held(options))


def instrument(options: Namespace) -> dict[str, Any]:
    return {
        "beam": _beam(options),
        "correlated_noise": _correlated_noise(options),
        "foreground": _foreground(options),
    }
