"""What identifies a run, so that no other resumes from its checkpoint."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxlens._base import checks
from jaxlens._data.likelihood import HarmonicLikelihood
from jaxlens._data.observation import MapObservation, Observation
from jaxlens._estimators.step import Problem
from jaxlens._spectra.spectra import Spectra


def digest(*arrays: Any) -> str:
    hashed = hashlib.sha256()
    for array in arrays:
        values = checks.on_host(array)
        hashed.update(repr(values.shape).encode())
        hashed.update(
            np.ascontiguousarray(values, "<c16" if values.dtype.kind == "c" else "<f8").data
        )
    return hashed.hexdigest()


def signature(optimizer: optax.GradientTransformation) -> list[float]:
    """Where it goes on a small problem. Its settings are hidden in closures, but show here."""

    def bowl(x: Array) -> Array:
        return jnp.sum(jnp.array([0.3, 0.8, 1.7]) * (x - 1) ** 2) / 2

    def advance(carry: Any, _: None) -> tuple[Any, Array]:
        x, state = carry
        value, grad = jax.value_and_grad(bowl)(x)
        extras = {"value": value, "grad": grad, "value_fn": bowl}
        updates, state = optax.with_extra_args_support(optimizer).update(grad, state, x, **extras)
        return (x + updates, state), x + updates

    start = jnp.array([0.5, -1.0, 2.0])
    return jax.lax.scan(advance, (start, optimizer.init(start)), length=4)[1].ravel().tolist()


def settings_of_inputs(obs: Observation, spectra: Spectra) -> dict[str, Any]:
    """As the user gave them, so that any release agrees on it."""
    settings: dict[str, Any] = {"fields": obs.fields, "beam": digest(obs.beam)}
    if isinstance(obs, MapObservation):
        grid, weights = obs.grid, obs.inverse_variance
        settings["data"] = digest(jnp.where(weights == 0, 0, obs.maps))
        settings["noise"] = digest(weights)
        # Computed rings may differ in their last bits from one machine to another.
        angles = [grid.theta, grid.phi0] + ([] if grid.whole_rings else [grid.spacing])
        settings["grid"] = digest(grid.nphi, *(x.astype("f4") for x in angles))
        settings |= _settings_of_delivered_maps(obs)
    else:
        settings["data"] = digest(HarmonicLikelihood(obs).data)
        settings["noise"] = digest(jnp.where(obs.beam == 0, 0, obs.noise))
    given = {name: cl for name, cl in vars(spectra).items() if cl is not None}
    digests = {name: digest(cl) for name, cl in given.items()}
    return settings | {"spectra": digests, "precision": obs.beam.dtype.name}


def settings_of(
    obs: Observation, spectra: Spectra, problem: Problem, key: Any, start: Array | None
) -> dict[str, Any]:
    """All that decides the steps of a search."""
    uses_key = key is not None and len(problem.keys)
    return settings_of_inputs(obs, spectra) | {
        "lmax_unlensed": problem.model.lmax,
        "lmax_potential": problem.prior.shape[-1] - 1,
        "epsilon": problem.model.epsilon,
        "mean_field": len(problem.keys),
        "key": jax.random.key_data(checks.random_key(key)).tolist() if uses_key else None,
        "start": None if start is None else digest(start),
    }


def _settings_of_delivered_maps(obs: MapObservation) -> dict[str, Any]:
    """Only those that are given, as a checkpoint of format 1 has none."""
    names = "correlated_noise", "foreground", "inverse_covariance_qu", "templates"
    given = {name: getattr(obs, name) for name in names if getattr(obs, name) is not None}
    if obs.templates is not None:
        given["templates"] = jnp.where(obs.inverse_variance == 0, 0, obs.templates)
    settings: dict[str, Any] = {name: digest(values) for name, values in given.items()}
    lmin, lmax = ([band[end] for band in obs.bands] for end in (0, 1))
    if max(lmin) > 2:
        settings["lmin"] = lmin
    if min(lmax) < obs.beam.shape[-1] - 1:
        settings["lmax"] = lmax
    return settings
