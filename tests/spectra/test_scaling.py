"""The CMB's spectra in other units, or as D_l, give a warning. Those of any real sky give none."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._spectra.spectra import checked_spectrum

pytestmark = pytest.mark.filterwarnings("error::jaxlens.PlausibilityWarning")

PLANCK = {name: np.asarray(getattr(jl.default_spectra(), name)) for name in ("tt", "te", "ee")}
SPECTRA = jl.Spectra(**PLANCK, pp=jl.default_spectra().pp)
ELL = np.arange(10001.0)
D_ELL = ELL * (ELL + 1) / (2 * np.pi)
FACTORS = {
    "CLASS": 2.7255e6**-2,
    "K^2": 1e-12,
    "mK^2": 1e-6,
    "CAMB in uK^2": D_ELL,
    "CAMB": D_ELL * 2.7255e6**-2,
}
INSTRUMENT = {"beam": np.ones(9), "noise": 1e-4, "lmax_potential": 4}
USES = {
    "forecast": lambda spectra, fields: jl.forecast(spectra, fields, **INSTRUMENT),
    "n1_bias": lambda spectra, fields: jl.n1_bias(spectra, fields, **INSTRUMENT),
    "lensed_spectra": lambda spectra, fields: jl.lensed_spectra(spectra),
    "simulate": lambda spectra, fields: jl.simulate(
        jax.random.key(0), spectra, fields, lmax_unlensed=8, **INSTRUMENT
    ),
}


def scaled(factor):
    return dataclasses.replace(SPECTRA, **{name: factor * cl for name, cl in PLANCK.items()})


@pytest.mark.parametrize("fields", ["T", "EB"])
@pytest.mark.parametrize("source", FACTORS)
@pytest.mark.parametrize("use", USES)
def test_other_scalings_are_told(use, source, fields):
    cause = "D_l" if source == "CAMB in uK^2" else "dimensionless"
    with pytest.raises(jl.PlausibilityWarning, match=f"spectra.(tt|ee) gives .* may be {cause}"):
        USES[use](scaled(FACTORS[source]), fields)


@pytest.mark.parametrize("source", FACTORS)
def test_the_estimators_tell_them_even_if_the_data_agree(source):
    spectra = scaled(FACTORS[source])
    alm = jl.alm.random(jax.random.key(0), spectra.tt, 8)[None]
    obs = jl.HarmonicObservation(alm, "T", beam=np.ones(9), noise=1e-3 * spectra.tt[8])
    with pytest.raises(jl.PlausibilityWarning, match=r"spectra\.tt gives"):
        jl.quadratic_estimate(obs, spectra, lmax_potential=4)
    with pytest.raises(jl.PlausibilityWarning, match=r"spectra\.tt gives"):
        jl.reconstruct(obs, spectra, lmax_unlensed=8, lmax_potential=4)


def test_one_spectrum_with_another_scaling_is_named():
    for name, cl in {"te": 1e-12 * PLANCK["te"], "bb": 2e-6 * D_ELL * (ELL < 2000)}.items():
        with pytest.raises(jl.PlausibilityWarning, match=f"spectra.{name} gives"):
            jl.lensed_spectra(dataclasses.replace(SPECTRA, **{name: cl}))


@pytest.mark.parametrize("last", [2, 10, 400])
def test_short_and_enlarged_spectra_pass(last):
    for zoom in range(1, 25):
        for name, cl in (PLANCK | {"bb": 1e-12 * PLANCK["ee"]}).items():
            given = zoom**2 * cl[::zoom][: last + 1]
            checked = checked_spectrum(jl.Spectra(**{name: given}), name)
            np.testing.assert_array_equal(checked[2:], given[2:])


def test_the_faint_e_modes_that_a_perfect_survey_misses_are_no_mistake():
    spectra = jl.Spectra(ee=(PLANCK["ee"] * (ELL <= 30))[:600], pp=SPECTRA.pp[:600])
    result = jl.forecast(
        spectra, "EB", beam=np.ones(41), noise=1e-12, lmax_potential=9, iterations=0
    )
    assert np.isfinite(result.n0[2:]).all()
