import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlens as jl
from tests.oracles import relative_error, smooth_potential, white_alm, white_maps

LMAX = 10
GRID = jl.grids.clenshaw_curtis(12, 21)  # with pixels on both poles
EXACT = {"epsilon": 1e-13}


def random_like(rng, x):
    noise = rng.normal(size=(2, *np.shape(x)))
    return noise[0] + 1j * noise[1] if np.iscomplexobj(x) else noise[0]


def assert_derivatives(rng, function, *arguments, step=1e-5, tolerance=1e-7):
    """Forward and reverse mode against finite differences, in each argument and in all at once."""
    evaluate = jax.jit(function)
    cotangent = random_like(rng, evaluate(*arguments))
    tangents = [random_like(rng, x) for x in arguments]
    everything = range(len(arguments))
    for chosen in {*((i,) for i in everything), tuple(everything)}:

        def along(t, chosen=chosen, function=function):
            pairs = enumerate(zip(arguments, tangents, strict=True))
            return function(*(x + t * dx if i in chosen else x for i, (x, dx) in pairs))

        at = {k: np.asarray(along(k * step, function=evaluate)) for k in (-2, -1, 1, 2)}
        expected = (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * step)

        @jax.jit
        def both_modes(t, along=along):
            return jax.jvp(along, (t,), (1.0,))[1], jax.vjp(along, t)[1](cotangent)[0]

        forward, reverse = both_modes(0.0)
        assert relative_error(forward, expected) < tolerance
        scale = np.linalg.norm(cotangent) * np.linalg.norm(expected)
        assert abs(reverse - np.sum(cotangent * np.asarray(forward)).real) < 1e-12 * scale


def alpha_for(rng, case):
    theta = GRID.angles()[0]
    return {
        "zero": np.zeros((2, GRID.npix)),
        "small": 1e-3 * rng.normal(size=(2, GRID.npix)),
        "large": rng.normal(size=(2, GRID.npix)),
        "onto the poles": np.array([np.where(theta < 1.5, 0, np.pi) - theta, 0 * theta]),
    }[case]


@pytest.mark.parametrize(("spin", "rows"), [(0, 1), (1, 2), (2, 1), (3, 2)])
@pytest.mark.parametrize("case", ["zero", "small", "large", "onto the poles"])
def test_lens_and_its_adjoint(rng, spin, rows, case):
    def forward(alm, alpha):
        return jl.lens(alm, jl.Deflection(alpha, GRID), spin=spin, **EXACT)

    def adjoint(maps, alpha):
        options = {"lmax": LMAX, "spin": spin, "gradient_only": spin > 0 and rows == 1}
        return jl.lens_adjoint(maps, jl.Deflection(alpha, GRID), **options, **EXACT)

    alpha = alpha_for(rng, case)
    assert_derivatives(rng, forward, white_alm(rng, LMAX, spin, rows=rows), alpha)
    assert_derivatives(rng, adjoint, white_maps(rng, GRID.npix, spin), alpha)


@pytest.mark.parametrize(("spin", "rows"), [(0, 1), (1, 1), (1, 2), (2, 2)])
@pytest.mark.parametrize("case", ["zero", "large"])
def test_second_derivatives(rng, spin, rows, case):
    weights = white_maps(rng, GRID.npix, spin)

    def loss(alm, alpha):
        lensed = jl.lens(alm, jl.Deflection(alpha, GRID), spin=spin, **EXACT)
        return jnp.sum(weights * lensed**2)

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    arguments = white_alm(rng, LMAX, spin, rows=rows), alpha_for(rng, case)
    tangents = tuple(random_like(rng, x) for x in arguments)
    above, below = (
        gradient(*(x + step * dx for x, dx in zip(arguments, tangents, strict=True)))
        for step in (1e-6, -1e-6)
    )

    def slope(*arguments):
        return jax.jvp(loss, arguments, tangents)[1]

    forward = jax.jit(lambda *x: jax.jvp(gradient, x, tangents)[1])(*arguments)
    reverse = jax.jit(jax.grad(slope, (0, 1)))(*arguments)
    for i in (0, 1):
        assert relative_error(forward[i], (above[i] - below[i]) / 2e-6) < 1e-7
        assert relative_error(reverse[i], forward[i]) < 1e-10


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize("epsilon", [1e-4, 1e-7])
def test_slopes_are_accurate_on_every_ring_of_a_large_sky(rng, spin, epsilon):
    """At this size only the polar bands carry the derivative along the ring as a field."""
    theta = np.r_[0, np.geomspace(1e-5, 1.5, 40)]
    lmax, grid = 400, jl.grids.RingGrid(np.r_[theta, np.pi - theta], 0, 64, 1)
    alm = white_alm(rng, lmax, spin)
    alm[..., 0] = 1e7  # a large mean must not leak into the slopes
    alpha, direction = 1e-4 * rng.normal(size=(2, grid.npix)), rng.normal(size=(2, grid.npix))

    def lens(alpha, epsilon=epsilon, alm=alm):
        return jl.lens(alm, jl.Deflection(alpha, grid), spin=spin, epsilon=epsilon)

    slope, step = jax.jvp(lens, (alpha,), (direction,))[1], 1e-7
    alm[..., 0] = 0
    expected = (
        lens(alpha + step * direction, 1e-13) - lens(alpha - step * direction, 1e-13)
    ) / 2e-7
    error = np.reshape(np.square(slope - expected), (-1, 82, 64)).mean(axis=(0, 2))
    assert np.sqrt(error.max()) < 30 * epsilon * np.std(expected)

    weights = white_maps(rng, grid.npix, spin)

    def adjoint(alpha):
        d = jl.Deflection(alpha, grid)
        back = jl.lens_adjoint(weights, d, lmax=lmax, spin=spin, epsilon=epsilon)
        return jl.alm.dot(alm, back).sum()

    through_forward = float(np.sum(weights * jax.jvp(lens, (alpha,), (direction,))[1]))
    assert jax.jvp(adjoint, (alpha,), (direction,))[1] == pytest.approx(through_forward, rel=1e-10)


