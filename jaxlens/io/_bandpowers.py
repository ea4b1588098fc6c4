"""Bandpowers in FITS files. `docs/spectrum.md` gives the format."""

import os
from typing import Any

import numpy as np

from jaxlens._bandpowers.result import Bandpowers
from jaxlens._base.extras import require
from jaxlens._spectra.spectra import Spectra
from jaxlens.io import _fits

_COLUMNS = ("multipoles", "values", "n0", "n1", "correction", "curl")
_MATRICES = ("covariance", "curl_covariance", "window")
_CMB = ("tt", "te", "ee", "bb")


def write_bandpowers(
    path: str | os.PathLike[str], bands: Bandpowers, *, overwrite: bool = False
) -> None:
    """Writes them atomically, with all that their likelihood needs."""
    if not isinstance(bands, Bandpowers):
        raise TypeError(
            f"bands is a {type(bands).__name__}; expected what lensing_spectrum returns."
        )
    _fits.write(path, hdus_of(bands), overwrite)


def hdus_of(bands: Bandpowers) -> list[Any]:
    fits, edges = require("astropy.io.fits"), np.asarray(bands.edges)
    primary = fits.PrimaryHDU()
    primary.header["METHOD"] = bands.estimator, "the estimator"
    primary.header["NSIMS"] = bands.simulations, "simulations that were averaged"
    columns = [
        fits.Column("LMIN", "J", array=edges[:-1]),
        fits.Column("LMAX", "J", array=edges[1:] - 1),
    ]
    columns += [fits.Column(n.upper(), "D", array=np.asarray(getattr(bands, n))) for n in _COLUMNS]
    table = fits.BinTableHDU.from_columns(columns, name="BANDPOWERS")
    table.header["COMMENT"] = "C_L of the convergence. The mean of VALUES is WINDOW times C_L."
    images = {name: getattr(bands, name) for name in _MATRICES}
    images |= {f"fiducial_{name}": getattr(bands.fiducial, name) for name in ("pp", *bands._slopes)}
    images |= {f"slope_{name}": rows for name, rows in bands._slopes.items()}
    hdus = [fits.ImageHDU(np.asarray(x, float), name=name.upper()) for name, x in images.items()]
    return [primary, table, *hdus]


def read_bandpowers(path: str | os.PathLike[str]) -> Bandpowers:
    """What `write_bandpowers` wrote."""
    with _fits.opened(path) as hdus:
        if "BANDPOWERS" not in hdus:
            raise ValueError("it holds no bandpowers; expected a file from write_bandpowers.")

        def image(name: str) -> np.ndarray:
            return np.array(hdus[name].data, float)

        if not (_fits.is_table(hdus["BANDPOWERS"]) and len(hdus["BANDPOWERS"].data)):
            raise ValueError("its table of bandpowers has no rows; expected it as it was written.")
        try:
            table, header = hdus["BANDPOWERS"].data, hdus[0].header
            cmb = [name for name in _CMB if f"slope_{name}" in hdus or f"fiducial_{name}" in hdus]
            arrays = {name: np.array(table[name], float) for name in _COLUMNS}
            bands = Bandpowers(
                edges=np.r_[table["LMIN"], table["LMAX"][-1:] + 1].astype(int),
                fiducial=Spectra(**{name: image(f"fiducial_{name}") for name in ("pp", *cmb)}),
                _slopes={name: image(f"slope_{name}") for name in cmb},
                estimator=header["METHOD"],
                simulations=header["NSIMS"],
                **arrays | {name: image(name) for name in _MATRICES},
            )
        except KeyError as error:
            raise ValueError(f"it lacks a part of the bandpowers: {error.args[0]}") from None
        _check_shapes(bands)
    return bands


def _check_shapes(bands: Bandpowers) -> None:
    bins = len(bands.values)
    pairs = [(bands.covariance, bands.values), (bands.curl_covariance, bands.values)]
    pairs += [(bands.window, bands.fiducial.pp)]
    pairs += [(rows, getattr(bands.fiducial, name)) for name, rows in bands._slopes.items()]
    if any(matrix.shape != (bins, *vector.shape) for matrix, vector in pairs):
        raise ValueError(f"its matrices do not fit its {bins} bins; expected it as it was written.")
