"""An approximate inverse of the covariance of whitened Q and U maps.

E modes lie far above B modes, and nothing local tells them apart. So the maps are completed to a
whole sky, where the isotropic inverse applies. Filled with zeros, a mask's edge would turn E into
B, and the inverse would be too large by up to the signal-to-noise ratio. So they are inpainted,
which needs no lensing and is cheap. The lowest multipoles, a hundred times stronger still, are
fitted exactly and taken out first.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._filters.conjugate_gradients import Operator
from jaxlens._filters.inpainting import Footprint, LargeScales, Sweeps
from jaxlens._spectra import per_multipole as matrices

_MOST_SWEEPS = 32  # so that max_iterations still bounds the time for data with hardly any noise


def polarized_noise(seen: MapLikelihood) -> Array:
    """The spectra of E and B at the mean depth."""
    white = power(seen.mean_density(), -1)[:, None]
    return (matrices.diagonal(seen.whitened_spectra()) * white)[-2:]


@pytree(leaves=("_contrast", "_large_scales", "_sweeps"), static=())
class PolarizedInverse:
    """`signal` holds the spectra of the E and B multipoles that are used, after the beam."""

    def __init__(self, seen: MapLikelihood, signal: Array):
        footprint, is_masked = Footprint(seen.pixels), seen.sky_fraction()[-1] < 1 - 1e-5
        total = (matrices.fit(signal, seen.reach) + polarized_noise(seen)) * seen.mean_density()[-1]
        modes = jnp.arange(1, 2 * seen.reach + 2, 2, dtype=total.dtype)
        self._contrast = jnp.maximum(jnp.average(total[0], weights=modes), 1)
        self._large_scales = LargeScales(footprint, is_masked * total / self._contrast)
        # The iterations go as sqrt(1 + contrast / 7 (2k + 1)^2), and each costs 10 + (2k + 1)
        # pairs of transforms. This number k of sweeps minimizes the product.
        count = jnp.round((jnp.cbrt(10 * self._contrast / 7) - 1) / 2).astype(int)
        self._sweeps = Sweeps(footprint, total, is_masked * jnp.minimum(count, _MOST_SWEEPS))

    def __call__(self, seen: MapLikelihood, isotropic: Operator, values: Array) -> Array:
        """Each step is mirrored by its transpose, so it is positive whatever the quadrature."""
        footprint, pixels = Footprint(seen.pixels), seen.pixels.polarized()
        large, maps = self._large_scales.fit(footprint, pixels.colour(values), 0.0)
        pulled = self._small_scales(seen, isotropic, maps)
        source = -large * seen.mean_density()[-1] / self._contrast
        pulled = self._large_scales.fit(footprint, pulled, source)[1]
        return pixels.colour(footprint.areas * pulled)

    def _small_scales(self, seen: MapLikelihood, isotropic: Operator, maps: Array) -> Array:
        """The isotropic inverse within the band limit, and that of white noise beyond."""
        footprint, density = Footprint(seen.pixels), seen.mean_density()[-1]
        nothing = jnp.zeros((2, alms.size(seen.reach)), jnp.result_type(maps, 1j))
        fit, rest = self._sweeps.fit(footprint, maps, nothing)
        inside = footprint.analyze(rest, seen.reach)
        beyond = density * (rest - footprint.synthesize(inside))
        weighted = isotropic(fit + inside)
        pulled = beyond + footprint.synthesize(weighted - footprint.analyze(beyond, seen.reach))
        return self._sweeps.fit(footprint, pulled, -weighted)[1]


@jax.jit
def polarized_inverse(seen: MapLikelihood, signal: Array) -> PolarizedInverse | None:
    return PolarizedInverse(*jax.lax.stop_gradient((seen, signal))) if "E" in seen.letters else None
