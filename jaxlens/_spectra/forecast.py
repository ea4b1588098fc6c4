"""The noise of iterated lensing reconstruction, from spectra alone (Smith et al. 2012)."""

from __future__ import annotations  # keeps ArrayLike short in help()

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._base.powers import power
from jaxlens._spectra import instrument
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.fisher import fisher, inverse_total, response_matrix
from jaxlens._spectra.lensed import (
    b_modes_of,
    gradient_lensed_spectra,
    lensed_for_weights,
    lensed_spectra,
)
from jaxlens._spectra.spectra import Spectra, checked_spectrum, covariance, observed_spectra


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """What a reconstruction is expected to achieve.

    Attributes:
        n0: The noise spectrum of the potential, from L = 0; infinite where the data say nothing.
        delensed: The sky's spectra, without noise, once the estimated lensing is taken out. Its
            `pp` is what remains of the potential.
    """

    n0: Array
    delensed: Spectra


def forecast(
    spectra: Spectra,
    fields: str,
    *,
    beam: ArrayLike,
    noise: ArrayLike,
    lmax_potential: int,
    iterations: int = 6,
) -> Forecast:
    """Alternates between N0 and the spectra that delensing with that noise leaves.

    As in the quadratic estimator, each round has lensed spectra in its filters and gradient-lensed
    ones in its weights and response, both for the lensing that remains.

    Args:
        spectra: Unlensed spectra, as for `quadratic_estimate`. A curl is not reconstructed.
        fields: "T", "EB" or "TEB".
        beam: As for `HarmonicObservation`. Its length sets the data's lmax.
        noise: As for `HarmonicObservation`. It may also be 0, which leaves cosmic variance.
        lmax_potential: The band limit of the reconstruction.
        iterations: Rounds of delensing. With 0 the forecast is that of the quadratic estimator.
    """
    letters = instrument.checked_fields(fields, instrument.HARMONIC_FIELDS)
    lmax, dtype = instrument.lmax_of_beam(beam), jnp.result_type(float)
    lmax_potential = checks.integer(lmax_potential, "lmax_potential", 1, checks.MAX_LMAX)
    beam, noise = instrument.checked_beam_and_noise(
        beam, noise, len(letters), lmax, dtype, may_be_noiseless=True
    )
    checked_spectrum(spectra, "pp", lmax_potential)
    unlensed = observed_spectra(spectra, letters, lmax)
    pp, current = unlensed.pp, lensed_for_weights(unlensed, lmax)
    delensed, missed = unlensed, None
    for _ in range(checks.integer(iterations, "iterations") + 1):
        signal = covariance(current, dict.fromkeys(letters, lmax), dtype)
        gradients = _with_missed(delensed, missed, lmax, gradient=True)
        response = response_matrix(gradients, letters, lmax, dtype)
        covered, weight = _with_finite_weight(signal, beam, noise)
        information = fisher(letters, covered, weight, lmax_potential, response)[0]
        remaining = pp / (1 + pp * matrices.fit(information, pp.size - 1))
        delensed = dataclasses.replace(unlensed, pp=remaining)
        if "B" in letters:
            # The template also misses the lensing of the E modes that the data do not measure.
            row = letters.index("E")
            measured = matrices.product(signal, inverse_total(covered, weight), signal)[row, row]
            share = matrices.fit(measured * power(signal[row, row], -1), unlensed.ee.size - 1)
            # Only rounding takes the share above 1, so its derivative holds there too.
            unmeasured = 1 - share + jax.lax.stop_gradient(jnp.maximum(share - 1, 0))
            missed = Spectra(ee=unlensed.ee * unmeasured, pp=pp - remaining)
        current = _with_missed(delensed, missed, lmax, gradient=False)
    return Forecast(1 / information, current)


def _with_finite_weight(signal: Array, beam: Array, noise: Array) -> tuple[Array, Array]:
    """C and 1 / N for the filters, which take the inverse of C + N.

    Where there is no noise, half of C is counted as noise. The sum stays the same, and so does its
    derivative in the noise.
    """
    observed = (beam != 0) & (jnp.arange(beam.shape[-1]) >= 2)
    noiseless = observed & (noise == 0)
    weight = beam**2 * power(jnp.where(observed, noise, 0), -1)
    lent = jnp.where(noiseless, jax.lax.stop_gradient(matrices.diagonal(signal)) / 2, 0)
    divisor = jnp.where(noiseless, beam, 1)
    zero = jnp.where(noiseless, noise, 0) / divisor / divisor  # its square can underflow
    return signal + matrices.diagonal_matrix(zero - lent), weight + power(lent, -1)


def _with_missed(
    delensed: Spectra, missed: Spectra | None, lmax: int, *, gradient: bool
) -> Spectra:
    """`delensed` once lensed or gradient-lensed, plus the B modes that this makes of `missed`."""
    lensed = (gradient_lensed_spectra if gradient else lensed_spectra)(delensed, lmax=lmax)
    if missed is None:
        return lensed
    extra = b_modes_of(missed.ee, missed.pp, lmax, gradient=gradient)
    return dataclasses.replace(lensed, bb=lensed.bb + extra)
