"""Filters, pickup and stripes that are not stated, and arrays that show different skies."""

import functools

import jax
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._consistency import directions
from jaxlens._consistency.vetting import vet
from tests import small_survey as survey
from tests.operations.test_single_precision import without_x64

LMAX, ZOOM = 160, 12
BOX, HEALPIX = jl.grids.fejer1(224, 448).band(0.9, 2.3), jl.grids.healpix(64)
LY, LX = np.abs(jl.fourier.multipoles(BOX))
CUT, STRIPES = (LX < 8) | (LY < 8), 10 * np.exp(-(((np.arctan2(LY, LX) - 0.7) / 0.12) ** 2))
BEAM = np.exp(-((np.arange(LMAX + 1) / 200) ** 2))


@functools.cache
def spectra():
    true = jl.default_spectra()
    return jl.Spectra(
        ee=np.asarray(true.ee)[::ZOOM] * ZOOM**2, pp=np.asarray(true.pp)[::ZOOM] * ZOOM**6
    )


def weights_of(grid):
    theta, phi = grid.angles()
    mask = (np.abs(np.cos(theta) + 0.4 * np.cos(phi)) > 0.1) * 2 ** np.sin(2 * phi)
    return mask * grid.pixel_weights() / (4 * survey.NOISE)


def observed(grid, maps, **stated):
    return jl.MapObservation(
        maps, grid, "QU", beam=BEAM, inverse_variance=weights_of(grid), **stated
    )


def delivered(grid, seed=0, stripes=None):
    lensed, weights = jl.lensed_spectra(spectra(), lmax=LMAX), weights_of(grid)
    sky = jl.alm.random(jax.random.key(seed), np.array([lensed.ee, lensed.bb]) * BEAM**2)
    noise = np.random.default_rng(seed).normal(size=(2, grid.npix))
    noise = noise if stripes is None else jl.fourier.filtered(noise, np.sqrt(1 + stripes), grid)
    noise /= np.sqrt(np.where(weights, weights, 1))
    return np.array((weights > 0) * (jl.synthesis(sky, grid, spin=2) + noise))


def check(obs):
    return vet([obs], spectra(), check=True)


def without_low_orders(maps):
    rings = np.split(maps, np.cumsum(HEALPIX.nphi)[:-1], axis=1)
    kept = [np.fft.rfft(x) * (np.arange(x.shape[1] // 2 + 1) >= 6) for x in rings]
    return np.hstack([np.fft.irfft(x) for x in kept])


def with_pickup(maps):
    pickup = np.random.default_rng(1).normal(size=maps.shape)
    return maps + 3 * maps.std() * jl.fourier.filtered(pickup, CUT, BOX)


CASES = {
    "filter": (BOX, lambda x: jl.fourier.filtered(x, ~CUT, BOX), r"fourier_cut=\(8.\d+, 6.\d+\)"),
    "pickup": (BOX, with_pickup, r"fourier_cut=\(8.\d+, 6.\d+\)"),
    "orders": (HEALPIX, without_low_orders, r"orders m < 6, .* fourier_cut=\(6, 0\)"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_cut_is_refused_by_name_until_it_is_stated(case):
    grid, spoil, message = CASES[case]
    maps = delivered(grid)
    assert check(observed(grid, maps)) == LMAX
    with pytest.raises(jl.DataMismatchError, match=message):
        check(observed(grid, spoil(maps)))
    assert check(observed(grid, spoil(maps), fourier_cut=(8, 8) if grid is BOX else (6, 0))) == LMAX


def test_stripes_are_refused_by_name_until_they_are_stated():
    maps = delivered(BOX, stripes=STRIPES)
    with pytest.raises(jl.DataMismatchError, match=r"degrees from the lx axis.* fourier_noise"):
        check(observed(BOX, maps))
    assert check(observed(BOX, maps, fourier_noise=STRIPES)) == LMAX


@pytest.mark.parametrize("noise", [1, 100])
def test_bright_modes_that_leak_at_a_pole_or_an_edge_are_no_finding(monkeypatch, rng, noise):
    monkeypatch.setattr(directions, "_SIGNIFICANT", 4)  # so that chance raises many alarms
    grid = jl.grids.gauss_legendre(survey.TOP)
    is_observed = (grid.angles()[0] < 2) & (rng.uniform(size=grid.npix) > 0.1)
    weights = is_observed * grid.pixel_weights() / (noise * survey.NOISE)
    for seed in range(8):
        obs = survey.simulate("T", seed, grid=grid, inverse_variance=weights).observation
        assert vet([obs], survey.spectra(), check=True) == survey.LMAX


@pytest.mark.filterwarnings("ignore:.* is rounded to single precision")
def test_a_finding_is_confirmed_in_single_precision():
    maps = CASES["filter"][1](delivered(BOX))
    with without_x64(), pytest.raises(jl.DataMismatchError, match="fourier_cut"):
        check(observed(BOX, np.asarray(maps, np.float32)))


def test_arrays_must_show_one_sky():
    def joint(seed, gain=1):
        other = observed(HEALPIX, gain * delivered(HEALPIX, seed))
        return jl.JointObservation([observed(BOX, delivered(BOX)), other])

    assert check(joint(0)) == LMAX
    with pytest.raises(jl.DataMismatchError, match=r"show different skies.* one frame"):
        check(joint(1))
    with pytest.raises(
        jl.DataMismatchError, match=r"In arrays\[1\]: E has .* calibration"
    ) as error:
        check(joint(0, gain=3))
    assert error.value.array == 1


@pytest.mark.parametrize("grid", [BOX, HEALPIX], ids=["box", "healpix"])
def test_other_mistakes_are_not_taken_for_directions(grid):
    maps = delivered(grid)
    with pytest.raises(jl.DataMismatchError, match="Check the calibration"):
        check(observed(grid, 30 * maps))
    maps[0, grid.npix // 50] += 1e4 * maps.std()
    with pytest.raises(jl.DataMismatchError, match="bright source"):
        check(observed(grid, maps))
