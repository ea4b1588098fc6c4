"""From flags and files to the library's arguments."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlens import grids
from jaxlens._base import atomic, checks
from jaxlens._cli import by_multipole, by_pixel, columns
from jaxlens._data.observation import MapObservation
from jaxlens._spectra.spectra import Spectra, default_spectra
from jaxlens.io._maps import opened_map
from jaxlens.io._spectra_files import read_spectra


def check_outputs(options: Namespace) -> None:
    """Before any work, which would otherwise be lost."""
    files = {name: path for name, path in vars(options).items() if isinstance(path, Path)}
    every = [*files.values(), *getattr(options, "template", ())]
    for name, path in files.items():
        if name.startswith("output") or name == "checkpoint":
            flag = f"--{name.replace('_', '-')}"
            target = atomic.checked_output(path, options.overwrite or name == "checkpoint", flag)
            if sum(other.expanduser().resolve() == target for other in every) > 1:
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
    kept = names and [None if name == "-" else name for name in names]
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


def survey(options: Namespace, grid: grids.RingGrid) -> dict[str, Any]:
    """The arguments that `simulate` and `MapObservation` share."""
    return {
        "beam": by_multipole.beam(options),
        "correlated_noise": by_multipole.correlated_noise(options),
        "foreground": by_multipole.foreground(options),
        "inverse_variance": by_pixel.inverse_variance(options, grid),
        "inverse_covariance_qu": by_pixel.inverse_covariance_qu(options, grid),
    }


def observation(options: Namespace) -> MapObservation:
    maps, grid = columns.observed_maps(options)
    given, missing = survey(options, grid), np.isnan(maps)
    if (coupling := given["inverse_covariance_qu"]) is not None:
        # Where they are coupled, the weight of either holds only together with the other.
        missing[-2:] |= missing[-2:].any(axis=0) & (coupling != 0)
    given["inverse_variance"] = weights = given["inverse_variance"] * ~missing
    given["templates"] = by_pixel.templates(options, grid, weights > 0)
    return MapObservation(maps, grid, options.fields, **given, **by_multipole.bands(options))
