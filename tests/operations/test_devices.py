"""Several CPU devices, in one process and in two. JAX fixes those at start-up."""

import jax
import numpy as np
import pytest

import jaxlens as jl
from tests.programs import assert_all_pass, free_port, start


def test_values_and_gradients_with_sharded_inputs():
    assert_all_pass(start("sharded", JAX_NUM_CPU_DEVICES="4"))


def test_meshes_of_any_shape_with_either_partitioner():
    assert_all_pass(start("meshes", JAX_NUM_CPU_DEVICES="12"))


@pytest.mark.large
def test_two_processes_share_a_sky_and_a_mean_field():
    port = free_port()
    assert_all_pass(*(start("distributed", port, rank) for rank in (0, 1)))


def test_bad_use_of_bands_is_named():
    grid, (device,) = jl.grids.healpix(1), jax.devices()[:1]
    bands = jl.Bands(grid, [device])
    with pytest.raises(TypeError, match="expected CPU devices"):
        jl.Bands(grid, 2)
    with pytest.raises(ValueError, match="each device once"):
        jl.Bands(grid, [device, device])
    with pytest.raises(ValueError, match=r"result has shape \(\); expected \(..., 12\)"):
        bands.map(lambda band, x: x.sum(), np.ones(3))
    with pytest.raises(ValueError, match=r"read has shape \(5,\)"):
        bands.place(lambda pixels: np.ones(5))
    with pytest.raises(ValueError, match=r"banded has shape \(5,\)"):
        bands.local(jax.numpy.ones(5))
