"""Instruction sets, threads and settings. Those fixed at import are tested in new processes."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxlens as jl
from jaxlens import _native
from jaxlens._native.cpus import usable_cpus
from tests.oracles import relative_error, smooth_potential, white_alm


def run_python(code, **environment):
    inherited = {name: value for name, value in os.environ.items() if "JAXLENS" not in name}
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


def cpus_under(folder, monkeypatch, groups, mounts, files):
    """With 64 CPUs, and control groups mounted in `folder` as (top, name, kind)."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    lines = ["23 1 8:1 / / rw - ext4 /dev/sda1 rw"]
    for top, name, kind in mounts:
        point = str(folder / name).replace(" ", r"\040")
        lines.append(f"33 23 0:30 {top} {point} rw,relatime shared:9 - {kind} cgroup rw")
    for name, text in (files | {"cgroup": groups, "mountinfo": "\n".join(lines)}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text + "\n")
    return usable_cpus(folder)


@pytest.mark.parametrize(
    ("top", "own", "quotas", "expected"),
    [
        ("/", "/", {"": 300}, 3),
        ("/", "/job/step", {"job/step": 250}, 3),
        ("/", "/job/step", {"job": 400, "job/step": None}, 4),
        ("/", "/job/step", {"": 900, "job": 400, "job/step": 800, "other": 100}, 4),
        ("/", "/job", {"job": None, "job/step": 100}, 64),
        ("/", "/job", {"job": 9900}, 64),
        ("/", "/job", {"job": 10}, 1),
        ("/", "/job", {"job": "unreadable"}, 64),
        ("/pod", "/pod/job", {"": 600, "job": 500, "pod/job": 100}, 5),
        ("/pod", "/elsewhere", {"": 100}, 64),
        ("/", "/../elsewhere", {"": 100}, 64),
    ],
)
@pytest.mark.parametrize("version", [1, 2])
def test_the_least_quota_above_the_process_counts(
    tmp_path, monkeypatch, version, top, own, quotas, expected
):
    files = {}
    for group, quota in quotas.items():
        if version == 2:
            files[f"a mount/{group}/cpu.max"] = f"{quota or 'max'} 100"
        else:
            files[f"a mount/{group}/cpu.cfs_quota_us"] = str(quota or -1)
            files[f"a mount/{group}/cpu.cfs_period_us"] = "100"
    groups = f"0::{own}" if version == 2 else f"4:cpu,cpuacct:{own}\n3:cpuset:/other\n0::/"
    mounts = [(top, "a mount", "cgroup2" if version == 2 else "cgroup")]
    assert cpus_under(tmp_path, monkeypatch, groups, mounts, files) == expected


def test_without_control_groups_the_affinity_mask_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert usable_cpus(tmp_path) == 64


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
