"""A tracer's map, mask and tables, from files."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxlens import io
from jaxlens._cli import inputs
from jaxlens._cli.mistakes import say
from jaxlens._consistency.pseudo_spectra import resolved_multipole
from jaxlens._fields.tracers import Tracers
from jaxlens._operations.analysis import analysis
from jaxlens.grids import RingGrid
from jaxlens.io import _frames
from jaxlens.io._multipole_table import read_multipole_table
from jaxlens.io._text_table import read_table

_OWN_SPECTRUM = re.compile(r"auto|own|gg")


def _first_map(path: Path) -> tuple[np.ndarray, RingGrid]:
    maps, grid = io.read_map(path, unit=None, fill=np.nan)
    if maps.ndim > 1:
        raise ValueError(
            f"{path} holds {len(maps)} maps; expected one. Write that to its own file."
        )
    return maps, grid


def map_and_mask(options: Namespace, frame: str | None) -> tuple[np.ndarray, np.ndarray, RingGrid]:
    paths = [path for path in (options.tracer, options.tracer_mask) if path is not None]
    _frames.common({options.maps[0]: frame} | {path: io.read_frame(path) for path in paths})
    values, grid = _first_map(options.tracer)
    mask = np.isfinite(values).astype(float)
    if options.tracer_mask is not None:
        given, its_grid = _first_map(options.tracer_mask)
        if its_grid != grid:
            raise ValueError(
                f"--tracer-mask has {its_grid}; expected the pixels of --tracer, {grid}."
            )
        mask *= np.nan_to_num(given)
    return np.where(mask > 0, values, 0), mask, grid


def has_pixel_window(options: Namespace, grid: RingGrid) -> bool:
    last, given = options.edges[-1] - 1, options.tracer_pixel_window
    if given is None and last > 0 and (question := inputs.window_question(grid, last)):
        raise ValueError(
            f"{options.tracer} {question} Pass --tracer-pixel-window if it does, as counts of "
            "galaxies do. Otherwise, or to put it into your theory, pass --no-tracer-pixel-window."
        )
    return bool(given)


def tracers(options: Namespace, frame: str | None, lmax: int) -> Tracers | None:
    if options.tracer_spectra is None:  # a file of settings may name it for the cross-spectrum
        if options.tracer is not None:
            say("warning", "--tracer is not used, since --tracer-spectra is missing.", options)
        return None
    if options.tracer is None:
        raise ValueError("--tracer-spectra needs --tracer.")
    values, mask, grid = map_and_mask(options, frame)
    cross, own = spectra_in(options.tracer_spectra)
    last = min(lmax, resolved_multipole(grid), cross.size - 1)
    where: dict[str, Any] = {} if (mask > 0).all() else {"mask": mask > 0, "grid": grid}
    return Tracers(analysis(values, grid, lmax=last), cross=cross, covariance=own, **where)


def spectra_in(path: Path) -> np.ndarray:
    """With the convergence, and its own. A header may put them the other way round."""
    table = read_multipole_table(path)
    table.check_multipoles()
    if len(table.columns) != 2:
        raise ValueError(
            f"{path} has {len(table.columns)} columns after L; expected the tracer's C_L with the "
            "convergence, and then its own, with its noise."
        )
    order = [1, 0] if table.names and _OWN_SPECTRUM.search(table.names[0]) else [0, 1]
    table.check_finite(order, 1, np.inf)
    return np.nan_to_num(table.from_zero(order))


def distribution(path: Path | None) -> dict[str, Any]:
    if path is None:
        return {}
    table = read_table(path)
    columns = np.zeros((0, 0)) if table is None else np.delete(table.values, list(table.text), 1).T
    if len(columns) != 2 or not np.isfinite(columns).all() or (np.diff(columns[0]) <= 0).any():
        raise ValueError(f"{path} is no text with two full columns; expected rising z, and dN/dz.")
    return {"redshifts": columns[0], "dn_dz": columns[1]}
