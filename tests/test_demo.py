import subprocess
import sys

import healpy as hp
import numpy as np
import pytest
from matplotlib.image import imread

import jaxlens as jl


@pytest.mark.large
def test_a_small_demo_prints_correlations_and_draws(tmp_path):
    command = [
        sys.executable,
        "-m",
        "jaxlens.demo",
        "--lmax",
        "400",
        "--output",
        tmp_path / "a.png",
    ]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    rows = {line.split()[0]: line.split()[1:] for line in lines if line}
    assert rows["L"] == ["10-100", "100-300", "300-500"]
    ell, spectra = np.arange(501), jl.default_spectra()
    instrument = {"beam": hp.gauss_beam(np.radians(10 / 60), 400), "noise": np.radians(2 / 60) ** 2}
    n0 = jl.forecast(spectra, "EB", **instrument, lmax_potential=500).n0
    for found, band in zip(rows["MAP"], (ell[10:100], ell[100:300]), strict=False):
        expected = np.average((1 + n0[band] / spectra.pp[band]) ** -0.5, weights=2 * band + 1)
        assert 0.1 < expected - 0.02 < float(found) < 1.4 * expected
    assert imread(tmp_path / "a.png").std() > 0.1
