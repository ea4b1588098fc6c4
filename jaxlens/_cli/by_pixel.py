"""From flags and map files to what describes a survey pixel by pixel."""

import math
from argparse import Namespace
from pathlib import Path

import numpy as np

from jaxlens import io
from jaxlens._cli import columns
from jaxlens._cli.by_multipole import ARCMIN
from jaxlens._cli.mistakes import blamed_on
from jaxlens.grids import RingGrid


def _on_grid(path: Path, read: tuple[np.ndarray, RingGrid], grid: RingGrid) -> np.ndarray:
    maps, own = read
    if own != grid:
        raise ValueError(f"{path} is on {own}; expected the pixels of the maps, {grid}.")
    return maps


def _mask(path: Path, grid: RingGrid) -> np.ndarray:
    mask = _on_grid(path, io.read_map(path, columns=0, unit=None, fill=0), grid)
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"{path} holds {mask[~np.isin(mask, (0, 1))][0]:g}; expected 0 or 1. A mask needs no "
            "taper here: round it, or give weights with --inverse-variance."
        )
    return mask


def inverse_variance(options: Namespace, grid: RingGrid) -> np.ndarray:
    if options.noise_polarization is not None and (options.fields != "TQU" or not options.noise):
        raise ValueError("--noise-polarization needs --fields TQU and --noise.")
    if options.inverse_variance is not None:
        with blamed_on("--inverse-variance"):
            weights = _on_grid(options.inverse_variance, columns.weight_maps(options), grid)
    else:
        levels = np.full(len(options.fields), options.noise)
        if options.fields == "TQU":
            given = options.noise_polarization
            levels[1:] = math.sqrt(2) * options.noise if given is None else given
        if not levels.all():
            raise ValueError("The noise is 0; expected a level above 0, in uK-arcmin.")
        weights = grid.pixel_weights() / (levels[:, None] * ARCMIN) ** 2
    if options.mask is not None:
        with blamed_on("--mask"):
            weights = weights * _mask(options.mask, grid)
    return np.broadcast_to(weights, (len(options.fields), grid.npix))


def inverse_covariance_qu(options: Namespace, grid: RingGrid) -> np.ndarray | None:
    if (path := options.inverse_covariance_qu) is None:
        return None
    if options.fields == "T" or options.inverse_variance is None:
        raise ValueError(
            "--inverse-covariance-qu needs --fields QU or TQU, and the matrix's diagonal from "
            "--inverse-variance."
        )
    with blamed_on("--inverse-covariance-qu"):
        return _on_grid(path, columns.coupling_map(options), grid)


def templates(options: Namespace, grid: RingGrid, observed: np.ndarray) -> np.ndarray | None:
    found = []
    for path in options.template:
        with blamed_on("--template"):
            found.append(_on_grid(path, columns.template_maps(path, options), grid))
            if lacking := np.count_nonzero((observed & ~np.isfinite(found[-1])).any(axis=0)):
                raise ValueError(
                    f"{path} has no value in {lacking} of the observed pixels. Fill them, with 0 "
                    "where it has no signal, or leave them out with --mask."
                )
    return np.array(found) if found else None
