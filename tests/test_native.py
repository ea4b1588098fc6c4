"""Instruction sets, threads and settings. Those fixed at import are tested in new processes."""

import os
import subprocess
import sys

import jax
import joblib
import numpy as np
import pytest

import jaxlens as jl
from jaxlens import _native
from tests.oracles import relative_error, smooth_potential, white_alm


def run_python(code, **environment):
    settings = "JAXLENS", "OMP_NUM_THREADS"
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(settings)}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=inherited | environment, capture_output=True, text=True)


def every_kernel(rng, lmax, nside):
    grid, alm = jl.grids.healpix(nside), white_alm(rng, lmax, 2)
    d, points = jl.deflection(smooth_potential(rng, 8, 0.05), grid), grid.angles()
    options = {"lmax": lmax, "spin": 2}

    @jax.jit
    def run(alm):
        return [
            jl.lens_adjoint(jl.lens(alm, d, spin=2), d, **options),
            jl.adjoint_synthesis(jl.synthesis(alm, grid, spin=2), grid, **options),
            jl.adjoint_synthesis_at(jl.synthesis_at(alm, *points, spin=2), *points, **options),
        ]

    return lambda: np.array(run(alm))


@pytest.mark.kernels
@pytest.mark.parametrize(("lmax", "nside"), [(5, 2), (400, 64)])
def test_thread_count_changes_only_rounding_and_repeats_give_the_same_bits(
    rng, restore_threads, lmax, nside
):
    run, results = every_kernel(rng, lmax, nside), []
    for count in (1, 2, 5, 300):
        jl.set_num_threads(count)
        results.append(run())
        jl.release_scratch()
        np.testing.assert_array_equal(run(), results[-1])
        assert relative_error(results[-1], results[0]) < 1e-14


def test_the_environment_chooses_instruction_set_and_threads():
    code = "import jaxlens as jl; print(jl.instruction_set(), jl.num_threads())"
    result = run_python(code, JAXLENS_INSTRUCTION_SET="baseline", JAXLENS_NUM_THREADS="7")
    assert result.stdout.split() == ["baseline", "7"]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_defaults_follow_the_cpu_and_the_affinity_mask():
    result = run_python(
        "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]);"
        "import jaxlens as jl; print(jl.instruction_set(), jl.num_threads())"
    )
    assert result.stdout.split() == [_native.supported_instruction_sets[0], "1"]


@pytest.mark.parametrize(
    ("openmp", "own", "expected"),
    [
        ("1", "", 1),
        (" 4,2", "", 4),
        ("64", "", 8),
        ("1", "12", 12),
        ("0", "", 8),
        ("-1", "", 8),
        ("", "", 8),
        ("many", "", 8),
    ],
)
def test_openmps_variable_limits_the_threads(monkeypatch, openmp, own, expected):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", openmp)
    monkeypatch.setenv("JAXLENS_NUM_THREADS", own)
    assert (_native._requested_thread_count() or 8) == expected


def test_one_openmp_thread_is_one_thread_as_in_ducc0():
    code = "import ducc0, jaxlens; print(jaxlens.num_threads(), ducc0.misc.thread_pool_size())"
    assert run_python(code, OMP_NUM_THREADS="1").stdout.split() == ["1", "1"]


@pytest.mark.parametrize("name", ["JAXLENS_INSTRUCTION_SET", "JAXLENS_NUM_THREADS"])
def test_a_bad_setting_is_named(name):
    assert f"ValueError: {name} is 'many'" in run_python("import jaxlens", **{name: "many"}).stderr


def test_without_x64_double_precision_input_is_rounded_with_a_warning():
    result = run_python(
        "import jax, numpy as np, jaxlens as jl;"
        "d = jl.deflection(np.full(10, 0.01j, np.complex64), jl.grids.healpix(2));"
        "maps = jl.lens(np.eye(10, dtype=complex)[0] * np.sqrt(4 * np.pi), d);"
        "print(maps.dtype, np.allclose(maps, 1), jax.config.jax_enable_x64)"
    )
    assert result.stdout.split() == ["float32", "True", "False"]
    assert result.stderr.count("Warning") == 1
    assert "alm is complex128, and is rounded to single precision" in result.stderr


def test_a_kernel_refuses_operands_that_python_did_not_check():
    call = jax.ffi.ffi_call("jaxlens_rings", jax.ShapeDtypeStruct((1, 12), np.float64))
    sizes = {name: np.int64(value) for name, value in (("lmax", 9), ("mmax", 9), ("spin", 0))}
    flags = {"adjoint": False, "finds_unseen": False, "rough": False}
    with pytest.raises(Exception, match="jaxlens: expected coefficients whose shape fits"):
        call(
            np.zeros((1, 3), complex), np.zeros(32, np.uint8), **flags, **sizes
        ).block_until_ready()
