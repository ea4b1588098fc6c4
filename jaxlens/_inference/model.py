"""The Gaussian model of the data for a given deflection, which every estimator shares."""

import dataclasses
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens import _checks, grids
from jaxlens import _per_multipole as matrices
from jaxlens import alm as alms
from jaxlens._deflection import Deflection, deflection
from jaxlens._inference import conjugate_gradients
from jaxlens._inference.likelihood import Likelihood
from jaxlens._inference.spins import by_spin
from jaxlens._lensing import lens_alm, lens_alm_adjoint
from jaxlens._pytree import pytree
from jaxlens._spectra import Spectra, covariance


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class WienerSolution:
    """An unlensed sky found by conjugate gradients.

    Attributes:
        unlensed: `(rows, nalm)`, with a row for each of T, E and B that is observed.
        iterations: Each lenses once and takes one adjoint.
        residual: The root mean square, in units of each mode's posterior standard deviation.
        converged: Whether the tolerance was met in fewer than `max_iterations`.
    """

    unlensed: Array
    iterations: Array
    residual: Array
    converged: Array


def lensing_grid(likelihood: Likelihood, degree: int) -> grids.RingGrid:
    """The rings that integrate up to this degree, and that the data can see through the beam."""
    grid = grids.thinned_gauss_legendre(
        min(max(degree // 2 + 16, likelihood.lmax), _checks.MAX_LMAX)
    )
    north, south = likelihood.colatitudes()
    margin = 0.05 + 100 / likelihood.lmax
    # A sharp edge would ring across the whole band, so the outer part of the margin is tapered.
    outside = np.maximum(north - grid.theta, grid.theta - south) / margin
    taper = np.cos(np.pi / 2 * np.clip((outside - 0.25) / 0.75, 0, 1)) ** 2
    tapered = grids.RingGrid(grid.theta, grid.phi0, grid.nphi, grid.weights * taper)
    return tapered.band(north - margin, south + margin)


@pytree(leaves=("likelihood", "_root"), static=("grid", "letters", "epsilon"))
class SkyModel:
    """A prior on the unlensed sky, lensing, and a likelihood.

    A `sky` has a row for each of `letters`, which lack B if the prior has none. A deflection of
    None is no lensing.
    """

    def __init__(
        self, likelihood: Likelihood, spectra: Spectra, lmax: int, degree: int, epsilon: Any
    ):
        self.likelihood, self.grid = likelihood, lensing_grid(likelihood, degree)
        self.epsilon = _checks.accuracy(epsilon, likelihood.beam.dtype)
        prior = covariance(spectra, dict.fromkeys(likelihood.letters, lmax), likelihood.beam.dtype)
        bb = spectra.bb
        has_b = bb is not None and not (_checks.is_concrete(bb) and not np.any(bb))
        self.letters = likelihood.letters if has_b else likelihood.letters.removesuffix("B")
        self._root = jax.jit(matrices.cholesky)(prior[: len(self.letters), : len(self.letters)])

    @property
    def lmax(self) -> int:
        return self._root.shape[-1] - 1

    def covariance(self) -> Array:
        """The prior's, for the fields and multipoles of the data."""
        prior = matrices.product(self._root, matrices.transpose(self._root))
        missing = (0, len(self.likelihood.letters) - len(self.letters))
        return jnp.pad(matrices.fit(prior, self.likelihood.lmax), [missing, missing, (0, 0)])

    def with_every_row(self, sky: Array) -> Array:
        return jnp.pad(sky, [(0, len(self.likelihood.letters) - len(sky)), (0, 0)])

    def allowed_part(self, sky: Array) -> Array:
        """From every row to a sky without the modes that the prior rules out."""
        allowed = matrices.diagonal(self._root) != 0
        return alms.scale(sky[: len(self.letters)], allowed)

    def deflect(self, potentials: Array) -> Deflection:
        """From the rows of the gradient potential and, if there is one, the curl."""
        curl = potentials[1] if len(potentials) > 1 else None
        return deflection(potentials[0], self.grid, curl=curl)

    def lens(self, sky: Array, d: Deflection | None, lmax: int | None = None) -> Array:
        """Every row of the lensed sky, by default up to the data's lmax."""
        lmax = self.likelihood.lmax if lmax is None else lmax
        if d is None:
            return alms.resize(self.with_every_row(sky), lmax)

        def lens_field(alm: Array, spin: int) -> Array:
            return lens_alm(alm, d, lmax=lmax, spin=spin, epsilon=self.epsilon)

        return by_spin(lens_field, sky, self.letters)

    def _lens_adjoint(self, lensed: Array, d: Deflection | None) -> Array:
        if d is None:
            return alms.resize(lensed[: len(self.letters)], self.lmax)

        def adjoint(alm: Array, spin: int) -> Array:
            only_e = spin > 0 and "B" not in self.letters
            return lens_alm_adjoint(
                alm, d, lmax=self.lmax, spin=spin, epsilon=self.epsilon, gradient_only=only_e
            )

        return by_spin(adjoint, lensed, self.letters)

    def energy(self, sky: Array, d: Deflection | None, data: ArrayLike) -> Array:
        """Half the chi-squared of these data and of the sky."""
        residual = data - self.likelihood.observe(self.lens(sky, d))
        white = matrices.apply(matrices.invert_lower(self._root), sky)
        return (self.likelihood.chi_squared(residual) + alms.dot(white, white).sum()) / 2

    def log_normalization(self) -> Array:
        return (
            matrices.log_sum(matrices.diagonal(self._root)) + self.likelihood.log_determinant() / 2
        )

    def fluctuation_energy(self, fluctuations: Array, d: Deflection) -> Array:
        """What the posterior's scatter adds to `energy` on average. Its gradient is the mean field.

        The fluctuations take turns, so that memory does not grow with their number.
        """
        energy = jax.checkpoint(lambda sky: self.energy(sky, d, 0))
        return jax.lax.map(energy, fluctuations).mean()

    def solve(
        self,
        d: Deflection | None,
        key: Array | None,
        start: Array | None,
        tolerance: ArrayLike,
        limit: int,
    ) -> WienerSolution:
        """The posterior's mean, or with a key a random fluctuation about it."""
        seen = self.likelihood
        # The unknown is the sky over its expected posterior deviation. That is the preconditioner.
        precision_root = jax.lax.stop_gradient(self._precision_root(spread=d is not None))
        to_white = matrices.transpose(matrices.invert_lower(precision_root))
        to_sky = matrices.product(self._root, to_white)
        prior = matrices.product(matrices.transpose(to_white), to_white)

        def pull_back(data: Array) -> Array:
            sky = self._lens_adjoint(seen.back_project(seen.weigh(data)), d)
            return matrices.apply(matrices.transpose(to_sky), sky)

        def curvature(vector: Array) -> Array:
            x = alms.from_real(vector)
            data = seen.observe(self.lens(matrices.apply(to_sky, x), d))
            return alms.to_real(matrices.apply(prior, x) + pull_back(data))

        if key is None:
            target = alms.to_real(pull_back(seen.data))
        else:
            noise_key, prior_key = jax.random.split(key)
            white = alms.random(prior_key, jnp.ones_like(to_white[0]))
            from_prior = matrices.apply(matrices.transpose(to_white), white)
            target = alms.to_real(pull_back(seen.noise(noise_key)) + from_prior)
        guess = jnp.zeros_like(target)
        if start is not None:
            from_sky = matrices.transpose(precision_root), matrices.invert_lower(self._root)
            guess = alms.to_real(matrices.apply(matrices.product(*from_sky), start))
        guess = jax.lax.stop_gradient(guess)
        x, iterations = conjugate_gradients.solve(curvature, target, guess, tolerance, limit)
        residual = conjugate_gradients.root_mean_square(curvature(x) - target)
        converged = (iterations < limit) & jnp.isfinite(x).all() & jnp.isfinite(target).all()
        sky = matrices.apply(to_sky, alms.from_real(x))
        return WienerSolution(sky, iterations, jax.lax.stop_gradient(residual), converged)

    def _precision_root(self, spread: bool) -> Array:
        """Of the posterior of the whitened sky, if the data were isotropic."""
        weight = matrices.fit(self.likelihood.mean_weight()[: len(self.letters)], self.lmax)
        if spread:
            weight = _spread_by_lensing(weight)
        data = matrices.product(
            matrices.transpose(self._root), matrices.diagonal_matrix(weight), self._root
        )
        return matrices.cholesky(matrices.diagonal_matrix(jnp.ones_like(weight)) + data)


def _spread_by_lensing(weight: Array) -> Array:
    """The weight that each unlensed multipole meets, once magnification has moved it."""
    ell = jnp.arange(weight.shape[-1], dtype=weight.dtype)
    shifts = np.linspace(-8, 8, 129)
    shares = (1 + shifts**2) ** -float(os.environ.get("POW", 2))
    moved = ell * (1 + float(os.environ.get("WID", 0.05)) * shifts[:, None].astype(weight.dtype))
    sampled = jax.vmap(lambda row: jnp.interp(moved, ell, row, right=0))(weight)
    return jnp.einsum("s,rsl->rl", (shares / shares.sum()).astype(weight.dtype), sampled)
