"""The commands of an analysis give what the library does."""

import os
import subprocess
import sys

import healpy as hp
import jax
import numpy as np
import pytest
import sacc

import jaxlens as jl
from jaxlens._cli import main
from jaxlens._cli.settings_file import options_of
from tests.bandpowers import tiny
from tests.programs import free_port

pytestmark = pytest.mark.filterwarnings("ignore::jaxlens.PlausibilityWarning")

GRID, LIMITS = jl.grids.healpix(4), {"lmax_unlensed": 10, "lmax_potential": 10}
SETTINGS = """
maps = "sim_0.fits"
fields = "QU"
lmax = 8
lmax-maps = 8
fwhm = 0
noise = 9
edges = [2, 6, 11]
checkpoint = "run.npz"
check-data = false
"""
OWN = "--simulated-maps sim_{}.fits --simulated-potential phi_{}.fits --first-simulation 1"


@pytest.fixture
def skies(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "survey.toml").write_text(SETTINGS)
    mask = GRID.angles()[0] < 2.5
    survey = {
        "beam": np.ones(9),
        "inverse_variance": mask * GRID.weights[0] / np.radians(9 / 60) ** 2,
    }
    found = [
        jl.simulate(jax.random.key(x), jl.default_spectra(), "QU", grid=GRID, **survey, **LIMITS)
        for x in range(7)
    ]
    for index, sky in enumerate(found):
        jl.io.write_map(f"sim_{index}.fits", np.where(mask, sky.observation.maps, hp.UNSEEN), GRID)
        jl.io.write_alm(f"phi_{index}.fits", sky.potential, unit=None)
    return found


def run(line):
    command, *flags = line.split()
    return main([command, "--config", "survey.toml", *flags])


def analysis_of(skies, **options):
    return jl.Analysis(
        skies[0].observation,
        jl.default_spectra(),
        edges=[2, 6, 11],
        **LIMITS,
        **options,
        check_data=False,
        progress=False,
    )


def test_from_own_simulations_to_a_release(skies, capsys, rng):
    obs, own = skies[0].observation, [(x.observation, x.potential) for x in skies[1:]]
    assert run(f"spectrum {OWN} --simulations 7 --output bands.fits") == 1
    assert "simulations[6] could not be loaded" in capsys.readouterr().err
    assert run(f"spectrum {OWN} --simulations 6 --output bands.fits") == 0
    analysis = analysis_of(skies, simulations=own)
    tiny.assert_same(jl.io.read_bandpowers("bands.fits"), analysis.measure(obs), 1e-5)

    noise = jl.MapObservation(
        0.01 * rng.normal(size=(2, GRID.npix)),
        GRID,
        "QU",
        beam=obs.beam,
        inverse_variance=obs.inverse_variance,
    )
    jl.io.write_map("half.fits", noise.maps, GRID)
    assert run(f"null {OWN} --simulations 6 --difference half.fits --output null.fits") == 0
    assert f"The PTE is {analysis.null(noise).pte:.3g}" in capsys.readouterr().out

    galaxies = np.where(GRID.angles()[1] < 5, rng.normal(size=GRID.npix), np.nan)
    jl.io.write_map("galaxies.fits", galaxies, GRID, unit=None)
    np.savetxt("dndz.csv", [[0, 0], [1, 2], [2, 0]], delimiter=",", header="z,dN/dz")
    cross = f"cross {OWN} --simulations 6 --tracer galaxies.fits --output cross.fits"
    assert run(cross) == 1 and "Pass --tracer-pixel-window" in capsys.readouterr().err
    assert run(f"{cross} --tracer-dndz dndz.csv --tracer-pixel-window") == 0
    expected = analysis.cross_spectrum(obs, galaxies, grid=GRID, pixel_window=True)
    file = sacc.Sacc.load_fits("cross.fits")
    np.testing.assert_allclose(file.mean, expected.values, rtol=1e-4)
    np.testing.assert_allclose(file.get_bandpower_windows([0, 1]).weight.T, expected.window, 1e-4)

    assert run(f"release {OWN} --simulations 6 --output release") == 0
    assert hp.read_alm("release/simulations/input_alm_0005.fits").size == jl.alm.size(10)
    for line, message in [
        (f"release {OWN} --simulations 6 --output release", "exists"),
        (f"spectrum {OWN} --output x.fits", "needs --simulations"),
        (
            f"null {OWN} --simulations 7 --difference half.fits --simulated-difference x_{{}}.fits "
            "--output x.fits",
            "--simulated-difference[0] could not be loaded",
        ),
        (
            "spectrum --simulated-maps sim_{}.fits --simulations 4 --output x.fits",
            "needs --simulated-potential",
        ),
        (
            "quadratic --simulated-maps sim.fits --simulations 4 --output x.fits",
            "expected one {} for",
        ),
    ]:
        assert run(line) == 1 and message in capsys.readouterr().err


