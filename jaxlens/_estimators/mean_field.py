"""The mean field: the gradient of half the log-determinant of the data's covariance Sigma.

For a sky s drawn from the prior S, with y = Sigma^-1 G L s, it is the mean of y G dL s. Such a
simulation needs no noise. Nothing under the mask enters, so its scatter paints nothing there. Two
terms of mean 0 take most of that scatter away. With u = L^T G^T y and D = L^-1 dL:

1. (S^-1 s D S u - u D s) / 2. With it a rigid shift gives exactly 0, as it does to Sigma. Without
   it, the mask's edge would swamp the lowest multipoles.
2. Minus the whole estimate for the isotropic filter, as a convergence within the footprint. Its
   mean vanishes at each point by symmetry, and away from the edges it has the same scatter. For a
   distortion that mean is a known map, which is taken out.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks, control
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._base.precision import in_precision
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.model import SkyModel
from jaxlens._data.own_simulations import are_simulations
from jaxlens._data.remapping import Lensing
from jaxlens._data.spins import point_covariance
from jaxlens._estimators.shrinkage import Average, empty_average, including
from jaxlens._filters.wiener import Filtered
from jaxlens._operations.own_maps import adjoint_synthesis
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.fisher import inverse_total

SIMULATIONS = 2
_STREAM = 2**31 - 1
_ACCURACY = 0.1  # in deviations, and the loosest that is allowed
_LMAX_OF_EQUAL_ERRORS = 256


def mean_field_keys(
    likelihood: Likelihood, mean_field: Any, key: Any, is_needed: bool = False
) -> Array:
    """A key for each simulation. By default there are none for isotropic data."""
    if mean_field is None:
        mean_field = is_needed or not likelihood.is_isotropic()
    if isinstance(mean_field, bool):
        mean_field = mean_field * SIMULATIONS
    key = jax.random.key(0) if key is None else checks.random_key(key)
    return jax.random.split(key, checks.integer(mean_field, "mean_field"))


def is_coefficients(mean_field: Any) -> bool:
    """And not a number of simulations, or a sequence of them."""
    is_named = isinstance(mean_field, Mapping) and not are_simulations(mean_field)
    return is_named or (hasattr(mean_field, "dtype") and np.ndim(mean_field) > 0)


def filter_tolerance(likelihood: Likelihood, accuracy: Any) -> Any:
    """For the simulations' filters, so that the mean field is off by about `accuracy` deviations.

    An unfinished filter errs alike in all modes. The footprint sums that into the lowest L, where
    it grows as their number, and the deviation only as its root. The ratio of the two errors is at
    most lmax / 8, and lmax / 500 to lmax / 100 on the benchmarks' surveys.
    """
    return accuracy * min(_LMAX_OF_EQUAL_ERRORS / likelihood.lmax, 1.0)


def simulation_tolerance(likelihood: Likelihood, accuracy: Any = _ACCURACY) -> Any:
    """That, for a mean field that enters a result."""
    least = min if checks.is_concrete(accuracy) else jnp.minimum
    return filter_tolerance(likelihood, least(accuracy, _ACCURACY))


class Solves(NamedTuple):
    """Of all filters so far."""

    iterations: Array
    converged: Array


def no_solves() -> Solves:
    return Solves(jnp.zeros((), jnp.int32), jnp.ones((), bool))


@frugal_jit()
def counted(solves: Solves, found: Filtered) -> Solves:
    iterations = solves.iterations + found.iterations.astype(jnp.int32)
    return Solves(iterations, solves.converged & found.converged)


def simulate(
    model: SkyModel,
    lensing: Lensing,
    keys: Array,
    error: Array,
    solve: Callable[[Array, Any], Filtered],
    known: Any = None,
) -> tuple[Average, Solves]:
    """The simulations' estimates, times `error`.

    `solve` filters the data of one, given its entry of `known`.
    """

    def add(sums: tuple[Average, Solves], item: tuple[Array, Any]) -> tuple[Average, Solves]:
        white = simulated_white_sky(model, item[0])
        found = solve(_data(model, white, lensing), item[1])
        gradient = _gradient(model, white, found, lensing)
        return including(sums[0], gradient, error), counted(sums[1], found)

    first = empty_average(lensing.potentials, error), no_solves()
    return control.fold(add, first, (keys, known))


def simulated_white_sky(model: SkyModel, key: Array) -> Array:
    """In a stream of its own, so that it is not the sky of data that were made with this key.

    A search draws the same in single precision as in double.
    """
    return _white_sky(key, model.root.shape[1:], model.root.dtype)


@frugal_jit(outgrows_arguments=True, static_argnums=(1, 2))
def _white_sky(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return in_precision(alms.random(jax.random.fold_in(key, _STREAM), jnp.ones(shape)), dtype)


def simulated_data(model: SkyModel, white: Array, lensing: Lensing | None) -> Array:
    return model.observe(matrices.apply(model.root, white), lensing)


def exchanged_share(model: SkyModel) -> Array:
    """The 1/2 of the first term, by row and l.

    Any filter leaves that term's mean at 0. This one spares it the unmeasured modes.
    """
    weight = model.likelihood.mean_weight()[: len(model.letters)]
    beyond = max(model.lmax - model.likelihood.lmax, 0)
    extended = jnp.pad(weight, [(0, 0), (0, beyond)], mode="edge")
    ratio = matrices.diagonal(model.prior) * extended[:, : model.lmax + 1]
    return power(ratio / (1 + ratio), 0.5) / 2


def control_within_footprint(likelihood: Likelihood, rows: Array, potentials: int) -> Array:
    """The first rows are those of potentials, whose estimates are local only as a convergence."""
    ell = jnp.arange(alms.lmax_of(rows) + 1, dtype=rows.real.dtype)
    factors = jnp.where(np.arange(len(rows))[:, None] < potentials, ell * (ell + 1), 1)
    return alms.scale(likelihood.within_footprint(alms.scale(rows, power(factors, -1))), factors)


def simulated_gradient(model: SkyModel, white: Array, found: Filtered, lensing: Lensing) -> Array:
    """One simulation's estimate under `alms.dot`, from the filter of its `simulated_data`."""
    likelihood, remapping, half = model.likelihood, model.remapping, exchanged_share(model)
    whiten = matrices.invert_lower(model.root)
    inverse_sky = matrices.apply(matrices.transpose(whiten), white)
    pull = matrices.product(matrices.transpose(whiten), whiten)
    weight = matrices.fit(likelihood.mean_weight()[: len(model.letters)], model.lmax)
    isotropic_pull = matrices.product(inverse_total(model.prior, weight), model.prior)

    def weights_of(sky: Array, factors: Array) -> Array:
        return lensing.areas * remapping.maps(alms.scale(sky, factors), lensing)

    sky, exchanged = matrices.apply(model.prior, inverse_sky), weights_of(inverse_sky, half)
    filtered = remapping.weighted_maps(likelihood.back_project(found.weighted))

    def gradient(is_control: Array) -> Array:
        source = jnp.where(is_control, inverse_sky, found.sky)
        pulled = matrices.apply(jnp.where(is_control, isotropic_pull, pull), source)
        first = weights_of(pulled, is_control - half) + (1 - is_control) * filtered
        pairs = (first, sky), (exchanged, matrices.apply(model.prior, pulled))
        return remapping.gradient(lensing.potentials, *pairs)

    # A loop, so that the two share their memory and their compilation.
    estimate, isotropic = jax.lax.map(gradient, jnp.arange(2, dtype=half.dtype))
    potentials = len(estimate) - len(remapping.chain)
    if remapping.chain:
        pulled = matrices.apply(isotropic_pull, inverse_sky)
        plain = alms.scale(pulled, 1 - half), alms.scale(inverse_sky, half)
        moved = sky, matrices.apply(model.prior, pulled)
        sums = sum(map(alms.dot, plain, moved))
        covariance = point_covariance(jnp.asarray(sums), likelihood.letters)
        isotropic = isotropic.at[potentials:].add(-_mean_of_control(model, lensing, covariance))
    return estimate - control_within_footprint(likelihood, isotropic, potentials)


def _mean_of_control(model: SkyModel, lensing: Lensing, covariance: Array) -> Array:
    """In each pixel it is area tr(M^T dM c), for the distortions' matrix M and this diagonal c."""

    def total(fields: Array) -> Array:
        def squares(unit: Array) -> Array:
            sky = jnp.broadcast_to(unit[:, None], (unit.size, fields.shape[-1]))
            return jnp.sum(lensing.areas * model.remapping.chain.apply(fields, sky) ** 2)

        units = jnp.eye(covariance.size, dtype=covariance.dtype)
        return covariance @ jnp.stack([squares(unit) for unit in units]) / 2

    lmax = alms.lmax_of(lensing.potentials)
    return adjoint_synthesis(jax.grad(total)(lensing.fields), model.grid, lmax=lmax)


_data, _gradient = frugal_jit()(simulated_data), frugal_jit()(simulated_gradient)
