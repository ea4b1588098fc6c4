"""The one call from an observation to its most probable potential."""

from __future__ import annotations  # keeps ArrayLike short in help()

import contextlib
import math
import os
import time
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxlens import alm as alms
from jaxlens._base import checks, control
from jaxlens._base.archive import Archive
from jaxlens._base.callers import warn_caller
from jaxlens._base.progress import tqdm
from jaxlens._consistency.vetting import vet
from jaxlens._data.cropping import Crop
from jaxlens._data.observation import Observation, checked_observation, modelled_to
from jaxlens._estimators import implicit
from jaxlens._estimators.checkpoint import Checkpoint, new_archive
from jaxlens._estimators.posterior import MAX_ITERATIONS, ConvergenceWarning, Posterior
from jaxlens._estimators.result import Reconstruction, Step
from jaxlens._estimators.run_settings import settings_of, signature, stored_reach
from jaxlens._estimators.search import (
    MAX_STEPS,
    TOLERANCE,
    Search,
    checked_optimizer,
    checked_tolerance,
)
from jaxlens._estimators.start import QuadraticStart
from jaxlens._estimators.step import SearchState
from jaxlens._spectra.spectra import Spectra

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

    It works under `jit` and `vmap`. It is then silent, and `converged` says whether it failed. Its
    derivatives in the data, beam, noise and spectra are those of the maximum, by the implicit
    function theorem, solved to a tenth of `tolerance` of their size. They are NaN if that fails.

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
    optimizer, tolerance = checked_optimizer(optimizer), checked_tolerance(tolerance)
    max_steps = checks.integer(max_steps, "max_steps", 1)
    limit = checks.integer(max_iterations, "max_iterations", 1)
    if checkpoint is not None and not control.is_eager(obs, spectra, start, key):
        raise TypeError(
            "A traced call cannot keep a checkpoint. Loop over a Search, and save that."
        )
    with contextlib.closing(new_archive()) as archive:
        archive.open(checkpoint)
        stored = stored_reach(archive, checked_observation(obs))
        last = archive.entries["lmax_maps"] = vet([obs], spectra, check=check_data, last=stored)
        obs = modelled_to(obs, last)
        crop = Crop([obs])
        posterior = Posterior(
            crop.observation(obs),
            spectra,
            lmax_unlensed=lmax_unlensed,
            lmax_potential=lmax_potential,
            epsilon=epsilon,
            check_data=False,
        )
        options: dict[str, Any] = {"tolerance": tolerance, "max_iterations": limit}
        search = Search(_constant(posterior), optimizer, mean_field, key, **options)
        first = _constant(search._checked(start))
        store = None
        if archive.is_open:
            steps = [] if optimizer is None else signature(optimizer)
            settings = settings_of(obs, spectra, search._problem, key, first)
            store = Checkpoint(archive, settings, steps, crop)
        if control.is_eager(search, first):
            state, history = _watched(search, first, max_steps, archive, store, progress)
        else:
            state, history = search._run([search._init(first)], max_steps), []
    converged = bool(state.converged) if history else state.converged
    found = state.potentials, state.sky
    if not control.is_eager(posterior):
        maximum, problem = implicit.Maximum(*found, state.memory), search._problem
        found = implicit.with_derivatives(
            implicit.Settings(tolerance, limit), posterior, problem.scale, problem.keys, maximum
        )
    return Reconstruction(posterior._model, posterior._data, *found, converged, history)


def _constant(tree: Any) -> Any:
    return tree if control.is_eager(tree) else jax.lax.stop_gradient(tree)


def _watched(
    search: Search,
    first: Array | None,
    max_steps: int,
    archive: Archive,
    store: Checkpoint | None,
    progress: bool,
) -> tuple[SearchState, list[Step]]:
    """A run that shows its progress, keeps its checkpoint, and says why it fails."""
    problem, states = search._problem, []
    history: list[Step] = []
    if store and archive.resumes:
        shape = len(problem.prior), alms.size(problem.posterior.lmax_potential)
        origin = jax.ShapeDtypeStruct(shape, jnp.result_type(problem.prior, 1j))
        shapes = jax.eval_shape(search._state_at, origin, problem.data)
        scale, state, history = store.load(problem.scale, shapes, search._tolerance)
        if state.converged:
            return state, history
        search, states = search._on(problem := problem._replace(scale=scale)), [state]
        del state
    unlensed = QuadraticStart(problem, search._limit)
    estimate, memory, fit = unlensed.estimate(problem.data, first is None and not states)
    states = states or [search._state_at(estimate if first is None else first, memory)]
    del first, estimate, memory
    assert fit is not None
    cause, resumed, began = None, len(history), time.perf_counter()

    def gives_up(state: SearchState) -> bool:
        nonlocal cause, began
        value, distance, iterations, solved = (number.item() for number in state.report[:4])
        history.append(Step(value, distance, iterations, solved, time.perf_counter() - began))
        if not math.isfinite(history[-1].distance):
            raise FloatingPointError(
                f"The gradient is not finite in step {len(history)}. Lower the optimizer's "
                "learning rate, or check the units of the data, the noise and the spectra."
            )
        if store:
            store.save(problem.scale, state, history)
        bar.set_postfix_str(f"distance {history[-1].distance:.3f} of {search._tolerance}", False)
        bar.update()
        # Another optimizer may just be slow.
        if search._optimizer is None and _has_stalled(history[resumed:]):
            energies = [step.value for step in history]
            cause = fit.cause_of_stall(energies, unlensed.energy(state.memory))
        began = time.perf_counter()
        return cause is not None

    with tqdm(desc="Reconstructing", initial=resumed, unit="step", disable=not progress) as bar:
        state = search._run(states, max_steps, gives_up)
    if not state.converged:
        _warn(history, search._tolerance, search._limit, cause or fit.misstated, cause is not None)
    return state, history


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
    warn_caller(message, ConvergenceWarning)
