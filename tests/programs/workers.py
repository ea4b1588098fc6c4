"""Pools of workers, started in each way, from a parent that has imported jaxlens."""

import multiprocessing

import numpy as np

import jaxlens as jl


def work(level):
    monopole = np.complex64(level * np.sqrt(4 * np.pi) * np.eye(10)[0])
    d = jl.deflection(np.full(10, 0.01j, np.complex64), jl.grids.healpix(2))
    return jl.num_threads(), round(float(jl.lens(monopole, d).mean()), 3)


if __name__ == "__main__":
    for method in ("fork", "spawn", "forkserver"):  # a fork must come before JAX computes
        with multiprocessing.get_context(method).Pool(2) as pool:
            assert pool.map(work, [1, 2]) == [(1, 1), (1, 2)], method
        if method == "spawn":
            assert work(3)[1] == 3
    with multiprocessing.get_context("spawn").Pool(1, jl.set_num_threads, (3,)) as pool:
        assert pool.map(work, [1]) == [(3, 1)]
    print("passed")