@pytest.mark.parametrize("size", [0.0, 0.2])
@pytest.mark.parametrize("name", ["lens_teb", "lens_alm", "lens_alm_adjoint", "delens"])
def test_functions_of_the_potentials(rng, name, size):
    def function(field, potential, curl):
        if name == "delens":
            return jl.delens(field, potential, GRID, lmax=LMAX, spin=2, curl=curl, **EXACT)
        options = {} if name == "lens_teb" else {"lmax": 8, "spin": 2}
        return getattr(jl, name)(
            field, jl.deflection(potential, GRID, curl=curl), **options, **EXACT
        )

    field = white_maps(rng, GRID.npix, 2) if name == "delens" else white_alm(rng, LMAX, 2)
    assert_derivatives(rng, function, field, *(smooth_potential(rng, 4, size) for _ in range(2)))


@pytest.mark.parametrize("spin", [0, 2])
def test_ring_transforms(rng, spin):
    alm, maps = white_alm(rng, LMAX, spin, mmax=6), white_maps(rng, GRID.npix, spin)
    assert_derivatives(rng, lambda a: jl.synthesis(a, GRID, spin=spin, mmax=6), alm)
    assert_derivatives(rng, lambda m: jl.adjoint_synthesis(m, GRID, lmax=LMAX, spin=spin), maps)
    assert_derivatives(rng, lambda m: jl.analysis(m, GRID, lmax=LMAX, spin=spin), maps)


@pytest.mark.parametrize(("spin", "rows"), [(0, 1), (1, 1), (1, 2), (2, 2)])
def test_point_transforms(rng, spin, rows):
    theta, phi = np.r_[0, np.pi, rng.uniform(0, np.pi, 20)], rng.uniform(-9, 9, 22)

    def forward(alm, theta, phi):
        return jl.synthesis_at(alm, theta, phi, spin=spin, **EXACT)

    def adjoint(values, theta, phi):
        options = {"lmax": LMAX, "spin": spin, "gradient_only": spin > 0 and rows == 1}
        return jl.adjoint_synthesis_at(values, theta, phi, **options, **EXACT)

    options = {"step": 1e-7, "tolerance": 1e-6}  # steps may cross a pole by 1e-6
    assert_derivatives(rng, forward, white_alm(rng, LMAX, spin, rows=rows), theta, phi, **options)
    assert_derivatives(rng, adjoint, white_maps(rng, 22, spin), theta, phi, **options)


def test_modes_without_meaning_get_no_gradient(rng):
    def loss(alm, potential):
        return jnp.sum(jl.lens(alm, jl.deflection(potential, GRID), spin=2) ** 3)

    gradients = jax.grad(loss, (0, 1))(white_alm(rng, LMAX, 2), smooth_potential(rng, LMAX, 0.1))
    ell, m = jl.alm.multipoles(LMAX)
    for gradient, lowest in zip(gradients, (2, 1), strict=True):
        assert not gradient[..., ell < lowest].any()
        assert not gradient[..., m == 0].imag.any()
        assert gradient[..., ell >= lowest].real.all()


def kernel_calls(function, *arguments):
    """The custom calls left in the compiled program, with the direction and slopes of each."""
    calls = []
    for line in jax.jit(function).lower(*arguments).compile().as_text().splitlines():
        if target := re.search(r'custom_call_target="jaxlens_(\w+)"', line):
            flags = [flag for flag in ("adjoint", "slopes") if f"{flag} = true" in line]
            calls.append(" ".join([target[1], *flags]))
    return sorted(calls)


