"""An approximate inverse of the covariance of isotropic data, which knows the deflection.

Delensed data have nearly the unlensed covariance, which is diagonal. So the approximation is to
delens, divide by that covariance, and apply the adjoint of delensing.
"""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.powers import power
from jaxlens._data.model import SkyModel, margin_of
from jaxlens._data.remapping import Lensing
from jaxlens._data.spins import by_spin
from jaxlens._filters.uneven import UnevenNoise
from jaxlens._operations import single_precision as single
from jaxlens._solvers.conjugate_gradients import Operator
from jaxlens._spectra import per_multipole as matrices

_EPSILON = 1e-4  # its errors only slow the iteration
_DIAGONAL_SHARE = 1e-3  # keeps the inverse positive where delensing loses modes


def lensed_b_power(model: SkyModel, pp: Array) -> Array | float:
    """Lensed B modes are nearly white. This is their spectrum as l goes to 0."""
    if "E" not in model.letters:
        return 0.0
    row = model.letters.index("E")
    ee = matrices.fit(model.prior[row, row], pp.size - 1)
    return jnp.sum(jnp.arange(pp.size, dtype=pp.dtype) ** 5 * pp * ee) / (4 * np.pi)


def isotropic_inverse(
    model: SkyModel,
    noise: Array,
    lensing: Lensing | None,
    uneven: UnevenNoise | None = None,
    unit: Array | float = 1.0,
) -> Operator:
    """For the model's last fields, as many as `noise` has rows, and as far in l as it reaches.

    Without lensing it is exact. `uneven` corrects it for maps of Q and U. It is multiplied by the
    power `unit`, which can keep it within the range of single precision.
    """
    model, noise = copy.copy(model), noise / unit
    model.root /= jnp.sqrt(unit)
    rows, top, lmax = len(noise), noise.shape[-1] - 1, model.likelihood.lmax
    beam, signal = model.likelihood.beam[-rows:], model.covariance()[-rows:, -rows:]
    if lensing is not None:
        pp = alms.spectrum(model.remapping.chain.names.lensing(lensing.potentials)).sum(0)
        signal = signal.at[-1, -1].add(lensed_b_power(model, pp))
    diagonal = matrices.inverse(
        matrices.fit(signal * beam * beam[:, None], top) + matrices.diagonal_matrix(noise)
    )
    if lensing is None:
        return _weighting(diagonal, noise, uneven)
    diagonal *= jnp.where(matrices.fit(beam, top) == 0, 1, _DIAGONAL_SHARE)
    delensing = _delensing_inverse(model, beam, noise[:, : lmax + 1], lensing, uneven)
    return lambda alm: (
        matrices.apply(diagonal, alm) + alms.resize(delensing(alms.resize(alm, lmax)), top)
    )


def _weighting(weight: Array, noise: Array, uneven: UnevenNoise | None) -> Operator:
    if uneven is None:
        return lambda alm: matrices.apply(weight, alm)
    rows = matrices.diagonal(weight)
    return lambda alm: uneven.weighted(alm, rows, noise)


