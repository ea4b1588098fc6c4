"""The search's equations to first order about the maximum, solved as the search solves them.

L-BFGS moves the potential, and after each move the data's filter takes away most of what is left
of its residual. The mean field costs far more, so it is renewed only after a round of such steps,
or after each step once that proves too seldom.
The true residual decides when to stop, so the constants here change only the cost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._estimators import moves
from jaxlens._solvers import conjugate_gradients
from jaxlens._solvers.conjugate_gradients import Operator, Stop, System, varying_like
from jaxlens._spectra.octaves import mean_by_octave

# A renewed mean field brings back about this share of the residual, so a round need do no better.
_ROUND_REDUCTION = 0.3
# The curvature along a move is a difference of large terms, and an unfinished filter lowers it by
# the square of its error. So that error is held to this share of the curvature's root.
_FILTER_SHARE = 0.3
# Rounds that together fall short of this for each are misled by the curvature that they lack.
_LEAST_REDUCTION = 0.7
_MOST_STEPS, _MOST_ROUNDS, _MOST_SINGLE_STEPS = 50, 30, 400


class Unknowns(NamedTuple):
    """Or the residuals of their equations."""

    parameters: Array
    data: Array  # filtered, as a vector
    simulations: Any  # likewise, stacked, or None


class Blocks(NamedTuple):
    """The derivatives of the equations that do not involve the mean field."""

    gradient: Callable[[Array, Array], Array]  # in the parameters and the filtered data
    residual: Operator  # the data's, in the parameters
    covariance: System
    over_curvature: Operator
    limit: int  # on each filter
    reduction: float  # of the simulations' residuals in a round


class _Iterate(NamedTuple):
    unknowns: Unknowns  # without the simulations, as the residual is
    residual: Unknowns
    memory: moves.Memory
    count: Array  # type: ignore[assignment]


def _filtered(
    blocks: Blocks, residual: Array, tolerance: Any, reduction: Any
) -> tuple[Array, Array]:
    """The change of a filtered vector, which is NaN if that fails, and the residual it leaves."""

    def operator(x: Array) -> tuple[Array, Array]:
        mapped = blocks.covariance.operator(x)[0]
        return mapped, mapped

    system = blocks.covariance._replace(operator=operator, error=None, units=1)
    stop = Stop(tolerance, blocks.limit, reduction, by_progress=True)
    found = conjugate_gradients.solve(system, residual, None, stop)
    return jnp.where(found.converged, -found.x, jnp.nan), residual - found.image


class _State(NamedTuple):
    now: _Iterate  # which counts the rounds
    simulations: Any
    unit: Array
    is_followed: Array  # the mean field, at each step


def _step(blocks: Blocks, now: _Iterate, is_followed: Array) -> _Iterate:
    """It goes to the least along its move, unless the mean field would move that far."""
    (x, y, _), (of_x, of_y, _) = now.unknowns, now.residual
    memory = moves.remembered(now.memory, x, -of_x)
    move = moves.default_move(memory, blocks.over_curvature)
    descent = jnp.vdot(move, of_x)
    tolerance = _FILTER_SHARE * jnp.sqrt(jnp.abs(descent))
    follows, left = _filtered(blocks, of_y - blocks.residual(move), tolerance, jnp.inf)
    change = blocks.gradient(move, follows)
    length = jnp.where(is_followed, 1, descent / jnp.vdot(move, change))
    return _Iterate(
        Unknowns(x + length * move, y + length * follows, None),
        Unknowns(of_x - length * change, of_y + length * (left - of_y), None),
        memory,
        now.count + 1,
    )


def _joint(unknowns: Unknowns) -> Unknowns:
    return unknowns._replace(simulations=None)


def _by_octave(vector: Array) -> Array:
    return mean_by_octave(alms.spectrum(alms.from_real(vector)))


def _unit(vector: Array) -> Array:
    return jnp.maximum(_by_octave(vector), jnp.mean(vector**2))


def _size(vector: Array, unit: Array) -> Array:
    return jnp.sqrt((_by_octave(vector) * power(unit, -1)).max())


def solve(
    blocks: Blocks, accuracy: float, operator: Callable[[Unknowns], Unknowns], target: Unknowns
) -> Unknowns:
    """To this relative accuracy in every octave of L, or else NaN.

    Round 0 only filters, which moves all of the target into the equation of the potential.
    """
    leaves = jax.tree.leaves(target)
    scale = jnp.stack([jnp.abs(leaf).max() for leaf in leaves]).max()
    target = jax.tree.map(lambda leaf: leaf / jnp.where(scale == 0, 1, scale), target)
    simulated = () if target.simulations is None else (target.simulations,)

    def advance(state: _State) -> _State:
        now, simulations, unit, is_followed = state
        is_first, size = now.count == 0, _size(now.residual.parameters, unit)
        goal = jnp.where(is_first, jnp.inf, jnp.maximum(_ROUND_REDUCTION * size, 0.7 * accuracy))
        if simulated:
            is_followed |= (now.count > 1) & (size > _LEAST_REDUCTION ** (now.count - 1))
        steps = jnp.where(is_followed, 1, _MOST_STEPS)
        moved = jax.lax.while_loop(
            lambda x: (_size(x.residual.parameters, unit) > goal) & (x.count < steps),
            lambda x: _step(blocks, x, is_followed),
            now._replace(count=0 * now.count),
        )
        found = moved.unknowns._replace(simulations=simulations)
        pending = [jnp.where(is_first, target.data, 0)[None]]
        pending += [given - operator(found).simulations for given in simulated]
        reduction = jnp.where(is_first, min(accuracy, blocks.reduction), blocks.reduction)
        changes = jax.lax.map(
            lambda x: _filtered(blocks, x, jnp.inf, reduction)[0], jnp.concatenate(pending)
        )
        simulations = simulations + changes[1:] if simulated else None
        found = Unknowns(found.parameters, found.data + changes[0], simulations)
        left = jax.tree.map(jnp.subtract, target, operator(found))
        tilt = jnp.where(is_followed, 0, moved.residual.parameters - left.parameters)
        memory = moves.tilted(moved.memory, tilt)
        unit = jnp.where(is_first, _unit(left.parameters), unit)
        now = _Iterate(_joint(found), _joint(left), memory, now.count + 1)
        return _State(now, simulations, unit, is_followed)

    def continues(state: _State) -> Array:
        now, _, unit, is_followed = state
        is_above = _size(now.residual.parameters, unit) > accuracy  # and not for NaN
        rounds = jnp.where(is_followed, _MOST_SINGLE_STEPS, _MOST_ROUNDS)
        return (now.count == 0) | is_above & (now.count < rounds)

    zero = jax.tree.map(jnp.zeros_like, target)
    is_pending = jnp.stack([part.any() for part in (target.data, *simulated)]).any()
    memory = moves.empty_memory(target.parameters)
    first = _Iterate(_joint(zero), _joint(target), memory, 1 - is_pending.astype(jnp.int32))
    state = _State(first, zero.simulations, _unit(target.parameters), jnp.array(False))
    last, simulations, unit, _ = jax.lax.while_loop(
        continues, advance, varying_like(state, *leaves)
    )
    factor = jnp.where(_size(last.residual.parameters, unit) <= accuracy, scale, jnp.nan)
    return jax.tree.map(lambda leaf: factor * leaf, last.unknowns._replace(simulations=simulations))
