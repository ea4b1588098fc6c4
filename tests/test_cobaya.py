"""`cobaya-run` on the manual's own YAML file, with CAMB."""

import re
import subprocess
import sys
from pathlib import Path

import camb
import cobaya
import jax
import numpy as np
import pytest
from cobaya.yaml import yaml_load

import jaxlens as jl

PAGE = Path(__file__).parents[1] / "docs" / "spectrum.md"
YAML = re.findall(r"```yaml\n(.*?)```", PAGE.read_text(), re.DOTALL)[0]


def test_its_best_amplitude_is_that_of_the_bandpowers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    info = yaml_load(YAML)
    cosmology = {name: value for name, value in info["params"].items() if np.isscalar(value)}
    settings = camb.set_params(**cosmology, **info["theory"]["camb"]["extra_args"])
    spectra = jl.spectra_from_camb(camb.get_results(settings))
    limits = {"lmax_unlensed": 20, "lmax_potential": 16}
    instrument = {"beam": np.ones(17), "noise": np.radians(0.02 / 60) ** 2}
    obs = jl.simulate(jax.random.key(0), spectra, "EB", **instrument, **limits).observation
    bands = jl.lensing_spectrum(obs, spectra, edges=[2, 6, 12, 17], **limits, check_data=False)
    jl.io.write_bandpowers("bandpowers.fits", bands)
    Path("lensing.yaml").write_text(YAML)
    done = subprocess.run(
        [Path(sys.executable).with_name("cobaya-run"), "lensing.yaml"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    names, values = Path(f"{info['output']}.minimum.txt").read_text().splitlines()
    best = dict(zip(names.split()[1:], map(float, values.split()), strict=True))
    amplitude, error = bands.amplitude
    assert best["A_phiphi"] == pytest.approx(amplitude, abs=0.02 * error)

    likelihood = info["likelihood"]["jaxlens.cobaya.LensingLikelihood"]
    likelihood["lensing_only"] = True
    value = cobaya.get_model(info).loglike({"A_phiphi": 1.0}, return_derived=False)
    assert value == pytest.approx(float(bands.marginalized().log_likelihood(spectra)), abs=0.01)
    del likelihood["bandpowers"]
    with pytest.raises(ValueError, match="needs bandpowers"):
        cobaya.get_model(info)
