"""One of two processes on loopback. Its arguments are the coordinator's port and its own rank."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlens as jl
import tests.conftest  # noqa: F401
from tests.oracles import relative_error, smooth_potential, white_alm, white_maps
from tests.programs import join


def check_one_sky(rng):
    grid, alm, potential = (
        jl.grids.healpix(16),
        white_alm(rng, 40, 2),
        smooth_potential(rng, 8, 0.2),
    )
    data, bands, asked = white_maps(rng, grid.npix, 2), jl.Bands(grid), []

    def lensed(grid, alm, potential):
        return jl.lens(alm, jl.deflection(potential, grid), spin=2)

    def read(pixels):
        asked.append(pixels)
        return data[:, pixels]

    ((pixels, values),) = bands.local(bands.map(lensed, alm, potential))
    assert abs(values.shape[-1] / grid.npix - 0.5) < 0.02
    assert relative_error(values, lensed(grid, alm, potential)[:, pixels]) < 1e-12

    def misfit(alm, potential, data):
        return jnp.sum((bands.map(lensed, alm, potential) - data) ** 2)

    def whole_misfit(alm, potential):
        return jnp.sum((lensed(grid, alm, potential) - data) ** 2)

    arguments = alm, potential, bands.place(read)
    compiled = jax.jit(jax.value_and_grad(misfit, (0, 1))).lower(*arguments).compile()
    assert asked == [pixels] and "all-gather" not in compiled.as_text()
    expected = jax.jit(jax.value_and_grad(whole_misfit, (0, 1)))(alm, potential)
    errors = jax.tree.map(relative_error, compiled(*arguments), expected)
    assert max(jax.tree.leaves(errors)) < 1e-12, errors


def check_mean_field(rng):
    grid, cl = jl.grids.healpix(4), np.ones(8)
    weights, maps = grid.angles()[0] < 2, white_maps(rng, grid.npix, 2)
    obs = jl.MapObservation(maps, grid, "QU", beam=cl[:7], inverse_variance=weights)
    spectra = jl.Spectra(ee=cl, pp=1e-4 * cl)
    posterior = jl.Posterior(obs, spectra, lmax_unlensed=7, lmax_potential=3)
    arguments = jax.random.key(0), smooth_potential(rng, 3, 0.1)
    shared = posterior.mean_field(*arguments, simulations=4, devices=jax.devices())
    assert relative_error(shared, posterior.mean_field(*arguments, simulations=4)) < 1e-12
    with pytest.raises(ValueError, match="a multiple of the 2 devices"):
        posterior.mean_field(*arguments, simulations=3, devices=jax.devices())


if __name__ == "__main__":
    join(*sys.argv[1:])
    assert jax.device_count() == 2 and jax.local_device_count() == 1
    check_one_sky(np.random.default_rng(0))
    check_mean_field(np.random.default_rng(1))
    print("passed")