def test_a_table_may_be_the_second_leg(skies, tmp_path, capsys, rng):
    def cleaned(obs):
        maps = obs.maps + 0.01 * rng.normal(size=obs.maps.shape)
        weights = obs.inverse_variance / 4
        return jl.MapObservation(maps, GRID, "QU", beam=obs.beam, inverse_variance=weights)

    others = [cleaned(sky.observation) for sky in skies]
    for index, obs in enumerate(others):
        maps = np.where(obs.inverse_variance > 0, obs.maps, hp.UNSEEN)
        jl.io.write_map(f"clean_{index}.fits", maps, GRID)
    tables = """
simulations = 6
first-simulation = 1
simulated-potential = "phi_{}.fits"
[cleaned]
second = true
maps = "clean_0.fits"
simulated-maps = "clean_{}.fits"
noise = 18
[plain]
simulated-maps = "sim_{}.fits"
"""
    (tmp_path / "survey.toml").write_text(SETTINGS + tables)
    assert run("spectrum --output bands.fits") == 0
    own = [([x.observation, y], x.potential) for x, y in zip(skies[1:], others[1:], strict=True)]
    analysis = analysis_of(skies, simulations=own, second=others[0])
    expected = analysis.measure(skies[0].observation, others[0])
    tiny.assert_same(jl.io.read_bandpowers("bands.fits"), expected, 1e-5)

    alone = options_of(["reconstruct", "--config", "survey.toml", "--output", "x.fits"])
    assert [array.maps[0].name for array in alone.arrays + alone.second] == ["sim_0.fits"]
    for line, message in [("second = true", "one for the first leg"), ("second = 1", "true or")]:
        (tmp_path / "survey.toml").write_text(SETTINGS + line)
        with pytest.raises(SystemExit):
            run("spectrum --output x.fits")
        assert message in capsys.readouterr().err


def test_two_processes_under_slurm_write_one_file(skies):
    address, flags = f"127.0.0.1:{free_port()}", f"{OWN} --simulations 6 --output bands.fits"
    slurm = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "localhost", "SLURM_NTASKS": "2"}
    slurm |= {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    line = f"-m jaxlens spectrum --config survey.toml --distributed {flags}"
    processes = [
        subprocess.Popen(
            [sys.executable, *line.split()],
            env=os.environ | slurm | {"SLURM_PROCID": rank, "SLURM_LOCALID": "0"},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    assert ["Wrote" in output for output in outputs] == [True, False]
    analysis = analysis_of(skies, simulations=[(x.observation, x.potential) for x in skies[1:]])
    expected = analysis.measure(skies[0].observation)
    tiny.assert_same(jl.io.read_bandpowers("bands.fits"), expected, 1e-5)


def test_delens(skies):
    line = "delens --potential phi_0.fits --independent --lmax-b 6 --output b.fits"
    assert run(f"{line} --output-spectra b.txt") == 0
    options = {"lmax": 6, "independent": True, "check_data": False}
    expected = jl.delens_b(
        skies[0].observation, jl.default_spectra(), skies[0].potential, **options
    )
    np.testing.assert_allclose(
        hp.read_alm("b.fits"), expected.template, atol=1e-4 * np.abs(expected.template).max()
    )
    np.testing.assert_allclose(np.loadtxt("b.txt")[:, 3], expected.noise, rtol=1e-3)
