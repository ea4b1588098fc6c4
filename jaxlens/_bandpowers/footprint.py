"""How a mask and uneven depth couple the multipoles of a filtered estimate.

The estimate is taken as that of an isotropic sky times one window w: the coverage, times the power
of the depth that the Wiener filter follows. Its variance follows w too, not the square, because a
Wiener filter's power is its gain times the signal's. Simulations correct the scale of both.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._data.depth import local_depth
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.model import SkyModel
from jaxlens._operations.own_maps import quadrature
from jaxlens._operations.transforms import synthesis
from jaxlens._spectra.wigner import Correlations
from jaxlens.grids import RingGrid


def convergence_factor(lmax: int) -> np.ndarray:
    """From the potential's spectrum to the convergence's."""
    ell = np.arange(lmax + 1.0)
    return (ell * (ell + 1) / 2) ** 2


def coupled(rows: np.ndarray, masks: Array) -> np.ndarray:
    """Weights of a masked spectrum, as weights of the true one (Hivon et al. 2002).

    `masks` is the spectrum of the two masks with each other.
    """
    if masks.size == 1:
        return rows * float(masks[0]) / (4 * np.pi)
    lmax, unit = rows.shape[-1] - 1, np.maximum(np.abs(rows).max(-1, keepdims=True), 1e-300)
    modes, indices = 2 * np.arange(lmax + 1) + 1, [(0, 0)] * len(rows)
    correlations = Correlations(2 * lmax + masks.size)
    window = correlations.sum(masks[None], [(0, 0)])
    product = window * correlations.sum(
        jnp.asarray((rows / unit / modes).astype(masks.dtype)), indices
    )
    return (
        2 * np.pi * unit * modes * np.asarray(correlations.integral(product, indices, lmax), float)
    )


class Footprint:
    """`gain_at` gives the filter by L, for each leg's weights by l.

    Attributes:
        window: The coefficients of w, which for isotropic data are a monopole alone.
        fraction: Its mean.
    """

    def __init__(
        self,
        models: Sequence[SkyModel],
        gain_at: Callable[[list[Array]], np.ndarray],
        binned: slice,
    ):
        legs = [model.likelihood for model in models if isinstance(model.likelihood, MapLikelihood)]
        self._grid, dtype = models[0].grid, np.result_type(models[0].root.dtype, np.complex64)
        self.window = jnp.full(1, math.sqrt(4 * np.pi), dtype)
        if not all(leg.is_isotropic() for leg in legs):
            low, high = (
                gain_at([leg.mean_weight(math.exp(x)) for leg in legs]) for x in (-0.5, 0.5)
            )
            modes = 2 * np.arange(low.size) + 1
            low, high = ((modes * gain**2)[binned].sum() for gain in (low, high))
            exponent = np.log(high / low) / 2 if low > 0 else 0.0
            self.window = _window(legs, self._grid, float(exponent))
        self._spectrum = alms.spectrum(self.window)
        self.fraction = float(self.window[0].real) / math.sqrt(4 * np.pi)

    def windowed(self, alm: Array) -> Array:
        return alm if self.window.size == 1 else _product(self.window, alm, self._grid)

    def drawn(self, convergence: Array, fiducial: np.ndarray, lmax: int) -> np.ndarray:
        """Its spectrum. Up to `lmax` that has the footprint's cosmic variance, as estimates do."""
        spectrum = np.array(alms.spectrum(convergence), float)[: fiducial.size]
        if self.window.size > 1:
            lmax = min(lmax, spectrum.size - 1)
            modes, own = 2 * np.arange(lmax + 1) + 1, fiducial[: lmax + 1]
            mean = self.coupled((modes * own)[None])[0] / modes
            windowed = np.asarray(alms.spectrum(self.windowed(alms.resize(convergence, lmax))))
            spectrum[: lmax + 1] = own * np.divide(
                windowed, mean, np.zeros(lmax + 1), where=mean > 0
            )
        return spectrum

    def coupled(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.window.size == 1 else coupled(rows, self._spectrum)

    def relative_covariance(self, binning: np.ndarray, power: np.ndarray) -> np.ndarray:
        """That of a Gaussian field's bandpowers, over the product of their means."""
        shares = binning * power / (binning @ power)[:, None]
        modes = 2 * np.arange(power.size) + 1
        covariance = 2 * self.coupled(shares) @ (shares / modes).T / self.fraction**2
        return (covariance + covariance.T) / 2


@frugal_jit(static_argnums=1)
def _window(legs: Sequence[MapLikelihood], grid: RingGrid, exponent: float) -> Array:
    depths, coverages = zip(*(local_depth(leg, grid) for leg in legs), strict=True)
    window = jnp.stack(coverages).min(0) * jnp.stack(depths).mean((0, 1)) ** exponent
    return quadrature(window, grid, lmax=legs[0].lmax)


@frugal_jit(static_argnums=2)
def _product(window: Array, alm: Array, grid: RingGrid) -> Array:
    return quadrature(synthesis(window, grid) * synthesis(alm, grid), grid, lmax=alms.lmax_of(alm))
