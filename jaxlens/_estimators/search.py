"""The search for the most probable lensing potential (Carron & Lewis 2017)."""

from __future__ import annotations  # keeps ArrayLike short in help()

import contextlib
import math
import os
import time
import warnings

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.progress import tqdm
from jaxlens._consistency.vetting import vet
from jaxlens._data.cropping import Crop
from jaxlens._data.observation import Observation, checked_observation, modelled_to
from jaxlens._estimators.checkpoint import Checkpoint, new_archive
from jaxlens._estimators.mean_field import mean_field_keys
from jaxlens._estimators.moves import DEFAULT_OPTIMIZER
from jaxlens._estimators.posterior import MAX_ITERATIONS, ConvergenceWarning, potential_rows, set_up
from jaxlens._estimators.result import Reconstruction, Step
from jaxlens._estimators.run_settings import settings_of, signature, stored_reach
from jaxlens._estimators.start import QuadraticStart
from jaxlens._estimators.step import Problem, initial_state, search_scale, step
from jaxlens._spectra.spectra import Spectra

MAX_STEPS, TOLERANCE = 100, 0.1
_PATIENCE = 4  # steps in which a search must halve its distance, if its model does not fit


def reconstruct(
    obs: Observation,
    spectra: Spectra,
    *,
    lmax_unlensed: int,
    lmax_potential: int,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    start: ArrayLike | None = None,
    mean_field: int | bool | None = None,
    key: Array | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    epsilon: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    check_data: bool = True,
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
        max_steps: It warns if it has not converged in this many. The default optimizer gives up
            sooner if it stalls, and the residuals show more power than the model allows.
        tolerance: It stops when, in every octave of L, the rms of the gradient in
            `Posterior.parameters` over the footprint is below this: about the distance to the
            maximum in standard deviations. Where their own rms is below 1, it shrinks with that,
            down to a tenth.
        start: The first potential, shaped as for `Posterior`; by default the quadratic estimate.
        mean_field: As for `quadratic_estimate`. The same simulations serve every step.
        key: Seeds those simulations; by default `jax.random.key(0)`.
        checkpoint: A file that is written after each step, and resumed from if it exists.
            One run at a time can use it.
        progress: Whether to show a progress bar.
        epsilon: The accuracy of each lensing operation, as for `lens`.
        max_iterations: The limit on each Wiener filter.
        check_data: Whether to raise a `DataMismatchError` if the data contradict the model.
    """
    if not checks.is_concrete(*jax.tree.leaves((obs, spectra, start, key, tolerance))):
        raise TypeError("reconstruct cannot be traced. Under jit or grad, loop over a Posterior.")
    optimizer = DEFAULT_OPTIMIZER if optimizer is None else optimizer
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer is {optimizer!r}; expected one such as optax.adam(0.1).")
    max_steps = checks.integer(max_steps, "max_steps", 1)
    limit = checks.integer(max_iterations, "max_iterations", 1)
    checks.positive(tolerance, "tolerance")
    with contextlib.closing(new_archive()) as archive:
        archive.open(checkpoint)
        stored = stored_reach(archive, checked_observation(obs), spectra)
        last = archive.entries["lmax_maps"] = vet([obs], spectra, check=check_data, last=stored)
        obs = modelled_to(obs, last)
        crop = Crop([obs])
        wiener, prior, error = set_up(
            crop.observation(obs), spectra, lmax_unlensed, lmax_potential, epsilon
        )
        model, scale = wiener.model, search_scale(wiener.model, prior, error)
        keys = mean_field_keys(model.likelihood, mean_field, key)
        problem = Problem(wiener, prior, error, scale, keys)
        first = None if start is None else potential_rows(start, prior, model.lmax)
        if first is not None and not jnp.isfinite(first).all():
            raise ValueError("start holds NaN or infinity; expected a finite potential.")

        store = None
        if archive.is_open:
            steps = [] if optimizer is DEFAULT_OPTIMIZER else signature(optimizer)
            store = Checkpoint(archive, settings_of(obs, spectra, problem, key, first), steps, crop)
        history: list[Step] = []

        def converged() -> bool:
            return has_converged(history, tolerance)

        resumes = archive.resumes
        if store and resumes:
            origin = jnp.zeros((len(prior), alms.size(lmax_potential)), jnp.result_type(prior, 1j))
            shapes = jax.eval_shape(
                lambda: initial_state(problem, optimizer, origin, model.likelihood.data)
            )
            scale, state, history = store.load(scale, shapes)
            if converged():
                return Reconstruction(model, state.potentials, state.sky, True, history)
            problem = problem._replace(scale=scale)
        unlensed = QuadraticStart(spectra, problem, limit)
        estimate, memory, fit = unlensed.estimate(first is None and not resumes)
        if not resumes:
            first = estimate if first is None else first
            assert first is not None
            state = initial_state(problem, optimizer, first, memory)
        del first, estimate, memory

        # Another optimizer may just be slow.
        cause, may_give_up, resumed = None, optimizer is DEFAULT_OPTIMIZER, len(history)
        with tqdm(
            desc="Reconstructing", initial=len(history), unit="step", disable=not progress
        ) as bar:
            while len(history) < max_steps and not converged():
                began = time.perf_counter()
                state, report = step(problem, state, optimizer, limit, float(tolerance), history)
                history.append(Step(*report, seconds=time.perf_counter() - began))
                if not math.isfinite(history[-1].distance):
                    raise FloatingPointError(
                        f"The gradient is not finite in step {len(history)}. Lower the optimizer's "
                        "learning rate, or check the units of the data, the noise and the spectra."
                    )
                if store:
                    store.save(problem.scale, state, history)
                bar.set_postfix_str(f"distance {history[-1].distance:.3f} of {tolerance}", False)
                bar.update()
                if may_give_up and _has_stalled(history[resumed:]):
                    energies = [step.value for step in history]
                    if cause := fit.cause_of_stall(energies, unlensed.energy(state.memory)):
                        break
    if not converged():
        _warn(history, tolerance, limit, cause or fit.misstated, gave_up=cause is not None)
    return Reconstruction(model, state.potentials, state.sky, converged(), history)


def has_converged(history: list[Step], tolerance: float) -> bool:
    return bool(history) and history[-1].filter_converged and history[-1].distance <= tolerance


def _has_stalled(history: list[Step]) -> bool:
    distances = [step.distance for step in history]
    return (
        len(history) > _PATIENCE and min(distances[-_PATIENCE:]) > min(distances[:-_PATIENCE]) / 2
    )


def _warn(
    history: list[Step], tolerance: float, limit: int, cause: str | None, gave_up: bool
) -> None:
    if history[-1].filter_converged:
        reason = f"its distance is {history[-1].distance:.3g}, above {tolerance}"
        advice = "Raise max_steps."
    else:
        reason = f"its Wiener filter needs over {limit} iterations"
        advice = "Raise max_iterations."
    if gave_up:
        advice = f"It has stalled, so mend the likely cause: {cause}"
    elif cause:
        advice += f" But first mend the likely cause: {cause}"
    message = f"The reconstruction did not converge in {len(history)} steps: {reason}. {advice}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
