"""Ring synthesis against s2fft, the differentiable peer, which has no lensing."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxlens as jl
from benchmarks import inputs
from benchmarks.harness import Row, Settings, compiled, race


def s2fft(settings: Settings) -> Iterator[Row]:
    """Scalar synthesis on a Gauss-Legendre grid, at sizes that s2fft manages on a CPU."""
    import s2fft

    for lmax in (127, 511):
        alm, (ell, m) = inputs.cmb(0, lmax), jl.alm.multipoles(lmax)
        square = np.zeros((lmax + 1, 2 * lmax + 1), complex)
        square[ell, lmax - m], square[ell, lmax + m] = (-1.0) ** m * alm.conj(), alm
        rule = jl.grids.gauss_legendre(lmax)
        grid = jl.grids.RingGrid(rule.theta, 0, 2 * lmax + 1, 0)
        tables = s2fft.generate_precomputes_jax(lmax + 1, sampling="gl", forward=False)
        inverse = partial(s2fft.inverse_jax, L=lmax + 1, sampling="gl", reality=True)
        theirs = compiled(lambda f, t, inverse=inverse: inverse(f, precomps=t), square, tables)
        ours = compiled(partial(jl.synthesis, grid=grid), alm)
        yield race("synthesis, spin 0", ours, theirs, settings.rounds, 1e-9) | {"lmax": lmax}
