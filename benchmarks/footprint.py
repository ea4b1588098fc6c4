"""Time, peak memory and achieved error from the potential. Each case has a process to itself."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxlens as jl
from benchmarks import inputs
from benchmarks.harness import (
    Row,
    Settings,
    compiled,
    gigabytes,
    in_new_process,
    relative_error,
    timed,
)

Method = Callable[[np.ndarray, np.ndarray, int, int, float], Callable[[], Any]]


def _ours(alm: np.ndarray, potential: np.ndarray, spin: int, nside: int, epsilon: float) -> Any:
    grid = jl.grids.healpix(nside)
    return compiled(
        lambda a, p: jl.lens(a, jl.deflection(p, grid), spin=spin, epsilon=epsilon), alm, potential
    )


def _lenspyx(alm: np.ndarray, potential: np.ndarray, spin: int, nside: int, epsilon: float) -> Any:
    import lenspyx

    options = {"epsilon": epsilon, "nthreads": jl.num_threads()}
    options["geometry"] = ("healpix", {"nside": nside})
    return partial(lenspyx.alm2lenmap, alm, inputs.peer_deflection_alm(potential), **options)


def _bicubic(alm: np.ndarray, potential: np.ndarray, spin: int, nside: int, epsilon: float) -> Any:
    """pixell's spline interpolation from a CAR map, with 1 arcmin pixels at nside 2048."""
    from pixell import curvedsky, enmap, lensing, utils

    def lens() -> np.ndarray:
        grid, lmax = jl.grids.healpix(nside), jl.alm.lmax_of(alm)
        alpha = inputs.peer_geometry(grid).synthesis(
            inputs.peer_deflection_alm(potential)[None],
            1,
            lmax,
            lmax,
            jl.num_threads(),
            mode="GRAD_ONLY",
        )
        shape, wcs = enmap.fullsky_geometry(res=np.pi / round(10800 * nside / 2048))
        unlensed = curvedsky.alm2map(alm, enmap.empty(shape, wcs), spin=0)
        spline = utils.interpolator(unlensed, mode="spline", border="wrap", order=3)
        theta, phi = grid.angles()
        lensed = np.empty(grid.npix)
        for start in range(0, grid.npix, 2**22):
            part = slice(start, start + 2**22)
            position = np.array([np.pi / 2 - theta[part], phi[part]])
            moved = lensing.offset_by_grad(position, alpha[:, part] * [[-1], [1]], pol=False)
            lensed[part] = spline(enmap.sky2pix(shape, wcs, moved[:2], safe=True))
        return lensed

    return lens


def _exact_pixels(
    alm: np.ndarray, potential: np.ndarray, spin: int, nside: int
) -> tuple[np.ndarray, np.ndarray]:
    """Some pixels of the two rings by the equator, and their lensed values, as in the paper.

    No NUFFT enters: ducc0 sums the harmonics on a ring of one pixel through each deflected point.
    """
    import ducc0

    from tests.oracles import deflected_angles, with_spin_phase

    grid, lmax = jl.grids.healpix(nside), jl.alm.lmax_of(potential)
    pixels = grid.npix // 2 + np.linspace(-2 * nside, 6 * nside - 1, 128).astype(int)

    def at(rows: np.ndarray, spin: int, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        ones, starts = np.ones(theta.size, np.uint64), np.arange(theta.size, dtype=np.uint64)
        rings = {"theta": theta, "phi0": phi, "nphi": ones, "ringstart": starts}
        return ducc0.sht.synthesis(alm=rows, lmax=lmax, spin=spin, nthreads=0, **rings)

    theta, phi = ducc0.healpix.Healpix_Base(nside, "RING").pix2ang(pixels).T
    gradient = inputs.peer_deflection_alm(potential)
    alpha = at(np.array([gradient, 0 * gradient]), 1, theta, phi)
    theta, phi, chi = deflected_angles(theta, phi, alpha)
    return pixels, with_spin_phase(at(np.atleast_2d(alm), spin, theta, phi), chi, spin)


def _measure(method: Method, lmax: int, nside: int, spin: int, epsilon: float, check: bool) -> Row:
    call = method(inputs.cmb(spin, lmax), inputs.draw("pp", lmax), spin, nside, epsilon)
    seconds, lensed = timed(call)
    row = {"lmax": lmax, "nside": nside, "spin": spin, "epsilon": epsilon}
    row |= {"seconds": seconds, "gigabytes": gigabytes()}
    if check:
        pixels, exact = _exact_pixels(inputs.cmb(spin, lmax), inputs.draw("pp", lmax), spin, nside)
        row["error"] = relative_error(np.asarray(lensed)[..., pixels], exact)
    return row


def figure3(settings: Settings) -> Iterator[Row]:
    """The paper's Fig. 3: spin 2 against epsilon."""
    for epsilon in (1e-2, 1e-5, 1e-7, 1e-10, 1e-13):
        yield in_new_process(_measure, _ours, settings.lmax, settings.lmax // 2, 2, epsilon, True)


def figure4(settings: Settings) -> Iterator[Row]:
    """The paper's Fig. 4: spin 2 at epsilon 1e-13, for nside against lmax."""
    for lmax in (settings.lmax // 4, settings.lmax // 2, settings.lmax):
        for nside in (settings.lmax // 8, settings.lmax // 4, settings.lmax // 2):
            yield in_new_process(_measure, _ours, lmax, nside, 2, 1e-13, False)


def table1(settings: Settings) -> Iterator[Row]:
    """The paper's Table 1: spin 0, for each code that installs."""
    for name, method, epsilon in (
        ("jaxlens", _ours, 1e-7),
        ("jaxlens", _ours, 1e-12),
        ("lenspyx", _lenspyx, 1e-7),
        ("pixell, bicubic", _bicubic, None),
    ):
        row = in_new_process(_measure, method, settings.lmax, settings.lmax // 2, 0, epsilon, True)
        yield {"name": name, **row}


def largest(settings: Settings) -> Iterator[Row]:
    """Spin 2 at twice lmax and twice nside."""
    yield in_new_process(_measure, _ours, 2 * settings.lmax, settings.lmax, 2, 1e-7, True)


def _lens_once(lmax: int) -> Callable[[], Any]:
    return _ours(inputs.cmb(2, lmax), inputs.draw("pp", lmax), 2, lmax // 2, 1e-7)


def growth(settings: Settings) -> Iterator[Row]:
    """Resident memory along 1,000 calls, and along 50 sizes (whose compiled code is dropped)."""
    call = _lens_once(256)
    for count in range(1, 1001):
        call()
        if count in (10, 500, 1000):
            yield {"calls": count, "gigabytes": gigabytes("VmRSS")}
    for count, lmax in enumerate(np.random.default_rng(0).permutation(np.arange(300, 500, 4)), 1):
        _lens_once(int(lmax))()
        jax.clear_caches()
        if count in (10, 30, 50):
            yield {"sizes": count, "gigabytes": gigabytes("VmRSS")}
