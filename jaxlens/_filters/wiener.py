"""The Wiener filter: the most probable unlensed sky for given potentials.

It is solved among the data. With S the prior, L lensing, G the observation and N the noise,

    (N + G L S L^T G^T) y = data,    sky = S L^T G^T y.

That needs N, and never its inverse. It also keeps the potential's gradient accurate. Potentials of
low multipole shift the sky almost rigidly, by far more than its posterior allows, so a gradient at
a fixed sky magnifies any error of that sky a thousandfold. But a shift leaves the data's covariance
as it is, so the gradient at a fixed y does not.
"""

import abc
import copy
import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxlens import alm as alms
from jaxlens._data.model import SkyModel
from jaxlens._data.remapping import Lensing
from jaxlens._solvers import conjugate_gradients
from jaxlens._solvers.conjugate_gradients import Operator, Stop, System
from jaxlens._spectra import per_multipole as matrices


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class WienerSolution:
    """An unlensed sky found by conjugate gradients. Pass it as the `start` of the next.

    Attributes:
        unlensed: `(rows, nalm)`, with a row for each of T, E and B that is observed.
        iterations: Each lenses and takes the adjoint: twice, except for maps of T alone. Maps of
            T may also take up to 100 pairs of plain transforms in each.
        residual: The bound on the error that the tolerance limits.
        converged: Whether the tolerance was met within `max_iterations`.
    """

    unlensed: Array
    iterations: Array
    residual: Array
    converged: Array
    _memory: Array = dataclasses.field(repr=False)  # y, from which the next filter starts


class Filtered(NamedTuple):
    weighted: Array  # y: the data times their inverse covariance
    sky: Array
    energy: Array  # half the chi-squared, with no derivatives
    iterations: Array
    error: Array
    converged: Array


class Filter(abc.ABC):
    """A `lensing` of None is none at all.

    The tolerance is in posterior standard deviations of the sky in each octave of l, unless the
    solution only has to be good enough `for_gradient` in the potential.
    """

    model: SkyModel

    @abc.abstractmethod
    def _preconditioner(self, lensing: Lensing | None) -> Operator:
        """Near the inverse of the data's covariance."""

    @abc.abstractmethod
    def _error(self, for_gradient: bool) -> Operator | None:
        """Of a solution, from its residual. See `System`."""

    def _units(self) -> ArrayLike:
        """See `System`."""
        return 1

    def _idle(self) -> Operator | None:
        """See `System`."""
        return None

    def for_prior_of(self, model: SkyModel) -> Self:
        """For the same data and a similar prior, with the set-up shared."""
        other = copy.copy(self)
        other.model = model
        return other

    def system(self, lensing: Lensing | None, for_gradient: bool) -> System:
        model, likelihood = self.model, self.model.likelihood
        fixed, fixed_lensing = jax.lax.stop_gradient((self, lensing))
        inverse, error = fixed._preconditioner(fixed_lensing), fixed._error(for_gradient)

        def signal(projected: Array) -> tuple[Array, Array]:
            sky = matrices.apply(model.prior, model.lens_adjoint(projected, lensing))
            return model.lens(sky, lensing), sky

        def covariance(vector: Array) -> tuple[Array, Array]:
            values, sky = likelihood.covariance(likelihood.from_vector(vector), signal)
            return likelihood.to_vector(values), sky

        return System(
            covariance,
            lambda vector: likelihood.to_vector(inverse(likelihood.from_vector(vector))),
            None if error is None else lambda vector: error(likelihood.from_vector(vector)),
            fixed._units(),
            fixed._idle(),
        )

    def solve(
        self,
        lensing: Lensing | None,
        data: Array,
        start: Array | None,
        stop: Stop,
        for_gradient: bool,
    ) -> Filtered:
        """With no derivatives. `start` is an earlier y."""
        fixed, lensing, data, start, stop = jax.lax.stop_gradient(
            (self, lensing, data, start, stop)
        )
        likelihood = fixed.model.likelihood
        guess = None if start is None else likelihood.to_vector(start)
        system = fixed.system(lensing, for_gradient)
        x, *rest = conjugate_gradients.solve(system, likelihood.to_vector(data), guess, stop)
        return Filtered(likelihood.from_vector(x), *rest)

    def solve_differentiably(
        self,
        lensing: Lensing | None,
        data: Array,
        start: Array | None,
        stop: Stop,
        for_gradient: bool,
    ) -> Filtered:
        found = self.solve(lensing, data, start, stop, for_gradient)
        system, vector = self.system(lensing, True), self.model.likelihood.to_vector
        y = conjugate_gradients.with_derivatives(
            system, vector(data), vector(found.weighted), stop.limit
        )
        return self.at(lensing, y, found)

    def at(self, lensing: Lensing | None, vector: Array, found: Filtered) -> Filtered:
        """A solution, with the derivatives that it has through y, given as a vector."""
        model, y = self.model, self.model.likelihood.from_vector(vector)
        pulled = model.lens_adjoint(model.likelihood.back_project(y), lensing)
        sky = with_derivatives_of(matrices.apply(model.prior, pulled), found.sky)
        return found._replace(weighted=y, sky=sky)

    def residual(self, lensing: Lensing | None, data: Array, vector: Array) -> Array:
        return (
            self.model.likelihood.to_vector(data) - self.system(lensing, True).operator(vector)[0]
        )


@jax.custom_jvp
def with_derivatives_of(other: Array, value: Array) -> Array:
    """The value, with the derivatives of the other, which is computed only for their sake."""
    return value


@with_derivatives_of.defjvp
def _with_derivatives_of_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[0]


def _dual_energy(y: Array, model: SkyModel, data: Array, potentials: Array) -> Array:
    """y data - y covariance y / 2, whose maximum is half the chi-squared."""
    likelihood = model.likelihood
    pulled = model.lens_adjoint(likelihood.back_project(y), model.remapping.lensing(potentials))
    white = matrices.apply(matrices.transpose(model.root), pulled)
    return (
        likelihood.dot(y, data - likelihood.noise_covariance(y) / 2)
        - alms.dot(white, white).sum() / 2
    )


@jax.custom_jvp
def least_energy(model: SkyModel, data: Array, potentials: Array, y: Array) -> Array:
    """Half the chi-squared of the data and the most probable sky, given the solution there."""
    return _dual_energy(y, model, data, potentials)


@least_energy.defjvp
def _least_energy_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # It is stationary in the solution, whose derivative thus enters only at second order.
    return jax.jvp(functools.partial(_dual_energy, primals[-1]), primals[:-1], tangents[:-1])