def _delensing_inverse(
    model: SkyModel, beam: Array, noise: Array, lensing: Lensing, uneven: UnevenNoise | None
) -> Operator:
    """It is 0 where the beam is."""
    rows, lmax = len(beam), beam.shape[-1] - 1
    letters = model.likelihood.letters[-rows:]
    # Magnification moves the last multipoles by several percent, and they must not be lost.
    top = min(max(model.lmax, lmax * 17 // 16 + 8), checks.MAX_LMAX)
    prior = model.covariance(model.lmax)[-rows:, -rows:]
    prior = jnp.pad(prior, [(0, 0), (0, 0), (0, top - model.lmax)], mode="edge")
    sharpen, weight, left = _filters(letters, prior, beam, jnp.where(beam == 0, 0, noise))
    weigh = _weighting(weight, left, uneven)
    d, areas = lensing.deflection, lensing.areas.astype(jnp.float32)
    epsilon, chain = max(model.epsilon, _EPSILON), model.remapping.chain
    opposite = None if lensing.fields is None else -lensing.fields  # to first order, they undo them

    def each_spin(transform: Any, rows: Array, where: Any, **options: Any) -> Array:
        return by_spin(lambda x, spin: transform(x, where, spin=spin, **options), rows, letters)

    def delens(alm: Array) -> Array:
        maps = areas * chain.apply(opposite, each_spin(single.synthesis, alm, d.grid))
        return each_spin(single.lens_adjoint, maps, d, lmax=top, epsilon=epsilon).astype(alm.dtype)

    def delens_adjoint(alm: Array) -> Array:
        maps = chain.transpose(opposite, areas * each_spin(single.lens, alm, d, epsilon=epsilon))
        return each_spin(single.adjoint_synthesis, maps, d.grid, lmax=lmax).astype(alm.dtype)

    passed = _beyond_the_margin(model, lmax)

    def apply(alm: Array) -> Array:
        unlensed = delens(alms.scale(alm, sharpen * (1 - passed)))
        if not passed.any():
            return alms.scale(delens_adjoint(weigh(unlensed)), sharpen)
        weighted = weigh(unlensed + alms.resize(alms.scale(alm, sharpen * passed), top))
        lensed = alms.scale(delens_adjoint(weighted), sharpen * (1 - passed))
        return lensed + alms.scale(alms.resize(weighted, lmax), sharpen * passed)

    return apply


def _beyond_the_margin(model: SkyModel, lmax: int) -> np.ndarray:
    """By l, the share that is not delensed.

    Inpainting carries long waves into the taper around a band of rings, which would turn their E
    modes into B modes. Lensing hardly changes them, so they go round it.
    """
    (north, south), margin = model.likelihood.colatitudes(), margin_of(model.likelihood)
    is_tapered = max(north, np.pi - south) > margin / 4
    waves = np.arange(lmax + 1) * margin / (2 * np.pi)
    return (is_tapered * np.exp(-((waves / 1.5) ** 4))).astype(np.float32)


def _filters(letters: str, prior: Array, beam: Array, noise: Array) -> tuple[Array, Array, Array]:
    """What to multiply the data by before delensing, and then their inverse covariance and noise.

    The beam has to be undone wherever the signal matters. Elsewhere that would give a steep noise
    spectrum, which delensing would smear, so the noise levels off at a ceiling like the signal.
    """
    top = prior.shape[-1] - 1
    signal = matrices.fit(matrices.diagonal(prior), beam.shape[-1] - 1)
    if letters.endswith("EB"):  # unequal filters would turn delensed E modes into B modes
        signal = signal.at[-2:].set(signal[-2:].max(0))
    weight = beam**2 * power(noise, -1)
    least_total = power((weight / (1 + weight * signal)).max(-1, keepdims=True), -1)
    ceiling = jnp.maximum(signal, least_total)
    squared = ceiling * power(beam**2 * ceiling + noise, -1)

    nearest = _nearest_observed(matrices.fit(beam, top) != 0)
    transfer, sharpened_noise = (
        jnp.take_along_axis(matrices.fit(values, top), nearest, -1)
        for values in (jnp.sqrt(squared) * beam, squared * noise)
    )
    total = prior * transfer * transfer[:, None] + matrices.diagonal_matrix(sharpened_noise)
    return jnp.sqrt(squared), matrices.inverse(total.at[..., :2].set(0)), sharpened_noise


def _nearest_observed(observed: Array) -> Array:
    """For each row and multipole, the last observed one up to it, or else the first of all."""
    ell = jnp.arange(observed.shape[-1])
    first = jnp.argmax(observed, axis=-1, keepdims=True)
    return jax.lax.cummax(jnp.where(observed, ell, first), axis=1)
