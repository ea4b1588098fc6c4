"""The commands that share an analysis's simulations. Their docstrings are their help."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

import jaxlens as jl
from jaxlens._bandpowers.arguments import checked_difference, checked_edges
from jaxlens._bandpowers.cross import Tracer
from jaxlens._base.extras import require
from jaxlens._cli import inputs, simulation_files, tracer_files
from jaxlens._data.observation import arrays_of
from jaxlens._data.own_simulations import OwnSimulations, with_data


def _prepare(options: Namespace) -> None:
    if options.distributed:
        try:
            jax.distributed.initialize()
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"--distributed found no other processes ({error}). Start the command with Slurm's "
                "srun, or leave the flag out."
            ) from None
    inputs.prepare(options)


def _inputs(options: Namespace) -> tuple[Any, dict[str, Any]]:
    """The data, and the other arguments of `Analysis`."""
    own = simulation_files.of_the_survey(options)
    if own is not None and options.simulated_potential is None:
        raise ValueError(
            "--simulated-maps needs --simulated-potential: the phi_LM that lensed them."
        )
    splits = inputs.observations(options, may_be_splits=True)
    names = "edges", "estimator", "pairs", "harden", "checkpoint", "max_steps"
    arguments = {name: vars(options)[name] for name in names} | inputs.band_limits(options)
    arguments |= {"simulations": options.simulations if own is None else own}
    arguments |= {"tolerance": options.search_tolerance, "second": inputs.second_leg(options)}
    arguments["devices"] = jax.devices() if options.distributed else None
    arguments |= {"spectra": inputs.spectra(options), **inputs.run_settings(options)}
    return splits if len(splits) > 1 else splits[0], arguments


def _write(options: Namespace, summary: str, write: Callable[..., None], result: Any) -> None:
    """All processes have the result, and the first writes it."""
    if jax.process_index() == 0:
        write(options.output, result, overwrite=options.overwrite)
        print(f"{summary}Wrote {options.output}.")


def spectrum(options: Namespace) -> None:
    """Measure debiased bandpowers of the lensing spectrum."""
    _prepare(options)
    inputs.frame(options)
    obs, arguments = _inputs(options)
    if options.checkpoint is None:
        bands = jl.lensing_spectrum(obs, **arguments)
    else:  # which then serves other maps and commands too
        bands = jl.Analysis(obs, **arguments).measure(obs, arguments["second"])
    amplitude, deviation = bands.amplitude
    found = f"The amplitude is {amplitude:.4f} +- {deviation:.4f}, and the curl's PTE"
    _write(options, f"{found} {bands.curl_pte:.3g}. ", jl.io.write_bandpowers, bands)


def null(options: Namespace) -> None:
    """Test that the bandpowers of a difference map are 0."""
    _prepare(options)
    inputs.frame(options)
    (obs, arguments), own = _inputs(options), simulation_files.of_the_difference(options)
    like, maps = (
        obs[0] if isinstance(obs, list) else obs,
        [inputs.maps_in(x, x.difference) for x in options.arrays],
    )
    try:
        difference = with_data(like, maps if len(arrays_of(like)) > 1 else maps[0])
    except ValueError as error:
        raise ValueError(f"--difference: {error}") from None
    # Mistakes show before the survey's simulations take their time.
    checked_difference(difference, like, like.lmax)
    if own is not None:
        OwnSimulations(own, "--simulated-difference", 1).load(0, [difference])
    bands = jl.Analysis(obs, **arguments).null(difference, simulations=own)  # type: ignore[arg-type]
    found = f"The PTE is {bands.pte:.3g}, and the curl's {bands.curl_pte:.3g}. "
    _write(options, found, jl.io.write_bandpowers, bands)


def cross(options: Namespace) -> None:
    """Measure the spectrum of the convergence with a tracer."""
    _prepare(options)
    require("sacc")
    tracer = tracer_files.map_and_mask(options, inputs.frame(options))
    distribution = tracer_files.distribution(options.tracer_dndz)
    obs, arguments = _inputs(options)
    window, lmax = tracer_files.has_pixel_window(options, tracer[-1]), arguments["lmax_potential"]
    Tracer(*tracer, window, checked_edges(options.edges, lmax), lmax, float)  # refuses it early
    found = jl.Analysis(obs, **arguments).cross_spectrum(
        obs, *tracer, pixel_window=window, second=arguments["second"]
    )
    _write(options, "", partial(jl.io.write_sacc, **distribution), found)


def release(options: Namespace) -> None:
    """Write the convergence with its mask, noise, response and simulations."""
    _prepare(options)
    frame, (obs, arguments) = inputs.frame(options), _inputs(options)
    jl.Analysis(obs, **arguments).write_release(
        options.output, obs, second=arguments["second"], frame=frame, overwrite=options.overwrite
    )
    if jax.process_index() == 0:
        print(f"Wrote {options.output}.")
