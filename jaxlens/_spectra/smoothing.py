"""Ratios that simulations measure with scatter, and that vary slowly."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power

_NODES = 64
_RIDGE = 0.01  # keeps the slope defined where a window holds one multipole


@frugal_jit()
def smooth_ratio(numerator: Array, denominator: Array, places: Array) -> Array:
    """A local linear fit, in a Gaussian window of width 1 in `places`. It is 0 far from any data.

    Both spectra hold their weights, such as the number of modes.
    """
    nodes = jnp.linspace(places.min(), places.max(), _NODES)
    offsets, unit = places - nodes[:, None], power(jnp.abs(denominator).max(), -1)
    window = jnp.exp(-(offsets**2) / 2)
    total, first, second = ((window * offsets**n) @ (unit * denominator) for n in range(3))
    inverse = power(jnp.where(total > 1e-12, total, 0), -1)
    level, tilt = (inverse * ((window * offsets**n) @ (unit * numerator)) for n in range(2))
    first, second = first * inverse, second * inverse + _RIDGE
    return jnp.interp(places, nodes, (second * level - first * tilt) / (second - first**2))


def log_places(length: int, modes_per_multipole: float, width: float = 0.25) -> np.ndarray:
    """For windows of this width in log L, which level off where they would hold few modes.

    `modes_per_multipole` is the sky fraction times the number of simulations.
    """
    return np.log(np.arange(length) + np.sqrt(36 / modes_per_multipole)) / width


def shrunk_ratios(
    measured: np.ndarray, information: np.ndarray, trust: float
) -> tuple[np.ndarray, np.ndarray]:
    """By bin, and their variances. A noisy bin leans on the others, as all of them do on 1.

    `measured` is each ratio times its inverse variance, `information`. Either step may be off by
    about `trust`.
    """
    prior = trust**-2
    overall = (measured.sum(-1) + prior) / (information.sum(-1) + prior)
    variance = 1 / (information + prior)
    return (measured + prior * np.expand_dims(overall, -1)) * variance, variance
