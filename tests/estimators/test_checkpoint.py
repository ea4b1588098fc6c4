import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import optax
import pytest

import jaxlens as jl

FIXTURES = Path(__file__).parents[1] / "fixtures"
GRID = jl.grids.healpix(8)
pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxlens.ConvergenceWarning", "ignore:The spectra end"
)


def run(path, changes=None, **options):
    """The run of which `checkpoint-v1.npz` holds the first two steps."""
    given = dict(np.load(FIXTURES / "checkpoint-inputs.npz"))
    given |= {name: factor * given[name] for name, factor in (changes or {}).items()}
    obs = jl.HarmonicObservation(given["data"], "EB", beam=given["beam"], noise=given["noise"])
    options = {
        "lmax_unlensed": 14,
        "lmax_potential": 10,
        "tolerance": 1e-3,
        "progress": False,
    } | options
    spectra = jl.Spectra(ee=given["ee"], pp=given["pp"])
    return jl.reconstruct(obs, spectra, start=given["start"], checkpoint=path, **options)


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copy(FIXTURES / "checkpoint-v1.npz", tmp_path / "run.npz"))


def run_on_maps(path, extras=None, **options):
    """The run of which `checkpoint-maps-v1.npz` holds the first two steps."""
    given = dict(np.load(FIXTURES / "checkpoint-inputs.npz"))
    with np.load(FIXTURES / "checkpoint-maps-inputs.npz") as archive:
        maps, weights = (archive[name].astype(float) for name in ("maps", "inverse_variance"))
    obs = jl.MapObservation(
        maps, GRID, "QU", beam=given["beam"], inverse_variance=weights, **extras or {}
    )
    options = {"lmax_unlensed": 14, "lmax_potential": 10, "tolerance": 1e-2} | options
    spectra = jl.Spectra(ee=given["ee"], pp=given["pp"])
    return jl.reconstruct(obs, spectra, checkpoint=path, progress=False, **options)


DELIVERED = {
    "correlated_noise": np.full(13, 0.125),
    "foreground": np.full(13, 2.0**-16),
    "inverse_covariance_qu": 16.0,
    "templates": (np.arange(2.0 * GRID.npix) % 7).reshape(1, 2, -1),
    "lmin": 3,
    "lmax": 10,
}


def run_delivered(path, changes=None, **options):
    """That of `checkpoint-maps-v2.npz` and later versions, with a mask and a mean field too."""
    return run_on_maps(path, DELIVERED | (changes or {}), **options)


@pytest.mark.parametrize(
    ("name", "runner"),
    [("v1", run), ("maps-v1", run_on_maps), *((f"maps-v{n}", run_delivered) for n in (2, 3, 4, 5))],
)
def test_a_released_file_opens_whole_and_resumes(tmp_path, name, runner):
    path = shutil.copy(FIXTURES / f"checkpoint-{name}.npz", tmp_path / "run.npz")
    with np.load(path) as archive:
        potential, sky = archive["potentials"][0], archive["sky"]
        history = json.loads(str(archive["header"]))["history"]
    opened = runner(path, max_steps=2)
    np.testing.assert_array_equal(opened.potential, potential)
    np.testing.assert_array_equal(opened.unlensed, sky)
    assert [vars(step) for step in opened.history] == history
    resumed, expected = runner(path, tolerance=1e-3), runner(None, tolerance=1e-3)
    assert resumed.converged and resumed.history[:2] == opened.history
    assert np.linalg.norm(resumed.potential - expected.potential) < 1e-2 * np.linalg.norm(potential)


def test_a_masked_run_resumes_to_the_same_bits_and_then_filters_no_more(tmp_path, monkeypatch):
    path, expected = tmp_path / "run.npz", run_delivered(None)
    for steps in range(1, len(expected.history)):
        assert not run_delivered(path, max_steps=steps).converged
    resumed = run_delivered(path)
    monkeypatch.delattr("jaxlens._estimators.quadratic.filter_data")
    monkeypatch.delattr("jaxlens._estimators.search.step")
    for result in (resumed, run_delivered(path)):
        assert result.converged and len(result.history) == len(expected.history) > 2
        np.testing.assert_array_equal(result.potential, expected.potential)
        np.testing.assert_array_equal(result.unlensed, expected.unlensed)


@pytest.mark.parametrize("name", DELIVERED)
@pytest.mark.parametrize("version", [2, 3])
def test_each_input_of_delivered_maps_is_refused_by_name(tmp_path, name, version):
    path = shutil.copy(FIXTURES / f"checkpoint-maps-v{version}.npz", tmp_path / "run.npz")
    with pytest.raises(ValueError, match=f"was written with different {name}\\."):
        run_delivered(path, {name: DELIVERED[name] + 1})


