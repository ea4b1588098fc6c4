"""The rows of a spectrum that are done, in a file. `docs/checkpoints.md` gives its format."""

import math
from typing import Any

import numpy as np

from jaxlens._bandpowers.analysis import Analysis
from jaxlens._bandpowers.skies import PAIRED
from jaxlens._base.archive import Archive


def new_archive() -> Archive:
    return Archive("spectrum", versions=range(2, 4))


def _without_half_pairs(rows: np.ndarray) -> np.ndarray:
    """Version 2 drew other noise for a seed, if the maps hold sky beyond lmax. Each of its rows is
    as good as ours, but the two skies of a pair must share their noise.
    """
    rows, count = np.array(rows), len(PAIRED)
    for index, sky in enumerate(PAIRED, 1):
        pair = [row for row in (index, 1 + count + sky.seed) if row < len(rows)]
        if len(pair) < 2 or np.isnan(rows[pair]).any():
            rows[pair] = np.nan
    return rows


class Checkpoint:
    """It refuses an archive of another run. If that is closed it starts empty and keeps nothing.

    Attributes:
        rows: As stored, with NaN for those not yet done.
        tolerance: That of the searches behind them, which all further rows must share.
    """

    def __init__(self, archive: Archive, analysis: Analysis):
        self._archive, self._analysis = archive, analysis
        self.rows = np.zeros((0, analysis.width))
        self.tolerance: float | None = None
        if archive.is_open:
            archive.identify(analysis.settings())
        if archive.resumes:
            self.tolerance = archive.entry("tolerance", self._is_tolerance)
            self.rows = archive.array("results", (None, analysis.width), "f")
            if np.isinf(self.rows).any():
                raise archive.damage()
            if archive.version == 2 and analysis.has_sky_beyond_lmax:
                self.rows = _without_half_pairs(self.rows)

    def _is_tolerance(self, value: Any) -> bool:
        if not self._analysis.searches:
            return value is None
        return type(value) is float and 0 < value < math.inf

    def save(self, rows: np.ndarray) -> None:
        if self._archive.is_open:
            self._archive.entries["tolerance"] = self._analysis.tolerance
            self._archive.save({"results": rows})
