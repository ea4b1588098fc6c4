"""The Wiener filter: the most probable unlensed sky for given potentials.

Potentials of low multipole shift the sky almost rigidly, by far more than its posterior allows, yet
hardly change the marginal likelihood. The gradient at a fixed sky then magnifies any error of that
sky a thousandfold or more. So each filter also gives its minimum in a form that does not.
"""

import abc
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._data.likelihood import HarmonicLikelihood, Likelihood
from jaxlens._data.model import SkyModel
from jaxlens._filters import conjugate_gradients
from jaxlens._filters.conjugate_gradients import Stop
from jaxlens._filters.preconditioner import whitened_inverse
from jaxlens._spectra import per_multipole as matrices


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class WienerSolution:
    """An unlensed sky found by conjugate gradients. Pass it as the `start` of the next.

    Attributes:
        unlensed: `(rows, nalm)`, with a row for each of T, E and B that is observed.
        iterations: Each lenses and takes the adjoint: once for maps, and twice for coefficients.
        residual: The root mean square that the tolerance limits.
        converged: Whether the tolerance was met in fewer than `max_iterations`.
    """

    unlensed: Array
    iterations: Array
    residual: Array
    converged: Array
    _memory: Array = dataclasses.field(repr=False)  # what else the filter needs to start from it


class Filter(abc.ABC):
    # Whether its preconditioner delenses, which needs a smooth, resolved magnification.
    delenses = False
    # Whether each solution has its own error at a mask's edge, which a search would chase.
    errs_at_edges = False

    def __init__(self, model: SkyModel):
        self.model, self.seen = model, model.likelihood

    @abc.abstractmethod
    def solve(
        self,
        potentials: Array | None,
        key: Array | None,
        start: tuple[Array, Array] | None,
        stop: Stop,
        for_minimum: bool = False,
    ) -> WienerSolution:
        """The posterior's mean, or with a key a random fluctuation about it.

        `start` is an earlier solution's sky and memory. The tolerance is in posterior standard
        deviations of the sky, unless the solution only has to be good enough `for_minimum`.
        """

    @abc.abstractmethod
    def blank_memory(self, potentials: Array) -> Array: ...

    @abc.abstractmethod
    def _tangent(self, sky: Array, memory: Array, model: SkyModel, potentials: Array) -> Array:
        """Has the value and slope of the minimum, at the model and potentials of this solution."""

    @staticmethod
    def _solution(sky: Array, memory: Array, found: conjugate_gradients.Found) -> WienerSolution:
        return WienerSolution(sky, found.iterations, found.residual, found.converged, memory)


def filter_type(likelihood: Likelihood) -> type[Filter]:
    return DataSpaceFilter if isinstance(likelihood, HarmonicLikelihood) else SkySpaceFilter


def filter_of(model: SkyModel) -> Filter:
    return filter_type(model.likelihood)(model)


def lensed_b_power(model: SkyModel, pp: Array) -> Array | float:
    """Lensed B modes are nearly white. This is their spectrum as l goes to 0."""
    if "E" not in model.letters:
        return 0.0
    row = model.letters.index("E")
    ee = matrices.fit(model.prior[row, row], pp.size - 1)
    return jnp.sum(jnp.arange(pp.size, dtype=pp.dtype) ** 5 * pp * ee) / (4 * np.pi)


@jax.custom_jvp
def least_energy(model: SkyModel, potentials: Array, sky: Array, memory: Array) -> Array:
    """The minimum of `model.energy` over the sky, given the solution there."""
    return filter_of(model)._tangent(sky, memory, model, potentials)


@least_energy.defjvp
def _least_energy_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A minimum is stationary in its solution, whose derivative thus enters only at second order.
    model, potentials, sky, memory = primals
    tangent = functools.partial(filter_of(model)._tangent, sky, memory)
    return jax.jvp(tangent, (model, potentials), tangents[:2])


