"""Cross-spectra in SACC files, the exchange format of the galaxy surveys' likelihoods."""

from __future__ import annotations  # keeps ArrayLike short in help()

import os

import numpy as np
from numpy.typing import ArrayLike

from jaxlens._bandpowers.cross import CrossSpectrum
from jaxlens._base import atomic, checks
from jaxlens._base.extras import require
from jaxlens.io import _fits

_CONVERGENCE = "cmb_convergence"


def write_sacc(
    path: str | os.PathLike[str],
    cross: CrossSpectrum,
    *,
    tracer: str = "galaxies",
    redshifts: ArrayLike | None = None,
    dn_dz: ArrayLike | None = None,
    overwrite: bool = False,
) -> None:
    """Writes a cross-spectrum with its window and covariance, atomically. It needs `sacc`.

    Args:
        path: The FITS file.
        cross: From `Analysis.cross_spectrum`.
        tracer: Its name in the file. The other one is "cmb_convergence".
        redshifts, dn_dz: The galaxies' distribution. Without it the tracer is a plain map.
        overwrite: Whether to replace a file that exists.
    """
    if not isinstance(cross, CrossSpectrum):
        raise TypeError(f"cross is a {type(cross).__name__}; expected what cross_spectrum returns.")
    if not isinstance(tracer, str) or tracer in ("", _CONVERGENCE):
        raise ValueError(f"tracer is {tracer!r}; expected a name other than {_CONVERGENCE!r}.")
    sacc, target = require("sacc"), _fits.checked_output(path, overwrite)
    file, ell = sacc.Sacc(), np.arange(cross.window.shape[-1])
    without_beam = {"spin": 0, "ell": ell, "beam": np.ones(ell.size)}
    file.add_tracer("Map", _CONVERGENCE, quantity=_CONVERGENCE, **without_beam)
    if redshifts is None and dn_dz is None:
        file.add_tracer("Map", tracer, quantity="galaxy_density", **without_beam)
    else:
        z, counts = (checks.on_host(x) for x in (redshifts, dn_dz))
        if z.ndim != 1 or z.shape != counts.shape:
            raise ValueError(
                f"redshifts has shape {z.shape}, and dn_dz {counts.shape}; expected one length."
            )
        file.add_tracer("NZ", tracer, quantity="galaxy_density", spin=0, z=z, nz=counts)
    window = sacc.BandpowerWindow(ell, np.asarray(cross.window).T)
    file.add_ell_cl("cl_00", _CONVERGENCE, tracer, cross.multipoles, cross.values, window=window)
    file.add_covariance(np.asarray(cross.covariance))
    with atomic.replacing(target, overwrite) as partial:
        file.save_fits(str(partial))
