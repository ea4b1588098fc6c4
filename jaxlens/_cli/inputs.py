"""From flags and files to the library's arguments."""

import math
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlens import grids, io
from jaxlens._bandpowers.splits import as_coadded
from jaxlens._base import atomic, checks
from jaxlens._cli import by_multipole
from jaxlens._cli.mistakes import flag
from jaxlens._consistency.errors import DataMismatchError
from jaxlens._consistency.vetting import vet
from jaxlens._data.observation import MapObservation
from jaxlens._data.pixel_window import healpix_nside, pixel_window_of
from jaxlens._spectra.spectra import Spectra, default_spectra
from jaxlens.io import _fits, _frames, _pixel_window
from jaxlens.io._spectra_files import read_spectra
from jaxlens.io._stored_map import opened_map
from jaxlens.io._survey import SurveyFiles
from jaxlens.io._terms import as_flags

_WINDOW_MATTERS = 0.01  # as the power that it takes at lmax, which the amplitude loses too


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
            check = atomic.checked_output if name == "checkpoint" else _fits.checked_output
            target = check(path, True, flag(name))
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
    others = "inverse_variance_holds", "polarization_weight", "mask", "mask_columns"
    return {"noise_level": level} | {x: vars(options)[x] for x in (*files, *others)}


def survey(options: Namespace, output: Pixels) -> tuple[dict[str, Any], str | None]:
    """The arguments of `simulate` that describe it, and the frame of its files."""
    files = SurveyFiles(options.fields, options.unit, output.grid, options.whole_rings)
    files.frames[options.like] = output.frame
    arguments = by_multipole.instrument(options) | files.noise(**_noise(options))
    arguments["pixel_window"] = bool(options.pixel_window)
    return arguments, _frames.common(files.frames)


def observation(options: Namespace, path: Path | None = None) -> MapObservation:
    path = options.maps if path is None else path
    obs = io.read_observation(
        path,
        options.fields,
        pixel_window=options.pixel_window,
        columns=options.columns,
        default_unit=options.unit,
        templates=options.template,
        whole_rings=options.whole_rings,
        **_noise(options),
        **by_multipole.instrument(options),
        **by_multipole.bands(options),
    )
    if options.pixel_window is None:
        _ask_about_the_window(obs, path)
    return obs


def observations(options: Namespace, paths: list[Path]) -> list[MapObservation]:
    """One, or splits. Sources are masked first, so that a resumed run masks the same."""
    splits = [observation(options, path) for path in paths]
    while options.mask_sources and (kept := _mask_of_sources(splits, options)) is not None:
        print(f"Masked {(~kept).sum()} pixels around bright sources.", file=sys.stderr)
        for split in splits:
            split.inverse_variance *= kept
    return splits


def _mask_of_sources(splits: list[MapObservation], options: Namespace) -> np.ndarray | None:
    try:
        vet(
            as_coadded(splits) if len(splits) > 1 else splits,
            spectra(options),
            check=True,
            only_sources=True,
        )
    except DataMismatchError as error:
        return error.mask
    return None


def _ask_about_the_window(obs: MapObservation, path: Path) -> None:
    """Unless it hardly matters, or the file says. Our own maps have none unless they say so,
    and the estimators see in the data if that is wrong.
    """
    if (nside := healpix_nside(obs.grid)) is None:
        return
    loss = 1 - pixel_window_of(obs.grid, "T", obs.lmax)[0, -1] ** 2
    if loss < _WINDOW_MATTERS:
        return
    with _fits.opened(path, needs_data=False) as hdus:
        is_known = "JLFORMAT" in hdus[0].header or _pixel_window.stated(list(hdus)) is not None
    if not is_known:
        raise ValueError(
            f"{path} does not say whether it holds the pixel window of nside {nside}, which takes "
            f"{loss:.0%} of the power at l = {obs.lmax}. Pass --pixel-window if it does, as "
            "Planck's and other binned maps do. Pass --no-pixel-window if the sky was only sampled "
            "at the pixels' centres, or if the beam already includes the window."
        )
