"""The commands. Their docstrings are their help."""

import sys
import warnings
from argparse import Namespace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import jaxlens as jl
from jaxlens._bandpowers.jobs import NotConvergedError
from jaxlens._base import atomic
from jaxlens._base.extras import require
from jaxlens._cli import inputs
from jaxlens._cli.mistakes import say
from jaxlens.io import _frames
from jaxlens.io._alm import read_sky, stored_alm

_NOT_CONVERGED = 3
_LARGEST_DEFLECTION = 0.005  # rad: 7 times the real one


def _prepare(options: Namespace) -> None:
    require("astropy")
    inputs.check_outputs(options)


def _write_alm(
    path: Path | None, alm: Any, unit: str | None, frame: str | None, options: Namespace
) -> None:
    if path is not None:
        jl.io.write_alm(path, alm, unit=unit, frame=frame, overwrite=options.overwrite)


def _write_map(maps: Any, grid: Any, options: Namespace, pixel_window: bool, **header: Any) -> None:
    jl.io.write_map(
        options.output, maps, grid, pixel_window=pixel_window, overwrite=options.overwrite, **header
    )


def info(options: Namespace) -> None:
    """Print the version, the instruction set and the number of threads."""
    print(f"jaxlens {jl.__version__}, on jax {version('jax')}")
    print(f"instruction set: {jl.instruction_set()}")
    print(f"threads: {jl.num_threads()}")


def simulate(options: Namespace) -> None:
    """Draw a sky and a potential, and observe the lensed sky."""
    _prepare(options)
    if len(options.arrays) > 1:
        raise ValueError(
            f"--config has {len(options.arrays)} arrays, and simulate writes one map. For several, "
            "use jaxlens.simulate with like= in Python."
        )
    grid, like, _ = pixels = inputs.pixels(options)
    survey, frame = inputs.survey(options, pixels)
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
    _write_map(maps, grid, options, bool(options.pixel_window), frame=frame, like=like)
    _write_alm(options.output_potential, sky.potential, None, frame, options)
    _write_alm(options.output_unlensed, sky.unlensed, "uK", frame, options)


def lens(options: Namespace) -> None:
    """Lens unlensed coefficients by a potential."""
    _prepare(options)
    grid, like, frame = inputs.pixels(options)
    sky, potentials = read_sky(options.unlensed), stored_alm(options.potential, None)
    unlensed, unit, (potential, *curl) = sky.rows, sky.unit, potentials.rows
    if len(curl) > 1:
        raise ValueError(
            f"{options.potential} has {1 + len(curl)} tables; expected at most 2 potentials. The "
            "CMB's file comes first."
        )
    frame = _frames.common(
        {options.unlensed: sky.frame, options.potential: potentials.frame, options.like: frame}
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
    _write_map(maps, grid, options, False, unit=unit, frame=frame, like=like)


def reconstruct(options: Namespace) -> int:
    """Find the most probable lensing potential of observed maps."""
    _prepare(options)
    if options.output_template is not None and options.fields == "T":
        raise ValueError("--output-template needs polarization: --fields QU or TQU.")
    frame = inputs.frame(options)
    result = jl.reconstruct(
        inputs.observations(options)[0],
        inputs.spectra(options),
        max_steps=options.max_steps,
        tolerance=options.tolerance,
        mean_field=options.mean_field,
        key=inputs.key(options),
        checkpoint=options.checkpoint,
        max_iterations=options.max_iterations,
        progress=sys.stderr.isatty(),
        epsilon=options.epsilon,
        check_data=options.check_data,
        **inputs.band_limits(options),
    )
    _write_alm(options.output, result.potential, None, frame, options)
    _write_alm(options.output_unlensed, result.unlensed, "uK", frame, options)
    if options.output_template is not None:
        _write_alm(options.output_template, result.b_template, "uK", frame, options)
    outcome = "Converged" if result.converged else "Did not converge"
    print(f"{outcome} in {len(result.history)} steps. Wrote {options.output}.")
    return 0 if result.converged else _NOT_CONVERGED


def quadratic(options: Namespace) -> int:
    """Make the quadratic estimate of the lensing potential."""
    _prepare(options)
    frame, obs = inputs.frame(options), inputs.observations(options)[0]
    try:
        with warnings.catch_warnings(action="error", category=jl.ConvergenceWarning):
            estimate = jl.quadratic_estimate(
                obs,
                inputs.spectra(options),
                lmax_potential=inputs.band_limits(options)["lmax_potential"],
                pairs=options.pairs,
                harden=options.harden,
                mean_field=options.mean_field,
                key=inputs.key(options),
                max_iterations=options.max_iterations,
                check_data=options.check_data,
            )
    except jl.ConvergenceWarning as error:
        say("error", error, options)
        return _NOT_CONVERGED
    _write_alm(options.output, estimate.potential, None, frame, options)
    _write_alm(options.output_filtered, estimate.filtered, None, frame, options)
    if options.output_n0 is not None:
        with atomic.replacing(options.output_n0, options.overwrite) as partial:
            np.savetxt(
                partial, list(enumerate(estimate.n0.tolist())), ["%d", "%.8e"], header="L N0"
            )
    print(f"Wrote {options.output}.")
    return 0


def spectrum(options: Namespace) -> int:
    """Measure debiased bandpowers of the lensing spectrum."""
    _prepare(options)
    inputs.frame(options)
    splits = inputs.observations(options, may_be_splits=True)
    try:
        bands = jl.lensing_spectrum(
            splits if len(splits) > 1 else splits[0],
            inputs.spectra(options),
            edges=options.edges,
            estimator=options.estimator,
            pairs=options.pairs,
            harden=options.harden,
            simulations=options.simulations,
            key=inputs.key(options),
            checkpoint=options.checkpoint,
            max_iterations=options.max_iterations,
            progress=sys.stderr.isatty(),
            epsilon=options.epsilon,
            check_data=options.check_data,
            **inputs.band_limits(options),
        )
    except NotConvergedError as error:
        say("error", error, options)
        return _NOT_CONVERGED
    jl.io.write_bandpowers(options.output, bands, overwrite=options.overwrite)
    amplitude, deviation = bands.amplitude
    print(f"The amplitude is {amplitude:.4f} +- {deviation:.4f}. Wrote {options.output}.")
    return 0
