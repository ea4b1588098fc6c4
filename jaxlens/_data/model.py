"""The Gaussian model of the data for a given deflection, which every estimator shares."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens import alm as alms
from jaxlens import grids
from jaxlens._base import checks
from jaxlens._base.pytree import pytree
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.spins import by_spin
from jaxlens._operations.deflection import Deflection, deflection, magnification
from jaxlens._operations.fields import per_pixel
from jaxlens._operations.lensing import lens, lens_adjoint, lens_alm, lens_alm_adjoint
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.spectra import Spectra, covariance


def _whole_grid(lmax: int, degree: int) -> grids.RingGrid:
    return grids.thinned_gauss_legendre(min(max(degree // 2 + 16, lmax), checks.MAX_LMAX))


def lensing_grid(likelihood: Likelihood, degree: int) -> grids.RingGrid:
    """The rings that integrate up to this degree, and that the data can see through the beam."""
    grid = _whole_grid(likelihood.lmax, degree)
    north, south = likelihood.colatitudes()
    margin = 0.05 + 100 / likelihood.lmax
    # A sharp edge would ring across the whole band, so the outer part of the margin is tapered.
    outside = np.maximum(north - grid.theta, grid.theta - south) / margin
    taper = np.cos(np.pi / 2 * np.clip((outside - 0.25) / 0.75, 0, 1)) ** 2
    tapered = grids.RingGrid(grid.theta, grid.phi0, grid.nphi, grid.weights * taper)
    return tapered.band(north - margin, south + margin)


@pytree(leaves=("likelihood", "root"), static=("grid", "degree", "letters", "epsilon"))
class SkyModel:
    """A prior on the unlensed sky, lensing, and a likelihood.

    A `sky` has a row for each of `letters`, which lack B if the prior has none. A deflection of
    None is no lensing.
    """

    def __init__(
        self, likelihood: Likelihood, spectra: Spectra, lmax: int, degree: int, epsilon: Any
    ):
        self.likelihood, self.grid = likelihood, lensing_grid(likelihood, degree)
        self.degree, self.epsilon = degree, checks.accuracy(epsilon, likelihood.beam.dtype)
        prior = covariance(spectra, dict.fromkeys(likelihood.letters, lmax), likelihood.beam.dtype)
        bb = spectra.bb
        has_b = bb is not None and not (checks.is_concrete(bb) and not checks.on_host(bb).any())
        self.letters = likelihood.letters if has_b else likelihood.letters.removesuffix("B")
        self.root = jax.jit(matrices.cholesky)(prior[: len(self.letters), : len(self.letters)])

    @property
    def lmax(self) -> int:
        return self.root.shape[-1] - 1

    @property
    def prior(self) -> Array:
        return matrices.product(self.root, matrices.transpose(self.root))

    def on_every_ring(self) -> "SkyModel":
        """Without the taper around a band of rings, which turns E modes into B modes."""
        whole = copy.copy(self)
        whole.grid = _whole_grid(self.likelihood.lmax, self.degree)
        return whole

    def white_sky(self, key: Array) -> Array:
        return alms.random(key, jnp.ones_like(self.root[0]))

    def covariance(self, lmax: int | None = None) -> Array:
        """The prior's, for the fields of the data and by default their multipoles."""
        missing = (0, len(self.likelihood.letters) - len(self.letters))
        prior = matrices.fit(self.prior, self.likelihood.lmax if lmax is None else lmax)
        return jnp.pad(prior, [missing, missing, (0, 0)])

    def with_every_row(self, sky: Array) -> Array:
        return jnp.pad(sky, [(0, len(self.likelihood.letters) - len(sky)), (0, 0)])

    def allowed_part(self, sky: Array) -> Array:
        """From every row to a sky without the modes that the prior rules out."""
        allowed = matrices.diagonal(self.root) != 0
        return alms.scale(sky[: len(self.letters)], allowed)

    def deflect(self, potentials: Array) -> Deflection:
        """From the rows of the gradient potential and, if there is one, the curl."""
        curl = potentials[1] if len(potentials) > 1 else None
        return deflection(potentials[0], self.grid, curl=curl)

    def lens(self, sky: Array, d: Deflection | None) -> Array:
        """Every row of the lensed sky, up to the data's lmax."""
        if d is None:
            return alms.resize(self.with_every_row(sky), self.likelihood.lmax)
        return self._by_spin(lens_alm, sky, d, lmax=self.likelihood.lmax)

    def lens_adjoint(self, lensed: Array, d: Deflection | None) -> Array:
        if d is None:
            return alms.resize(lensed[: len(self.letters)], self.lmax)
        return self._to_sky(lens_alm_adjoint, lensed, d)

    def maps(self, sky: Array, d: Deflection | None) -> Array:
        return self._by_spin(lens, sky, d)

    def areas(self, potentials: Array) -> Array:
        """The solid angle of the unlensed sky that each pixel shows."""
        curl = potentials[1] if len(potentials) > 1 else None
        jacobian = magnification(potentials[0], self.grid, curl=curl)
        return jacobian * per_pixel(self.grid, self.grid.weights, jacobian.dtype)

    def delens(self, maps: Array, potentials: Array) -> Array:
        return self._to_sky(lens_adjoint, maps * self.areas(potentials), self.deflect(potentials))

    def _by_spin(self, function: Any, rows: Array, d: Any, **options: Any) -> Array:
        def transform(field: Array, spin: int) -> Array:
            return function(field, d, spin=spin, epsilon=self.epsilon, **options)

        return by_spin(transform, rows, self.letters)

    def _to_sky(self, adjoint: Any, rows: Array, d: Deflection) -> Array:
        def transform(*arguments: Any, spin: int, **options: Any) -> Array:
            only_e = spin > 0 and "B" not in self.letters
            return adjoint(*arguments, spin=spin, gradient_only=only_e, **options)

        return self._by_spin(transform, rows, d, lmax=self.lmax)

    def energy(self, sky: Array, d: Deflection | None, data: ArrayLike) -> Array:
        """Half the chi-squared of these data and of the sky."""
        residual = jnp.asarray(data) - self.likelihood.observe(self.lens(sky, d))
        white = matrices.apply(matrices.invert_lower(self.root), sky)
        return (self.likelihood.chi_squared(residual) + alms.dot(white, white).sum()) / 2

    def comoving_shift(self, sky: Array, data: ArrayLike, here: Array, d: Deflection) -> Array:
        """What `energy` gains, to first order, if the sky moves to undo a change of deflection.

        The change is from the potentials `here` to `d`. This is 0 for the Wiener-filtered sky, and
        0 on average for a fluctuation. Adding it cancels most of the error of the one and of the
        variance of the other.
        """
        before = self.deflect(here)
        slope = jax.grad(lambda x: self.energy(alms.from_real(x), before, data))(alms.to_real(sky))
        leg = self.maps(self.allowed_part(alms.from_real(slope)), before) * self.areas(here)
        return jnp.sum(leg * (self.maps(sky, before) - self.maps(sky, d)))

    def log_normalization(self) -> Array:
        return (
            matrices.log_sum(matrices.diagonal(self.root)) + self.likelihood.log_determinant() / 2
        )

    def fluctuation_energy(self, fluctuation: Array, potentials: Array) -> Array:
        """What the posterior's scatter adds to `energy`. Its mean gradient is the mean field."""
        sky, d = self.allowed_part(fluctuation), self.deflect(potentials)
        model, fixed_sky, here = jax.lax.stop_gradient((self, sky, potentials))
        return self.energy(sky, d, 0) + model.comoving_shift(fixed_sky, 0, here, d)

    def mean_field(self, fluctuations: Array, potentials: Array) -> Array:
        """Under `alms.dot`. The fluctuations take turns, which bounds the memory."""

        def add(total: Array, sky: Array) -> tuple[Array, None]:
            slope = jax.grad(lambda x: self.fluctuation_energy(sky, alms.from_real(x)))
            return total + slope(alms.to_real(potentials)), None

        total, _ = jax.lax.scan(add, jnp.zeros_like(alms.to_real(potentials)), fluctuations)
        return alms.from_real(total / len(fluctuations))
