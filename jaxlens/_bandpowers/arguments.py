"""Checks of what an analysis is given."""

from typing import Any

import jax
import numpy as np

from jaxlens._bandpowers.pipeline import ESTIMATORS, Parts
from jaxlens._base import checks, fingerprint
from jaxlens._data.observation import (
    Observation,
    arrays_of,
    check_alike,
    checked_observation,
    is_blank,
    modelled_to,
)
from jaxlens._data.own_simulations import OwnSimulations, are_simulations

_FEWEST_SIMULATIONS = 4


def refuse_if_traced(*inputs: Any) -> None:
    if not checks.is_concrete(*jax.tree.leaves(inputs)):
        raise TypeError("Analysis and lensing_spectrum cannot be traced. Their log_likelihood can.")


def checked_simulations(simulations: Any, estimator: Any) -> tuple[int, OwnSimulations | None]:
    """Their number, and the survey's own if it is those."""
    if not isinstance(estimator, str) or estimator not in ESTIMATORS:
        raise ValueError(f"estimator is {estimator!r}; expected 'quadratic' or 'map'.")
    if are_simulations(simulations) or getattr(simulations, "ndim", 0) > 1:
        own = OwnSimulations(simulations, "simulations", _FEWEST_SIMULATIONS)
        return len(own), own
    count = checks.integer(
        ESTIMATORS[estimator] if simulations is None else simulations, "simulations"
    )
    if count < _FEWEST_SIMULATIONS:
        raise ValueError(
            f"simulations is {count}; expected at least {_FEWEST_SIMULATIONS}, since their own "
            "scatter enters the covariance."
        )
    return count, None


def checked_edges(edges: Any, lmax_potential: int) -> np.ndarray:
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


def _kind(parts: Parts) -> str:
    return (
        "obs and second"
        if parts.legs > 1
        else f"{parts.splits} splits"
        if parts.splits > 1
        else "one observation"
    )


def check_described(
    given: Parts, first: Parts, theirs: list[dict[str, Any]], ours: list[dict[str, Any]]
) -> None:
    if _kind(given) != _kind(first):
        raise ValueError(f"This is {_kind(given)}; expected {_kind(first)}, as the analysis has.")
    check_alike(first.observations[0], given.observations[0], "obs")
    names = {
        x
        for a, b in zip(ours, theirs, strict=True)
        for x in a
        if not fingerprint.agree(a[x], b.get(x))
    }
    if names:
        raise ValueError(
            f"These maps are described with different {', '.join(sorted(names))}; expected the "
            "description that the analysis simulated. Give them that, or make another Analysis."
        )


def checked_difference(obs: Any, first: Observation, last: int) -> Observation:
    if isinstance(obs, list | tuple):
        raise TypeError("obs is a list; expected one observation: the difference of two splits.")
    check_alike(first, checked_observation(obs), "obs")
    for ours, theirs in zip(arrays_of(first), arrays_of(obs), strict=True):
        if (np.asarray(ours.inverse_variance) > 0)[np.asarray(theirs.inverse_variance) == 0].any():
            raise ValueError(
                "obs masks pixels that the analysis uses; expected its footprint. Make an Analysis "
                "of the pixels that both splits have."
            )
    if is_blank(obs):
        raise ValueError("obs is all zeros; expected the difference of two independent splits.")
    return modelled_to(obs, last)
