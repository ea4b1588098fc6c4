"""jaxlens against itself: gradients, batches, threads, compilation and the Legendre stage."""

import statistics
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlens as jl
from benchmarks import inputs, surveys
from benchmarks.harness import Row, Settings, compiled, interleaved, timed
from benchmarks.peers import figure_2_setting
from jaxlens import _native


def _from_potential(grid: jl.grids.RingGrid, spin: int, alm: Any, potential: Any) -> jax.Array:
    return jl.lens(alm, jl.deflection(potential, grid), spin=spin)


def _value_and_grad(forward: Callable[..., jax.Array]) -> Callable[..., Any]:
    return jax.value_and_grad(lambda *arguments: jnp.sum(forward(*arguments) ** 2), (0, 1))


def gradient(settings: Settings) -> Iterator[Row]:
    """`value_and_grad` in the coefficients and the potential, over the forward pass."""
    grid = jl.grids.healpix(settings.lmax // 2)
    for spin in (0, 2):
        arguments = inputs.cmb(spin, settings.lmax), inputs.draw("pp", settings.lmax)
        forward = partial(_from_potential, grid, spin)
        calls = {"forward": forward, "gradient": _value_and_grad(forward)}
        calls = {name: compiled(call, *arguments) for name, call in calls.items()}
        seconds, _ = interleaved(calls, settings.rounds)
        yield {"spin": spin, **seconds, "ratio": seconds["gradient"] / seconds["forward"]}


def hessian(settings: Settings) -> Iterator[Row]:
    """A Hessian-vector product of the joint posterior over its gradient, on quick-1024."""
    survey = surveys.QUICK
    for fields in ("T", "EB"):
        sky = surveys.simulate(survey, 1, fields, noise=survey.noise)
        posterior = jl.Posterior(sky.observation, surveys.spectra(), **survey.limits)
        point = posterior.parameters(sky.potential), jl.alm.to_real(sky.unlensed)
        calls = {
            "gradient": compiled(_posterior_gradient, posterior, *point),
            "product": compiled(
                lambda posterior, x, v: jax.jvp(partial(_posterior_gradient, posterior), x, v)[1],
                *(posterior, point, point),
            ),
        }
        seconds, _ = interleaved(calls, settings.rounds + 2)
        yield {"fields": fields, **seconds, "ratio": seconds["product"] / seconds["gradient"]}


@partial(jax.grad, argnums=(1, 2))
def _posterior_gradient(posterior: jl.Posterior, potential: Any, sky: Any) -> jax.Array:
    return posterior.negative_log_density(posterior.potential(potential), jl.alm.from_real(sky))


def batch(settings: Settings) -> Iterator[Row]:
    """Eight calls over one `vmap` of eight skies, at half of lmax."""
    lmax = settings.lmax // 2
    d = jl.deflection(inputs.draw("pp", lmax), jl.grids.healpix(lmax // 2))
    for spin in (0, 2):
        skies = np.array([factor * inputs.cmb(spin, lmax) for factor in range(1, 9)])
        lens = partial(jl.lens, spin=spin)
        separate = [compiled(lens, sky, d) for sky in skies]
        calls = {
            "calls": lambda separate=separate: [call() for call in separate],
            "vmap": compiled(jax.vmap(lens, (0, None)), skies, d),
        }
        seconds, results = interleaved(calls, settings.rounds)
        np.testing.assert_allclose(results["vmap"][-1], results["calls"][-1], atol=1e-9)
        yield {"spin": spin, "lmax": lmax, **seconds, "ratio": seconds["calls"] / seconds["vmap"]}


def compilation(settings: Settings) -> Iterator[Row]:
    """Seconds to trace and compile lensing from the potential, with its gradient."""
    for lmax in (64, 4096, 12288):
        grid = jl.grids.healpix(lmax // 2)
        alm = jax.ShapeDtypeStruct((2, jl.alm.size(lmax)), np.complex128)
        potential = jax.ShapeDtypeStruct(alm.shape[1:], alm.dtype)
        function = jax.jit(_value_and_grad(partial(_from_potential, grid, 2)))
        tracing, lowered = timed(partial(function.lower, alm, potential))
        yield {"lmax": lmax, "seconds": tracing + timed(lowered.compile)[0]}


def _by_stage(call: Callable[[], Any], threads: int) -> Row:
    """Wall-clock seconds, in all and as the mean over threads in each stage."""
    jl.set_num_threads(threads)
    before = _native.kernels.stage_seconds()
    total, _ = timed(call)
    after = _native.kernels.stage_seconds()
    return {"total": total} | {stage: (after[stage] - before[stage]) / threads for stage in after}


def _medians(rows: list[Row]) -> Row:
    return {key: statistics.median(row[key] for row in rows) for key in rows[0]}


def _by_threads(call: Callable[[], Any], rounds: int) -> Iterator[Row]:
    most = jl.num_threads()
    counts = sorted({most, *(2**power for power in range(most.bit_length()))})
    runs = [[_by_stage(call, count) for count in counts] for _ in range(rounds)]
    for count, rows in zip(counts, zip(*runs, strict=True), strict=True):
        yield {"threads": count, **_medians(list(rows))}


def _fma_peak() -> float:
    """GFlop/s summed over as many cores as there are threads, all busy at once.

    It is the best of several runs, since other load can only lower it.
    """
    here = Path(__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        program = str(Path(folder) / "fma_peak")
        flags = ["-std=c++20", "-O3", "-march=native", "-ffp-contract=fast"]
        source = [f"-I{here.parent / 'xla_ffi'}", str(here / "fma_peak.cc")]
        subprocess.run(["c++", *flags, *source, "-o", program], check=True)
        return max(_on_every_core(program) for _ in range(5))


def _on_every_core(program: str) -> float:
    runs = [subprocess.Popen(program, stdout=subprocess.PIPE) for _ in range(jl.num_threads())]
    return sum(float(run.communicate()[0].split()[0]) for run in runs)


def threads(settings: Settings) -> Iterator[Row]:
    """`lens` and its adjoint by stage and thread count, and the Legendre stage's share of peak."""
    lmax = settings.lmax
    d = jl.deflection(inputs.draw("pp", lmax), jl.grids.healpix(lmax // 2))
    for spin, multiply_adds in ((0, 3), (2, 5)):
        forward = compiled(partial(jl.lens, spin=spin), inputs.cmb(spin, lmax), d)
        adjoint = compiled(partial(jl.lens_adjoint, lmax=lmax, spin=spin), forward(), d)
        gigaflop = 2e-9 * multiply_adds * lmax**3 / (2 * np.pi)
        for name, call in (("lens", forward), ("lens_adjoint", adjoint)):
            rows = list(_by_threads(call, settings.rounds))
            peak = _fma_peak()
            rows[-1] |= {"peak": peak, "share_of_peak": gigaflop / rows[-1]["legendre"] / peak}
            for row in rows:
                speedup = rows[0]["total"] / row["total"]
                yield {"name": name, "spin": spin, **row, "speedup": speedup}


def figure2(settings: Settings) -> Iterator[Row]:
    """The paper's Fig. 2: `lens_alm` and its adjoint by stage and thread count, one run each."""
    lmax, (unlensed, grid, epsilon) = settings.lmax, figure_2_setting(settings.lmax)
    d = jl.deflection(inputs.draw("pp", unlensed), grid)
    for spin in (0, 2):
        for function, given, wanted in (
            (jl.lens_alm, unlensed, lmax),
            (jl.lens_alm_adjoint, lmax, unlensed),
        ):
            bound = partial(function, lmax=wanted, spin=spin, epsilon=epsilon)
            for row in _by_threads(compiled(bound, inputs.cmb(spin, given), d), 1):
                yield {"name": function.__name__, "spin": spin, **row}
