"""The commands. Their docstrings are their help."""

import warnings
from argparse import Namespace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import jaxlens as jl
from jaxlens._base import atomic
from jaxlens._cli import inputs, simulation_files, tracer_files
from jaxlens._cli.mistakes import NOT_CONVERGED, say
from jaxlens.io import _frames
from jaxlens.io._alm import read_sky, stored_alm

_LARGEST_DEFLECTION = 0.005  # rad: 7 times the real one


def _write_columns(path: Path | None, multipole: str, options: Namespace, **spectra: Any) -> None:
    if path is not None:
        columns = np.array(list(spectra.values()))
        table, forms = np.c_[: columns.shape[-1], columns.T], ["%d"] + ["%.8e"] * len(columns)
        with atomic.replacing(path, options.overwrite) as partial:
            np.savetxt(partial, table, forms, header=" ".join([multipole, *spectra]))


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
    inputs.prepare(options)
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
    inputs.prepare(options)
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
    inputs.prepare(options)
    if options.output_template is not None and options.fields == "T":
        raise ValueError("--output-template needs polarization: --fields QU or TQU.")
    frame = inputs.frame(options)
    result = jl.reconstruct(
        inputs.observations(options)[0],
        inputs.spectra(options),
        max_steps=options.max_steps,
        tolerance=options.tolerance,
        mean_field=simulation_files.mean_field(options),
        checkpoint=options.checkpoint,
        **inputs.run_settings(options),
        **inputs.band_limits(options),
    )
    _write_alm(options.output, result.potential, None, frame, options)
    _write_alm(options.output_unlensed, result.unlensed, "uK", frame, options)
    if options.output_template is not None:
        _write_alm(options.output_template, result.b_template, "uK", frame, options)
    outcome = "Converged" if result.converged else "Did not converge"
    print(f"{outcome} in {len(result.history)} steps. Wrote {options.output}.")
    return 0 if result.converged else NOT_CONVERGED


def quadratic(options: Namespace) -> int:
    """Make the quadratic estimate of the lensing potential."""
    inputs.prepare(options)
    frame, obs = inputs.frame(options), inputs.observations(options)[0]
    try:
        with warnings.catch_warnings(action="error", category=jl.ConvergenceWarning):
            estimate = jl.quadratic_estimate(
                obs,
                inputs.spectra(options),
                lmax_potential=inputs.band_limits(options)["lmax_potential"],
                second=inputs.second_leg(options),
                pairs=options.pairs,
                harden=options.harden,
                mean_field=simulation_files.mean_field(options),
                key=inputs.key(options),
                max_iterations=options.max_iterations,
                check_data=options.check_data,
            )
    except jl.ConvergenceWarning as error:
        say("error", error, options)
        return NOT_CONVERGED
    _write_alm(options.output, estimate.potential, None, frame, options)
    _write_alm(options.output_filtered, estimate.filtered, None, frame, options)
    _write_columns(options.output_n0, "L", options, N0=estimate.n0)
    print(f"Wrote {options.output}.")
    return 0


def delens(options: Namespace) -> int:
    """Make a template of the lensing B modes, and measure B without them."""
    inputs.prepare(options)
    frame, obs = inputs.frame(options), inputs.observations(options)[0]
    limits, potential = inputs.band_limits(options), None
    if options.potential is not None:
        stored = stored_alm(options.potential, None)
        frame = _frames.common({options.maps[0]: frame, options.potential: stored.frame})
        potential, limits["lmax_potential"] = stored.rows, options.lmax_potential
    try:
        with warnings.catch_warnings(action="error", category=jl.ConvergenceWarning):
            found = jl.delens_b(
                obs,
                inputs.spectra(options),
                potential,
                lmax=options.lmax_b,
                tracers=tracer_files.tracers(options, frame, limits["lmax_unlensed"]),
                mean_field=simulation_files.mean_field(options),
                independent=options.independent,
                tolerance=options.tolerance,
                max_steps=options.max_steps,
                **inputs.run_settings(options),
                **limits,
            )
    except jl.ConvergenceWarning as error:
        say("error", error, options)
        return NOT_CONVERGED
    _write_alm(options.output, found.template, "uK", frame, options)
    _write_columns(
        options.output_spectra,
        "l",
        options,
        lensed=found.lensed,
        residual=found.residual,
        noise=found.noise,
    )
    print(f"Wrote {options.output}.")
    return 0
