"""From flags and files to the library's arguments."""

import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlens import grids, io
from jaxlens._bandpowers.splits import as_coadded
from jaxlens._base import atomic, checks
from jaxlens._base.extras import require
from jaxlens._cli import by_multipole
from jaxlens._cli.mistakes import flag
from jaxlens._consistency.errors import DataMismatchError
from jaxlens._consistency.vetting import vet
from jaxlens._data.joint_observation import JointObservation
from jaxlens._data.map_observation import MapObservation
from jaxlens._data.pixel_window import healpix_nside, pixel_window_of
from jaxlens._estimators.band_limits import with_margin
from jaxlens._spectra.spectra import Spectra, default_spectra
from jaxlens.io import _fits, _frames, _pixel_window
from jaxlens.io._release import check_folder
from jaxlens.io._spectra_files import read_spectra
from jaxlens.io._stored_map import opened_map
from jaxlens.io._survey import SurveyFiles, fourier_arguments
from jaxlens.io._terms import as_flags

_WINDOW_MATTERS = 0.01  # as the power that it takes at lmax, which the amplitude loses too


def prepare(options: Namespace) -> None:
    """Checks the outputs before any work, which would otherwise be lost."""
    require("astropy")
    files = {name: path for name, path in vars(options).items() if isinstance(path, Path)}
    outputs = [name for name in files if name.startswith("output") or name == "checkpoint"]
    arrays = options.arrays + options.second
    values = [x for array in arrays for name, x in vars(array).items() if name not in outputs]
    listed = (path for value in values for path in (value if isinstance(value, list) else [value]))
    every = [
        *(files[name] for name in outputs),
        *(path for path in listed if isinstance(path, Path)),
    ]
    for name, path in files.items():
        if name in outputs:
            if name == "output" and vars(options).get("is_folder"):
                check_folder(path, options.overwrite, flag(name))
                continue
            is_fits = name not in ("checkpoint", "output_n0", "output_spectra")
            check = _fits.checked_output if is_fits else atomic.checked_output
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


def _by_mode(options: Namespace) -> dict[str, Any]:
    return {name: vars(options).get(name) for name in ("fourier_cut", "fourier_noise", "transfer")}


def _whole_rings(options: Namespace) -> bool | None:
    """Fourier modes are those of an image's own box."""
    return False if any(_by_mode(options).values()) else options.whole_rings


def pixels(options: Namespace) -> Pixels:
    """Those of the output."""
    if options.like is None:
        return Pixels(grids.healpix(options.nside))
    with opened_map(options.like, whole_rings=_whole_rings(options), needs_data=False) as stored:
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


def run_settings(options: Namespace) -> dict[str, Any]:
    shared = {name: vars(options)[name] for name in ("max_iterations", "epsilon", "check_data")}
    return shared | {"key": key(options), "progress": sys.stderr.isatty()}


def band_limits(options: Namespace) -> dict[str, Any]:
    unlensed, potential = options.lmax_unlensed, options.lmax_potential
    if unlensed is None:
        unlensed = with_margin(max(map(by_multipole.last_used, options.arrays)))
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
    files = SurveyFiles(options.fields, options.unit, output.grid, _whole_rings(options))
    files.frames[options.like] = output.frame
    arguments = by_multipole.instrument(options) | files.noise(**_noise(options))
    arguments |= fourier_arguments(output.grid, output.like, *_by_mode(options).values())
    arguments["pixel_window"] = bool(options.pixel_window)
    return arguments, _frames.common(files.frames)


def observation(options: Namespace, path: Path) -> MapObservation:
    obs = io.read_observation(
        path,
        options.fields,
        pixel_window=options.pixel_window,
        columns=options.columns,
        default_unit=options.unit,
        templates=options.template,
        whole_rings=options.whole_rings,
        **_noise(options),
        **_by_mode(options),
        **by_multipole.instrument(options),
        **by_multipole.bands(options),
    )
    if options.pixel_window is None:
        _ask_about_the_window(obs, path)
    return obs


def maps_in(options: Namespace, path: Path) -> np.ndarray:
    """Those of a simulation or a difference, read as the data are. Missing pixels stay so."""
    obs = observation(Namespace(**vars(options) | {"template": []}), path)
    _frames.common({x: io.read_frame(x) for x in (options.maps[0], path)})
    return np.where(np.asarray(obs.inverse_variance) > 0, obs.maps, io.UNSEEN)


def frame(options: Namespace) -> str | None:
    paths = (path for array in options.arrays + options.second for path in array.maps)
    return _frames.common({path: io.read_frame(path) for path in paths})


def observations(options: Namespace, may_be_splits: bool = False) -> list[Any]:
    """One, or splits."""
    counts = {len(array.maps) for array in options.arrays}
    if len(counts) > 1 or (counts != {1} and not may_be_splits):
        expected = "as many splits of each array" if may_be_splits else "one for each array"
        raise ValueError(
            f"There are {' and '.join(map(str, sorted(counts)))} files of maps; expected "
            f"{expected}. For several arrays, give each a table in the --config file."
        )
    by_array = list(map(_splits, options.arrays))
    if len(by_array) == 1:
        return by_array[0]
    files = [array.foreground and array.foreground.resolve() for array in options.arrays]
    return [_joint(arrays, files) for arrays in zip(*by_array, strict=True)]


def second_leg(options: Namespace) -> Any:
    return observations(Namespace(arrays=options.second))[0] if options.second else None


def _joint(arrays: Sequence[MapObservation], files: list[Path | None]) -> JointObservation:
    """The foregrounds that come from one file are one field."""
    joint = JointObservation(arrays)
    deviations = np.zeros(joint.beam.shape)
    for array, rows in zip(arrays, deviations, strict=True):
        if array.foreground is not None:
            rows[:, : array.beam.shape[-1]], array.foreground = np.sqrt(array.foreground), None
    is_shared = np.array([[ours == theirs for theirs in files] for ours in files])[..., None, None]
    shared = is_shared * deviations * deviations[:, None]
    return JointObservation(arrays, shared) if shared.any() else joint


def _splits(options: Namespace) -> list[MapObservation]:
    """Sources are masked first, so that a resumed run masks the same."""
    splits = [observation(options, path) for path in options.maps]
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


def window_question(grid: grids.RingGrid, lmax: int) -> str | None:
    """What a map leaves open, unless that hardly matters."""
    if (nside := healpix_nside(grid)) is None:
        return None
    if (loss := 1 - pixel_window_of(grid, "T", min(lmax, 4 * nside))[0, -1] ** 2) < _WINDOW_MATTERS:
        return None
    return (
        f"does not say whether it holds the pixel window of nside {nside}, which takes "
        f"{loss:.0%} of the power at l = {lmax}."
    )


def _ask_about_the_window(obs: MapObservation, path: Path) -> None:
    """Unless the file says. Our own maps have none unless they say so, and the estimators see in
    the data if that is wrong.
    """
    if (question := window_question(obs.grid, obs.lmax)) is None:
        return
    with _fits.opened(path, needs_data=False) as hdus:
        is_known = "JLFORMAT" in hdus[0].header or _pixel_window.stated(list(hdus)) is not None
    if not is_known:
        raise ValueError(
            f"{path} {question} Pass --pixel-window if it does, as Planck's and other binned maps "
            "do. Pass --no-pixel-window if the sky was only sampled at the pixels' centres, or if "
            "the beam already includes the window."
        )
