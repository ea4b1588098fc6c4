"""The one call from an observation to its most probable potential."""

from __future__ import annotations  # keeps ArrayLike short in help()

import contextlib
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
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
from jaxlens._data.likelihoods import sharing_cut_fits
from jaxlens._data.observation import Observation, checked_observation, modelled_to
from jaxlens._data.own_simulations import OwnSimulations
from jaxlens._estimators import own_mean_field
from jaxlens._estimators.checkpoint import Checkpoint, new_archive, stored_own_mean_field
from jaxlens._estimators.maximum import Limits, constant, found_by
from jaxlens._estimators.mean_field import is_coefficients
from jaxlens._estimators.posterior import MAX_ITERATIONS, ConvergenceWarning, Posterior, Potential
from jaxlens._estimators.result import Reconstruction, Step
from jaxlens._estimators.run_settings import data_of, settings_of, signature, stored_reach
from jaxlens._estimators.search import (
    MAX_STEPS,
    TOLERANCE,
    Search,
    checked_optimizer,
    checked_tilt,
    checked_tolerance,
)
from jaxlens._estimators.setup import setup_of
from jaxlens._estimators.start import Start
from jaxlens._estimators.state import SearchState
from jaxlens._fields.chain import chain_of
from jaxlens._fields.distortion import Distortion
from jaxlens._fields.tracers import Tracers
from jaxlens._spectra.spectra import Spectra, with_potential

_PATIENCE = 4  # steps in which a search must halve its gradient, if its model does not fit


