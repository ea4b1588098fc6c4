"""The share of its response that a distortion's quadratic estimate keeps, over a footprint.

The normalization follows the depth, but not the modes that a mask's edges and holes take away. One
simulation measures that loss: a sky without noise, distorted to first order. The isotropic
estimator sees the same sky, so that the cosmic variance of both cancels in their ratio.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.model import SkyModel
from jaxlens._data.spins import by_spin
from jaxlens._estimators.normalization import Normalized
from jaxlens._estimators.shrinkage import nearby_sum
from jaxlens._operations.own_maps import quadrature
from jaxlens._operations.transforms import synthesis
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.isotropic_qe import IsotropicQE

_STREAM = 2**31 - 3
_NEIGHBOURS = 1.0, 8  # the loss is smooth in L


@frugal_jit()
def simulated(model: SkyModel, qe: IsotropicQE, n0: Array, key: Array) -> tuple[Array, Array]:
    """The fields, and a sky with its change by them. Each octave of each field shows alike."""
    sky_key, fields_key = jax.random.split(jax.random.fold_in(key, _STREAM))
    sky, ell = model.with_every_row(model.random_sky(sky_key)), jnp.arange(n0.shape[-1])
    spectra = n0[qe.potentials :] / (1 + ell**2).astype(n0.dtype)
    fields = alms.random(fields_key, spectra * power(spectra.max(), -1))
    stokes = by_spin(lambda alm, spin: synthesis(alm, model.grid, spin=spin), sky, qe.letters)
    parts = zip(synthesis(fields, model.grid), qe.couplings, strict=True)
    maps = jnp.stack([field * (coupling @ stokes) for field, coupling in parts]).sum(0)
    change = by_spin(
        lambda x, spin: quadrature(x, model.grid, lmax=model.lmax, spin=spin), maps, qe.letters
    )
    return fields, jnp.stack([sky, change])


def first_order(scores: Callable[[Sequence[Array]], Array], legs: Sequence[Array]) -> Array:
    """The change of the scores, from each leg's filtered sky and its change. They are quadratic."""
    return (scores([a + b for a, b in legs]) - scores([a - b for a, b in legs])) / 2


@frugal_jit()
def isotropically_filtered(likelihood: Likelihood, qe: IsotropicQE, skies: Array) -> Array:
    filters = qe.filters([likelihood.mean_weight()])
    return jnp.stack([matrices.apply(filters, sky) for sky in skies])


@frugal_jit()
def corrected(
    found: Normalized,
    legs: Sequence[Likelihood],
    qe: IsotropicQE,
    fields: Array,
    estimates: Array,
    isotropic_scores: Array,
) -> Normalized:
    """`estimates` are those of the simulated `fields`, normalized as `found` is."""
    first, inside = qe.potentials, legs[0].within_footprint
    response, mix, _ = qe.normalization([leg.mean_weight() for leg in legs], alms.lmax_of(fields))
    isotropic = alms.scale(matrices.apply(mix, isotropic_scores), power(response, -1))
    kept, whole = (
        nearby_sum(alms.spectrum(inside(x[first:]), inside(fields)), _NEIGHBOURS)
        for x in (estimates, isotropic)
    )
    is_measured = (kept > 0) & (whole > 0)
    factors = jnp.where(is_measured, whole, 1) / jnp.where(is_measured, kept, 1)
    factors = jnp.pad(factors, [(first, 0), (0, 0)], constant_values=1)
    return found._replace(potentials=alms.scale(found.potentials, factors), n0=found.n0 * factors)
