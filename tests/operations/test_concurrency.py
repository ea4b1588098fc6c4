"""Python threads, independent calls in one program, and worker processes."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxlens as jl
from tests.oracles import smooth_potential, white_alm
from tests.programs import assert_all_pass, start
from tests.test_native import every_kernel


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.usefixtures("restore_threads")
def test_eight_python_threads_at_once(rng, count):
    jl.set_num_threads(count)
    run = every_kernel(rng, 60, 16)
    expected = run()
    with ThreadPoolExecutor(8) as pool:
        for result in pool.map(lambda _: run(), range(24)):
            np.testing.assert_array_equal(result, expected)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.usefixtures("restore_threads")
def test_many_independent_calls_in_one_program(rng, count):
    jl.set_num_threads(count)
    d = jl.deflection(smooth_potential(rng, 8, 0.05), jl.grids.healpix(16))
    skies = list(white_alm(rng, 60, batch=(48,)))
    together = jax.jit(lambda skies: [jl.lens(alm, d) for alm in skies])(skies)
    np.testing.assert_array_equal(together, [jl.lens(alm, d) for alm in skies])


@pytest.mark.large
def test_worker_processes_take_one_thread_each():
    assert_all_pass(start("workers"))