@pytest.mark.parametrize(
    ("name", "runner"), [("v1", run_delivered), ("v2", run_on_maps), ("v3", run_on_maps)]
)
def test_inputs_that_only_one_of_the_runs_has_are_refused(tmp_path, name, runner):
    path = shutil.copy(FIXTURES / f"checkpoint-maps-{name}.npz", tmp_path / "run.npz")
    with pytest.raises(ValueError, match=f"different {', '.join(DELIVERED)}\\."):
        runner(path)


def test_another_prior_tracer_or_distortion_is_refused_by_name(tmp_path):
    ell, path = np.arange(11.0), tmp_path / "run.npz"
    pp = np.load(FIXTURES / "checkpoint-inputs.npz")["pp"][:11]
    kappa = (ell * (ell + 1) / 2) ** 2 * pp

    def extras(prior=1.0, tracers=1.0, distortions=1.0):
        def gaussian(potential):
            white = jl.alm.scale(potential, np.where(pp > 0, pp, np.inf) ** -0.5)
            return prior * jl.alm.dot(white, white) / 2

        gain = jl.Distortion(lambda f, sky: sky * (1 + distortions * f), 1e-6 * ell**0)
        traced = jl.Tracers(np.zeros(66, complex), cross=tracers * kappa / 2, covariance=kappa)
        return {"prior": gaussian, "tracers": traced, "distortions": {"gain": gain}, "max_steps": 1}

    first = run(path, mean_field=False, **extras())
    np.testing.assert_array_equal(
        run(path, mean_field=False, **extras()).potential, first.potential
    )
    for name in ("prior", "tracers", "distortions"):
        with pytest.raises(ValueError, match=f"was written with different {name}\\."):
            run(path, mean_field=False, **extras(**{name: 1.01}))


KILLED_IN_THE_THIRD_WRITE = """
import os, signal, sys
import numpy as np
import tests.conftest
from tests.estimators.test_checkpoint import run

writes, savez = [], np.savez

def dying_savez(file, **arrays):
    savez(file, **arrays)
    writes.append(file)
    if len(writes) == 3:
        file.truncate(file.tell() // 2)
        os.kill(os.getpid(), signal.SIGKILL)

np.savez = dying_savez
run(sys.argv[1])
"""


def test_a_run_killed_during_a_write_resumes_to_the_same_bits(tmp_path):
    path, command = tmp_path / "run.npz", [sys.executable, "-c", KILLED_IN_THE_THIRD_WRITE]
    assert subprocess.run([*command, path], cwd=FIXTURES.parents[1]).returncode == -signal.SIGKILL
    assert len(list(tmp_path.iterdir())) == 3  # with its lock, and half a file
    assert len(run(path, max_steps=1).history) == 2
    resumed, expected = run(path), run(None)
    assert len(resumed.history) == len(expected.history) > 3
    np.testing.assert_array_equal(resumed.potential, expected.potential)
    np.testing.assert_array_equal(resumed.unlensed, expected.unlensed)
    assert list(tmp_path.iterdir()) == [path]


def test_ctrl_c_stops_it_within_a_step_and_leaves_a_checkpoint(tmp_path):
    path, seen = tmp_path / "run.npz", []

    def steps():
        with np.load(path) as archive:
            return len(json.loads(str(archive["header"]))["history"])

    def press_after_the_first_step():
        while not path.exists():
            time.sleep(0.001)
        os.kill(os.getpid(), signal.SIGINT)
        seen.append(steps())

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    presser = threading.Thread(target=press_after_the_first_step, daemon=True)
    presser.start()
    with pytest.raises(KeyboardInterrupt):
        run(path, tolerance=1e-30, max_steps=10_000)
    signal.signal(signal.SIGINT, handler)
    presser.join()
    assert steps() <= seen[0] + 1 and run(path).converged


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {"changes": {name: 1.01}}) for name in ("data", "beam", "noise", "start")),
        ("spectra", {"changes": {"pp": 1.01}}),
        ("epsilon", {"epsilon": 1e-6}),
        ("mean_field", {"mean_field": 1}),
        ("optimizer", {"optimizer": optax.sgd(0.3)}),
    ],
)
def test_other_data_or_settings_are_refused_by_name(stored, name, options):
    before = stored.read_bytes()
    with pytest.raises(ValueError, match=f"was written with different {name}\\."):
        run(stored, **options)
    assert stored.read_bytes() == before


def test_damaged_foreign_and_later_files_are_refused(stored):
    whole, arrays = stored.read_bytes(), dict(np.load(stored))
    for content in (b"", b"notes", whole[: len(whole) // 2]):
        stored.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged, or is not a jaxlens checkpoint"):
            run(stored)
    header = json.loads(str(arrays["header"])) | {"version": 6}
    np.savez(stored, **arrays | {"header": json.dumps(header)})
    with pytest.raises(ValueError, match="has format version 6"):
        run(stored)
    with pytest.raises(ValueError, match="a folder that exists"):
        run(stored.parent / "missing" / "run.npz")
