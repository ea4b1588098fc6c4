"""Every public operation under JAX's transformations, and with other libraries' arrays."""

import re

import array_api_strict as strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxlens as jl
from tests.oracles import relative_error, smooth_potential, white_alm, white_maps

LMAX, GRID, EXACT = 3, jl.grids.gauss_legendre(3), {"epsilon": 1e-13}


def operations(spin):
    """Each public function, with an example of each of its array arguments."""
    rng, to_alm = np.random.default_rng(spin), {"lmax": LMAX, "spin": spin}
    alm, maps = white_alm(rng, LMAX, spin), white_maps(rng, GRID.npix, spin)
    points = rng.uniform(0.3, 2.8, GRID.npix), rng.uniform(0, 6, GRID.npix)
    alpha = 0.1 * rng.normal(size=(2, GRID.npix))
    potentials = [smooth_potential(rng, 2, 0.1) for _ in range(2)]

    def lensing(function, field, **options):
        return lambda f, a: function(f, jl.Deflection(a, GRID), **options, **EXACT), (field, alpha)

    table = {
        "synthesis": (lambda a: jl.synthesis(a, GRID, spin=spin), (alm,)),
        "adjoint_synthesis": (lambda m: jl.adjoint_synthesis(m, GRID, **to_alm), (maps,)),
        "analysis": (lambda m: jl.analysis(m, GRID, **to_alm, iterations=1), (maps,)),
        "synthesis_at": (lambda *x: jl.synthesis_at(*x, spin=spin, **EXACT), (alm, *points)),
        "adjoint_synthesis_at": (
            lambda *x: jl.adjoint_synthesis_at(*x, **to_alm, **EXACT),
            (maps, *points),
        ),
        "lens": lensing(jl.lens, alm, spin=spin),
        "lens_adjoint": lensing(jl.lens_adjoint, maps, **to_alm),
        "lens_alm": lensing(jl.lens_alm, alm, **to_alm),
        "lens_alm_adjoint": lensing(jl.lens_alm_adjoint, alm, **to_alm),
        "delens": (
            lambda m, p, c: jl.delens(m, p, GRID, curl=c, **to_alm, **EXACT),
            (maps, *potentials),
        ),
    }
    if spin == 2:
        table |= {
            "lens_teb": lensing(jl.lens_teb, white_alm(rng, LMAX, batch=(3,))),
            "deflection": (lambda p, c: jl.deflection(p, GRID, curl=c).alpha, potentials),
            "magnification": (lambda p, c: jl.magnification(p, GRID, curl=c), potentials),
            "angles": (lambda a: jnp.sin(jnp.stack(jl.Deflection(a, GRID).angles(), -1)), (alpha,)),
        }
    return {f"{name}-{spin}": entry for name, entry in table.items()}


OPERATIONS = operations(0) | operations(2)


def cases(*quick):
    """Compiling them all takes minutes, so the rest are left to `make test-all`."""
    marked = [pytest.param(n, marks=[] if n in quick else pytest.mark.large) for n in OPERATIONS]
    return pytest.mark.parametrize("name", marked)


@cases("synthesis-2", "synthesis_at-0", "adjoint_synthesis_at-0", "lens_adjoint-2")
def test_check_grads_to_second_order(name):
    function, arguments = OPERATIONS[name]
    options = {"atol": 1e-6, "rtol": 1e-6, "eps": 1e-6}
    check_grads(jax.jit(function), jax.device_put(tuple(arguments)), 2, ("fwd", "rev"), **options)


@cases("lens-2", "adjoint_synthesis_at-0")
def test_vmap_on_any_axis_of_any_argument_and_empty_batches(name):
    function, arguments = OPERATIONS[name]
    single, factors = jax.jit(function), np.array([[1, 0.9, 0.8], [0.7, 0.6, 0.5]])
    shape = jax.eval_shape(function, *arguments)
    for index, argument in enumerate(arguments):

        def of_one(x, function=function, index=index):
            return function(*arguments[:index], x, *arguments[index + 1 :])

        expected = np.array([[of_one(f * argument, single) for f in row] for row in factors])
        assert (shape.shape, shape.dtype) == (expected.shape[2:], expected.dtype)
        batch = np.multiply.outer(factors, argument)
        nested = jax.vmap(jax.vmap(of_one, -1), 1)
        assert relative_error(nested(np.moveaxis(batch, (0, 1), (1, -1))), expected) < 1e-12
        assert of_one(batch[:0]).shape == (0, 3, *shape.shape)
        gradient = jax.grad(lambda x, f=of_one: jax.vmap(f)(x).real.sum())
        assert jax.jit(gradient)(batch[0, :0]).shape == (0, *argument.shape)


@cases("lens-0", "angles-2")
def test_the_other_transformations_agree(name):
    function, arguments = OPERATIONS[name]

    def along(t, function=function):
        return function(*(x * (1 + t[i]) for i, x in enumerate(arguments))).real.ravel()

    def loss(t, function=function):
        return jnp.sum(along(t, function) ** 2)

    origin, evaluate = np.zeros(len(arguments)), jax.jit(along)
    steps = 1e-6 * np.eye(len(arguments))
    jacobian = np.transpose([(evaluate(step) - evaluate(-step)) / 2e-6 for step in steps])
    gradient = jax.jit(jax.grad(lambda t: loss(t, jax.checkpoint(function))))

    @jax.jit
    def transformed(t):
        value, linear = jax.linearize(along, t)
        pulled = jax.linear_transpose(linear, t)(2 * value)[0]
        return jax.jacfwd(along)(t), linear(t + 1), pulled, jax.hessian(loss)(t)

    expected = (
        jacobian,
        jacobian.sum(1),
        gradient(origin),
        np.array([(gradient(step) - gradient(-step)) / 2e-6 for step in steps]),
    )
    for actual, wanted in zip(transformed(origin), expected, strict=True):
        assert relative_error(actual, wanted) < 1e-6