class DataSpaceFilter(Filter):
    """Solves covariance(data) y = data, and remembers y.

    Delensing nearly diagonalizes that covariance, even where the data stop while still dominated
    by signal, and a rigid shift leaves it unchanged.
    """

    delenses = True

    def blank_memory(self, potentials: Array) -> Array:
        return jnp.zeros_like(self.seen.data)

    def solve(
        self,
        potentials: Array | None,
        key: Array | None,
        start: tuple[Array, Array] | None,
        stop: Stop,
        for_minimum: bool = False,
    ) -> WienerSolution:
        model, seen = self.model, self.seen
        d = None if potentials is None else model.deflect(potentials)
        noise = _noise_spectra(model)
        b_power = (
            0 if potentials is None else lensed_b_power(model, alms.spectrum(potentials).sum(0))
        )
        signal = model.covariance().at[-1, -1].add(b_power)
        total = signal * seen.beam * seen.beam[:, None] + matrices.diagonal_matrix(noise)
        # Without lensing this is exact. With it, it only sets the units of the residual.
        root = matrices.cholesky(total if d is None else jax.lax.stop_gradient(total))
        whiten = matrices.invert_lower(root)

        def to_sky(y: Array) -> Array:
            return matrices.apply(model.prior, model.lens_adjoint(seen.back_project(y), d))

        def covariance(vector: Array) -> Array:
            y = matrices.apply(matrices.transpose(whiten), alms.from_real(vector))
            data = alms.scale(y, noise) + seen.observe(model.lens(to_sky(y), d))
            return alms.to_real(matrices.apply(whiten, data))

        data = seen.data
        if key is not None:
            noise_key, prior_key = jax.random.split(key)
            drawn = matrices.apply(model.root, model.white_sky(prior_key))
            data = seen.noise(noise_key) - seen.observe(model.lens(drawn, d))
        target = alms.to_real(matrices.apply(whiten, data))
        if potentials is None or d is None:
            found = conjugate_gradients.already_found(target)
        else:
            guess = jnp.zeros_like(target)
            if start is not None:
                guess = alms.to_real(matrices.apply(matrices.transpose(root), start[1]))
            # The sky's error is about the residual over the noise. The minimum's is about the
            # residual over the data's deviation if they were delensed.
            unit = noise + for_minimum * matrices.diagonal(model.covariance()) * seen.beam**2
            gain = matrices.diagonal(root) * power(unit, -0.5)
            weights = alms.to_real(alms.scale(_unit_modes(data), gain))
            inverse = whitened_inverse(*jax.lax.stop_gradient((model, root, potentials, d)))
            found = conjugate_gradients.solve(covariance, target, guess, stop, weights, inverse)
        y = matrices.apply(matrices.transpose(whiten), alms.from_real(found.x))
        sky = to_sky(y) if key is None else to_sky(y) + drawn
        return self._solution(model.with_every_row(sky), y, found)

    def _tangent(self, sky: Array, memory: Array, model: SkyModel, potentials: Array) -> Array:
        pulled = model.lens_adjoint(
            model.likelihood.back_project(memory), model.deflect(potentials)
        )
        white = matrices.apply(matrices.transpose(model.root), pulled)
        rest = model.likelihood.data - alms.scale(memory, _noise_spectra(model)) / 2
        return alms.dot(memory, rest).sum() - alms.dot(white, white).sum() / 2


def _noise_spectra(model: SkyModel) -> Array:
    assert isinstance(model.likelihood, HarmonicLikelihood)
    return model.likelihood.noise_spectra


def _unit_modes(like: Array) -> Array:
    count = (alms.lmax_of(like) + 1) ** 2
    return alms.from_real(jnp.ones((len(like), count), like.real.dtype))


