"""Inputs that another processor has rounded differently, and inputs that really differ."""

import json
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._base import fingerprint
from tests.bandpowers import tiny
from tests.estimators.test_checkpoint import DELIVERED, FIXTURES, GRID, run, run_delivered

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxlens.ConvergenceWarning",
    "ignore::jaxlens.PlausibilityWarning",
    "ignore:The spectra end",
)
precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def rounded(values, rng, places=4):
    """Each number is off by up to so many units in its last place."""
    values = np.asarray(values)
    change = np.finfo(values.dtype).eps * rng.integers(-places, places + 1, values.shape)
    return (values * (1 + change)).astype(values.dtype)


def beam(width):
    ell = np.arange(13)
    return np.exp(-ell * (ell + 1) * (0.03 * width) ** 2 / 2)


def inputs(dtype):
    given = dict(np.load(FIXTURES / "checkpoint-inputs.npz"))
    given |= np.load(FIXTURES / "checkpoint-maps-inputs.npz")
    given |= {name: DELIVERED[name] for name in ("correlated_noise", "foreground", "templates")}
    given |= {"inverse_covariance_qu": 0.01 * given["inverse_variance"].reshape(-1, GRID.npix)[0]}
    given = {name: np.asarray(values) * np.float64(1.001) for name, values in given.items()}
    given["beam"] = beam(1)
    del given["data"], given["noise"]
    complex_dtype = np.result_type(dtype, np.complex64)
    given = {k: x.astype(complex_dtype if k == "start" else dtype) for k, x in given.items()}
    return given | {"theta": GRID.theta}


def reconstruct(path, given):
    given = dict(given)
    grid = jl.grids.RingGrid(given.pop("theta"), GRID.phi0, GRID.nphi, GRID.weights)
    spectra, start = jl.Spectra(ee=given.pop("ee"), pp=given.pop("pp")), given.pop("start")
    obs = jl.MapObservation(given.pop("maps"), grid, "QU", **given)
    options = {"lmax_unlensed": 14, "lmax_potential": 10, "max_steps": 1, "mean_field": 0}
    return jl.reconstruct(obs, spectra, start=start, checkpoint=path, progress=False, **options)


@precisions
def test_maps_resume_with_other_last_bits_but_not_with_a_real_change(tmp_path, rng, dtype):
    path, given = tmp_path / "run.npz", inputs(dtype)
    first = reconstruct(path, given)
    assert first.potential.real.dtype == dtype
    elsewhere = {name: rounded(values, rng) for name, values in given.items()}
    assert not any(np.array_equal(elsewhere[name], given[name]) for name in given)
    assert reconstruct(path, elsewhere).history == first.history

    pixel = np.flatnonzero(given["inverse_covariance_qu"])[100]

    def at_pixel(name, factor):
        return {
            name: given[name] * np.where(np.arange(GRID.npix) == pixel, factor, 1).astype(dtype)
        }

    masked = at_pixel("inverse_variance", 0) | at_pixel("inverse_covariance_qu", 0)
    for changes, names in [
        ({"beam": beam(1.0001).astype(dtype)}, "beam"),
        (at_pixel("maps", 1.01), "data"),
        (masked, "data, noise, inverse_covariance_qu(, templates)?"),
        ({"inverse_variance": given["inverse_variance"] * 1.0001}, "noise"),
        ({"theta": GRID.theta + 1e-6}, "grid"),
        ({"pp": given["pp"] * np.where(np.arange(given["pp"].size) == 9, 1.0001, 1)}, "spectra"),
        *(({x: given[x] * 1.0001}, x) for x in ("correlated_noise", "foreground", "start")),
    ]:
        with pytest.raises(ValueError, match=f"written with different {names}\\.") as refusal:
            reconstruct(path, given | changes)
        assert "Resume on the machine" not in str(refusal.value)


BEAMS = """
import math
print([[math.exp(-n * (n + 1) * 1e-6 * k) for n in range(13)] for k in range(400, 2400)])
"""


def test_a_beam_from_an_exp_without_fused_multiplication_resumes(tmp_path):
    def beams(tunables):
        environment = os.environ | {"GLIBC_TUNABLES": tunables}
        printed = subprocess.check_output([sys.executable, "-c", BEAMS], env=environment)
        return np.array(json.loads(printed))

    here, there = beams(""), beams("glibc.cpu.hwcaps=-FMA,-AVX2")
    if not (differing := np.flatnonzero((here != there).any(1))).size:
        pytest.skip("This C library has one exp.")
    path, given = tmp_path / "run.npz", inputs(np.float64)
    first = reconstruct(path, given | {"beam": here[differing[0]]})
    assert reconstruct(path, given | {"beam": there[differing[0]]}).history == first.history


