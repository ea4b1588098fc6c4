"""The mean field: the gradient of half the log-determinant of the data's covariance Sigma.

For a probe s drawn from the prior S, with y = Sigma^-1 G L s, it is the mean of y G dL s. A probe
needs no noise. Nothing under the mask enters, so its scatter paints nothing there. Two terms of
mean 0 take most of that scatter away. With u = L^T G^T y and D = L^-1 dL:

1. (S^-1 s D S u - u D s) / 2. With it a rigid shift gives exactly 0, as it does to Sigma. Without
   it, the mask's edge would swamp the lowest multipoles.
2. Minus the whole estimate for the isotropic filter, as a convergence within the footprint. Its
   mean vanishes at each point by symmetry, and away from the edges it has the same scatter.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.powers import power
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.model import Lensing, SkyModel, deflection_of
from jaxlens._filters.wiener import Filtered
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.fisher import inverse_total

SIMULATIONS = 2
_STREAM = 2**31 - 1
_ACCURACY = 0.1  # in deviations, and the roughest that is allowed
_LMAX_OF_EQUAL_ERRORS = 256


def mean_field_keys(likelihood: Likelihood, mean_field: Any, key: Any) -> Array:
    """A key for each probe."""
    if mean_field is None:
        mean_field = not likelihood.is_isotropic()
    if isinstance(mean_field, bool):
        mean_field = mean_field * SIMULATIONS
    key = jax.random.key(0) if key is None else checks.random_key(key)
    return jax.random.split(key, checks.integer(mean_field, "mean_field"))


def probe_tolerance(likelihood: Likelihood, accuracy: float = _ACCURACY) -> float:
    """For the probes' filters, so that the mean field is off by about `accuracy` deviations.

    An unfinished filter errs alike in all modes. The footprint sums that into the lowest L, where
    it grows as their number, and the deviation only as its root. The ratio of the two errors is at
    most lmax / 8, and lmax / 500 to lmax / 100 on the benchmarks' surveys.
    """
    return min(accuracy, _ACCURACY) * min(_LMAX_OF_EQUAL_ERRORS / likelihood.lmax, 1.0)


def white_probe(model: SkyModel, key: Array) -> Array:
    """In a stream of its own: data that were simulated with the same key must not be the probe."""
    return model.white_sky(jax.random.fold_in(key, _STREAM))


def probe_data(model: SkyModel, key: Array, lensing: Lensing | None) -> Array:
    sky = matrices.apply(model.root, white_probe(model, key))
    return model.likelihood.observe(model.lens(sky, deflection_of(lensing)))


def exchanged_share(model: SkyModel) -> Array:
    """The 1/2 of the first term, by row and l.

    Any filter leaves that term's mean at 0. This one spares it the unmeasured modes.
    """
    seen = model.likelihood
    weight = seen.mean_weight()[: len(model.letters)]
    extended = jnp.pad(weight, [(0, 0), (0, max(model.lmax - seen.lmax, 0))], mode="edge")
    ratio = matrices.diagonal(model.prior) * extended[:, : model.lmax + 1]
    return power(ratio / (1 + ratio), 0.5) / 2


def control_within_footprint(seen: Likelihood, control: Array) -> Array:
    ell = jnp.arange(alms.lmax_of(control) + 1, dtype=control.real.dtype)
    control = seen.within_footprint(alms.scale(control, power(ell * (ell + 1), -1)))
    return alms.scale(control, ell * (ell + 1))


def probe_slope(model: SkyModel, key: Array, found: Filtered, lensing: Lensing) -> Array:
    """One probe's estimate under `alms.dot`, from the filter of its `probe_data`."""
    seen, half = model.likelihood, exchanged_share(model)
    whiten = matrices.invert_lower(model.root)
    inverse_probe = matrices.apply(matrices.transpose(whiten), white_probe(model, key))
    pull = matrices.product(matrices.transpose(whiten), whiten)
    weight = matrices.fit(seen.mean_weight()[: len(model.letters)], model.lmax)
    isotropic_pull = matrices.product(inverse_total(model.prior, weight), model.prior)

    def leg(sky: Array, factors: Array) -> Array:
        return lensing.areas * model.maps(alms.scale(sky, factors), lensing.deflection)

    probe, probe_leg = matrices.apply(model.prior, inverse_probe), leg(inverse_probe, half)
    filtered_leg = model.leg(seen.back_project(found.weighted))

    def slope(is_control: Array) -> Array:
        source = jnp.where(is_control, inverse_probe, found.sky)
        pulled = matrices.apply(jnp.where(is_control, isotropic_pull, pull), source)
        first_leg = leg(pulled, is_control - half) + (1 - is_control) * filtered_leg
        pairs = (first_leg, probe), (probe_leg, matrices.apply(model.prior, pulled))
        return model.slope(lensing.potentials, *pairs)

    # A loop, so that the two share their memory and their compilation.
    estimate, control = jax.lax.map(slope, jnp.arange(2, dtype=half.dtype))
    return estimate - control_within_footprint(seen, control)
