"""The search for the most probable lensing potential (Carron & Lewis 2017)."""

from __future__ import annotations  # keeps ArrayLike short in help()

import math
import os
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.plausibility import PlausibilityWarning
from jaxlens._data.observation import MapObservation, Observation
from jaxlens._estimators.checkpoint import Checkpoint, digest, signature
from jaxlens._estimators.moves import default_optimizer
from jaxlens._estimators.posterior import MAX_ITERATIONS, ConvergenceWarning, Posterior
from jaxlens._estimators.quadratic import mean_field_keys, quadratic_estimate
from jaxlens._estimators.result import Reconstruction, Step
from jaxlens._estimators.step import Problem, initial_state, search_scale, step
from jaxlens._spectra.spectra import Spectra

with warnings.catch_warnings(action="ignore"):  # a notebook without widgets gets a bar of text
    from tqdm.auto import tqdm

_DEFAULT_OPTIMIZER = default_optimizer()  # one object, so that later runs reuse the compiled step


def reconstruct(
    obs: Observation,
    spectra: Spectra,
    *,
    lmax_unlensed: int,
    lmax_potential: int,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 100,
    tolerance: float = 0.1,
    start: ArrayLike | None = None,
    mean_field: int | bool | None = None,
    key: Array | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    epsilon: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Reconstruction:
    """The maximum a posteriori lensing potential.

    Without the mean field it maximizes the joint posterior of the potential and the unlensed sky.
    With it, it maximizes the posterior of the potential alone, with the sky integrated out.

    Args:
        obs: The data.
        spectra: Unlensed spectra. With `oo`, the curl potential is reconstructed too.
        lmax_unlensed: The band limit of the unlensed sky: a few hundred above that of the data.
        lmax_potential: The band limit of the potential.
        optimizer: Any optax optimizer. It sees real parameters whose curvature is 1 or less on
            average. By default L-BFGS.
        max_steps: It warns if it has not converged in this many.
        tolerance: It stops when, in every octave of L, the rms of the gradient in
            `Posterior.parameters` is below this: about the distance to the maximum in standard
            deviations. Where their own rms is below 1, it shrinks with that, down to a tenth.
        start: The first potential, shaped as for `Posterior`; by default the quadratic estimate.
        mean_field: As for `quadratic_estimate`. The same simulations serve every step.
        key: Seeds those simulations; by default `jax.random.key(0)`.
        checkpoint: A file that is written after each step, and resumed from if it exists.
        progress: Whether to show a progress bar.
        epsilon: The accuracy of each lensing operation, as for `lens`.
        max_iterations: The limit on each Wiener filter.
    """
    if not checks.is_concrete(*jax.tree.leaves((obs, spectra, start, key, tolerance))):
        raise TypeError("reconstruct cannot be traced. Under jit or grad, loop over a Posterior.")
    optimizer = _DEFAULT_OPTIMIZER if optimizer is None else optimizer
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer is {optimizer!r}; expected one such as optax.adam(0.1).")
    max_steps = checks.integer(max_steps, "max_steps", 1)
    limit = checks.integer(max_iterations, "max_iterations", 1)
    checks.positive(tolerance, "tolerance")
    posterior = Posterior(
        obs, spectra, lmax_unlensed=lmax_unlensed, lmax_potential=lmax_potential, epsilon=epsilon
    )
    model, prior, error = posterior._model, posterior._prior, posterior._scale
    scale = search_scale(model, prior, error)
    problem = Problem(
        model, prior, error, scale, mean_field_keys(model.likelihood, mean_field, key)
    )
    first = None if start is None else posterior._rows(start)
    if first is not None and not jnp.isfinite(first).all():
        raise ValueError("start holds NaN or infinity; expected a finite potential.")

    store = None
    if checkpoint is not None:
        steps = [] if optimizer is _DEFAULT_OPTIMIZER else signature(optimizer)
        store = Checkpoint(checkpoint, _settings(obs, spectra, problem, key, first), steps)
    history: list[Step] = []
    if store and store.exists():
        origin = jnp.zeros((len(prior), alms.size(lmax_potential)), jnp.result_type(prior, 1j))
        shapes = jax.eval_shape(lambda: initial_state(problem, optimizer, origin))
        scale, state, history = store.load(scale, shapes)
        problem = problem._replace(scale=scale)
    else:
        if first is None:
            options: dict[str, Any] = {"key": key, "epsilon": epsilon, "max_iterations": limit}
            first = _quadratic_start(obs, spectra, problem, options)
        state = initial_state(problem, optimizer, first)
        del first

    def is_solved() -> bool:
        return bool(history) and history[-1].filter_converged

    def converged() -> bool:
        return is_solved() and history[-1].distance <= tolerance

    with tqdm(
        desc="Reconstructing", initial=len(history), unit="step", disable=not progress
    ) as bar:
        while len(history) < max_steps and not converged():
            began = time.perf_counter()
            state, report = step(problem, state, optimizer, limit, float(tolerance), is_solved())
            measured = {name: entry.item() for name, entry in report._asdict().items()}
            history.append(Step(**measured, seconds=time.perf_counter() - began))
            if not math.isfinite(history[-1].distance):
                raise FloatingPointError(
                    f"The gradient is not finite in step {len(history)}. Lower the optimizer's "
                    "learning rate, or check the units of the data, the noise and the spectra."
                )
            if store:
                store.save(problem.scale, state, history)
            bar.set_postfix_str(f"distance {history[-1].distance:.3f} of {tolerance}", False)
            bar.update()
    if not converged():
        _warn(history, tolerance, limit)
    return Reconstruction(model, state.potentials, state.sky, converged(), history)


def _quadratic_start(obs: Observation, spectra: Spectra, problem: Problem, options: Any) -> Array:
    lmax, simulations = problem.prior.shape[-1] - 1, len(problem.keys)
    # The posterior has checked the input, and short spectra do no harm to a mere start.
    with warnings.catch_warnings(action="ignore", category=PlausibilityWarning):
        estimate = quadratic_estimate(
            obs, spectra, lmax_potential=lmax, mean_field=simulations, **options
        )
    return jnp.stack(
        [row for row in (estimate.filtered, estimate.filtered_curl) if row is not None]
    )


def _settings(
    obs: Observation, spectra: Spectra, problem: Problem, key: Any, start: Array | None
) -> dict[str, Any]:
    """All that decides the steps, as the user gave it, so that any release agrees on it."""
    settings: dict[str, Any] = {"fields": obs.fields, "beam": digest(obs.beam)}
    if isinstance(obs, MapObservation):
        grid, weights = obs.grid, obs.inverse_variance
        settings["data"] = digest(jnp.where(weights == 0, 0, obs.maps))
        settings["noise"] = digest(weights)
        # Computed rings may differ in their last bits from one machine to another.
        settings["grid"] = digest(grid.nphi, grid.theta.astype("f4"), grid.phi0.astype("f4"))
    else:
        settings["data"] = digest(problem.model.likelihood.data)
        settings["noise"] = digest(jnp.where(obs.beam == 0, 0, obs.noise))
    given = {name: cl for name, cl in vars(spectra).items() if cl is not None}
    uses_key = key is not None and len(problem.keys)
    return settings | {
        "spectra": {name: digest(cl) for name, cl in given.items()},
        "precision": obs.beam.dtype.name,
        "lmax_unlensed": problem.model.lmax,
        "lmax_potential": problem.prior.shape[-1] - 1,
        "epsilon": problem.model.epsilon,
        "mean_field": len(problem.keys),
        "key": jax.random.key_data(checks.random_key(key)).tolist() if uses_key else None,
        "start": None if start is None else digest(start),
    }


def _warn(history: list[Step], tolerance: float, limit: int) -> None:
    reason = (
        f"its distance is {history[-1].distance:.3g}, above {tolerance}. Raise max_steps"
        if history[-1].filter_converged
        else f"its Wiener filter needs over {limit} iterations. Raise max_iterations, if the noise "
        "is not understated"
    )
    message = f"The reconstruction did not converge in {len(history)} steps: {reason}."
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
