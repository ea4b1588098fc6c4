"""The noise of iterated lensing reconstruction, from spectra alone (Smith et al. 2012)."""

from __future__ import annotations  # keeps ArrayLike short in help()

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._base.powers import power
from jaxlens._fields.chain import chain_of
from jaxlens._fields.distortion import Distortion
from jaxlens._fields.tracers import Tracers
from jaxlens._spectra import instrument
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.distorted import damped, distorted
from jaxlens._spectra.fisher import distortion_fisher, fisher, inverse_total, response_matrix
from jaxlens._spectra.lensed import (
    b_modes_of,
    gradient_lensed_spectra,
    lensed_for_weights,
    lensed_spectra,
)
from jaxlens._spectra.spectra import (
    Spectra,
    checked_spectrum,
    covariance,
    observed_spectra,
    spectra_in,
    with_potential,
)
from jaxlens._spectra.tracer_spectra import tracer_spectra


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """What a reconstruction is expected to achieve.

    Attributes:
        n0: The noise spectrum of the potential, from L = 0; infinite where the data say nothing.
        delensed: The sky's spectra, without noise, once the estimated lensing is taken out. Its
            `pp` is what remains of the potential.
        noises: Each distortion's N0, by name, as it is without hardening.
    """

    n0: Array
    delensed: Spectra
    noises: dict[str, Array] = dataclasses.field(default_factory=dict)


def forecast(
    spectra: Spectra,
    fields: str,
    *,
    beam: ArrayLike,
    noise: ArrayLike,
    lmax_potential: int,
    iterations: int = 6,
    tracers: Tracers | None = None,
    distortions: Mapping[str, Distortion] | None = None,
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
        tracers: Their spectra. The forecast, `n0` too, is then that of the CMB and the tracers
            together, where all of them were observed.
        distortions: As for `reconstruct`. Each round also takes out what is measured of them.
    """
    letters = instrument.checked_fields(fields, instrument.HARMONIC_FIELDS)
    lmax, dtype = instrument.lmax_of_beam(beam), jnp.result_type(float)
    lmax_potential = checks.integer(lmax_potential, "lmax_potential", 1, checks.MAX_LMAX)
    beam, noise = instrument.checked_beam_and_noise(
        beam, noise, len(letters), lmax, dtype, may_be_noiseless=True
    )
    left = chain = chain_of(distortions, letters, lmax_potential, dtype)
    spectra, traced = with_potential(spectra, chain, lmax_potential), jnp.zeros((), dtype)
    prior = checked_spectrum(spectra, "pp", lmax_potential).astype(dtype)
    if tracers is not None:
        traced = tracer_spectra(tracers, prior).information(lmax_potential)
    unlensed = observed_spectra(spectra, letters, lmax)
    pp, current = unlensed.pp, lensed_for_weights(unlensed, lmax)
    delensed, missed = unlensed, None
    for _ in range(checks.integer(iterations, "iterations") + 1):
        signal = covariance(current, dict.fromkeys(letters, lmax), dtype)
        gradients = _with_missed(delensed, missed, lmax, gradient=True)
        response = response_matrix(gradients, letters, lmax, dtype)
        if chain:
            signal, response = distorted(signal, left, letters), damped(response, left, letters)
        covered, weight = _with_finite_weight(signal, beam, noise)
        information = fisher(letters, covered, weight, lmax_potential, response)[0] + traced
        others = distortion_fisher(letters, covered, weight, lmax_potential, chain, signal)
        left = dataclasses.replace(chain, spectra=tuple(map(_remaining, chain.spectra, others)))
        remaining = _remaining(pp, information)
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
    if chain:
        signal = distorted(covariance(current, dict.fromkeys(letters, lmax), dtype), left, letters)
        current = dataclasses.replace(current, **spectra_in(signal, letters))
    noises = (1 / values.at[0].set(0) for values in others)
    return Forecast(
        1 / information, current, dict(zip(chain.names.distortions, noises, strict=True))
    )


def band_limited(spectra: Spectra, lmax: int, lmax_unlensed: int) -> Spectra:
    """As a model has them, with zeros as far as `lensed_spectra` asks."""
    length = max(lmax_unlensed, lmax + 500)
    cmb = {
        name: cl
        for name, cl in vars(spectra).items()
        if name not in ("pp", "oo") and cl is not None
    }
    cut = {name: matrices.fit(cl[: lmax_unlensed + 1], length) for name, cl in cmb.items()}
    return Spectra(pp=spectra.pp, **cut)


def _remaining(cl: Array, information: Array) -> Array:
    return cl / (1 + cl * matrices.fit(information, cl.size - 1))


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
