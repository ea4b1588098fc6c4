"""What works for `jnp.fft`: strict promotion, export with symbolic sizes, and pickles."""

import copy
import pickle
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlens as jl
from tests.operations.test_transformations import GRID, LMAX, OPERATIONS
from tests.oracles import relative_error, smooth_potential, white_alm

KERNELS = [
    jax.export.DisabledSafetyCheck.custom_call(f"jaxlens_{name}")
    for name in ("rings", "points", "lens")
]
CL, EQUIANGULAR = np.arange(1.0, LMAX + 2), jl.grids.fejer1(LMAX + 1, 8)
ALM = white_alm(np.random.default_rng(0), LMAX)
FUNCTIONS = OPERATIONS | {
    "equiangular analysis": (
        lambda m: jl.analysis(m, EQUIANGULAR, lmax=LMAX),
        (np.cos(np.arange(EQUIANGULAR.npix)),),
    ),
    "scale": (jl.alm.scale, (ALM, CL)),
    "resize": (lambda a: jl.alm.resize(a, 5), (ALM,)),
    "dot": (jl.alm.dot, (ALM, ALM**2)),
    "spectrum": (jl.alm.spectrum, (ALM, ALM**2)),
    "to_real": (jl.alm.to_real, (ALM,)),
    "from_real": (jl.alm.from_real, (np.arange(16.0),)),
    "random": (lambda cl: jl.alm.random(jax.random.key(0), cl), (CL,)),
}


def with_derivatives(function):
    def derived(*arguments):
        value, pull = jax.vjp(function, *arguments)
        return value, pull(value)

    return derived


def first_in_a_batch(arguments, size):
    return np.multiply.outer(np.linspace(1, 0.5, size), arguments[0]), *arguments[1:]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_strict_promotion_gives_the_same_operations_and_types(name):
    function, arguments = FUNCTIONS[name]
    arguments = first_in_a_batch(arguments, 3)

    def lowered():
        second_order = jax.jit(lambda *x: jax.jvp(with_derivatives(function), x, x))
        text = second_order.lower(*arguments).as_text()
        return set(re.findall(r"stablehlo\.\w+|tensor<\S+>", text))

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = lowered()
    assert strict == lowered()


def test_strict_promotion_in_eager_calls_and_only_for_the_user(rng):
    skies, potential = white_alm(rng, LMAX, 2, batch=(3,)), smooth_potential(rng, 2, 0.01)

    def there_and_back(skies, potential):
        maps = jl.lens(skies, jl.deflection(potential, GRID), spin=2)
        alm = jl.delens(maps, potential, GRID, lmax=LMAX, spin=2)
        return jl.alm.dot(alm, alm)

    run = with_derivatives(there_and_back)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = run(skies.astype("c8"), potential)
        with pytest.raises(ValueError, match="rank_promotion"):
            jnp.ones((2, 2)) + jnp.ones(2)
    jax.tree.map(np.testing.assert_array_equal, strict, run(skies.astype("c8"), potential))


QUICK = ("lens-2", "adjoint_synthesis_at-0", "delens-0", "equiangular analysis", "spectrum")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.large) for n in FUNCTIONS]
)
def test_export_with_a_symbolic_batch(name):
    function, arguments = FUNCTIONS[name]
    program = jax.jit(with_derivatives(function))
    shape = (*jax.export.symbolic_shape("batch"), *arguments[0].shape)
    batch = jax.ShapeDtypeStruct(shape, arguments[0].dtype)
    exported = jax.export.export(program, disabled_checks=KERNELS)(batch, *arguments[1:])
    for size in (1, 3):
        given = first_in_a_batch(arguments, size)
        errors = jax.tree.map(relative_error, exported.call(*given), program(*given))
        assert max(jax.tree.leaves(errors)) < 1e-12


def test_export_with_a_symbolic_number_of_points():
    program = jax.jit(lambda theta: jl.synthesis_at(ALM, theta, 1.0))
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("points"), float)
    exported = jax.export.export(program, disabled_checks=KERNELS)(points)
    np.testing.assert_array_equal(exported.call(np.arange(3.0)), program(np.arange(3.0)))


def test_bands_can_be_pickled_and_copied():
    bands = jl.Bands(GRID)
    for again in (pickle.loads(pickle.dumps(bands)), copy.deepcopy(bands)):
        ((pixels, values),) = again.local(again.map(lambda band, a: jl.synthesis(a, band), ALM))
        np.testing.assert_allclose(values, jl.synthesis(ALM, GRID)[pixels])
    with pytest.raises(ValueError, match=r"made for the CPU devices \[0, 99\]"):
        bands.__setstate__((GRID, [0, 99]))
