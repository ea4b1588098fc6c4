"""On four devices."""

import functools
import itertools
import pickle
import re
import tempfile
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jax.experimental.compilation_cache import compilation_cache
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxlens as jl
import tests.conftest  # noqa: F401
from tests.operations.test_jax_features import KERNELS
from tests.oracles import relative_error, smooth_potential, white_alm

GRID, rng = jl.grids.healpix(4), np.random.default_rng(0)
SKIES = white_alm(rng, 8, 2, batch=(4,))
POTENTIALS = np.array([smooth_potential(rng, 4, 0.1) for _ in range(4)])


def losses(skies, potential):
    d, to_alm = jl.deflection(potential, GRID), {"lmax": 6, "spin": 2}
    maps = jl.lens(skies, d, spin=2) + jl.synthesis_at(skies, *GRID.angles(), spin=2)
    alm = jl.lens_adjoint(maps**2, d, **to_alm) + jl.adjoint_synthesis(maps, GRID, **to_alm)
    return jl.alm.dot(alm, alm).sum(-1)


def with_gradients(function):
    return jax.jit(jax.value_and_grad(lambda *x: function(*x).sum(), (0, 1)))


@functools.cache
def on_one_device(case):
    return with_gradients(losses)(*CASES[case])


CASES = {
    "shared": (SKIES, POTENTIALS[0]),
    "paired": (SKIES, POTENTIALS),
    "outer": (SKIES[:, None], POTENTIALS),
}


def check(function, case, mesh, specs, may_gather=False):
    placed = [jax.device_put(x, NamedSharding(mesh, s)) for x, s in zip(CASES[case], specs)]  # noqa: B905
    compiled = with_gradients(function).lower(*placed).compile()
    errors = jax.tree.map(relative_error, compiled(*placed), on_one_device(case))
    assert max(jax.tree.leaves(errors)) < 1e-12, (case, mesh, specs, errors)
    assert may_gather or "all-gather" not in compiled.as_text(), (case, mesh, specs)


def square(kind):
    return Mesh(np.reshape(jax.devices(), (2, 2)), ("x", "y"), axis_types=(kind, kind))


def jax_differentiates_real_parts(kind):
    """JAX 0.6 does not, on explicit axes."""
    values = jax.device_put(np.ones(2, complex), NamedSharding(square(kind), P("x")))
    try:
        jax.jit(jax.grad(lambda z: (z.real**2).sum())).lower(values)
    except ValueError:
        assert kind == AxisType.Explicit and jax.__version_info__ < (0, 10)
        return False
    return True


def check_jit():
    for kind in filter(jax_differentiates_real_parts, (AxisType.Auto, AxisType.Explicit)):
        check(losses, "shared", square(kind), (P(("x", "y")), P()))
        check(losses, "outer", square(kind), (P("x"), P("y")))
    check(jax.vmap(losses), "paired", square(AxisType.Auto), (P("x"), P("x")))
    check(losses, "paired", square(AxisType.Auto), (P("y", "x"), P("x")), may_gather=True)


def check_shard_map():
    mesh, specs = square(AxisType.Auto), (P("x"), P())
    for options in ({}, {"check_vma": False}):
        mapped = jax.shard_map(losses, mesh=mesh, in_specs=specs, out_specs=P("x"), **options)
        check(mapped, "shared", mesh, specs)


def abstract_inputs(mesh, specs):
    return [
        jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=NamedSharding(mesh, spec))
        for x, spec in zip(CASES["shared"], specs, strict=True)
    ]


def check_abstract_meshes():
    for size, is_here in ((2, True), (4, False)):  # of 4 devices, and of 16
        mesh = AbstractMesh((size, size), ("x", "y"), axis_types=(AxisType.Auto,) * 2)
        traced = with_gradients(losses).trace(*abstract_inputs(mesh, (P("x"), P())))
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
        assert ("CustomSPMDPartitioning" if is_here else "jaxlens_lens") in text


def check_export():
    mesh, specs = square(AxisType.Auto), (P("x"), P())
    placed = jax.device_put(CASES["shared"], tuple(NamedSharding(mesh, spec) for spec in specs))
    mapped = jax.shard_map(losses, mesh=mesh.abstract_mesh, in_specs=specs, out_specs=P("x"))
    for function, where in (
        (losses, mesh),
        (losses, mesh.abstract_mesh),
        (mapped, mesh.abstract_mesh),
    ):
        export = jax.export.export(
            with_gradients(function), platforms=["cpu"], disabled_checks=KERNELS
        )
        exported = export(*abstract_inputs(where, specs))
        assert exported.nr_devices == 4 and "CustomSPMDPartitioning" not in exported.mlir_module()
        compiled = jax.jit(exported.call).lower(*placed).compile()
        errors = jax.tree.map(relative_error, compiled(*placed), on_one_device("shared"))
        assert max(jax.tree.leaves(errors)) < 1e-12
        assert function is losses or "all-gather" not in compiled.as_text()


def check_devices_in_another_order():
    for devices in (jax.devices()[::-1], jax.devices()[2:]):
        check(losses, "shared", Mesh(np.array(devices), "x"), (P("x"), P()))


