"""How far a search is from the maximum. Sizes are in expected errors, in the worst octave of L.

The gradient would give that distance if the curvature were 1 in every direction. But deep
polarization leaves directions that are hundreds of times flatter, and the error that remains lies
along those. So the search measures its flatness: how far it has had to travel for the gradient to
fall by a given amount. Whatever the optimizer, the distance still to go is about that which it
covered while the gradient last halved.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._estimators.problem import Problem
from jaxlens._spectra.octaves import mean_by_octave

_FLATTER = 100  # what a user's prior is taken to be, against its mean, until that is measured


class Progress(NamedTuple):
    """Checkpoints store these in this order."""

    gradient: Array  # its size in the last step
    fall: Array  # of that size, in the recent past
    travel: Array  # of the potentials in that time, over their errors
    flatness: Array  # the largest ratio of the two so far, and 0 until the gradient has halved
    mean_field_rate: Array  # the mean field's change over the potentials', or NaN for a draft
    mean_field_lag: Array  # how far they may leave it behind, or 0 if it follows every step


def no_progress(potentials: Array) -> Progress:
    far, zero, rate = jnp.array([jnp.inf, 0, jnp.nan], jnp.finfo(potentials.dtype).dtype)
    return Progress(far, zero, jnp.zeros(potentials.shape, jnp.complex64), zero, rate, far)


def after_step(
    last: Progress, problem: Problem, before: Array, potentials: Array, gradient: Array
) -> Progress:
    """Once the search has moved to `potentials`, and found this gradient in its parameters."""
    # A potential that is smaller than its error has to be found to the same share of itself.
    squares = problem.mean_square(alms.scale(potentials, power(problem.error, -1)))
    units = jnp.clip(squares, 0.01, 1)
    whitened = alms.scale(alms.from_real(gradient), problem.error * power(problem.scale, -1))
    size = jnp.sqrt((problem.mean_square(whitened) / units).max()).astype(last.fall.dtype)
    fall = last.fall + last.gradient - size
    travel = last.travel + alms.scale(potentials - before, power(problem.error, -1))
    inside = problem.mean_square(problem.model.likelihood.within_footprint(travel))
    length = jnp.sqrt((jnp.maximum(inside, mean_by_octave(alms.spectrum(travel))) / units).max())
    has_fallen = (fall > 0) & (fall < jnp.inf)
    ratio = jnp.maximum(length * power(fall, -1), 1).astype(size.dtype)
    flatness = jnp.maximum(last.flatness, jnp.where(has_fallen & (fall >= size), ratio, 0))
    # Both are forgotten alike, as far as they reach back beyond one halving.
    kept = jnp.where(has_fallen, jnp.minimum(size * power(fall, -1), 1), 0)
    fall, travel = jnp.where(has_fallen, kept * fall, 0), (kept * travel).astype(jnp.complex64)
    return last._replace(gradient=size, fall=fall, travel=travel, flatness=flatness)


def flatness_of(progress: Progress, problem: Problem) -> Array:
    """Until it is measured, it is taken as that of a direction which the prior alone fixes."""
    if problem.prior.function is not None:  # whose least curvature is not known
        return jnp.where(progress.flatness > 0, progress.flatness, _FLATTER * problem.flattest)
    measured = jnp.minimum(progress.flatness, problem.flattest)
    return jnp.where(progress.flatness > 0, measured, problem.flattest)


def size_in_footprint(problem: Problem, alm: Array) -> Array:
    return jnp.sqrt(problem.mean_square(problem.model.likelihood.within_footprint(alm)).max())
