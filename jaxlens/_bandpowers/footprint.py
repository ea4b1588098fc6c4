"""How a mask and uneven depth couple the multipoles of a filtered estimate.

The estimate is taken as that of an isotropic sky times one window w: the coverage, times the power
of the depth that the Wiener filter follows. Its variance follows w too, not the square, because a
Wiener filter's power is its gain times the signal's. Simulations correct the scale of both.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._data.depth import local_depth
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.model import SkyModel
from jaxlens._operations.own_maps import quadrature
from jaxlens._spectra.wigner import Correlations


def convergence_factor(lmax: int) -> np.ndarray:
    """From the potential's spectrum to the convergence's."""
    ell = np.arange(lmax + 1.0)
    return (ell * (ell + 1) / 2) ** 2


class Footprint:
    """`gain_at` gives the filter by L for weights by l. `fraction` is the window's mean."""

    def __init__(self, model: SkyModel, gain_at: Callable[[Array], np.ndarray], binned: slice):
        likelihood, self.fraction, self._spectrum = model.likelihood, 1.0, None
        if isinstance(likelihood, MapLikelihood) and not likelihood.is_isotropic():
            low, high = (gain_at(likelihood.mean_weight(math.exp(step))) for step in (-0.5, 0.5))
            modes = 2 * np.arange(low.size) + 1
            low, high = ((modes * gain**2)[binned].sum() for gain in (low, high))
            exponent = np.log(high / low) / 2 if low > 0 else 0.0
            self._spectrum = _window_spectrum(model, float(exponent))
            self.fraction = float(np.sqrt(self._spectrum[0] / (4 * np.pi)))

    def coupled(self, rows: np.ndarray) -> np.ndarray:
        """Weights of the windowed spectrum, as weights of the true one (Hivon et al. 2002)."""
        if self._spectrum is None:
            return rows
        lmax, dtype = rows.shape[-1] - 1, self._spectrum.dtype
        modes, indices = 2 * np.arange(lmax + 1) + 1, [(0, 0)] * len(rows)
        correlations = Correlations(2 * lmax + self._spectrum.size)
        window = correlations.sum(self._spectrum[None], [(0, 0)])
        product = window * correlations.sum(jnp.asarray((rows / modes).astype(dtype)), indices)
        return 2 * np.pi * modes * np.asarray(correlations.integral(product, indices, lmax), float)

    def relative_covariance(self, binning: np.ndarray, power: np.ndarray) -> np.ndarray:
        """That of a Gaussian field's bandpowers, over the product of their means."""
        shares = binning * power / (binning @ power)[:, None]
        modes = 2 * np.arange(power.size) + 1
        covariance = 2 * self.coupled(shares) @ (shares / modes).T / self.fraction**2
        return (covariance + covariance.T) / 2


@frugal_jit()
def _window_spectrum(model: SkyModel, exponent: float) -> Array:
    assert isinstance(model.likelihood, MapLikelihood)
    depth, coverage = local_depth(model.likelihood, model.grid)
    window = coverage * depth.mean(0) ** exponent
    return alms.spectrum(quadrature(window, model.grid, lmax=model.likelihood.lmax))
