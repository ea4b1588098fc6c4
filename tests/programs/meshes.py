"""On twelve devices, which can be arranged in more ways than a power of two."""

import itertools

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxlens as jl
import tests.conftest  # noqa: F401
from tests.oracles import relative_error, white_alm, white_maps

GRID, rng = jl.grids.healpix(1), np.random.default_rng(0)
SKIES, ALPHAS = white_alm(rng, 3, batch=(12, 1)), 0.01 * white_maps(rng, 12, 1, batch=(12,))
SHAPES = [(2, 3, 2), (3, 2, 2), (1, 4, 3), (3, 1, 2)]
SPECS = [("x", "y"), (("z", "x"), "y"), ("y", None), (None, ("y", "x"))]


def lensed(skies, alphas):
    return jl.lens(skies, jl.Deflection(alphas, GRID))


def check(shape, of_skies, of_alphas):
    mesh = Mesh(np.reshape(jax.devices()[-np.prod(shape) :], shape), ("x", "y", "z"))
    skies = jax.device_put(SKIES, NamedSharding(mesh, P(of_skies)))
    alphas = jax.device_put(ALPHAS, NamedSharding(mesh, P(of_alphas)))
    compiled = jax.jit(lensed).lower(skies, alphas).compile()
    maps, text = compiled(skies, alphas), compiled.as_text()
    assert relative_error(maps, lensed(SKIES, ALPHAS)) < 1e-14
    assert not any(name in text for name in ("all-gather", "all-to-all", "collective-permute"))
    parts = [x.addressable_shards[0].data.shape for x in (skies, alphas, maps)]
    assert parts[2][:2] == (parts[0][0], parts[1][0]), (shape, of_skies, of_alphas)


if __name__ == "__main__":
    # Shardy is the default from JAX 0.7, and later versions may drop the other.
    for shardy in (True, False)[: 1 + (jax.__version_info__ < (0, 11))]:
        jax.config.update("jax_use_shardy_partitioner", shardy)
        for shape, specs in itertools.product(SHAPES, SPECS):
            check(shape, *specs)
    print("passed")
