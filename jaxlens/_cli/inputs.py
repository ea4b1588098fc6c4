"""From flags and files to the library's arguments."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxlens import grids, io
from jaxlens._base import atomic, checks
from jaxlens._cli import by_multipole
from jaxlens._cli.mistakes import flag
from jaxlens._data.observation import MapObservation
from jaxlens._spectra.spectra import Spectra, default_spectra
from jaxlens.io import _frames
from jaxlens.io._spectra_files import read_spectra
from jaxlens.io._stored_map import opened_map
from jaxlens.io._survey import SurveyFiles
from jaxlens.io._terms import as_flags


def check_outputs(options: Namespace) -> None:
    """Before any work, which would otherwise be lost."""
    files = {name: path for name, path in vars(options).items() if isinstance(path, Path)}
    lists = [value for value in vars(options).values() if isinstance(value, list)]
    every = [
        *files.values(),
        *(path for paths in lists for path in paths if isinstance(path, Path)),
    ]
    for name, path in files.items():
        if name.startswith("output") or name == "checkpoint":
            target = atomic.checked_output(path, True, flag(name))
            if target.exists() and not (options.overwrite or name == "checkpoint"):
                raise FileExistsError(f"{target} exists. Choose another path, or pass --overwrite.")
            if sum(other.expanduser().resolve() == target for other in every) > 1:
                raise ValueError(
                    f"{flag(name)} is {path}, which is given twice; expected its own file."
                )


class Pixels(NamedTuple):
    grid: grids.RingGrid
    like: Any = None  # the geometry, for an image
    frame: str | None = None


def pixels(options: Namespace) -> Pixels:
    """Those of the output."""
    if options.like is None:
        return Pixels(grids.healpix(options.nside))
    with opened_map(options.like, whole_rings=options.whole_rings, needs_data=False) as stored:
        return Pixels(
            stored.grid(stored.first_hdu), stored.geometry(), stored.frame(stored.first_hdu)
        )


def spectra(options: Namespace) -> Spectra:
    names, scaling = options.spectra_columns, options.spectra_scaling
    if options.spectra is None:
        if names or scaling:
            raise ValueError("--spectra-columns and --spectra-scaling need --spectra.")
        return default_spectra()
    kept = names and [None if name == "-" else name for name in names]
    with as_flags("--spectra-"):
        return read_spectra(options.spectra, columns=kept, scaling=scaling)


def key(options: Namespace) -> jax.Array:
    return jax.random.key(checks.integer(options.seed, "--seed", 0, 2**63 - 1))


def band_limits(options: Namespace) -> dict[str, Any]:
    unlensed, potential = options.lmax_unlensed, options.lmax_potential
    if unlensed is None:
        lmax = by_multipole.last_used(options)
        unlensed = lmax + min(lmax // 4, 512)
    return {
        "lmax_unlensed": unlensed,
        "lmax_potential": unlensed if potential is None else potential,
    }


def _noise(options: Namespace) -> dict[str, Any]:
    level, polarized = options.noise, options.noise_polarization
    if polarized is not None and (options.fields != "TQU" or not level):
        raise ValueError("--noise-polarization needs --fields TQU and --noise.")
    if level is not None and options.fields == "TQU":
        level = [level, *2 * [math.sqrt(2) * level if polarized is None else polarized]]
    files = "inverse_variance", "inverse_variance_columns", "inverse_covariance_qu"
    return {"noise_level": level} | {x: vars(options)[x] for x in (*files, "mask", "mask_columns")}


def survey(options: Namespace, output: Pixels) -> tuple[dict[str, Any], str | None]:
    """The arguments of `simulate` that describe it, and the frame of its files."""
    files = SurveyFiles(options.fields, options.unit, output.grid, options.whole_rings)
    files.frames[options.like] = output.frame
    arguments = by_multipole.instrument(options) | files.noise(**_noise(options))
    return arguments, _frames.common(files.frames)


def observation(options: Namespace, path: Path | None = None) -> MapObservation:
    return io.read_observation(
        options.maps if path is None else path,
        options.fields,
        columns=options.columns,
        default_unit=options.unit,
        templates=options.template,
        whole_rings=options.whole_rings,
        **_noise(options),
        **by_multipole.instrument(options),
        **by_multipole.bands(options),
    )
