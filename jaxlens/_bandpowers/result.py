"""Bandpowers of the lensing spectrum, and their likelihood."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc
from jax.scipy.stats import multivariate_normal

from jaxlens._bandpowers.covariance import amplitude_fit
from jaxlens._bandpowers.footprint import convergence_factor
from jaxlens._bandpowers.given_spectra import LensingTest, in_scale
from jaxlens._bandpowers.theory import cosmic_covariance
from jaxlens._base import checks
from jaxlens._base.plausibility import PlausibilityWarning, has_lensed_b_modes
from jaxlens._base.precision import double_precision
from jaxlens._spectra.spectra import Spectra, checked_spectra, checked_spectrum

NULL = "null"
SKY_FRACTION, CALIBRATION = 0.6, 0.0025  # about Planck's


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Bandpowers:
    """Bandpowers of C_L^kappakappa = [L (L + 1) / 2]^2 C_L^phiphi. Made by an `Analysis`.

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
        estimator: "quadratic" or "map", or "null" for a difference map.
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

    @property
    def pte(self) -> float:
        """The probability to exceed their chi-squared about the fiducial, or for a null about 0."""
        ell = self.window.shape[-1] - 1
        mean = (
            0
            if self.estimator == NULL
            else self.window @ (convergence_factor(ell) * self.fiducial.pp)
        )
        return _probability_to_exceed(self.values - mean, self.covariance)

    @property
    def curl_pte(self) -> float:
        """The same for the curl, about 0."""
        return _probability_to_exceed(self.curl, self.curl_covariance)

    def _refuse_a_null(self) -> None:
        if self.estimator == NULL:
            raise ValueError(
                "These are a null test's bandpowers, which have no likelihood. See .pte."
            )

    @functools.cached_property
    def _lensing_test(self) -> LensingTest | None:
        is_known = self._slopes and checks.is_concrete(self.fiducial.pp)
        return LensingTest(self.fiducial) if is_known else None

    def expected(self, spectra: Spectra) -> Array:
        """The mean of `values` for a sky of these unlensed spectra. It is pure and differentiable.

        `pp` must reach lmax_potential, and the CMB's spectra lmax_unlensed. Those that are missing
        are the fiducial ones. The normalization follows them to first order.

        Raises:
            ValueError: If they are lensed, or have another unit or factor than the fiducial ones.
                For spectra that are traced the result is then NaN.
        """
        self._refuse_a_null()
        cls = {}
        for name in ("pp", *self._slopes):
            if name == "pp" or getattr(spectra, name) is not None:
                fiducial = getattr(self.fiducial, name)
                with (
                    warnings.catch_warnings(action="ignore", category=PlausibilityWarning),
                    jax.ensure_compile_time_eval(),
                ):
                    cl = checked_spectrum(checked_spectra(spectra), name, len(fiducial) - 1)
                    cl = in_scale(cl, fiducial, name) if name in ("pp", "tt", "ee") else cl
                    cls[name] = self._lensing_test.unlensed(cl, name) if self._lensing_test else cl
        if "bb" in cls and checks.is_concrete(cls["bb"], self.fiducial.bb):
            given, ours = (has_lensed_b_modes(np.asarray(x)) for x in (cls["bb"], self.fiducial.bb))
            if given and not ours:
                raise ValueError(
                    "spectra.bb rises like lensed B modes; expected the unlensed spectra."
                )
        return self._expected(Spectra(**cls))

    def _expected(self, spectra: Spectra) -> Array:
        lmax = self.window.shape[-1] - 1
        convergence = jnp.multiply(convergence_factor(lmax), spectra.pp[: lmax + 1])
        response: Array = jnp.ones(len(self.window), convergence.dtype)
        for name, slopes in self._slopes.items():
            if (cl := getattr(spectra, name)) is not None:
                response += jnp.matmul(
                    slopes, cl[: slopes.shape[-1]] - getattr(self.fiducial, name)
                )
        return jnp.dot(self.window, convergence) * response**2

    def log_likelihood(self, spectra: Spectra) -> Array:
        """Of the bandpowers, which are taken as Gaussian about `expected(spectra)`."""
        return self._log_likelihood_about(self.expected(spectra))

    def _log_likelihood_about(self, mean: Array) -> Array:
        errors = jnp.sqrt(jnp.diagonal(self.covariance))
        correlation = self.covariance / errors / errors[:, None]
        density = multivariate_normal.logpdf(
            (self.values - mean) / errors, jnp.zeros_like(errors), correlation
        )
        return jnp.subtract(density, jnp.log(errors).sum())

    def marginalized(
        self, sky_fraction: float = SKY_FRACTION, calibration: float = CALIBRATION
    ) -> "Bandpowers":
        """For lensing alone: the CMB's spectra are fixed, and their errors enter the covariance.

        The fiducial spectra should then be those that were measured.

        Args:
            sky_fraction: They are known to the cosmic variance of this much of the sky.
            calibration: The relative error of the maps' gain, against that of those spectra.
        """
        self._refuse_a_null()
        if not (0 < sky_fraction <= 1 and 0 <= calibration < 1):
            raise ValueError(
                f"sky_fraction is {sky_fraction} and calibration {calibration}; expected the first "
                "above 0 and at most 1, and the second from 0 to below 1."
            )
        if not self._slopes:
            return self
        mean = self.window @ (convergence_factor(self.window.shape[-1] - 1) * self.fiducial.pp)
        by_gain = (
            2
            * calibration
            * sum(rows @ getattr(self.fiducial, name) for name, rows in self._slopes.items())
        )
        of_response = cosmic_covariance(self._slopes, self.fiducial) / sky_fraction + np.outer(
            by_gain, by_gain
        )
        covariance = self.covariance + 4 * np.outer(mean, mean) * of_response
        return dataclasses.replace(
            self, covariance=covariance, fiducial=Spectra(pp=self.fiducial.pp), _slopes={}
        )

    def __repr__(self) -> str:
        return (
            f"Bandpowers({self.estimator}, {len(self.values)} bins, {self.simulations} simulations)"
        )


def _probability_to_exceed(residuals: np.ndarray, covariance: np.ndarray) -> float:
    with double_precision():
        return float(
            gammaincc(len(residuals) / 2, residuals @ np.linalg.solve(covariance, residuals) / 2)
        )
