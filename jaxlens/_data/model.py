"""The Gaussian model of the data for a given deflection, which every estimator shares."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens import grids
from jaxlens._base import checks
from jaxlens._base.pytree import pytree
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.spins import by_spin
from jaxlens._operations.deflection import Deflection, deflection, deflection_and_magnification
from jaxlens._operations.fields import per_pixel
from jaxlens._operations.lensing import lens, lens_alm, lens_alm_adjoint
from jaxlens._operations.transforms import weighted_synthesis
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.spectra import Spectra, covariance


def _whole_grid(lmax: int, degree: int) -> grids.RingGrid:
    return grids.thinned_gauss_legendre(min(max(degree // 2 + 16, lmax), checks.MAX_LMAX))


def margin_of(likelihood: Likelihood) -> float:
    """In radians: how far around the data's rings the sky is modelled."""
    return 0.05 + 100 / likelihood.lmax


def lensing_grid(likelihood: Likelihood, degree: int) -> grids.RingGrid:
    """The rings that integrate up to this degree, and that the data can see through the beam."""
    grid = _whole_grid(likelihood.lmax, degree)
    north, south = likelihood.colatitudes()
    margin = margin_of(likelihood)
    # A sharp edge would ring across the whole band, so the outer part of the margin is tapered.
    outside = np.maximum(north - grid.theta, grid.theta - south) / margin
    taper = np.cos(np.pi / 2 * np.clip((outside - 0.25) / 0.75, 0, 1)) ** 2
    tapered = grids.RingGrid(grid.theta, grid.phi0, grid.nphi, grid.weights * taper)
    return tapered.band(north - margin, south + margin)


class Lensing(NamedTuple):
    potentials: Array
    deflection: Deflection
    areas: Array  # the solid angle of the unlensed sky that each pixel shows


def deflection_of(lensing: Lensing | None) -> Deflection | None:
    return None if lensing is None else lensing.deflection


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
        return alms._scale_by_constants(sky[: len(self.letters)], allowed)

    def lensing(self, potentials: Array) -> Lensing:
        """From the rows of the gradient potential and, if there is one, the curl."""
        curl = potentials[1] if len(potentials) > 1 else None
        d, jacobian = deflection_and_magnification(potentials[0], self.grid, curl, None)
        return Lensing(potentials, d, jacobian * self.pixel_weights())

    def deflect(self, potentials: Array) -> Deflection:
        curl = potentials[1] if len(potentials) > 1 else None
        return deflection(potentials[0], self.grid, curl=curl)

    def pixel_weights(self) -> Array:
        return per_pixel(self.grid, self.grid.weights, self.root.dtype)

    def lens(self, sky: Array, d: Deflection | None) -> Array:
        """Every row of the lensed sky, up to the data's lmax."""
        if d is None:
            return alms.resize(self.with_every_row(sky), self.likelihood.lmax)
        return self._by_spin(lens_alm, sky, d, lmax=self.likelihood.lmax)

    def lens_adjoint(self, lensed: Array, d: Deflection | None) -> Array:
        if d is None:
            return alms.resize(lensed[: len(self.letters)], self.lmax)

        def adjoint(*arguments: Any, spin: int, **options: Any) -> Array:
            only_e = spin > 0 and "B" not in self.letters
            return lens_alm_adjoint(*arguments, spin=spin, gradient_only=only_e, **options)

        return self._by_spin(adjoint, lensed, d, lmax=self.lmax)

    def maps(self, sky: Array, d: Deflection) -> Array:
        return self._by_spin(lens, sky, d)

    def leg(self, lensed: Array) -> Array:
        """Maps whose sum with `maps(sky, d)` is the inner product of these with `lens(sky, d)`."""
        return by_spin(
            lambda a, spin: weighted_synthesis(a, self.grid, spin, None), lensed, self.letters
        )

    def slope(self, potentials: Array, *pairs: tuple[Array, Array]) -> Array:
        """The gradient in the potentials, under `alms.dot`, of the sum of leg * maps(sky)."""

        def total(real: Array) -> Array:
            d = self.deflect(alms.from_real(real))
            return jnp.sum(jnp.stack([jnp.sum(leg * self.maps(sky, d)) for leg, sky in pairs]))

        return alms.from_real(jax.grad(total)(alms.to_real(potentials)))

    def _by_spin(self, function: Any, rows: Array, d: Any, **options: Any) -> Array:
        def transform(field: Array, spin: int) -> Array:
            return function(field, d, spin=spin, epsilon=self.epsilon, **options)

        return by_spin(transform, rows, self.letters)

    def log_normalization(self) -> Array:
        return (
            matrices.log_sum(matrices.diagonal(self.root)) + self.likelihood.log_determinant() / 2
        )
