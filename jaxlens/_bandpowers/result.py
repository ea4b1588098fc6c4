"""Bandpowers of the lensing spectrum, and their likelihood."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import multivariate_normal

from jaxlens._bandpowers.covariance import amplitude_fit
from jaxlens._bandpowers.footprint import convergence_factor
from jaxlens._spectra.spectra import Spectra, checked_spectra, checked_spectrum


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Bandpowers:
    """Bandpowers of C_L^kappakappa = [L (L + 1) / 2]^2 C_L^phiphi. Made by `lensing_spectrum`.

    Attributes:
        edges: Bin i holds the multipoles from edges[i] to below edges[i + 1].
        multipoles: The weighted mean L of each bin.
        values: The bandpowers. On average they are `window` @ C_L^kappakappa.
        covariance: Theirs at the fitted amplitude, with the simulations' own scatter.
        window: `(bins, lmax_potential + 1)`. It holds the mask's coupling, and how N1 and the
            normalization follow the spectrum's shape.
        n0: The realization-dependent N0 that was subtracted.
        n1: The N1 that was subtracted, for the fitted amplitude.
        correction: What the simulations subtracted besides.
        curl: The curl's bandpowers, in the same units. They should be consistent with 0.
        curl_covariance: Theirs.
        fiducial: The spectra of the analysis, as far as the likelihood uses them.
        estimator: "quadratic" or "map".
        simulations: How many were averaged.
    """

    edges: np.ndarray
    multipoles: np.ndarray
    values: np.ndarray
    covariance: np.ndarray
    window: np.ndarray
    n0: np.ndarray
    n1: np.ndarray
    correction: np.ndarray
    curl: np.ndarray
    curl_covariance: np.ndarray
    fiducial: Spectra
    _slopes: dict[str, np.ndarray]  # (bins, l): of log(normalization) in each spectrum of the CMB
    estimator: str = dataclasses.field(metadata={"static": True})
    simulations: int = dataclasses.field(metadata={"static": True})

    @property
    def amplitude(self) -> tuple[float, float]:
        """The best-fitting multiple of the fiducial `pp`, and its standard deviation."""
        template = self.window @ (convergence_factor(self.window.shape[-1] - 1) * self.fiducial.pp)
        weights, variance = amplitude_fit(self.covariance, template)
        return float(weights @ self.values), variance**0.5

    def expected(self, spectra: Spectra) -> Array:
        """The mean of `values` for a sky of these unlensed spectra. It is pure and differentiable.

        `pp` must reach lmax_potential, and the CMB's spectra lmax_unlensed. Those that are missing
        are the fiducial ones. The normalization follows them to first order.
        """
        lmax = self.window.shape[-1] - 1
        pp = checked_spectrum(checked_spectra(spectra), "pp", lmax)
        response: Array = jnp.ones(len(self.window), pp.dtype)
        for name, slopes in self._slopes.items():
            if getattr(spectra, name) is not None:
                cl = checked_spectrum(spectra, name, slopes.shape[-1] - 1)
                response += jnp.matmul(slopes, cl - getattr(self.fiducial, name))
        return jnp.dot(self.window, jnp.multiply(convergence_factor(lmax), pp)) * response**2

    def log_likelihood(self, spectra: Spectra) -> Array:
        """Of the bandpowers, which are taken as Gaussian about `expected(spectra)`."""
        errors = jnp.sqrt(jnp.diagonal(self.covariance))
        residuals = (self.values - self.expected(spectra)) / errors
        correlation = self.covariance / errors / errors[:, None]
        density = multivariate_normal.logpdf(residuals, jnp.zeros_like(errors), correlation)
        return jnp.subtract(density, jnp.log(errors).sum())

    def __repr__(self) -> str:
        return (
            f"Bandpowers({self.estimator}, {len(self.values)} bins, {self.simulations} simulations)"
        )
