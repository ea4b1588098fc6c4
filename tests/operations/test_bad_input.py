import jax
import numpy as np
import pytest

import jaxlens as jl

GRID = jl.grids.healpix(2)
ALM, MAP = np.zeros(15, complex), np.zeros(48)
D = jl.Deflection(np.zeros((2, 48)), GRID)

VALUE_ERRORS = {
    "alm has 14 coefficients.*Pass mmax": lambda: jl.synthesis(ALM[:14], GRID),
    "alm has 0 coefficients": lambda: jl.synthesis(ALM[:0], GRID),
    "alm has 15 coefficients.*mmax = 5": lambda: jl.lens(ALM, D, mmax=5),
    "alm is a scalar": lambda: jl.synthesis(1j, GRID),
    "Unpack the maps and their grid": lambda: jl.analysis((MAP, GRID), GRID, lmax=4),
    "alm is ragged": lambda: jl.synthesis([ALM, ALM[:3]], GRID, spin=2),
    r"shape \(15,\); for spin 2 expected \(..., 2, nalm\)": lambda: jl.lens(ALM, D, spin=2),
    r"shape \(3, 15\); for spin 2.*lens_teb": lambda: jl.lens([ALM] * 3, D, spin=2),
    "spin is -2; expected at least 0": lambda: jl.lens([ALM] * 2, D, spin=-2),
    "spin is 5; expected at most lmax, which is 4": lambda: jl.lens([ALM] * 2, D, spin=5),
    "lmax is -1; expected 0 to 32768": lambda: jl.lens_adjoint(MAP, D, lmax=-1),
    "lmax is 1000000; expected 0 to": lambda: jl.adjoint_synthesis(MAP, GRID, lmax=10**6),
    "mmax is 5; expected 0 to 4": lambda: jl.lens_adjoint(MAP, D, lmax=4, mmax=5),
    r"maps has shape \(47,\).*\(..., 48\)": lambda: jl.lens_adjoint(MAP[:47], D, lmax=4),
    r"maps has shape \(48,\).*\(..., 2, 48\)": lambda: jl.analysis(MAP, GRID, lmax=4, spin=2),
    "gradient_only is set for spin 0": lambda: jl.lens_adjoint(MAP, D, lmax=4, gradient_only=True),
    "epsilon is 0.1; expected 1e-13 to 0.01": lambda: jl.lens(ALM, D, epsilon=0.1),
    "epsilon is nan": lambda: jl.synthesis_at(ALM, 1, 1, epsilon=np.nan),
    "1e-06 to 0.01 for complex64": lambda: jl.lens(ALM.astype("c8"), D, epsilon=1e-7),
    r"alpha has shape \(48,\)": lambda: jl.Deflection(MAP, GRID),
    r"\(3,\) and deflection \(2,\) do not broadcast": lambda: jl.lens(
        [ALM] * 3, jl.Deflection(np.zeros((2, 2, 48)), GRID)
    ),
    "curl has 10 coefficients; expected 15": lambda: jl.deflection(ALM, GRID, curl=ALM[:10]),
    r"teb has shape \(4, 15\)": lambda: jl.lens_teb([ALM] * 4, D),
    "theta holds 90.0; expected colatitudes": lambda: jl.synthesis_at(ALM, [1, 90], [0, 0]),
    r"theta has shape \(2,\) and phi \(3,\)": lambda: jl.synthesis_at(ALM, [1, 1], [0, 0, 0]),
    r"values has shape \(48,\)": lambda: jl.adjoint_synthesis_at(MAP, [1, 1], 0, lmax=4),
    "iterations is -1": lambda: jl.analysis(MAP, GRID, lmax=4, iterations=-1),
    "factors has shape.*at least 5 entries": lambda: jl.alm.scale(ALM, np.ones(4)),
    "lmax 4 and 3": lambda: jl.alm.dot(ALM, ALM[:10]),
    "parameters has 48 entries": lambda: jl.alm.from_real(MAP),
    "cl has negative entries": lambda: jl.alm.random(jax.random.key(0), MAP - 1),
    "nside is 0": lambda: jl.grids.healpix(0),
    "theta runs from 10.0 to 90.0": lambda: jl.grids.RingGrid([10, 90], 0, 4, 1),
    "phi0 holds NaN": lambda: jl.grids.RingGrid([1], np.nan, 4, 1),
    "nphi holds 4.5": lambda: jl.grids.RingGrid([1], 0, 4.5, 1),
    r"weights has shape \(2,\)": lambda: jl.grids.RingGrid([1], 0, 4, [1, 1]),
    "No ring lies between": lambda: GRID.band(30, 60),
    "thread count is 0": lambda: jl.set_num_threads(0),
}

TYPE_ERRORS = {
    "alm has dtype float64; expected complex64 or complex128": lambda: jl.lens(ALM.real, D),
    "maps has dtype complex128; expected float32": lambda: jl.lens_adjoint(MAP + 0j, D, lmax=4),
    "maps has dtype int64": lambda: jl.analysis(MAP.astype(int), GRID, lmax=4),
    "`analysis` gives those of a map": lambda: jl.synthesis(MAP, GRID),
    "alm is a Deflection; expected an array": lambda: jl.lens(D, ALM),
    "cl is None": lambda: jl.alm.random(jax.random.key(0), None, 4),
    "first argument is no key": lambda: jl.alm.random(MAP, 4),
    "second argument has dtype int": lambda: jl.alm.spectrum(ALM, 4),
    "alm is a str": lambda: jl.synthesis("alm.fits", GRID),
    "grid is a int; expected a RingGrid": lambda: jl.synthesis(ALM, 2),
    "deflection is a ndarray; expected a Deflection": lambda: jl.lens(ALM, ALM),
    "lmax is 4.5; expected an integer": lambda: jl.lens_adjoint(MAP, D, lmax=4.5),
    "lmax is inf; expected an integer": lambda: jl.lens_adjoint(MAP, D, lmax=np.inf),
    "spin is True; expected an integer": lambda: jl.lens(ALM, D, spin=True),
    "lmax is traced.*static": lambda: jax.jit(lambda n: jl.lens_adjoint(MAP, D, lmax=n))(4),
    "epsilon is '1e-7'": lambda: jl.lens(ALM, D, epsilon="1e-7"),
    "theta has dtype complex128": lambda: jl.synthesis_at(ALM, 1j, 0),
}


@pytest.mark.parametrize("message", VALUE_ERRORS | TYPE_ERRORS)
def test_the_error_says_what_was_given_and_what_was_expected(message):
    with pytest.raises(ValueError if message in VALUE_ERRORS else TypeError, match=message):
        (VALUE_ERRORS | TYPE_ERRORS)[message]()
