"""Fourier modes, cuts, windows and transfers, against pixell and dense least squares."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pixell import curvedsky, enmap

import jaxlens as jl
from jaxlens._data.cropping import Crop
from jaxlens._data.likelihoods import map_likelihood
from jaxlens._data.map_likelihood import transfer_of

BOX = jl.grids.fejer1(24, 48).patch(0.6, 2.4, 0.2, 4.2)
SHAPE, BEAM = (BOX.theta.size, int(BOX.nphi[0])), np.ones(13)


def blank(grid=BOX, fields="T", **stated):
    stated = {"beam": BEAM, "inverse_variance": 1.0} | stated
    return jl.MapObservation(np.zeros((len(fields), grid.npix)), grid, fields, **stated)


@pytest.mark.parametrize("projection", ["car", "cea"])
def test_multipoles_are_pixells(projection):
    corners = np.radians([[-52, 40], [-10, -25]])
    shape, wcs = enmap.geometry(corners, res=np.radians(1.5), proj=projection)
    grid = jl.io.car_grid(shape, wcs, whole_rings=False)
    np.testing.assert_allclose(jl.fourier.multipoles(grid), enmap.lmap(shape, wcs), 1e-9)


def test_the_window_of_a_box_is_pixells_on_the_whole_sky():
    """Its FFT wraps from pole to pole, which rings a little into the box."""
    alm = np.asarray(jl.alm.random(jax.random.key(0), np.ones((3, 41)) * (np.arange(41) > 1)))
    whole = enmap.zeros(*enmap.fullsky_geometry(shape=(56, 112), dims=(3,), variant="fejer1"))
    plain = curvedsky.alm2map(alm, whole)
    expected, grid = jl.io.from_enmap(enmap.apply_window(plain)[:, 18:38, 10:70], whole_rings=False)
    transfer = transfer_of(blank(grid, "TQU", beam=np.ones(41), pixel_window=True))
    change = np.std(expected - jl.io.from_enmap(plain[:, 18:38, 10:70], whole_rings=False)[0])
    assert np.std(transfer.maps(alm) - expected) < 0.005 * change


def disc(grid):
    theta, phi = grid.angles()
    return np.hypot(theta - 1.5, (phi - 2) / 1.5) < 0.75


def modes_of_a_box(grid, lx, ly):
    sizes = np.abs(jl.fourier.multipoles(grid))
    cut, units = (sizes[1] < lx) | (sizes[0] < ly), np.eye(grid.npix).reshape(-1, *sizes[0].shape)
    return np.fft.ifft2(cut * np.fft.fft2(units)).real.reshape(grid.npix, -1)


def low_orders(grid, count):
    theta, phi = grid.angles()
    waves = [wave(m * phi) for m in range(count) for wave in (np.cos, np.sin)]
    return np.concatenate([(theta == grid.theta[:, None]) * wave for wave in waves])


CASES = {
    "box": (BOX, (4, 5), lambda: modes_of_a_box(BOX, 4, 5)),
    "cropped": (whole := jl.grids.fejer1(20, 40), (4, 3), lambda: modes_of_a_box(whole, 4, 3)),
    "healpix": (rings := jl.grids.healpix(6), (3, 0), lambda: low_orders(rings, 3)),
}


@pytest.mark.parametrize("case", CASES)
def test_a_cut_takes_its_modes_and_no_others(case, rng):
    grid, cut, modes = CASES[case]
    weights, modes = disc(grid) * rng.uniform(1, 5, grid.npix), modes()
    obs = blank(grid, "QU", inverse_variance=weights, fourier_cut=cut)
    basis, sizes, _ = np.linalg.svd(np.sqrt(weights / 5)[:, None] * modes.T, full_matrices=False)
    rest = disc(grid) * rng.normal(size=grid.npix)
    rest -= basis[:, sizes > 1e-12] @ (rest @ basis[:, sizes > 1e-12])
    pickup = 1e3 * rng.normal(size=(2, len(modes))) @ modes
    obs.maps = jnp.asarray(pickup + rest / np.sqrt(np.where(weights, weights, 1)))
    crop = Crop([obs])
    cropped = crop.observation(obs)
    assert (cropped.grid.npix < grid.npix / 2) == (case != "box")
    found = crop.restore(map_likelihood(cropped, None).data_of(cropped))
    assert np.abs(found - rest).max() < 1e-4 * np.abs(pickup).max() < np.abs(rest).max()


def test_cropping_keeps_the_noise_and_the_window_of_each_mode(rng):
    grid = jl.grids.fejer1(20, 40)
    stated = {"pixel_window": True, "fourier_noise": rng.uniform(0, 5, (20, 40))}
    obs = blank(grid, inverse_variance=1.0 * disc(grid), foreground=BEAM, **stated)
    crop, values = Crop([obs]), disc(grid) * rng.normal(size=(1, grid.npix))
    expected = map_likelihood(obs, None).noise_covariance(values)
    found = map_likelihood(crop.observation(obs), None).noise_covariance(crop.cut(values))
    assert found.size < expected.size / 2
    np.testing.assert_allclose(crop.restore(found), expected, atol=1e-9)


def test_simulated_maps_have_the_stated_modes():
    sizes = np.abs(jl.fourier.multipoles(BOX))
    stripes, cut = 8.0 * (sizes[0] > sizes[1]), (sizes[1] < 3) | (sizes[0] < 2)
    nothing, limits = (
        jl.Spectra(tt=0 * BEAM, pp=0 * BEAM),
        {"lmax_unlensed": 12, "lmax_potential": 2},
    )
    stated = {
        "beam": BEAM,
        "inverse_variance": 1.0,
        "fourier_noise": stripes,
        "fourier_cut": (3, 2),
    }

    def power(key):
        maps = jl.simulate(key, nothing, "T", grid=BOX, **stated, **limits).observation.maps
        return jnp.abs(jnp.fft.fft2(maps.reshape(SHAPE), norm="ortho")) ** 2

    found = jax.lax.map(power, jax.random.split(jax.random.key(0), 100)).mean(0)
    assert found[cut].max() < 1e-20
    for part in (stripes > 0, stripes == 0):
        assert (found / (1 + stripes))[part & ~cut].mean() == pytest.approx(1, abs=0.05)


HEALPIX, LARGE = jl.grids.healpix(8), jl.grids.fejer1(80, 160)
GAUSS = jl.grids.gauss_legendre(1000).band(2.1, 2.2)
MISTAKES = {
    "leaves nothing; expected some modes": {"fourier_cut": (1e4, 0)},
    "leaves nothing up to lmax = 12": {"fourier_cut": (22, 0)},
    "leaves nothing: the rings": {"grid": HEALPIX, "fourier_cut": (17, 0)},
    r"expected \(m, 0\)": {"grid": HEALPIX, "fourier_cut": (2, 2)},
    "lx and ly >= 0": {"fourier_cut": (-1, np.nan)},
    "or a boolean": {"fourier_cut": np.ones(SHAPE)},
    "whole_rings=False": {"fourier_cut": np.ones((3, 4), bool)},
    "at most 4096": {"grid": LARGE, "fourier_cut": np.indices((80, 160)).sum(0) % 2 == 1},
    "fourier_noise needs a box": {"grid": HEALPIX, "fourier_noise": np.ones(SHAPE)},
    "needs a box of CAR or CEA": {"grid": GAUSS, "fourier_noise": np.ones(SHAPE)},
    "fourier_noise holds -1": {"fourier_noise": -np.ones(SHAPE)},
    "fourier_noise has shape": {"fourier_noise": np.ones((2, *SHAPE))},
    "not HEALPix, CAR or CEA": {"grid": jl.grids.gauss_legendre(8), "pixel_window": True},
    "transfer is not linear": {"transfer": lambda maps: maps + 1},
    "not linear, or not finite": {"transfer": jnp.tanh},
    "transfer returns": {"transfer": lambda maps: maps[0]},
    "transfer cannot be traced": {"transfer": np.fft.fft},
    "belongs in beam": {"transfer": BEAM},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        blank(**MISTAKES[message])


def test_a_traced_transfer_that_is_not_linear_gives_no_numbers():
    beam = jax.jit(lambda offset: blank(transfer=lambda maps: maps + offset).beam)
    assert np.isnan(beam(1.0)).all() and (beam(0.0) == 1).all()


def test_mistakes_in_a_joint_observation_are_named():
    one, other = blank(), blank(HEALPIX)
    filled = copy.copy(one)
    filled.maps += 1
    for message, arguments in {
        "expected a list of MapObservations": (one,),
        r"arrays\[1\] is a str": ([one, "maps.fits"],),
        "holds QU in float64": ([one, blank(fields="QU")],),
        "hold the same maps": ([filled, filled],),
        "foreground has shape": ([one, other], BEAM),
        "no covariance at l = 0": ([one, other], np.array([[1, 2], [2, 1]])[..., None] * BEAM),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            jl.JointObservation(*arguments)
