"""A lensing release: FITS files that healpy reads. Its README gives the format."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens import grids
from jaxlens._bandpowers.cross import Reconstructed
from jaxlens._bandpowers.pipeline import Pipeline
from jaxlens._bandpowers.release import ByMultipole
from jaxlens._bandpowers.result import Bandpowers
from jaxlens._base import atomic
from jaxlens._base.extras import require
from jaxlens._data.observation import arrays_of
from jaxlens._operations.transforms import synthesis
from jaxlens.io import _bandpowers, _fits, _frames, _healpix
from jaxlens.io._alm import hdus_of

_RINGING = 1e-3  # of the window's band limit, outside the footprint
_SIMULATED = "kappa", "signal", "input"
_BY_MULTIPOLE = {
    "response": "R_L",
    "noise": "N_L, of the convergence",
    "fiducial": "C_L, of the convergence",
    "wiener": "the filter that weights kappa best",
}
_README = """\
A CMB lensing release, made with jaxlens. The headers hold the settings.

kappa_alm.fits     The convergence, with the mean field removed (healpy.read_alm).
mask.fits          The weight w that it holds already (healpy.read_map). Do not apply it again.
response.fits      R_L, from L = 0 (healpy.read_cl).
noise.fits         N_L.
fiducial.fits      The fiducial C_L of the convergence.
wiener.fits        The filter that weights the modes of kappa best.
bandpowers.fits    Its bandpowers (jaxlens.io.read_bandpowers).
simulations/       For each: kappa, made as the data's; input, the true convergence; and signal,
                   which is kappa with as little noise as the simulations allow.

    kappa_LM = R_L (w x true)_LM + noise,    and its spectrum is <w^2> (R_L^2 C_L + N_L).

For the spectrum with a tracer g under a mask M, in bins that weight each L by 2L + 1, take

    C(kappa, M g) / (r <w M>),    r = sum C(signal, M input) / sum C(w input, M input),

with the sums over the simulations. Where M covers all of w, r is about R_L. The scatter of r
falls if it is smoothed over the bins, as jaxlens does.
"""


def check_folder(given: Any, overwrite: bool, name: str = "folder") -> list[Path]:
    """Makes it, if a release can be written there. It returns the simulations of an earlier one."""
    folder = atomic.checked_path(given, name)
    try:
        (folder / "simulations").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"{name} is {given}; expected a folder that can be written ({atomic.reason(error)})."
        ) from error
    names = ["kappa_alm", "mask", "bandpowers", *_BY_MULTIPOLE]
    earlier = [x for kind in _SIMULATED for x in folder.glob(f"simulations/{kind}_alm_*.fits")]
    for path in [folder / "README.txt", *(folder / f"{x}.fits" for x in names), *earlier]:
        atomic.checked_output(path, overwrite, "A file of the release")
    return earlier


class ReleaseFolder:
    """It refuses a folder that it could not write, before any work."""

    def __init__(
        self, folder: Any, pipeline: Pipeline, count: int, frame: str | None, overwrite: bool
    ):
        require("astropy")
        self._folder, self._pipeline, self._count = (
            atomic.checked_path(folder, "folder"),
            pipeline,
            count,
        )
        first, options = pipeline.parts.observations[0], pipeline.options
        arrays = arrays_of(first)
        self._frame = _frames.cards(frame or next((x._frame for x in arrays if x._frame), None))
        self._cards = {
            "METHOD": (options.estimator, "the estimator"),
            "FIELDS": (first.fields, "of the data"),
            "PAIRS": (
                ",".join(pipeline.statistic.qe.pairs or ["all"]),
                "of the quadratic estimator",
            ),
            "HARDENED": (pipeline.statistic.qe.profile is not None, "against sources"),
            "NSPLITS": (pipeline.parts.splits, "splits of the data"),
            "NLEGS": (pipeline.parts.legs, "2 if the legs have different maps"),
            "NARRAYS": (max(len(arrays), 1), "arrays of detectors"),
            "LMAX_UNL": (options.lmax_unlensed, "band limit of the unlensed sky"),
            "LMAX_POT": (options.lmax_potential, "band limit of the convergence"),
            "NSIMS": (count, "simulations"),
            "SIMS": ("model" if options.trusts_model else "survey", "whose simulations"),
        }
        beam = np.asarray(pipeline.likelihoods[0].beam)
        for letter, used in zip(
            pipeline.likelihoods[0].letters, map(np.flatnonzero, beam), strict=True
        ):
            if used.size:
                self._cards[f"LMIN_{letter}"] = int(used[0]), "first multipole of the CMB"
                self._cards[f"LMAX_{letter}"] = int(used[-1]), "last multipole of the CMB"
        self._earlier = check_folder(folder, overwrite)

    def _write(self, path: Path, hdus: list[Any]) -> None:
        for hdu in hdus:
            hdu.header.update(self._cards | self._frame)
        _fits.write(path, hdus, True)

    def _write_alm(self, path: Path, alm: Array) -> None:
        self._write(path, hdus_of(np.asarray(alm)[None], None, None, None))

    def write_simulation(self, index: int, simulation: Reconstructed) -> None:
        (self._folder / "README.txt").unlink(missing_ok=True)
        for kind, alm in zip(_SIMULATED, simulation, strict=True):
            path = self._folder / "simulations" / f"{kind}_alm_{index:04}.fits"
            self._write_alm(path, alm.astype(np.complex64))
            self._earlier = [other for other in self._earlier if other != path]

    def write(self, convergence: Array, by_multipole: ByMultipole, bands: Bandpowers) -> None:
        """The README comes last, so a release that has one is whole."""
        fits, window = require("astropy.io.fits"), self._pipeline.statistic.footprint.window
        for path in self._earlier:
            path.unlink(missing_ok=True)
        self._write_alm(self._folder / "kappa_alm.fits", convergence)
        nside = 2 ** math.ceil(math.log2(alms.lmax_of(convergence) / 2))
        grid = grids.healpix(nside)
        weight = np.array(synthesis(alms.resize(window, max(alms.lmax_of(window), 1)), grid), "f4")
        weight[weight < _RINGING * weight.max()] = 0
        self._write(
            self._folder / "mask.fits",
            _healpix.hdus_of(weight[None], nside, np.arange(grid.npix), None),
        )
        for name, comment in _BY_MULTIPOLE.items():
            table = fits.BinTableHDU.from_columns(
                [fits.Column(name.upper(), "D", array=getattr(by_multipole, name))]
            )
            table.header["COMMENT"] = f"From L = 0: {comment}."
            self._write(self._folder / f"{name}.fits", [fits.PrimaryHDU(), table])
        self._write(self._folder / "bandpowers.fits", _bandpowers.hdus_of(bands))
        with atomic.replacing(self._folder / "README.txt", True) as partial:
            partial.write_text(_README)