def test_each_of_a_pair_is_the_others_vjp_in_one_call(rng):
    alm, maps = white_alm(rng, LMAX, 2), white_maps(rng, GRID.npix, 2)
    d, points = jl.deflection(smooth_potential(rng, 4, 0.1), GRID), GRID.angles()
    for target, forward, adjoint, geometry in (
        ("lens", jl.lens, jl.lens_adjoint, [d]),
        ("rings", jl.synthesis, jl.adjoint_synthesis, [GRID]),
        ("points", jl.synthesis_at, jl.adjoint_synthesis_at, points),
    ):
        _, pull = jax.vjp(lambda a, f=forward, g=geometry: f(a, *g, spin=2), alm)
        assert kernel_calls(pull, maps) == [f"{target} adjoint"]
        _, pull = jax.vjp(lambda m, f=adjoint, g=geometry: f(m, *g, lmax=LMAX, spin=2), maps)
        assert kernel_calls(pull, alm) == [target]


@pytest.mark.parametrize(
    ("argnums", "expected"),
    [
        (0, ["lens", "lens adjoint", "rings"]),
        (1, ["lens slopes", "rings", "rings adjoint"]),
        ((0, 1), ["lens adjoint", "lens slopes", "rings", "rings adjoint"]),
    ],
)
def test_no_kernel_runs_for_a_cotangent_that_nobody_asked_for(rng, argnums, expected):
    def loss(alm, potential):
        return jnp.sum(jl.lens(alm, jl.deflection(potential, GRID), spin=2) ** 2)

    arguments = white_alm(rng, LMAX, 2), smooth_potential(rng, 4, 0.1)
    assert kernel_calls(jax.value_and_grad(loss, argnums), *arguments) == expected


def test_a_batch_is_one_kernel_call(rng):
    d = jl.deflection(smooth_potential(rng, 4, 0.1), GRID)
    nested = jax.vmap(jax.vmap(lambda alm: jl.lens(alm, d)))
    assert kernel_calls(nested, white_alm(rng, LMAX, batch=(2, 3))) == ["lens"]


@pytest.mark.parametrize("spin", [0, 2])
def test_batches_broadcast_and_vmap_alike(rng, spin):
    alm, alpha = white_alm(rng, LMAX, spin, batch=(9, 1)), rng.normal(size=(2, 2, GRID.npix)) / 9

    def round_trip(alm, alpha):
        d = jl.Deflection(alpha, GRID)
        points = jl.synthesis_at(alm, *d.angles()[:2], spin=spin)
        maps = jl.lens(alm, d, spin=spin) + jl.synthesis(alm, GRID, spin=spin) + points
        return (
            jl.lens_adjoint(maps, d, lmax=6, spin=spin)
            + jl.adjoint_synthesis(maps, GRID, lmax=6, spin=spin)
            + jl.adjoint_synthesis_at(maps, *d.angles()[:2], lmax=6, spin=spin)
        )

    single = jax.jit(round_trip)
    expected = np.array([[single(a, b) for b in alpha] for a in alm[:, 0]])
    assert relative_error(single(alm, alpha), expected) < 1e-13
    nested = jax.jit(jax.vmap(jax.vmap(round_trip, (None, 1)), (-1, None)))
    assert (
        relative_error(nested(np.moveaxis(alm[:, 0], 0, -1), alpha.swapaxes(0, 1)), expected)
        < 1e-13
    )
    assert single(alm[:0], alpha).shape == (0, *expected.shape[1:])


def test_gradients_sum_over_broadcast_axes(rng):
    def round_trip(alm, alpha):
        d = jl.Deflection(alpha, GRID)
        return jl.lens_adjoint(jl.lens(alm, d, **EXACT)[:, :1], d, lmax=5, **EXACT)

    alpha = rng.normal(size=(2, 2, GRID.npix)) / 9
    assert_derivatives(rng, round_trip, white_alm(rng, LMAX, batch=(3, 1)), alpha)


def test_scan_and_while_loop(rng):
    alm, potential = white_alm(rng, LMAX), smooth_potential(rng, 4, 0.1)

    def again(alm, d):
        return jl.lens_alm(alm, d, lmax=LMAX, **EXACT)

    def scanned(alm, potential):
        d = jl.deflection(potential, GRID)
        return jax.lax.scan(lambda a, _: (again(a, d), None), alm, length=3)[0]

    d = jl.deflection(potential, GRID)
    expected = again(again(again(alm, d), d), d)
    looped = jax.lax.while_loop(
        lambda s: s[0] < 3, lambda s: (s[0] + 1, again(s[1], s[2]), s[2]), (0, alm, d)
    )
    assert relative_error(looped[1], expected) < 1e-14
    assert relative_error(scanned(alm, potential), expected) < 1e-14
    assert_derivatives(rng, scanned, alm, potential)
