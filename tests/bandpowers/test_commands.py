"""The commands of an analysis give what the library does."""

import healpy as hp
import jax
import numpy as np
import pytest
import sacc

import jaxlens as jl
from jaxlens._cli import main
from tests.bandpowers import tiny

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
    assert (
        run(
            f"cross {OWN} --simulations 6 --tracer galaxies.fits "
            "--tracer-dndz dndz.csv --output cross.fits"
        )
        == 0
    )
    expected = analysis.cross_spectrum(obs, galaxies, np.isfinite(galaxies), GRID)
    np.testing.assert_allclose(sacc.Sacc.load_fits("cross.fits").mean, expected.values, rtol=1e-4)

    assert run(f"release {OWN} --simulations 6 --output release") == 0
    assert hp.read_alm("release/simulations/input_alm_0005.fits").size == jl.alm.size(10)
    for line, message in [
        (f"release {OWN} --simulations 6 --output release", "exists"),
        (f"spectrum {OWN} --output x.fits", "needs --simulations"),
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