def reconstruct(
    obs: Observation,
    spectra: Spectra,
    *,
    lmax_unlensed: int,
    lmax_potential: int,
    prior: Callable[[Array], ArrayLike] | None = None,
    tracers: Tracers | None = None,
    distortions: Mapping[str, Distortion] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    start: Potential = None,
    mean_field: int | bool | Sequence[Any] | Potential = None,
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
    derivatives in all that it is given are those of the maximum, by the implicit function theorem,
    solved to a tenth of `tolerance` of their size. They are NaN if that fails.

    Args:
        obs: The data.
        spectra: Unlensed spectra. With `oo`, the curl potential is reconstructed too.
        lmax_unlensed: The band limit of the unlensed sky: a few hundred above that of the data.
        lmax_potential: The band limit of the potential, and of the distortions' fields.
        prior: A JAX function from the potential's coefficients to minus their log density, in
            place of the Gaussian. With a curl it takes both, as `(2, nalm)`. `spectra.pp` should
            still be near the potential's spectrum, and modes where it is 0 stay 0.
        tracers: Maps of the matter, which inform the potential too.
        distortions: Further fields to find, by name. They act on the lensed sky in this order.
        optimizer: Any optax optimizer. It sees real parameters whose curvature is 1 or less on
            average. By default L-BFGS.
        max_steps: It warns if it has not converged in this many. The default optimizer gives up
            sooner if it stalls, and the residuals show more power than the model allows.
        tolerance: It stops when the maximum is within about this many errors, as an rms in every
            octave of L. The unit is that of `Posterior.parameters`. Where the potential's own rms
            is below 1, it shrinks with that, down to a tenth.
        start: The first potential, shaped as for `Posterior`; by default the quadratic estimate.
        mean_field: How many simulations estimate the mean field, or False for none. By default 2,
            or none if the data are isotropic and there are no distortions. The same serve every
            step. Or the survey's own simulations, as for `Analysis`, though they need no
            potentials: they add what the stated model misses, and the data are checked against
            them. Or coefficients like those of `Posterior.mean_field`, which are held fixed.
        key: Seeds those simulations; by default `jax.random.key(0)`.
        checkpoint: A file that is written after each step, and resumed from if it exists.
            One run at a time can use it.
        progress: Whether to show a progress bar.
        epsilon: The accuracy of each lensing operation, as for `lens`. By default the search is
            in single precision, if that changes the result by far less than `tolerance`.
        max_iterations: The limit on each Wiener filter.
        check_data: Whether to raise a `DataMismatchError` if the data contradict the model.
    """
    optimizer, tolerance = checked_optimizer(optimizer), checked_tolerance(tolerance)
    max_steps = checks.integer(max_steps, "max_steps", 1)
    limit = checks.integer(max_iterations, "max_iterations", 1)
    if checkpoint is not None:
        _refuse_if_traced(obs, spectra, start, key)
    lmax_potential = checks.integer(lmax_potential, "lmax_potential", 1, checks.MAX_LMAX)
    chain = chain_of(distortions, checked_observation(obs).fields, lmax_potential, obs.beam.dtype)
    given, spectra = spectra, with_potential(spectra, chain, lmax_potential)
    own = own_mean_field.own_of(mean_field)
    with contextlib.closing(new_archive()) as archive, sharing_cut_fits():
        archive.open(checkpoint)
        last = vet(
            [obs],
            spectra,
            check=check_data and not own,
            last=stored_reach(archive, obs),
            chain=chain,
        )
        obs, archive.entries["lmax_maps"] = modelled_to(obs, last), last
        crop = Crop([obs])
        posterior = Posterior(
            crop.observation(obs),
            spectra,
            lmax_unlensed=lmax_unlensed,
            lmax_potential=lmax_potential,
            prior=prior,
            tracers=tracers,
            distortions=distortions,
            epsilon=epsilon,
            check_data=False,
        )
        shape = len(posterior._error), alms.size(lmax_potential)
        if own and (kept := stored_own_mean_field(archive, shape, obs.beam.dtype)) is not None:
            posterior, mean_field = posterior._tilted(kept), None
        else:
            arguments = obs, own or mean_field, key, limit, check_data, progress
            posterior, mean_field = with_given_mean_field(posterior, *arguments)
        options: dict[str, Any] = {"tolerance": tolerance, "max_iterations": limit}
        search = Search(constant(posterior), optimizer, mean_field, key, **options)
        first = constant(search._checked(start))
        store = None
        if archive.is_open:
            _refuse_if_traced(posterior)
            steps = [] if optimizer is None else signature(optimizer)
            settings = settings_of(
                obs, given, tracers, posterior, len(search._problem.keys), key, first
            )
            if own:  # what they give is rounded differently from one processor to the next
                settings["mean_field"] = [len(own), data_of(own.load(0, [obs]).parts[0])]
            store = Checkpoint(
                archive, settings, steps, crop, posterior._prior.tilt if own else None
            )
        setup = setup_of(
            obs,
            posterior,
            epsilon,
            Limits(tolerance, max_steps, limit),
            len(search._problem.keys),
            key,
            own,
        )
        if control.is_eager(posterior):  # so that a search in single precision does not keep both
            posterior = search._problem.posterior
        if control.is_eager(search, first):
            state, history = _watched(search, first, max_steps, archive, store, progress, not own)
        else:
            state, history = search._run([search._init(first, not own)], max_steps), []
    converged = bool(state.converged) if history else state.converged
    return Reconstruction(setup, *found_by(search, posterior, state), converged, history)


def with_given_mean_field(
    posterior: Posterior,
    obs: Observation,
    given: Any,
    key: Array | None,
    limit: int,
    check_data: bool,
    progress: bool,
) -> tuple[Posterior, Any]:
    """With what own simulations or coefficients add, and the `mean_field` left to simulate."""
    if isinstance(given, OwnSimulations):
        source = own_mean_field.source_for(given, obs, posterior, progress)
        tilt = own_mean_field.beyond_the_model(posterior, source, key, limit, check_data)
        return posterior._tilted(tilt), None
    if is_coefficients(given):
        return posterior._tilted(checked_tilt(posterior, given)), False
    return posterior, given


def _refuse_if_traced(*inputs: Any) -> None:
    if not control.is_eager(inputs):
        raise TypeError(
            "A traced call cannot keep a checkpoint. Loop over a Search, and save that."
        )


def _watched(
    search: Search,
    first: Array | None,
    max_steps: int,
    archive: Archive,
    store: Checkpoint | None,
    progress: bool,
    diagnoses: bool,
) -> tuple[SearchState, list[Step]]:
    """A run that shows its progress, keeps its checkpoint, and says why it fails."""
    problem, states = search._problem, []
    history: list[Step] = []
    if store and archive.resumes:
        shape = len(problem.scale), alms.size(problem.posterior.lmax_potential)
        origin: Any = jax.ShapeDtypeStruct(shape, jnp.result_type(problem.scale, 1j))
        shapes = jax.eval_shape(search._state_at, Start(origin, problem.data, None))
        scale, state, history = store.load(problem.scale, shapes, search._tolerance)
        if state.converged:
            return state, history
        problem = problem._replace(scale=scale.astype(problem.scale.dtype))
        search, states = search._on(problem), [state]
        del state
    unlensed = search._start(diagnoses)
    start = unlensed.estimate(problem.data, first is None and not states)
    states, fit = states or [search._state_at(start, first)], start.fit
    del first, start
    cause, began = None, time.perf_counter()
    gradients: list[float] = []

    def gives_up(state: SearchState) -> bool:
        nonlocal cause, began
        value, distance, iterations, solved = (number.item() for number in state.report[:4])
        history.append(Step(value, distance, iterations, solved, time.perf_counter() - began))
        if not math.isfinite(history[-1].distance):
            raise FloatingPointError(
                f"The gradient is not finite in step {len(history)}. Lower the optimizer's "
                "learning rate, or check the units of the data, the noise and the spectra"
                + ", and that the prior is finite there" * (problem.prior.function is not None)
                + "."
            )
        if store:
            store.save(problem.scale, state, history)
        bar.set_postfix_str(f"distance {history[-1].distance:.3f} of {search._tolerance}", False)
        bar.update()
        gradients.append(state.progress.gradient.item())
        # Another optimizer may just be slow.
        if fit and search._optimizer is None and _has_stalled(gradients):
            energies = [step.value for step in history]
            cause = fit.cause_of_stall(energies, unlensed.energy(state.memory))
        began = time.perf_counter()
        return cause is not None

    with tqdm(
        desc="Reconstructing", initial=len(history), unit="step", disable=not progress
    ) as bar:
        state = search._run(states, max_steps, gives_up)
    if not state.converged:
        likely = cause or (fit.misstated if fit else None)
        _warn(history, search._tolerance, search._limit, likely, cause is not None)
    return state, history


def _has_stalled(gradients: list[float]) -> bool:
    earlier, recent = gradients[:-_PATIENCE], gradients[-_PATIENCE:]
    return bool(earlier) and min(recent) > min(earlier) / 2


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
