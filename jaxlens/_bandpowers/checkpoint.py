"""An analysis's finished simulations, in a file. `docs/checkpoints.md` gives its format."""

import math
import secrets
from typing import Any, NamedTuple

import numpy as np

from jaxlens._bandpowers.skies import PAIRED
from jaxlens._base.archive import Archive

MODELLED = "results"  # the table of the model's simulations, whose first row is the data's
_OF_THE_DATA = "data", "splits", "second's data"


def new_archive() -> Archive:
    return Archive("spectrum", versions=range(2, 5))


class Identity(NamedTuple):
    """What a run has to share with a stored one, and how it reads the rows of that."""

    settings: dict[str, Any]
    measures_data: bool  # and keeps them in the first row
    width: int  # of the model's rows
    keeps_its_draws: bool  # whether a seed gives the sky that it gave before version 4


class Contents(NamedTuple):
    arrays: dict[str, np.ndarray]  # tables have NaN in the rows that are not done
    tolerance: float | None  # that of the searches behind them, which all further ones must share
    token: str  # marks the maps of this run


def no_contents() -> Contents:
    return Contents({}, None, secrets.token_hex(8))


def read(archive: Archive, identity: Identity) -> Contents | None:
    """It refuses an archive of another run. Other data matter only if it would lose their row."""
    settings = identity.settings
    if not archive.resumes:
        if archive.is_open:
            archive.identify(settings)
        return None
    stored = archive.entry("settings", lambda _: True)
    splits, shapes = stored.get("splits"), archive.shapes()
    is_alike = isinstance(splits, list) and len(splits) == len(settings["splits"])
    archive.identify(settings, [] if is_alike else ["splits"], ignored=_OF_THE_DATA)
    if settings["simulations"] is None:
        shapes.setdefault(MODELLED, (0, 0))  # so that it is missed
    arrays = {
        name: archive.array(name, (None,) * len(shape), "f") for name, shape in shapes.items()
    }
    if any(np.isinf(array).any() for array in arrays.values()):
        raise archive.damage()
    if MODELLED in arrays:
        rows = arrays[MODELLED] = _migrated(archive, arrays[MODELLED], identity)
        if others := archive.differences({name: settings[name] for name in _OF_THE_DATA}):
            if identity.measures_data and len(rows) and not np.isnan(rows[0]).any():
                raise archive.mismatch(others)
            rows[:1] = np.nan

    def is_tolerance(value: Any) -> bool:
        if settings["estimator"] != "map":
            return value is None
        return type(value) is float and 0 < value < math.inf

    token = archive.entry("token", lambda x: isinstance(x, str) or archive.version < 4)
    return Contents(arrays, archive.entry("tolerance", is_tolerance), token or no_contents().token)


def _migrated(archive: Archive, rows: np.ndarray, identity: Identity) -> np.ndarray:
    """Before version 4 the skies ended at the band limits, and so did the spectra that they drew.

    Each of those rows is as good as ours, but the two skies of a pair must share their draws.
    """
    limits = [identity.settings[name] for name in ("lmax_potential", "lmax_unlensed")]
    least = identity.width if archive.version >= 4 else 9 * (limits[0] + 1)
    most = identity.width if archive.version >= 4 else 8 * (limits[0] + 1) + max(limits) + 1
    if rows.ndim != 2 or not least <= rows.shape[1] <= min(most, identity.width):
        raise archive.damage()
    rows = np.pad(rows.astype(float), [(0, 0), (0, identity.width - rows.shape[1])])
    if archive.version < 4 and not identity.keeps_its_draws:
        for index, sky in enumerate(PAIRED, 1):
            pair = [row for row in (index, 1 + len(PAIRED) + sky.seed) if row < len(rows)]
            if len(pair) < 2 or np.isnan(rows[pair]).any():
                rows[pair] = np.nan
    return rows


def write(archive: Archive, contents: Contents) -> None:
    if archive.is_open:
        archive.entries |= {"tolerance": contents.tolerance, "token": contents.token}
        archive.save(contents.arrays)
