"""The limits of no noise and of infinite noise, and beams with l on the wrong axis."""

import re

import healpy as hp
import jax
import numpy as np
import pytest

import jaxlens as jl

LMAX, TOP = 40, 20
DEFAULT, BEAM = jl.default_spectra(), hp.gauss_beam(0.03, LMAX)
SPECTRA = jl.Spectra(**{n: getattr(DEFAULT, n)[:600] for n in ("tt", "ee", "te", "pp")})


def forecast(fields, beam, noise, iterations=1):
    result = jl.forecast(
        SPECTRA, fields, beam=beam, noise=noise, lmax_potential=TOP, iterations=iterations
    )
    return result.n0[2:], (result.delensed.tt if fields == "T" else result.delensed.bb)[2:]


@pytest.mark.parametrize("fields", ["T", "TEB"])
def test_a_forecast_without_noise_is_the_limit_of_little_noise(fields):
    np.testing.assert_allclose(forecast(fields, BEAM, 0)[0], forecast(fields, BEAM, 1e-16)[0], 1e-6)
    some = np.where(np.arange(LMAX + 1) % 2, 0, 1e-5)
    for exact, near in zip(forecast(fields, BEAM, some), forecast(fields, BEAM, some + 1e-16)):  # noqa: B905
        np.testing.assert_allclose(exact, near, 1e-6)


def test_the_gradient_of_a_forecast_at_no_noise():
    def total(noise, beam):
        return sum(jax.numpy.log(part).sum() for part in forecast("TEB", beam, noise))

    in_noise, in_beam = jax.grad(total, (0, 1))(0.0, BEAM)
    step = 1e-12
    values = [float(total(n * step, BEAM)) for n in range(3)]
    assert in_noise == pytest.approx(np.dot([-1.5, 2, -0.5], values) / step, rel=1e-5)
    assert not in_beam.any()


def test_infinite_noise_is_a_cut():
    ell = np.arange(LMAX + 1)
    cut = (ell < 10) | (ell > 30)
    noise, beam = np.where(cut, np.inf, 1e-5), np.where(cut, 0, BEAM)
    jax.tree.map(
        np.testing.assert_array_equal, forecast("TEB", BEAM, noise), forecast("TEB", beam, 1e-5)
    )
    slopes = jax.grad(lambda *x: forecast("TEB", *x)[0].sum(), (0, 1))(BEAM, noise)
    for slope in slopes:
        assert np.isfinite(slope).all() and not slope[cut].any() and slope[~cut].all()

    alm = jl.alm.random(jax.random.key(0), DEFAULT.tt, LMAX)
    estimates = (
        jl.quadratic_estimate(jl.HarmonicObservation(alm, "T", **given), SPECTRA, lmax_potential=4)
        for given in ({"beam": BEAM, "noise": noise}, {"beam": beam, "noise": 1e-5})
    )
    np.testing.assert_allclose(*(estimate.potential for estimate in estimates), equal_nan=False)


@pytest.mark.parametrize(
    ("noise", "message"),
    [(-1.0, "noise is -1.0 at l = 2"), (np.nan, "noise is nan"), (np.inf, "infinite at every l")],
)
def test_other_noise_is_refused(noise, message):
    with pytest.raises(ValueError, match=message):
        forecast("T", BEAM, noise)


@pytest.mark.parametrize(("fields", "choice"), [("T", 0), ("EB", 1), ("TEB", 2)])
def test_healpys_polarized_beam_is_named_and_the_advice_works(fields, choice):
    table, rows = hp.gauss_beam(0.03, LMAX, pol=True), len(fields)
    grid, alm = jl.grids.healpix(2), np.ones((rows, jl.alm.size(LMAX)), complex)
    maps, letters = np.ones((rows, 48)), fields.replace("EB", "QU")
    calls = [
        lambda beam: jl.MapObservation(maps, grid, letters, beam=beam, inverse_variance=1.0),
        lambda beam: jl.HarmonicObservation(alm, fields, beam=beam, noise=1.0),
    ]
    for call in (*calls, lambda beam: forecast(fields, beam, 1.0)):
        with pytest.raises(ValueError, match=r"beam has shape \(41, 4\), which is transposed"):
            call(table)
    for call in calls:
        for beam in (table, table.T):
            with pytest.raises(ValueError, match="gauss_beam") as error:
                call(beam)
            advice = re.findall(r"beam(?:\.T)?\[[\d:]+]", str(error.value))[choice]
            expected = table.T[["TEB".index(letter) for letter in fields]]
            np.testing.assert_array_equal(call(eval(advice, {"beam": beam})).beam, expected)


def test_other_columns_by_multipole_are_named():
    with pytest.raises(ValueError, match=r"noise has shape \(41, 2\), which is tr.*Pass noise.T\."):
        forecast("EB", BEAM, np.ones((LMAX + 1, 2)))
    with pytest.raises(ValueError, match=r"beam has shape \(41, 1\), which is transposed"):
        forecast("T", BEAM[:, None], 1.0)
