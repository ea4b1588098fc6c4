"""From flags and files to the library's arguments."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlens import grids, io
from jaxlens._base import atomic, checks
from jaxlens._cli.columns import weight_maps
from jaxlens._spectra.spectra import Spectra, default_spectra
from jaxlens.io._maps import opened_map
from jaxlens.io._spectra_files import read_spectra
from jaxlens.io._text_table import from_zero, read_table

_ARCMIN = math.pi / 10800


def check_outputs(options: Namespace) -> None:
    """Before any work, which would otherwise be lost."""
    files = {name: path for name, path in vars(options).items() if isinstance(path, Path)}
    for name, path in files.items():
        if name.startswith("output") or name == "checkpoint":
            flag = f"--{name.replace('_', '-')}"
            target = atomic.checked_output(path, options.overwrite or name == "checkpoint", flag)
            if sum(other.expanduser().resolve() == target for other in files.values()) > 1:
                raise ValueError(f"{flag} is {path}, which is given twice; expected its own file.")


def pixels(options: Namespace) -> tuple[grids.RingGrid, Any]:
    """The grid of the output, and for CAR its geometry."""
    if options.like is None:
        return grids.healpix(options.nside), None
    with opened_map(options.like) as stored:
        return stored.read(0, None, 0)[1], stored.geometry()


def spectra(options: Namespace) -> Spectra:
    names, scaling = options.spectra_columns, options.spectra_scaling
    if options.spectra is None:
        if names or scaling:
            raise ValueError("--spectra-columns and --spectra-scaling need --spectra.")
        return default_spectra()
    columns = names and [None if name == "-" else name for name in names]
    return read_spectra(options.spectra, columns=columns, scaling=scaling)


def key(options: Namespace) -> jax.Array:
    return jax.random.key(checks.integer(options.seed, "--seed", 0, 2**63 - 1))


def band_limits(options: Namespace) -> dict[str, Any]:
    unlensed, potential = options.lmax_unlensed, options.lmax_potential
    if unlensed is None:
        unlensed = options.lmax + min(options.lmax // 4, 512)
    return {
        "lmax_unlensed": unlensed,
        "lmax_potential": unlensed if potential is None else potential,
    }


def beam(options: Namespace) -> np.ndarray:
    ell = np.arange(checks.integer(options.lmax, "--lmax", 2, checks.MAX_LMAX) + 1)
    if options.beam is None:
        return np.exp(-ell * (ell + 1.0) * (options.fwhm * _ARCMIN) ** 2 / (16 * math.log(2)))
    rows = from_zero(read_table(options.beam), options.beam, checks.MAX_LMAX)
    if len(rows) not in (1, 2) or rows.shape[-1] < ell.size:
        raise ValueError(
            f"{options.beam} has {len(rows)} columns after l, to l = {rows.shape[-1] - 1}; "
            f"expected b_l, or b_T and b_P, to at least {options.lmax}."
        )
    used = rows[[0 if letter == "T" else -1 for letter in options.fields]]
    for peak in used.max(axis=-1):
        if not 0.3 < peak < 3:
            raise ValueError(
                f"{options.beam} has a column that peaks at {peak:.3g}; expected a beam of about 1 "
                "at low l. Normalize it, and leave out any column of errors."
            )
    return used[:, : ell.size]


def _on_grid(path: Path, read: tuple[np.ndarray, grids.RingGrid], grid: grids.RingGrid) -> Any:
    maps, own = read
    if own != grid:
        raise ValueError(f"{path} is on {own}; expected the pixels of the maps, {grid}.")
    return maps


def inverse_variance(options: Namespace, grid: grids.RingGrid) -> np.ndarray:
    if options.noise_polarization is not None and (options.fields != "TQU" or not options.noise):
        raise ValueError("--noise-polarization needs --fields TQU and --noise.")
    if options.inverse_variance is not None:
        weights = _on_grid(options.inverse_variance, weight_maps(options), grid)
    else:
        levels = np.full(len(options.fields), options.noise)
        if options.fields == "TQU":
            given = options.noise_polarization
            levels[1:] = math.sqrt(2) * options.noise if given is None else given
        if not levels.all():
            raise ValueError("The noise is 0; expected a level above 0, in uK-arcmin.")
        weights = grid.pixel_weights() / (levels[:, None] * _ARCMIN) ** 2
    if options.mask is not None:
        mask = _on_grid(options.mask, io.read_map(options.mask, columns=0, unit=None, fill=0), grid)
        if not np.isin(mask, (0, 1)).all():
            raise ValueError(
                f"{options.mask} holds {mask[~np.isin(mask, (0, 1))][0]:g}; expected 0 or 1. A "
                "mask needs no taper here: round it, or give weights with --inverse-variance."
            )
        weights = weights * mask
    return np.broadcast_to(weights, (len(options.fields), grid.npix))
