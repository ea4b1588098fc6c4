"""An approximate inverse of the covariance of full-sky data, which knows the deflection.

Delensed data have nearly the unlensed covariance, which is diagonal. So the approximation is to
delens, divide by that covariance, and apply the adjoint of delensing.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.powers import power
from jaxlens._data.likelihood import HarmonicLikelihood
from jaxlens._data.model import SkyModel
from jaxlens._data.spins import by_spin
from jaxlens._filters.conjugate_gradients import Operator
from jaxlens._operations.deflection import Deflection
from jaxlens._operations.lensing import lens, lens_adjoint
from jaxlens._operations.transforms import adjoint_synthesis, synthesis
from jaxlens._spectra import per_multipole as matrices

_EPSILON = 1e-4  # its errors only slow the iteration
_IDENTITY_SHARE = 1e-3  # keeps it definite where delensing loses modes


def whitened_inverse(model: SkyModel, root: Array, potentials: Array, d: Deflection) -> Operator:
    """For real vectors of data that were divided by `root`, the root of their mean covariance."""
    seen = model.likelihood
    assert isinstance(seen, HarmonicLikelihood)
    # Magnification moves the last multipoles by several percent, and they must not be lost.
    top = min(max(model.lmax, seen.lmax * 17 // 16 + 8), checks.MAX_LMAX)
    sharpening, weight = _filters(model, seen, top)
    sharpen = sharpening[:, None] * root
    areas, epsilon = model.areas(potentials).astype(jnp.float32), max(model.epsilon, _EPSILON)

    # Single precision is ample at that accuracy, and halves the maps.
    def delens(field: Array, spin: int) -> Array:
        maps = areas * synthesis(field.astype(jnp.complex64), d.grid, spin=spin)
        return lens_adjoint(maps, d, lmax=top, spin=spin, epsilon=epsilon).astype(field.dtype)

    def delens_adjoint(field: Array, spin: int) -> Array:
        maps = areas * lens(field.astype(jnp.complex64), d, spin=spin, epsilon=epsilon)
        return adjoint_synthesis(maps, d.grid, lmax=seen.lmax, spin=spin).astype(field.dtype)

    def apply(vector: Array) -> Array:
        unlensed = by_spin(delens, matrices.apply(sharpen, alms.from_real(vector)), seen.letters)
        lensed = by_spin(delens_adjoint, matrices.apply(weight, unlensed), seen.letters)
        result = alms.to_real(matrices.apply(matrices.transpose(sharpen), lensed))
        return result + _IDENTITY_SHARE * vector

    return apply


def _filters(model: SkyModel, seen: HarmonicLikelihood, top: int) -> tuple[Array, Array]:
    """What to multiply the data by before delensing, and their inverse covariance after it.

    The beam has to be undone wherever the signal matters. Elsewhere that would give a steep noise
    spectrum, which delensing would smear, so the noise levels off at a ceiling like the signal.
    """
    prior = model.covariance(model.lmax)
    prior = jnp.pad(prior, [(0, 0), (0, 0), (0, top - model.lmax)], mode="edge")
    signal = matrices.fit(matrices.diagonal(prior), seen.lmax)
    if seen.letters.endswith("EB"):  # unequal filters would turn delensed E modes into B modes
        signal = signal.at[-2:].set(signal[-2:].max(0))
    weight = seen.mean_weight()
    least_total = power((weight / (1 + weight * signal)).max(-1, keepdims=True), -1)
    ceiling = jnp.maximum(signal, least_total)
    squared = ceiling * power(seen.beam**2 * ceiling + seen.noise_spectra, -1)

    nearest = _nearest_observed(matrices.fit(seen.beam, top) != 0)
    transfer, noise = (
        jnp.take_along_axis(matrices.fit(values, top), nearest, -1)
        for values in (jnp.sqrt(squared) * seen.beam, squared * seen.noise_spectra)
    )
    total = prior * transfer * transfer[:, None] + matrices.diagonal_matrix(noise)
    whiten = matrices.invert_lower(matrices.cholesky(total.at[..., :2].set(0)))
    return jnp.sqrt(squared), matrices.product(matrices.transpose(whiten), whiten)


def _nearest_observed(observed: Array) -> Array:
    """For each row and multipole, the last observed one up to it, or else the first of all."""
    ell = jnp.arange(observed.shape[-1])
    first = jnp.argmax(observed, axis=-1, keepdims=True)
    return jax.lax.cummax(jnp.where(observed, ell, first), axis=1)
