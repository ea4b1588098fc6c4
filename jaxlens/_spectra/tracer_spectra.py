"""Tracers as noisy measurements of the potential: g = b phi + n, with n of covariance N.

For spectra X with the convergence and G among themselves, and k = L (L + 1) / 2,

    b = X / (k pp),    N = G - X X^T / (k^2 pp).

On the whole sky and with a Gaussian prior this gives the convergence the mean X^T G^-1 g and the
variance k^2 pp - X^T G^-1 X (Sherwin & Schmittfull 2015). It also holds for any prior and mask.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.powers import power
from jaxlens._fields.tracers import checked_tracers
from jaxlens._spectra import per_multipole as matrices

_LEAST_NOISE = 1e-6  # as a share of a tracer's power; less is lost in rounding


class TracerSpectra(NamedTuple):
    response: Array  # (n, L): b
    noise: Array  # (n, n, L): N

    def information(self, lmax: int) -> Array:
        """b N^-1 b: one over the noise spectrum of the potential that they give together."""
        whiten = matrices.invert_lower(matrices.cholesky(self.noise))
        return matrices.fit(jnp.sum((whiten * self.response).sum(1) ** 2, axis=0), lmax)


def tracer_spectra(tracers: Any, pp: Array) -> TracerSpectra:
    """As far as their coefficients reach, if they have any. Beyond `pp` they are all noise."""
    lmax, last = pp.size - 1, checked_tracers(tracers).cross.shape[-1] - 1
    reach = lmax if tracers.alm is None else alms.lmax_of(tracers.alm)
    if last < min(lmax, reach):
        raise ValueError(
            f"The tracers' spectra end at L = {last}; expected them to reach {min(lmax, reach)}. "
            "Pad them with zeros if the tracers end there."
        )
    top = min(last, reach) if tracers.grid is not None else min(lmax, reach)
    ell = jnp.arange(top + 1, dtype=pp.dtype)
    cross = matrices.fit(tracers.cross[:, : lmax + 1], top).astype(pp.dtype)
    total = tracers.covariance[..., : top + 1].astype(pp.dtype)
    factor = ell * (ell + 1) / 2
    convergence = factor**2 * matrices.fit(pp, top)
    bias = cross * power(convergence, -1)
    noise = total - bias * cross[:, None]
    own, left = matrices.diagonal(total), matrices.diagonal(matrices.cholesky(noise)) ** 2
    is_valid = jnp.where(own == 0, cross == 0, (own > 0) & (left > _LEAST_NOISE * own))
    is_valid = (is_valid & ((convergence > 0) | (cross == 0))).all(0)
    where = np.argmin(is_valid) if checks.is_concrete(is_valid) else None
    message = (
        f"The covariance of the tracers and the convergence is not positive at L = {where}; "
        "expected correlations below 1. Check that covariance includes the noise, that no tracer "
        "repeats another, and that cross is with the convergence whose spectrum spectra.pp gives."
    )
    return TracerSpectra(checks.required(is_valid.all(), bias * factor, message), noise)
