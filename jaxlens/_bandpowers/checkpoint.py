"""The rows of a spectrum that are done, in a file."""

from typing import Any

import numpy as np

from jaxlens._bandpowers.analysis import Analysis
from jaxlens._base.archive import Archive

_FORMAT, _VERSION = "jaxlens spectrum", 2
_TOLERANCE_OF_VERSION_1 = 0.1


class Checkpoint:
    """Without a path it starts empty and keeps nothing.

    Attributes:
        rows: As stored, with NaN for those not yet done.
        tolerance: That of the searches behind them, which all further rows must share.
    """

    def __init__(self, path: Any, analysis: Analysis):
        self._analysis, self.rows = analysis, np.zeros((0, analysis.width))
        self.tolerance: float | None = None
        self._file = None if path is None else Archive(path, _FORMAT, _VERSION, analysis.settings())
        if self._file is not None and self._file.exists():
            header, arrays = self._file.read()
            self._file.check(header)
            if "results" not in arrays or arrays["results"].shape[1:] != (analysis.width,):
                raise self._file.refusal("is damaged")
            self.rows = arrays["results"]
            self.tolerance = header.get("tolerance", _TOLERANCE_OF_VERSION_1)

    def save(self, rows: np.ndarray) -> None:
        if self._file is not None:
            self._file.save({"tolerance": self._analysis.tolerance}, {"results": rows})
