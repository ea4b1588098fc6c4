"""Requests that are too large, memory that runs out, UNSEEN, and missing extras."""

import re
import sys

import jax
import numpy as np
import pytest

import jaxlens as jl
from tests.operations.test_single_precision import without_x64
from tests.test_native import run_python

GRID, ALM = jl.grids.healpix(2), np.zeros(15, complex)


def test_a_request_beyond_the_limits_is_refused_before_any_allocation():
    huge, points = jl.grids.RingGrid(np.ones(2**17), 0, 2**20, 1), np.broadcast_to(1.0, 2**40)
    for message, call in {
        "137438953472 pixels; expected at most": lambda: jl.synthesis(ALM, huge),
        "pixels; expected at most": lambda: jl.deflection(ALM, huge),
        "theta has 2.32 points or more": lambda: jl.synthesis_at(ALM, points, 0),
        "lmax is 32769": lambda: jl.adjoint_synthesis(np.zeros(48), GRID, lmax=32769),
        "nside is 32769": lambda: jl.grids.healpix(32769),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_the_limits_themselves_are_accepted():
    alm, grid = jax.ShapeDtypeStruct((2, jl.alm.size(32768)), complex), jl.grids.healpix(32768)
    maps = jax.eval_shape(lambda a: jl.lens(a, jl.deflection(a[0], grid), spin=2), alm)
    assert maps.shape == (2, 12 * 32768**2)


OUT_OF_MEMORY = """
import resource
import jax, numpy as np, jaxlens as jl

def on_a_meridian(lmax):
    alm = jax.numpy.ones(jl.alm.size(lmax), "complex64")
    theta = np.linspace(0, 3, 999, dtype="f4")
    program = jax.jit(lambda a: jl.synthesis_at(a, theta, 1.0)).lower(alm).compile()
    return lambda: float(program(alm)[0])

small, large = on_a_meridian(64), on_a_meridian(4096)
before, limit = small(), resource.getrlimit(resource.RLIMIT_AS)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 50_000_000, limit[1]))
try:
    large()
except jax.errors.JaxRuntimeError as error:
    print(error)
resource.setrlimit(resource.RLIMIT_AS, limit)
print("recovered", small() == before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_a_failed_allocation_in_a_kernel_is_an_exception():
    result = run_python(OUT_OF_MEMORY)
    assert "jaxlens: out of memory; lower lmax" in result.stdout, result.stderr
    assert "recovered True" in result.stdout


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_eager_sums_over_pixels_refuse_unseen(dtype):
    maps, d = np.zeros(48, dtype), jl.Deflection(np.zeros((2, 48)), GRID)
    maps[:2] = np.nan, jl.io.UNSEEN
    for call in (
        lambda m: jl.analysis(m, GRID, lmax=4),
        lambda m: jl.adjoint_synthesis(m, GRID, lmax=4),
        lambda m: jl.adjoint_synthesis_at(m, *GRID.angles(), lmax=4),
        lambda m: jl.lens_adjoint(m, d, lmax=4),
        lambda m: jl.delens(m, ALM, GRID, lmax=4),
    ):
        with pytest.raises(ValueError, match="holds UNSEEN"):
            call(maps)


@pytest.mark.usefixtures("restore_threads")
@pytest.mark.parametrize("pixel", [0, -1])
def test_the_threads_that_search_a_large_map_for_unseen_cover_it_all(pixel):
    jl.set_num_threads(3)
    grid = jl.grids.RingGrid(np.ones(7), 0, 2**20, 1)
    maps = np.zeros(grid.npix, "f4")
    maps[pixel] = jl.io.UNSEEN
    with pytest.raises(ValueError, match="holds UNSEEN"):
        jl.adjoint_synthesis(maps, grid, lmax=4)


def test_pixels_beyond_a_32_bit_index_are_counted_in_runs(monkeypatch, rng):
    grid = jl.grids.healpix(16384)
    with without_x64():
        program = jax.jit(lambda alpha: jl.Deflection(alpha, grid).angles()).trace(
            jax.ShapeDtypeStruct((2, grid.npix), "f4")
        )
    lengths = [int(n) for n in re.findall(r"i32\[(\d+)", str(program.jaxpr))]
    assert 2**30 < max(lengths) < 2**31 < grid.npix

    d = jl.Deflection(0.1 * rng.normal(size=(2, 48)), GRID)
    expected = d.angles()
    monkeypatch.setattr("jaxlens._operations.fields._MOST_INDICES", 12)
    np.testing.assert_array_equal(d.angles(), expected)


def test_the_core_needs_no_extra_and_a_missing_one_is_named():
    result = run_python("""
import sys
sys.modules.update(dict.fromkeys(["astropy", "healpy", "matplotlib", "pixell", "lenspyx"]))
import jaxlens as jl, jaxlens.compat.lenspyx
grid = jl.grids.fejer1(1, 2)
for call in (
    lambda: jl.io.read_map("a.fits"),
    lambda: jl.io.to_enmap([0, 0], grid),
    lambda: jl.plot.sky([0, 0], grid)
):
    try:
        call()
    except ModuleNotFoundError as error:
        print(str(error).split()[6])
""")
    assert result.stdout.split() == ["jaxlens[io].", "jaxlens[car].", "jaxlens[plot]."], (
        result.stderr
    )
