"""Many cores: a bound from replaying the kernels' tasks, and the speed-up on the real thing."""

import contextlib
import dataclasses
import os
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxlens as jl
from benchmarks import inputs, schedule, surveys
from benchmarks.harness import Row, Settings, compiled, in_new_process, timed
from jaxlens._estimators import search
from jaxlens._native import kernels

THREADS = (2, 8, 16, 32, 64, 128)
BAND = np.radians([134, 154])  # the colatitudes of a tenth of the sky
BANDWIDTH = 400e9  # bytes a second: near the peak of a socket with twelve channels of DDR5


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    prepare: Callable[[], Callable[[], Any]]  # gives the call to time, which may run only once
    operand_bytes: int = 0


def _scaled(lmax: int, settings: Settings) -> int:
    return lmax * settings.lmax // 4096


def _lensing_cases(settings: Settings) -> Iterator[Case]:
    lmax, full_sky = _scaled(3000, settings), jl.grids.healpix(settings.lmax // 2)
    for sky, grid in (("full sky", full_sky), ("10% band", full_sky.band(*BAND))):
        d = jl.deflection(inputs.draw("pp", lmax), grid)
        for spin in (0, 2):
            alm = inputs.cmb(spin, lmax)
            forward = compiled(partial(jl.lens, spin=spin), alm, d)
            maps = forward()
            adjoint = compiled(partial(jl.lens_adjoint, lmax=lmax, spin=spin), maps, d)
            size = alm.nbytes + maps.nbytes + 2 * grid.npix * maps.itemsize
            for name, call in (("lens", forward), ("lens_adjoint", adjoint)):
                yield Case(f"{name}, spin {spin}, {sky}", lambda call=call: call, size)


def _step_case(settings: Settings) -> Case:
    """The second step of the search, since the first has a filter with no warm start."""
    limits = {key: _scaled(getattr(surveys.S4, key), settings) for key in ("lmax", "lmax_unlensed")}
    survey, step, steps = dataclasses.replace(surveys.S4, **limits), search.step, []

    def stop_at_second(problem: Any, state: Any, *rest: Any) -> Any:
        steps.append((problem, state, rest))
        if len(steps) == 2:
            raise StopIteration
        return step(problem, state, *rest)

    obs = surveys.simulate(survey, 1, "EB", noise=survey.noise).observation
    with mock.patch.object(search, "step", stop_at_second), contextlib.suppress(StopIteration):
        jl.reconstruct(obs, surveys.spectra(), **survey.limits, progress=False)
    problem, state, rest = steps[1]

    def prepare() -> Callable[[], Any]:
        copy = jax.block_until_ready(jax.tree.map(jnp.copy, state))  # a step consumes it
        return lambda: jax.block_until_ready(step(problem, copy, *rest))

    return Case(f"a step of {survey.name}", prepare)


def _cases(settings: Settings) -> Iterator[Case]:
    yield from _lensing_cases(settings)
    yield _step_case(settings)


def _seconds(case: Case, threads: int) -> float:
    jl.set_num_threads(threads)
    return timed(case.prepare())[0]


def _on_two(case: Case) -> tuple[float, float]:
    """Seconds, and how many CPUs the process kept busy."""
    jl.set_num_threads(2)
    call, before = case.prepare(), time.process_time()
    seconds = timed(call)[0]
    return seconds, (time.process_time() - before) / seconds


def _record(case: Case, threads: int) -> schedule.Recording:
    jl.set_num_threads(threads)
    call = case.prepare()
    kernels.start_recording()
    try:
        result = call()  # noqa: F841 (freeing it is no part of the call)
    finally:
        recording = kernels.stop_recording()
    return recording


def _total(parts: dict[str, schedule.Part]) -> float:
    return sum(part.seconds for part in parts.values())


def _replay(case: Case, rounds: int) -> Iterator[Row]:
    cpus = len(os.sched_getaffinity(0))
    _seconds(case, THREADS[-1])  # compiles, and touches the most scratch
    before = kernels.intermediate_bytes()
    _seconds(case, THREADS[0])
    traffic = case.operand_bytes + 2 * (kernels.intermediate_bytes() - before)

    # Fewer threads keep less scratch, so each round ends by bringing it back.
    runs, real = {threads: [] for threads in (*THREADS[::-1], 1)}, []
    for index in range(rounds):
        if index:
            _seconds(case, THREADS[-1])
        for threads, recordings in runs.items():
            if threads == 2:
                real.append(_on_two(case))
            recordings.append(_record(case, threads))
    recorded = {threads: schedule.median(recordings) for threads, recordings in runs.items()}

    def parts(threads: int, xla_cpus: int) -> dict[str, schedule.Part]:
        outside = schedule.outside(recorded[threads], cpus, xla_cpus)
        return schedule.kernel_parts(recorded[threads]) | {schedule.OUTSIDE: outside}

    real_seconds, busy_cpus = np.median(real, 0).tolist()
    alone, gaps = _total(parts(1, 1)), schedule.outside_gaps(recorded[1])
    longest = max(gaps, key=gaps.__getitem__)
    yield {
        "name": case.name,
        "one_thread": alone,
        "real_on_2": real_seconds,
        "busy_cpus_on_2": busy_cpus,
        "replayed_over_real_on_2": _total(parts(2, cpus)) / real_seconds,
        "outside_kernels": parts(1, 1)[schedule.OUTSIDE].work,
        "most_outside": f"{gaps[longest]:.3g} s {longest}",
        "gigabytes_moved": traffic / 1e9,
        "memory_bound": alone * BANDWIDTH / traffic,
    }
    for threads in THREADS:
        replayed = parts(threads, threads)
        worst = schedule.losses(replayed, threads)[:3]
        yield {
            "name": case.name,
            "threads": threads,
            "bound": alone / _total(replayed),
            "with_serial_xla": alone / _total(parts(threads, 1)),
            "work_over_one_thread": sum(part.work for part in replayed.values()) / alone,
            "waiting": ", ".join(f"{share:.0%} in {name}" for name, share in worst),
        }


def replay(settings: Settings) -> Iterator[Row]:
    """Upper bounds on the speed-up on 2 to 128 threads, from tasks that are timed on one."""
    threads = jl.num_threads()
    for case in _cases(settings):
        yield from _replay(case, settings.rounds)
        jl.set_num_threads(threads)


def _time_cases(settings: Settings) -> dict[str, float]:
    seconds = {}
    for case in _cases(settings):
        _, *warm = (timed(case.prepare())[0] for _ in range(settings.rounds + 1))
        seconds[case.name] = statistics.median(warm)
    return seconds


def cores(settings: Settings) -> Iterator[Row]:
    """The real speed-up of the same cases, on 1, 2, 4 ... of this machine's CPUs."""
    most, cpus, alone = jl.num_threads(), sorted(os.sched_getaffinity(0)), {}
    for threads in sorted({most, *(2**power for power in range(most.bit_length()))}):
        # XLA sizes its own pool from the affinity mask that a new process inherits.
        os.sched_setaffinity(0, cpus[:threads])
        jl.set_num_threads(threads)
        for name, seconds in in_new_process(_time_cases, settings).items():
            speedup = alone.setdefault(name, seconds) / seconds
            yield {"name": name, "threads": threads, "seconds": seconds, "speedup": speedup}
