import numpy as np
import pytest

import jaxlens as jl
from jaxlens._cli import main
from tests.bandpowers import tiny

pytestmark = pytest.mark.filterwarnings("ignore::jaxlens.PlausibilityWarning")


def test_the_command_gives_the_librarys_bandpowers_of_masked_splits(
    tmp_path, monkeypatch, capsys, rng
):
    monkeypatch.chdir(tmp_path)
    grid, ell, arcmin = jl.grids.healpix(4), np.arange(9), np.radians(1 / 60)
    mask, names = grid.angles()[0] < 2.5, [f"split{i}.fits" for i in range(4)]
    maps = 0.2 * rng.normal(size=(2, grid.npix)) + 0.01 * rng.normal(size=(4, 2, grid.npix))
    for name, split in zip(names, maps, strict=True):
        jl.io.write_map(name, np.where(mask, split, jl.io.UNSEEN), grid)
    flags = "--fields QU --lmax 8 --fwhm 60 --noise 9 --edges 2,6,11 --pairs EB --simulations 4"
    line = [
        "spectrum",
        *names,
        *flags.split(),
        "--lmax-maps",
        "8",
        "--no-check-data",
        "--seed",
        "0",
        "--output",
    ]

    assert main([*line, "split3.fits", "--overwrite"]) == 1
    assert "given twice" in capsys.readouterr().err
    assert main([*line, "bands.fits"]) == 0
    beam = np.exp(-ell * (ell + 1) * (60 * arcmin) ** 2 / (16 * np.log(2)))
    survey = {"beam": beam, "inverse_variance": mask * grid.pixel_weights() / (9 * arcmin) ** 2}
    splits = [jl.MapObservation(split, grid, "QU", **survey) for split in maps]
    options = {"edges": [2, 6, 11], "lmax_unlensed": 10, "lmax_potential": 10, "simulations": 4}
    options["check_data"] = False
    expected = jl.lensing_spectrum(splits, jl.default_spectra(), pairs=["EB"], **options)
    tiny.assert_same(jl.io.read_bandpowers("bands.fits"), expected, 1e-6)
    assert f"The amplitude is {expected.amplitude[0]:.4f}"[:20] in capsys.readouterr().out

    monkeypatch.setattr("jaxlens._bandpowers.quadratic.QuadraticStatistic.measure", lambda *_: None)
    assert main([*line, "none.fits"]) == 3 and not (tmp_path / "none.fits").exists()
    assert "See --max-iterations" in capsys.readouterr().err
