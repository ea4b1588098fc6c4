"""The one call from an observation to bandpowers."""

from __future__ import annotations  # keeps ArrayLike short in help()

import contextlib
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens._bandpowers import jobs
from jaxlens._bandpowers.analysis import ESTIMATORS, Analysis, parts_of
from jaxlens._bandpowers.checkpoint import Checkpoint, new_archive
from jaxlens._bandpowers.result import Bandpowers
from jaxlens._bandpowers.skies import skies
from jaxlens._base import checks
from jaxlens._consistency.vetting import vet
from jaxlens._data.likelihoods import sharing_cut_fits
from jaxlens._data.observation import Observation
from jaxlens._estimators.posterior import MAX_ITERATIONS
from jaxlens._estimators.run_settings import stored_reach
from jaxlens._spectra.spectra import Spectra

_FEWEST_SIMULATIONS = 4


def lensing_spectrum(
    obs: Observation | Sequence[Observation],
    spectra: Spectra,
    *,
    edges: ArrayLike,
    lmax_unlensed: int,
    lmax_potential: int,
    estimator: str = "quadratic",
    pairs: Sequence[str] | None = None,
    harden: str | ArrayLike | None = None,
    simulations: int | None = None,
    key: Array | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    epsilon: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    check_data: bool = True,
) -> Bandpowers:
    """Debiased bandpowers of the convergence, with their covariance, windows and likelihood.

    Args:
        obs: The data. Or, for the quadratic estimator, a list of 4 or more splits that have the
            same beam and independent noise: then no noise model enters the bias.
        spectra: The fiducial unlensed spectra, as for `quadratic_estimate`.
        edges: Rising integers from 2 to at most lmax_potential + 1. Bin i holds the multipoles
            from edges[i] to below edges[i + 1].
        lmax_unlensed: The band limit of the unlensed sky, in the simulations and for the MAP: a few
            hundred above that of the data.
        lmax_potential: That of the estimate. The simulations are lensed up to the larger of both.
        estimator: "quadratic" or "map".
        pairs: For the quadratic estimator, as for `quadratic_estimate`.
        harden: Likewise.
        simulations: At least 4; by default 16, or 5 for the MAP. They add about 1 / simulations
            to the variance. Three more measure the normalization.
        key: Seeds them; by default `jax.random.key(0)`.
        devices: CPU devices that each take a simulation at a time, such as `jax.devices()`. Under
            `jax.distributed`, every process makes the same call, and gets the same result.
        checkpoint: A file that is written after each round of simulations, and resumed from if it
            exists. Only `simulations`, `devices` and `max_iterations` may change. One run at a
            time can use it.
        progress: Whether to show a progress bar.
        epsilon: The accuracy of each lensing operation, as for `lens`.
        max_iterations: The limit on each Wiener filter.
        check_data: Whether to raise a `DataMismatchError` if the data contradict the model.

    Raises:
        RuntimeError: If a filter or a search does not converge, on the data or on a simulation.
    """
    if not checks.is_concrete(*jax.tree.leaves((obs, spectra, key))):
        raise TypeError("lensing_spectrum cannot be traced. Its result's log_likelihood can.")
    if not isinstance(estimator, str) or estimator not in ESTIMATORS:
        raise ValueError(f"estimator is {estimator!r}; expected 'quadratic' or 'map'.")
    count = _checked_simulations(ESTIMATORS[estimator] if simulations is None else simulations)
    lmax_potential = checks.integer(lmax_potential, "lmax_potential", 2, checks.MAX_LMAX)
    edges, parts, team = _checked_edges(edges, lmax_potential), parts_of(obs), jobs.Team(devices)
    with contextlib.closing(new_archive()) as archive, sharing_cut_fits():
        team.together(lambda: archive.open(checkpoint if team.leads else None))
        stored = team.leaders(team.together(lambda: stored_reach(archive, parts[0])))
        options: dict[str, Any] = {"last": stored and int(stored), "check": check_data}
        last = team.together(
            lambda: vet(parts, spectra, allow_sources=harden is not None, **options)
        )
        last = archive.entries["lmax_maps"] = int(team.leaders(last) or last)
        analysis = Analysis(
            obs,
            spectra,
            edges=edges,
            lmax_unlensed=checks.integer(lmax_unlensed, "lmax_unlensed", 2, checks.MAX_LMAX),
            lmax_potential=lmax_potential,
            estimator=estimator,
            pairs=pairs,
            harden=harden,
            key=jax.random.key(0) if key is None else checks.random_key(key),
            epsilon=epsilon,
            limit=checks.integer(max_iterations, "max_iterations", 1),
            lmax_maps=last,
        )
        store = team.together(lambda: Checkpoint(archive, analysis))
        tolerance, wanted = team.leaders(store.tolerance), skies(count)
        team.together(lambda: analysis.prepare(tolerance))

        def job(index: int) -> np.ndarray | None:
            return analysis.simulate(wanted[index - 1]) if index else analysis.measure(obs)

        names = ["the data", *(f"simulation {sky.seed}" for sky in wanted)]
        data, *simulated = jobs.run(job, names, store.rows, team, store.save, progress)
    return analysis.bandpowers(data, simulated)


def _checked_simulations(simulations: Any) -> int:
    count = checks.integer(simulations, "simulations")
    if count < _FEWEST_SIMULATIONS:
        raise ValueError(
            f"simulations is {count}; expected at least {_FEWEST_SIMULATIONS}, since their own "
            "scatter enters the covariance."
        )
    return count


def _checked_edges(edges: Any, lmax_potential: int) -> np.ndarray:
    values = checks.on_host(edges)
    is_numbers = values.ndim == 1 and values.size >= 2 and values.dtype.kind in "iuf"
    if not (is_numbers and np.isfinite(values).all() and (values == np.round(values)).all()):
        raise ValueError(f"edges is {edges!r}; expected two or more whole multipoles.")
    if (falls := values[1:] <= values[:-1]).any():
        before, after = values[falls.argmax() :][:2]
        raise ValueError(f"edges has {after:g} after {before:g}; expected them in rising order.")
    if values[0] < 2:
        raise ValueError(f"edges starts at {values[0]:g}; expected L = 2 or more.")
    if values[-1] > lmax_potential + 1:
        raise ValueError(
            f"edges ends at {values[-1]:g}, beyond lmax_potential = {lmax_potential}. Lower the "
            "one, or raise the other."
        )
    return values.astype(int)
