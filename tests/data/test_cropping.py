"""Cropping drops masked pixels alone, wherever the footprint lies."""

import jax
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._data.cropping import Crop

GRIDS = {"healpix": jl.grids.healpix(8), "on whole degrees": jl.grids.clenshaw_curtis(19, 120)}


def observation(grid, seen, rng):
    maps, templates = rng.normal(size=(2, grid.npix)), rng.normal(size=(1, 2, grid.npix))
    extras = {"inverse_covariance_qu": rng.uniform(0, 0.5, grid.npix), "templates": templates}
    return jl.MapObservation(
        maps, grid, "QU", beam=np.ones(5), inverse_variance=seen * 1.0, **extras
    )


def disc(grid, rng):
    theta, phi = grid.angles()
    points = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    return points[:, rng.integers(grid.npix)] @ points > np.cos(rng.uniform(0.01, 0.8))


@pytest.mark.parametrize("name", GRIDS)
def test_every_observed_pixel_keeps_its_place_and_its_values(name, rng):
    grid, cropped_count = GRIDS[name], 0
    for _ in range(10):
        masks = [disc(grid, rng) for _ in range(rng.integers(1, 3))]
        legs = [observation(grid, seen, rng) for seen in masks]
        crop = Crop(legs)
        for obs, seen in zip(legs, masks, strict=True):
            cropped = crop.observation(obs)
            kept = np.asarray(cropped.inverse_variance[0]) > 0
            for field in ("maps", "inverse_covariance_qu", "templates"):
                ours, given = (np.asarray(getattr(x, field)) for x in (cropped, obs))
                np.testing.assert_array_equal(np.sort(ours[..., kept]), np.sort(given[..., seen]))
            np.testing.assert_array_equal(crop.restore(cropped.maps)[:, seen], obs.maps[:, seen])
            places = crop.cut(np.exp(1j * np.array(grid.angles())))
            np.testing.assert_allclose(np.exp(1j * np.array(cropped.grid.angles())), places)
        cropped_count += cropped.grid.npix < grid.npix
    assert cropped_count > 5


def test_a_footprint_that_fills_its_box_is_left_alone(rng):
    grid = GRIDS["healpix"]
    obs = observation(grid, np.abs(np.cos(grid.angles()[0])) > 0.3, rng)
    assert Crop([obs]).observation(obs) is obs


def test_a_first_leg_of_the_wrong_kind_is_named_before_the_second(rng):
    grid = GRIDS["healpix"]
    obs = observation(grid, np.ones(grid.npix), rng)
    for second in (obs, obs.maps):
        with pytest.raises(TypeError, match=r"obs is a .*; expected a HarmonicObservation"):
            jl.quadratic_estimate(obs.maps, jl.default_spectra(), lmax_potential=4, second=second)


def test_similar_footprints_share_their_programs():
    grid = jl.grids.fejer1(180, 360)
    theta, phi = np.degrees(grid.angles())

    def box(north, south, west, east):
        weights = 1.0 * (theta > north) * (theta < south) * (phi > west) * (phi < east)
        obs = jl.MapObservation(weights, grid, "T", beam=np.ones(9), inverse_variance=weights)
        return jax.tree.structure(Crop([obs]).observation(obs))

    assert box(61, 130, 21, 118) == box(63, 129, 20, 119) != box(61, 130, 41, 118)