class SkySpaceFilter(Filter):
    """Solves for the sky, which needs only the inverse noise, and remembers the potentials."""

    errs_at_edges = True

    def blank_memory(self, potentials: Array) -> Array:
        return jnp.zeros_like(potentials)

    def solve(
        self,
        potentials: Array | None,
        key: Array | None,
        start: tuple[Array, Array] | None,
        stop: Stop,
        for_minimum: bool = False,
    ) -> WienerSolution:
        model, seen = self.model, self.seen
        d = None if potentials is None else model.deflect(potentials)
        # The unknown is the sky over its expected posterior deviation. That is the preconditioner.
        precision_root = jax.lax.stop_gradient(self._precision_root(spread=d is not None))
        to_white = matrices.transpose(matrices.invert_lower(precision_root))
        to_sky = matrices.product(model.root, to_white)
        prior = matrices.product(matrices.transpose(to_white), to_white)

        def pull_back(data: Array) -> Array:
            sky = model.lens_adjoint(seen.back_project(seen.weigh(data)), d)
            return matrices.apply(matrices.transpose(to_sky), sky)

        def curvature(vector: Array) -> Array:
            x = alms.from_real(vector)
            data = seen.observe(model.lens(matrices.apply(to_sky, x), d))
            return alms.to_real(matrices.apply(prior, x) + pull_back(data))

        if key is None:
            target = pull_back(seen.data)
            guess = jnp.zeros_like(target)
        else:
            noise_key, prior_key = jax.random.split(key)
            white = model.white_sky(prior_key)
            target = pull_back(seen.noise(noise_key)) + matrices.apply(
                matrices.transpose(to_white), white
            )
            # Modes under a mask converge slowly, and hardly show in the residual. This draw of the
            # prior has them right from the start.
            guess = matrices.apply(matrices.transpose(precision_root), white)
        if start is not None and potentials is not None:
            sky = model.allowed_part(start[0])
            # The data fix the lensed sky, so the mean moves against the deflection. A fluctuation
            # is mostly under the mask, where it stays, and would take many iterations to move back.
            if key is None:
                before = model.deflect(start[1])
                sky += model.delens(model.maps(sky, before) - model.maps(sky, d), potentials)
            from_sky = matrices.transpose(precision_root), matrices.invert_lower(model.root)
            guess = jnp.where(
                start[0].any(), matrices.apply(matrices.product(*from_sky), sky), guess
            )
        target, guess = alms.to_real(target), alms.to_real(guess)
        found = conjugate_gradients.solve(curvature, target, guess, stop)
        sky = model.with_every_row(matrices.apply(to_sky, alms.from_real(found.x)))
        return self._solution(
            sky, jnp.zeros((1, 1), sky.dtype) if potentials is None else potentials, found
        )

    def _precision_root(self, spread: bool) -> Array:
        """Of the posterior of the whitened sky, if the data were isotropic."""
        model = self.model
        weight = matrices.fit(self.seen.mean_weight()[: len(model.letters)], model.lmax)
        if spread:
            weight = _spread_by_lensing(weight)
        data = matrices.product(
            matrices.transpose(model.root), matrices.diagonal_matrix(weight), model.root
        )
        return matrices.cholesky(matrices.diagonal_matrix(jnp.ones_like(weight)) + data)

    def _tangent(self, sky: Array, memory: Array, model: SkyModel, potentials: Array) -> Array:
        sky, d = self.model.allowed_part(sky), model.deflect(potentials)
        shift = self.model.comoving_shift(sky, self.seen.data, memory, d)
        return model.energy(sky, d, model.likelihood.data) + shift


def _spread_by_lensing(weight: Array) -> Array:
    """The weight that each unlensed multipole meets, once magnification has moved it."""

    ell = jnp.arange(weight.shape[-1], dtype=weight.dtype)
    shifts = np.linspace(-8, 8, 129)
    shares = (1 + shifts**2) ** -2
    moved = ell * (1 + 0.05 * shifts[:, None].astype(weight.dtype))
    sampled = jax.vmap(lambda row: jnp.interp(moved, ell, row, right=0))(weight)
    return jnp.einsum("s,rsl->rl", (shares / shares.sum()).astype(weight.dtype), sampled)