@pytest.mark.parametrize("name", OPERATIONS)
def test_no_derivative_depends_on_an_equality_of_computed_floats(name):
    """That of `maximum` does, and is 0 if XLA computes an operand twice, with other rounding."""

    def compares_with_an_extreme(function, arguments):
        program = str(jax.make_jaxpr(lambda *x: jax.jvp(function, x, x))(*arguments))
        extremes = re.findall(r"(\w+):f\d+\[[\d,]*\] = (reduce_)?(?:max|min)\b", program)
        return any(over or re.search(rf"= eq (\w+ )?{var}\b", program) for var, over in extremes)

    if jax.__version_info__ < (0, 11):  # later ones compare the operands with each other
        assert compares_with_an_extreme(jnp.maximum, (np.ones(2), np.ones(2)))
    assert not compares_with_an_extreme(*OPERATIONS[name])


LINEAR = [n for n in OPERATIONS if n[:-2] not in ("deflection", "magnification", "angles")]


@pytest.mark.parametrize("name", LINEAR)
def test_linear_transpose_in_the_field(name):
    function, (field, *geometry) = OPERATIONS[name]

    @jax.jit
    def both_sides(field):
        value = function(field, *geometry)
        (pulled,) = jax.linear_transpose(lambda f: function(f, *geometry), field)(value.conj())
        return jnp.sum(pulled * field).real, jnp.vdot(value, value).real

    assert relative_error(*both_sides(field)) < 1e-12


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


FORMS = {
    "read-only": read_only,
    "strided": lambda x: np.asfortranarray(np.repeat(x[..., ::-1], 2, -1))[..., ::-2],
    "big-endian": lambda x: x.astype(x.dtype.newbyteorder(">")),
    "list": list,
    "array API": strict.asarray,
    "list of array API": lambda x: [strict.asarray(row) for row in x],
}


@pytest.mark.parametrize("name", [name for name in OPERATIONS if name.endswith("2")])
def test_arrays_of_any_kind_give_jax_arrays(name):
    function, arguments = OPERATIONS[name]
    expected = function(*arguments)
    for form, convert in FORMS.items():
        result = function(*map(convert, arguments))
        assert isinstance(result, jax.Array), form
        np.testing.assert_array_equal(result, expected, form)


def test_helpers_grids_and_inference_take_array_api_input(rng):
    alm, cl = white_alm(rng, LMAX, 2), np.ones(LMAX + 1)

    def results(convert):
        grid = jl.grids.RingGrid(*(convert(np.array([x])) for x in (1.0, 0.0, 4, 1.0)))
        obs = jl.HarmonicObservation(convert(alm), "EB", beam=convert(cl), noise=convert(cl))
        spectra = jl.Spectra(ee=convert(cl), bb=convert(cl), pp=convert(1e-4 * cl))
        posterior = jl.Posterior(obs, spectra, lmax_unlensed=LMAX, lmax_potential=LMAX)
        scaled = jl.alm.scale(convert(alm), convert(cl))
        return (
            grid.npix,
            jl.alm.lmax_of(convert(alm)),
            scaled,
            posterior.parameters(convert(alm[0])),
        )

    jax.tree.map(np.testing.assert_array_equal, results(strict.asarray), results(np.asarray))


def test_it_works_with_jit_disabled():
    function, arguments = OPERATIONS["lens-0"]
    with jax.disable_jit():
        assert relative_error(function(*arguments), jax.jit(function)(*arguments)) < 1e-14


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_on_an_accelerator_the_error_says_how_to_choose_the_cpu(platform):
    function, arguments = OPERATIONS["lens-0"]
    with pytest.raises(NotImplementedError, match=r"CPU alone.*JAX_PLATFORMS=cpu"):
        jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,))


def test_a_traced_function_may_close_over_jax_arrays(rng):
    """They are concrete, so they are checked, but JAX would trace any operation on them."""
    spectra, ones, half = jl.default_spectra(), jnp.ones(LMAX + 1), jnp.array(0.5)
    alm, grid = jnp.asarray(white_alm(rng, LMAX, 2)), GRID
    maps, limits = jnp.ones((2, grid.npix)), {"lmax_unlensed": LMAX, "lmax_potential": LMAX}

    def program():
        harmonic = jl.HarmonicObservation(alm, "EB", beam=ones, noise=ones)
        masked = jl.MapObservation(maps, grid, "QU", beam=ones, inverse_variance=maps)
        return (
            jl.Posterior(harmonic, spectra, **limits)
            .wiener_filter(alm[0], tolerance=half)
            .unlensed,
            jl.quadratic_estimate(masked, spectra, lmax_potential=LMAX).potential,
            jl.adjoint_synthesis_at(ones, ones, ones, lmax=LMAX),
            jl.alm.random(jax.random.key(0), ones),
        )

    assert [x.shape[-1] for x in jax.eval_shape(program)] == [jl.alm.size(LMAX)] * 4
