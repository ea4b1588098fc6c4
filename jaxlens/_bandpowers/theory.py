"""How a statistic's bandpowers should follow the spectra. Simulations then correct the scale."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._bandpowers.footprint import convergence_factor
from jaxlens._bandpowers.statistic import Statistic
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._spectra.fisher import response_matrix
from jaxlens._spectra.isotropic_qe import IsotropicQE
from jaxlens._spectra.n1 import N1Kernel, n1_kernel
from jaxlens._spectra.spectra import Spectra


class Theory(NamedTuple):
    """A first axis of 2 is the gradient and the curl. L runs as far as lensing causes N1."""

    fiducial: Spectra  # as far as the likelihood follows them
    convergence: np.ndarray  # (L,), its spectrum
    binning: np.ndarray  # (bins, lmax_potential + 1), for `Powers`
    signal: np.ndarray  # (2, bins, L): from either's own spectrum to its bandpowers
    n1: np.ndarray  # (2, bins)
    n1_slope: np.ndarray  # (2, bins, L): its derivative in the convergence's spectrum
    response_slopes: dict[str, np.ndarray]  # (bins, l): of log(response) in each spectrum
    relative_covariance: np.ndarray  # (2, bins, bins), of a Gaussian field
    response_covariance: np.ndarray  # (bins, bins), of log(response), by the CMB's cosmic variance
    signal_to_noise: float  # the sum of C / N0 over the observed modes
    lensed_n0: np.ndarray  # (bins,): the part of N0 that follows the amplitude

    @property
    def slope(self) -> np.ndarray:
        """`(bins, L)`: of the debiased power in the convergence's spectrum.

        That also changes the response, through the gradient-lensed spectra.
        """
        factor = np.maximum(convergence_factor(self.convergence.size - 1), 1)
        slope = self.signal[0] + self.n1_slope[0]
        return slope + 2 * (slope @ self.convergence)[:, None] * self.response_slopes["pp"] / factor


def binning_of(statistic: Statistic, edges: np.ndarray) -> np.ndarray:
    """The filtered power is W^2 (C + N), so (2L + 1) / C weights it best for an amplitude."""
    ell = np.arange(statistic.gain.shape[-1])
    fiducial = convergence_factor(ell[-1]) * np.asarray(statistic.prior[0], float)
    inside = (edges[:-1, None] <= ell) & (ell < edges[1:, None]) & (statistic.gain[0] > 0)
    if (empty := ~inside.any(1)).any():
        first, end = edges[empty.argmax() :][:2]
        raise ValueError(
            f"The data or spectra.pp hold nothing on L = {first} to {end - 1}; expected edges "
            "within twice the last observed l, where pp is above 0."
        )
    return inside * (2 * ell + 1) / np.where(fiducial > 0, fiducial, 1)


def theory_of(statistic: Statistic, binning: np.ndarray, spectra: Spectra, used: Spectra) -> Theory:
    """`used` is `spectra` as far as the likelihood follows them."""
    gain, footprint, last = statistic.gain, statistic.footprint, binning.shape[-1] - 1
    convergence = convergence_factor(used.pp.size - 1) * np.asarray(used.pp, float)
    own, beyond = convergence[: last + 1], convergence.size - last - 1
    signal = np.array([footprint.coupled(binning * row**2) for row in gain])

    to_n1 = (
        footprint.coupled(binning) * (convergence_factor(last) * statistic.factors * gain)[:, None]
    )
    n1 = _n1_matrix(statistic, to_n1, convergence.size)
    unremoved = np.pad(statistic.unremoved(), (0, beyond), constant_values=1)

    shares = signal[0] * own / (signal[0] @ own)[:, None]
    slopes = _response_slopes(statistic, shares, spectra, used)
    over_n0 = np.asarray(statistic.prior[0] * power(statistic.normalization.n0[0], -1), float)
    powers = gain[0] * own, gain[1] * (1 - gain[1]) * own
    return Theory(
        fiducial=used,
        convergence=convergence,
        binning=binning,
        signal=np.pad(signal, [(0, 0), (0, 0), (0, beyond)]),
        n1=n1 @ (unremoved * convergence),
        n1_slope=n1 * unremoved**2,
        response_slopes=slopes,
        relative_covariance=np.array([footprint.relative_covariance(binning, p) for p in powers]),
        response_covariance=cosmic_covariance(slopes, used) / footprint.fraction,
        signal_to_noise=footprint.fraction * float((2 * np.arange(last + 1) + 1) @ over_n0),
        lensed_n0=binning @ _lensed_n0(statistic, spectra),
    )


def _lensed_n0(statistic: Statistic, spectra: Spectra) -> np.ndarray:
    """N0 is quadratic in the filtered spectra, so a central difference is its derivative."""
    qe, lmax = statistic.qe, statistic.filters.shape[-1] - 1
    lensing = qe.signal - response_matrix(spectra, qe.letters, lmax, qe.signal.dtype)
    mean = frugal_jit()(IsotropicQE.filtered_spectra)(qe, statistic.weights)
    change = statistic.filtered_spectra(lensing)
    return (statistic.n0(mean + change) - statistic.n0(mean - change))[0] / 2


def _n1_matrix(statistic: Statistic, weights: np.ndarray, length: int) -> np.ndarray:
    kernel = n1_kernel(statistic.qe, statistic.weights, weights.shape[-1] - 1, 2)
    dtype = kernel.values.dtype

    @frugal_jit(outgrows_arguments=True)
    def matrix(kernel: N1Kernel, weights: Array) -> Array:
        rows = jnp.einsum("pbl,pq->pbql", weights, jnp.eye(2, dtype=dtype))
        flat = _slopes(kernel.over_response, jnp.zeros(length, dtype), jnp.concatenate(rows))
        return flat.reshape(2, -1, length)

    return np.asarray(matrix(kernel, weights.astype(dtype)), float)


def _response_slopes(
    statistic: Statistic, shares: np.ndarray, spectra: Spectra, used: Spectra
) -> dict[str, np.ndarray]:
    response = np.asarray(statistic.normalization.response[0], float)
    weights = (shares / np.where(response > 0, response, np.inf)).astype(statistic.filters.dtype)
    start = {name: cl for name, cl in vars(used).items() if cl is not None}

    def response_for(given: dict[str, Array]) -> Array:
        whole = {name: getattr(spectra, name).at[: cl.size].set(cl) for name, cl in given.items()}
        return statistic.response_for(dataclasses.replace(spectra, **whole))

    slopes = frugal_jit(outgrows_arguments=True)(partial(_slopes, response_for))(start, weights)
    return {name: np.asarray(rows, float) for name, rows in slopes.items()}


def _slopes(function: Callable[[Any], Array], at: Any, weights: Array) -> Any:
    """The gradient of each bin's weighted sum, in turn: `jacrev` holds the work of all at once."""
    pull_back = jax.vjp(function, at)[1]
    return jax.lax.map(pull_back, weights)[0]


def cosmic_covariance(slopes: dict[str, np.ndarray], spectra: Spectra) -> np.ndarray:
    """A sky responds by its own spectra. Those of tr(D C) vary by 2 tr(D C D C) / (2l + 1)."""
    letters = [letter for letter in "teb" if 2 * letter in slopes]
    like = slopes[2 * letters[0]]

    def entry(x: str, y: str) -> np.ndarray:
        return slopes.get(x + y, slopes.get(y + x, 0 * like)) / (1 + (x != y))

    def spectrum(x: str, y: str) -> np.ndarray:
        names = [name for name in (x + y, y + x) if name in slopes]
        return np.asarray(getattr(spectra, names[0]), float) if names else 0 * like[0]

    sky = np.array([[spectrum(x, y) for y in letters] for x in letters])
    derivatives = np.array([[entry(x, y) for y in letters] for x in letters])
    products = np.einsum("xybl,yzl->bxzl", derivatives, sky)
    return np.einsum("axyl,byxl->ab", 2 * products / (2 * np.arange(like.shape[-1]) + 1), products)
