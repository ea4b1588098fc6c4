"""Time and memory for reading files, at a usual size and at ten times that."""

import gzip
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxlens as jl
from benchmarks.harness import Row, Settings, gigabytes, in_new_process


def _healpix(path: Path, scale: float) -> None:
    grid = jl.grids.healpix(round(1024 * math.sqrt(scale)))
    noise = np.random.default_rng(0).standard_normal(grid.npix, np.float32)
    jl.io.write_map(path, noise.round(1), grid)


def _gzipped(path: Path, scale: float) -> None:
    _healpix(plain := path.with_suffix(""), scale)
    path.write_bytes(gzip.compress(plain.read_bytes(), 1))  # astropy's level would take minutes
    plain.unlink()


def _car(path: Path, scale: float) -> None:
    rings = round(2500 * math.sqrt(scale))
    grid = jl.grids.fejer1(rings, 2 * rings)
    jl.io.write_map(path, np.ones(grid.npix, np.float32), grid)


def _coefficients(path: Path, scale: float) -> None:
    jl.io.write_alm(path, np.ones(jl.alm.size(round(3000 * math.sqrt(scale))), np.complex64))


def _spectra(path: Path, scale: float) -> None:
    ell = np.arange(2, round(10000 * scale))
    columns = np.outer(np.ones(ell.size), [1e3, 1, 0, -1, 1e-7, 0, 0])
    np.savetxt(path, np.c_[ell, columns], "%.6e", header="L TT EE BB TE PP TP EP")


def _beam(path: Path, scale: float) -> None:
    ell = np.arange(round(10000 * scale))
    np.savetxt(path, np.c_[ell, 1 - ell / ell.size, np.full((ell.size, 5), 1e-4)], "%.6e")


_FILES: dict[str, tuple[Callable[[Path, float], None], Callable[[Path], Any]]] = {
    "healpix.fits": (_healpix, jl.io.read_map),
    "healpix.fits.gz": (_gzipped, jl.io.read_map),
    "car.fits": (_car, jl.io.read_map),
    "alm.fits": (_coefficients, jl.io.read_alm),
    "spectra.dat": (_spectra, jl.read_spectra),
    "beam.txt": (_beam, jl.io.read_beam),
}


def _measured(small: Path, path: Path) -> tuple[float, float]:
    jax.config.update("jax_enable_x64", True)
    read = _FILES[path.name][1]
    read(small)  # for the imports
    before = gigabytes("VmRSS")
    start = time.process_time()
    read(path)
    return time.process_time() - start, gigabytes() - before


def reading(settings: Settings) -> Iterator[Row]:
    """Reading each kind of file, in a new process: its CPU time, and the memory that it adds."""
    usual = (settings.lmax / 4096) ** 2
    for name, (write, _) in _FILES.items():
        with tempfile.TemporaryDirectory() as folder:
            small, path = Path(folder, f"small-{name}"), Path(folder, name)
            write(small, 0.02)
            for factor in (1, 10):
                write(path, max(usual, 0.02) * factor)
                runs = [in_new_process(_measured, small, path) for _ in range(settings.rounds)]
                seconds, added = map(float, np.median(runs, axis=0))
                sizes = {"times_usual": factor, "file_gb": path.stat().st_size / 1e9}
                yield {"name": name, **sizes, "cpu_seconds": seconds, "added_gb": added}
                path.unlink()