def test_coefficients_resume_with_other_last_bits(tmp_path):
    path, names = tmp_path / "run.npz", ("data", "beam", "noise", "ee", "pp", "start")
    first = run(path, max_steps=2)
    assert run(path, dict.fromkeys(names, 1 + 2.0**-50)).history[:2] == first.history


def test_a_spectrum_of_splits_resumes_with_other_last_bits(tmp_path, monkeypatch, rng):
    def splits(seeds, change=lambda values: values):
        beam, noise = change(tiny.INSTRUMENT["beam"]), change(np.full(17, tiny.INSTRUMENT["noise"]))
        data = [change(tiny.observation(seed).alm) for seed in seeds]
        return [jl.HarmonicObservation(alm, "EB", beam=beam, noise=noise) for alm in data]

    path = tmp_path / "run.npz"
    monkeypatch.setitem(tiny.SETTINGS, "check_data", False)  # these splits share no sky
    first = tiny.measure(splits(range(4)), checkpoint=path)
    monkeypatch.setattr("jaxlens._bandpowers.modelled.ModelSimulations.simulate", lambda *_: None)
    resumed = tiny.measure(splits(range(4), lambda x: rounded(x, rng)), checkpoint=path)
    tiny.assert_same(resumed, first, 1e-10)
    with pytest.raises(ValueError, match=r"different splits\."):
        tiny.measure(splits([0, 1, 2, 4]), checkpoint=path)
    with pytest.raises(ValueError, match=r"different key\."):
        tiny.measure(splits(range(4)), checkpoint=path, key=jax.random.key(1))


def test_a_released_file_advises_how_to_keep_it_and_then_forgives_rounding(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-maps-v2.npz", tmp_path / "run.npz")
    elsewhere = {"foreground": np.nextafter(DELIVERED["foreground"], 1)}
    with pytest.raises(ValueError, match="Resume on the machine that wrote it") as refusal:
        run_delivered(path, elsewhere)
    assert "delete" not in str(refusal.value).lower()
    assert len(run_delivered(path, max_steps=3).history) == 3
    assert run_delivered(path, elsewhere).converged


@precisions
def test_one_pixel_of_millions_stands_out_from_the_rounding_of_all(rng, dtype):
    maps = (rng.normal(size=(2, 12 * 350**2)) * [[100], [1]]).astype(dtype)
    stored = fingerprint.of_field(maps).values
    assert stored.nbytes < maps.nbytes / 200
    errors = 20 * np.finfo(dtype).eps * maps.std(1, keepdims=True) * rng.normal(size=maps.shape)
    assert fingerprint.of_field((maps + errors).astype(dtype)).matches(stored)
    for pixel in (0, 2**20, -1):
        changed, swapped = maps.copy(), maps.copy()
        changed[1, pixel] += 0.002 if dtype == np.float32 else 1e-7
        swapped[1, [pixel, pixel - 2]] = maps[1, [pixel - 2, pixel]]
        assert not fingerprint.of_field(changed).matches(stored)
        assert not fingerprint.of_field(swapped).matches(stored)


def test_masking_a_pixel_of_next_to_no_weight_counts():
    weights = np.r_[1e-30, np.ones(99)][None]
    assert fingerprint.of_weights(weights).exact != fingerprint.of_weights(weights.round()).exact


def test_the_sums_over_long_blocks_are_those_of_the_format():
    """The fixtures are too small to have any."""
    (values,) = fingerprint.of_field(np.arange(5000.0) * (1 + 2j)).values
    assert values.shape == (2, 1250)
    np.testing.assert_allclose(values[:, -1], [-1139.9027252197266, 22349.499994407033], rtol=1e-12)


def test_b_modes_may_hold_the_rounding_errors_of_e_modes(rng):
    alm = (rng.normal(size=(2, 10_000)).view(complex) * [[1], [1e-3]]).astype(np.complex64)
    leaked = alm + np.float32(3e-7) * alm[0]
    assert fingerprint.of_field(leaked).matches(fingerprint.of_field(alm).values)
