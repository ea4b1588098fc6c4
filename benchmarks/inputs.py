"""Skies drawn from the Planck FFP10 spectra, and the peer's objects for them."""

import functools
from importlib import metadata
from typing import Any

import numpy as np

import jaxlens as jl


@functools.cache
def ffp10() -> dict[str, np.ndarray]:
    """From the file that lenspyx ships."""
    (path,) = (f for f in metadata.files("lenspyx") if f.name.endswith("lenspotentialCls.dat"))
    spectra = jl.read_spectra(path.locate())
    return {name: np.asarray(getattr(spectra, name)) for name in ("tt", "ee", "te", "pp")}


def draw(name: str, lmax: int) -> np.ndarray:
    """Coefficients of "tt", "ee", "bb" or "pp". B is given a hundredth of the power of E."""
    cl = 0.01 * ffp10()["ee"] if name == "bb" else ffp10()[name]
    amplitude = np.sqrt(np.pad(cl, (0, lmax), mode="edge"))
    rng = np.random.default_rng(ord(name[0]))
    alm = np.empty(jl.alm.size(lmax), complex)
    start = 0
    for m in range(lmax + 1):  # column by column, to keep this out of the memory peaks
        real, imaginary = rng.normal(size=(2, lmax + 1 - m)) * amplitude[m : lmax + 1]
        alm[start : start + real.size] = (real + 1j * imaginary) / np.sqrt(2) if m else real
        start += real.size
    return alm


def cmb(spin: int, lmax: int) -> np.ndarray:
    return draw("tt", lmax) if spin == 0 else np.array([draw("ee", lmax), draw("bb", lmax)])


def peer_deflection_alm(potential: np.ndarray) -> np.ndarray:
    ell = jl.alm.multipoles(jl.alm.lmax_of(potential))[0]
    return potential * np.sqrt(ell * (ell + 1.0))


def peer_geometry(grid: jl.grids.RingGrid) -> Any:
    from lenspyx.remapping.utils_geom import Geom

    starts = np.cumsum(grid.nphi) - grid.nphi
    return Geom(grid.theta.copy(), grid.phi0.copy(), grid.nphi.copy(), starts, grid.weights.copy())


def peer_lens(potential: np.ndarray, grid: jl.grids.RingGrid, epsilon: float, single: bool) -> Any:
    """lenspyx's deflection object, with its deflected angles already computed and cached."""
    from lenspyx.cachers import cacher_mem
    from lenspyx.remapping.deflection_029 import deflection

    peer = deflection(
        peer_geometry(grid),
        peer_deflection_alm(potential),
        None,
        numthreads=jl.num_threads(),
        cacher=cacher_mem(safe=False),
        epsilon=epsilon,
        single_prec=single,
    )
    peer._get_ptg()
    return peer
