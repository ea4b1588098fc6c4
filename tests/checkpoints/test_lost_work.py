"""Disks that fill, folders that vanish, second runs and awkward names."""

import contextlib
import errno
import fcntl
import os
import re
import resource
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxlens as jl
from tests.checkpoints.runs import before_steps, reconstruction, spectrum
from tests.programs import start

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxlens.PlausibilityWarning", "ignore:The spectra end"
)
both = pytest.mark.parametrize("call", [reconstruction, spectrum])
ALM = np.arange(6) + 0j


@contextlib.contextmanager
def full_disk():
    """Writes fail in the kernel after a kilobyte."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@both
def test_a_full_disk_keeps_the_run_and_the_last_good_file(tmp_path, monkeypatch, call):
    path, expected, good = tmp_path / "run.npz", call(None), []
    with contextlib.ExitStack() as disk:

        def fill():
            good.append(path.read_bytes())
            disk.enter_context(full_disk())

        calls = before_steps(monkeypatch, {2: fill})
        with pytest.warns(RuntimeWarning, match=f"{re.escape(str(path))} could not be written"):
            np.testing.assert_array_equal(call(path), expected)
    assert [path.read_bytes()] == good and list(tmp_path.iterdir()) == [path]
    steps = len(calls)
    np.testing.assert_array_equal(call(path), expected)
    assert len(calls) == 2 * steps - 1


@both
def test_a_folder_that_returns_is_written_and_locked_again(tmp_path, monkeypatch, call):
    folder, expected = tmp_path / "scratch", call(None)
    folder.mkdir()
    path = folder / "run.npz"

    def second_run():
        with pytest.raises(ValueError, match="in use by another run"):
            call(path)

    actions = {2: lambda: shutil.rmtree(folder), 3: folder.mkdir, 4: second_run}
    calls = before_steps(monkeypatch, actions)
    with pytest.warns(RuntimeWarning, match=r"run\.npz could not be written \(No such file"):
        np.testing.assert_array_equal(call(path), expected)
    steps = len(calls)
    np.testing.assert_array_equal(call(path), expected)
    assert len(calls) == steps >= 4 and list(folder.iterdir()) == [path]


@both
def test_a_second_run_is_refused_before_its_set_up_and_disturbs_nothing(
    tmp_path, monkeypatch, call
):
    path, link, expected = tmp_path / "run.npz", tmp_path / "link.npz", call(None)
    link.symlink_to(path)

    def files():
        return {file: file.read_bytes() for file in tmp_path.iterdir()}

    def second_runs():
        being_written = tmp_path / ".run.npz.partial-0.npz"
        being_written.write_bytes(b"half")
        before = files()
        with monkeypatch.context() as patch, ThreadPoolExecutor(1) as thread:
            patch.delattr("jaxlens._estimators.reconstruct.Posterior")
            patch.delattr("jaxlens._analysis.Pipeline")
            for second in (lambda: call(path), lambda: thread.submit(call, link).result()):
                with pytest.raises(ValueError, match=r"run\.npz is in use by another run"):
                    second()
        assert files() == before
        being_written.unlink()

    calls = before_steps(monkeypatch, {2: second_runs})
    np.testing.assert_array_equal(call(path), expected)
    assert len(calls) > 2 and set(files()) == {path, link}


def test_another_process_holds_the_checkpoint_until_it_is_killed(tmp_path):
    path = tmp_path / "run.npz"
    with start("stuck_reconstruction", path) as process:
        try:
            assert any("stuck" in line for line in process.stdout)
            with pytest.raises(ValueError, match="in use by another run"):
                reconstruction(path)
        finally:
            process.kill()
    np.testing.assert_array_equal(reconstruction(path), reconstruction(None))
    assert list(tmp_path.iterdir()) == [path]


@both
def test_a_run_that_fails_frees_its_checkpoint(tmp_path, monkeypatch, call):
    path = tmp_path / "run.npz"
    before_steps(monkeypatch, {2: lambda: 1 / 0})
    with pytest.raises(ZeroDivisionError) as kept_alive:
        call(path)
    assert list(tmp_path.iterdir()) == [path] and kept_alive.traceback
    np.testing.assert_array_equal(call(path), call(None))


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_still_takes_a_checkpoint(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    with pytest.warns(RuntimeWarning, match=r"run\.npz cannot be locked"):
        reconstruction(tmp_path / "run.npz")
    assert (tmp_path / "run.npz").exists()


@pytest.mark.parametrize(
    "name",
    ["a" * 235 + ".fits", "a" * 247 + ".fits.gz", "a." + "b" * 253, "\N{EM DASH}" * 85],
    ids=["240", "255", "suffix", "multibyte"],
)
def test_the_longest_names_are_written(tmp_path, name):
    path = tmp_path / name
    jl.io.write_alm(path, ALM)
    np.testing.assert_array_equal(jl.io.read_alm(path), ALM)
    assert path.read_bytes().startswith(b"\x1f\x8b") == name.endswith(".gz")
    path.unlink()
    np.testing.assert_array_equal(reconstruction(path), reconstruction(path))
    assert list(tmp_path.iterdir()) == [path]


def test_long_names_that_begin_alike_have_their_own_locks(tmp_path, monkeypatch):
    first, second = (tmp_path / ("a" * 250 + end) for end in "12")
    before_steps(monkeypatch, {2: lambda: reconstruction(second)})
    reconstruction(first)
    assert set(tmp_path.iterdir()) == {first, second}


@pytest.mark.parametrize("write", [reconstruction, spectrum, lambda x: jl.io.write_alm(x, ALM)])
def test_what_cannot_be_written_is_refused_first(tmp_path, monkeypatch, write):
    monkeypatch.delattr("jaxlens._estimators.reconstruct.Posterior")
    monkeypatch.delattr("jaxlens._analysis.Pipeline")
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "file").touch()
    for name, cause in [
        ("a" * 256, "too long"),
        ("\N{EM DASH}" * 256, "too long"),
        ("loop", "symbolic links"),
        ("file/run", "Not a directory"),
        ("missing/run", "No such file"),
        (".", "not a regular file"),
    ]:
        with pytest.raises(ValueError, match=f"{re.escape(str(tmp_path))}.*{cause}"):
            write(tmp_path / name)
    assert len(list(tmp_path.iterdir())) == 2


def test_an_output_that_fails_is_named_and_the_old_one_stays(tmp_path):
    path = tmp_path / "potential.fits"
    jl.io.write_alm(path, ALM)
    with full_disk(), pytest.raises(OSError, match=re.escape(str(path))):
        jl.io.write_alm(path, 2 * ALM, overwrite=True)
    np.testing.assert_array_equal(jl.io.read_alm(path), ALM)
    assert list(tmp_path.iterdir()) == [path]