def check_a_batch_that_is_made_inside():
    def maps(key):
        return jl.synthesis(jl.alm.random(key, np.ones((4, 9))), GRID)

    split = NamedSharding(square(AxisType.Auto), P(("y", "x")))
    compiled = jax.jit(maps, out_shardings=split).lower(jax.random.key(0)).compile()
    assert re.search(r"= f64\[1,1,192\]\S* custom-call", compiled.as_text())
    assert relative_error(compiled(jax.random.key(0)), maps(jax.random.key(0))) < 1e-14


def check_unseen():
    maps = np.ones((4, GRID.npix))
    maps[2, 5] = jl.io.UNSEEN

    def spoiled(maps):
        sums = (
            jl.adjoint_synthesis(maps, GRID, lmax=4),
            jl.delens(maps, 0 * SKIES[0, 0], GRID, lmax=4),
        )
        return [jnp.isnan(alm).all(-1) for alm in sums]

    mapped = jax.shard_map(spoiled, mesh=square(AxisType.Auto), in_specs=P("x"), out_specs=P("x"))
    for function, kind in (
        (spoiled, AxisType.Auto),
        (spoiled, AxisType.Explicit),
        (mapped, AxisType.Auto),
    ):
        found = jax.jit(function)(jax.device_put(maps, NamedSharding(square(kind), P("x"))))
        np.testing.assert_array_equal(found, [[False, False, True, False]] * 2)


def check_the_compilation_cache():
    """Last, because JAX keeps the cache for the rest of the process."""
    skies = jax.device_put(SKIES, NamedSharding(square(AxisType.Auto), P("x")))
    expected = {spin: jl.synthesis(SKIES, GRID, spin=spin) for spin in (1, 2)}
    with tempfile.TemporaryDirectory() as folder:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_remove_custom_partitioning_ptr_from_cache_key", True)
        compilation_cache.reset_cache()
        for spin, entries in ((1, 1), (1, 1), (2, 2)):  # the spin changes no shape
            program = jax.jit(lambda alm, spin=spin: jl.synthesis(alm, GRID, spin=spin))
            assert relative_error(program(skies), expected[spin]) < 1e-14
            assert len(list(Path(folder).glob("jit__lambda*-cache"))) == entries


def check_pickled_bands():
    bands = jl.Bands(GRID, jax.devices()[:0:-1])
    loaded = pickle.loads(pickle.dumps(bands))
    assert (loaded.grids, loaded.pixels) == (bands.grids, bands.pixels)
    first, second = (
        b.map(lambda band, alm: jl.synthesis(alm, band), SKIES) for b in (bands, loaded)
    )
    assert first.sharding == second.sharding and (first == second).all()


def check_masked_filters():
    def filtered(weights):
        maps = jl.synthesis(SKIES[0], GRID, spin=2)
        obs = jl.MapObservation(maps, GRID, "QU", beam=np.ones(9), inverse_variance=weights[0])
        posterior = jl.Posterior(obs, jl.default_spectra(), lmax_unlensed=8, lmax_potential=4)
        return posterior.wiener_filter(POTENTIALS[0], tolerance=1e-6).unlensed[None]

    weights = 1e4 * (GRID.angles()[0] < np.array([[2.0], [2.5]]))
    mapped = jax.shard_map(filtered, mesh=square(AxisType.Auto), in_specs=P("x"), out_specs=P("x"))
    assert relative_error(np.asarray(jax.jit(mapped)(weights))[1:], filtered(weights[1:])) < 1e-6


def check_eager_calls():
    for kind in (AxisType.Auto, AxisType.Explicit):
        skies = jax.device_put(SKIES, NamedSharding(square(kind), P("x")))
        maps = jl.lens(skies, jl.deflection(POTENTIALS[0], GRID), spin=2)
        assert maps.addressable_shards[0].data.shape == (2, 2, GRID.npix)
        expected = jl.lens(SKIES, jl.deflection(POTENTIALS[0], GRID), spin=2)
        assert relative_error(maps, expected) < 1e-14


def check_uneven_bands():
    for nphi in ([1, 1, 1, 90], [90, 1, 1, 1], [3, 50, 2, 7, 7]):
        grid = jl.grids.RingGrid(np.linspace(0.1, 3, len(nphi)), 0, nphi, 1)
        bands = jl.Bands(grid)
        assert all(a.stop == b.start for a, b in itertools.pairwise(bands.pixels))
        parts = bands.local(bands.map(lambda band, alm: jl.synthesis(alm, band), SKIES))
        whole = np.concatenate([np.asarray(values) for _, values in parts], -1)
        assert relative_error(whole, jl.synthesis(SKIES, grid)) < 1e-13


def check_that_bands_divide_the_memory():
    grid = jl.grids.healpix(256)

    def temporaries(bands):
        def lensed(band, potential):
            return jl.lens(SKIES[0], jl.deflection(potential, band), spin=2)

        gradient = jax.jit(jax.grad(lambda p: jnp.sum(bands.map(lensed, p) ** 2)))
        return gradient.lower(POTENTIALS[0]).compile().memory_analysis().temp_size_in_bytes

    assert temporaries(jl.Bands(grid)) < 0.35 * temporaries(jl.Bands(grid, jax.devices()[:1]))


if __name__ == "__main__":
    check_jit()
    check_shard_map()
    check_abstract_meshes()
    check_export()
    check_devices_in_another_order()
    check_a_batch_that_is_made_inside()
    check_unseen()
    check_pickled_bands()
    check_masked_filters()
    check_eager_calls()
    check_uneven_bands()
    check_that_bands_divide_the_memory()
    check_the_compilation_cache()
    print("passed")
