"""An approximate inverse of the covariance of whitened Q and U maps.

E modes lie far above B modes, and nothing local tells them apart. So the maps are completed to a
whole sky, where the isotropic inverse applies. Filled with zeros, a mask's edge would turn E into
B, and the inverse would be too large by up to the signal-to-noise ratio. So they are inpainted,
which needs no lensing and is cheap. The lowest multipoles, a hundred times stronger still, are
fitted exactly and taken out first.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._filters.conjugate_gradients import Operator
from jaxlens._filters.inpainting import Footprint, LargeScales, Sweeps
from jaxlens._filters.uneven import LocalDepth
from jaxlens._spectra import per_multipole as matrices

_SHALLOW = 0.4  # of the mean depth


def polarized_noise(seen: MapLikelihood) -> Array:
    """The spectra of E and B at the mean depth."""
    white = power(seen.mean_density(), -1)[:, None]
    return (matrices.diagonal(seen.whitened_spectra()) * white)[-2:]


@pytree(
    leaves=("depth", "_footprint", "_beyond", "_contrast", "_large_scales", "_sweeps"), static=()
)
class PolarizedInverse:
    """`signal` holds the spectra of the E and B multipoles that are used, after the beam."""

    def __init__(self, seen: MapLikelihood, signal: Array):
        depth = seen.relative_depth()[-2:]
        # Shallow pixels count as partly masked, or their noise would pass for sky.
        trust = jnp.minimum(jnp.sqrt(depth / _SHALLOW), 1)
        self._footprint = footprint = Footprint(seen.pixels.grid, trust * seen.pixels.areas())
        self._beyond = seen.mean_density()[-1] * depth * power(trust, -1)
        self.depth = LocalDepth(seen, (depth * power(trust, -2)).mean(0))
        is_masked = footprint.areas.mean(0).sum() < 4 * np.pi * (1 - 1e-5)
        total = (matrices.fit(signal, seen.reach) + polarized_noise(seen)) * seen.mean_density()[-1]
        modes = jnp.arange(1, 2 * seen.reach + 2, 2, dtype=total.dtype)
        self._contrast = jnp.maximum(jnp.average(total[0], weights=modes), 1)
        self._large_scales = LargeScales(footprint, is_masked * total / self._contrast)
        self._sweeps = Sweeps(footprint, total, is_masked)

    def __call__(self, seen: MapLikelihood, isotropic: Operator, values: Array) -> Array:
        """Each step is mirrored by its transpose, so it is positive whatever the quadrature."""
        footprint, pixels = self._footprint, seen.pixels.polarized()
        large, maps = self._large_scales.fit(footprint, pixels.colour(values), 0.0)
        pulled = self._small_scales(seen, isotropic, maps)
        source = -large * seen.mean_density()[-1] / self._contrast
        pulled = self._large_scales.fit(footprint, pulled, source)[1]
        return pixels.colour(footprint.areas * pulled)

    def _small_scales(self, seen: MapLikelihood, isotropic: Operator, maps: Array) -> Array:
        """The isotropic inverse within the band limit, and that of white noise beyond."""
        footprint = self._footprint
        nothing = jnp.zeros((2, alms.size(seen.reach)), jnp.result_type(maps, 1j))
        fit, rest = self._sweeps.fit(footprint, maps, nothing)
        inside = footprint.analyze(rest, seen.reach)
        beyond = self._beyond * (rest - footprint.synthesize(inside))
        weighted = isotropic(fit + inside)
        pulled = beyond + footprint.synthesize(weighted - footprint.analyze(beyond, seen.reach))
        return self._sweeps.fit(footprint, pulled, -weighted)[1]


@jax.jit
def polarized_inverse(seen: MapLikelihood, signal: Array) -> PolarizedInverse | None:
    return PolarizedInverse(*jax.lax.stop_gradient((seen, signal))) if "E" in seen.letters else None
