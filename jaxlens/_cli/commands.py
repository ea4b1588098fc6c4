"""The commands. Their docstrings are their help."""

import sys
import warnings
from argparse import Namespace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import jaxlens as jl
from jaxlens._base.extras import require
from jaxlens._cli import inputs
from jaxlens.io._alm import read_alm_and_unit

_NOT_CONVERGED = 3
_LARGEST_DEFLECTION = 0.005  # rad: 7 times the real one


def _prepare(options: Namespace) -> None:
    require("astropy")
    inputs.check_outputs(options)


def _write_alm(path: Path | None, alm: Any, unit: str | None, options: Namespace) -> None:
    if path is not None:
        jl.io.write_alm(path, alm, unit=unit, overwrite=options.overwrite)


def info(options: Namespace) -> None:
    """Print the version, the instruction set and the number of threads."""
    print(f"jaxlens {jl.__version__}, on jax {version('jax')}")
    print(f"instruction set: {jl.instruction_set()}")
    print(f"threads: {jl.num_threads()}")


def simulate(options: Namespace) -> None:
    """Draw a sky and a potential, and observe the lensed sky."""
    _prepare(options)
    grid, like = inputs.pixels(options)
    survey = inputs.survey(options, grid)
    sky = jl.simulate(
        inputs.key(options),
        inputs.spectra(options),
        options.fields,
        grid=grid,
        epsilon=options.epsilon,
        **survey,
        **inputs.band_limits(options),
    )
    maps = np.where(survey["inverse_variance"] == 0, jl.io.UNSEEN, sky.observation.maps)
    jl.io.write_map(options.output, maps, grid, like=like, overwrite=options.overwrite)
    _write_alm(options.output_potential, sky.potential, None, options)
    _write_alm(options.output_unlensed, sky.unlensed, "uK", options)


def lens(options: Namespace) -> None:
    """Lens unlensed coefficients by a potential."""
    _prepare(options)
    grid, like = inputs.pixels(options)
    stored, unit = read_alm_and_unit(options.unlensed, "uK")
    unlensed = np.atleast_2d(stored)
    potential, *curl = np.atleast_2d(jl.io.read_alm(options.potential, unit=None))
    if len(unlensed) > 3 or len(curl) > 1:
        raise ValueError(
            f"{options.unlensed} has {len(unlensed)} tables and {options.potential} has "
            f"{1 + len(curl)}; expected at most 3 of the CMB, and then at most 2 potentials."
        )
    with warnings.catch_warnings(action="ignore", category=jl.PlausibilityWarning):
        d = jl.deflection(potential, grid, curl=curl[0] if curl else None)  # refused below
    if not (size := float(np.sqrt(2 * (d.alpha**2).mean()))) < _LARGEST_DEFLECTION:
        raise ValueError(
            f"{options.potential} deflects by {size:.3g} rad; expected phi_LM, which gives about "
            "0.0007, and not the convergence or lenspyx's dlm. The CMB's file comes first."
        )
    if len(unlensed) == 3:
        maps = jl.lens_teb(unlensed, d, epsilon=options.epsilon)
    else:
        maps = jl.lens(unlensed, d, spin=2 * len(unlensed) - 2, epsilon=options.epsilon)
    jl.io.write_map(options.output, maps, grid, unit=unit, like=like, overwrite=options.overwrite)


def reconstruct(options: Namespace) -> int:
    """Find the most probable lensing potential of observed maps."""
    _prepare(options)
    if options.output_template is not None and options.fields == "T":
        raise ValueError("--output-template needs polarization: --fields QU or TQU.")
    result = jl.reconstruct(
        inputs.observation(options),
        inputs.spectra(options),
        max_steps=options.max_steps,
        tolerance=options.tolerance,
        mean_field=options.mean_field,
        key=inputs.key(options),
        checkpoint=options.checkpoint,
        progress=sys.stderr.isatty(),
        epsilon=options.epsilon,
        **inputs.band_limits(options),
    )
    _write_alm(options.output, result.potential, None, options)
    _write_alm(options.output_unlensed, result.unlensed, "uK", options)
    if options.output_template is not None:
        _write_alm(options.output_template, result.b_template, "uK", options)
    outcome = "Converged" if result.converged else "Did not converge"
    print(f"{outcome} in {len(result.history)} steps. Wrote {options.output}.")
    return 0 if result.converged else _NOT_CONVERGED
