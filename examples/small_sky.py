"""A polarization survey to l = 1024 with every angle enlarged: the same physics in fewer modes."""

from typing import Any

import numpy as np

import jaxlens as jl


def survey(lmax: int, noise_uk_arcmin: float) -> tuple[jl.Spectra, dict[str, int], dict[str, Any]]:
    """The spectra, the band limits of the unlensed sky and potential, and the beam and noise."""
    zoom, full = 1024 // lmax, jl.default_spectra()
    spectra = jl.Spectra(ee=full.ee[::zoom] * zoom**2, pp=full.pp[::zoom] * zoom**6)
    limits = {"lmax_unlensed": lmax * 5 // 4, "lmax_potential": lmax // 2}
    noise = np.radians(zoom * noise_uk_arcmin / 60) ** 2
    return spectra, limits, {"beam": np.ones(lmax + 1), "noise": noise}
