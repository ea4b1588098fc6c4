"""Whether the spectra that a likelihood is given are what it expects: plain C_l, and unlensed.

A sampler may go far from the fiducial ones, so only what no cosmology would give is refused.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base import checks
from jaxlens._base.plausibility import PlausibilityWarning
from jaxlens._spectra.lensed import lensed_spectra
from jaxlens._spectra.spectra import Spectra

_CMB_FACTOR, _POTENTIAL_FACTOR = 4, 30  # below 2 pi and T_CMB^2, and far below L (L + 1)
_PLAIN = (
    "expected plain C_l, with no factor l (l + 1) / 2 pi, in uK^2 for the CMB, and the potential's "
    "for pp: as from spectra_from_camb or read_spectra."
)
_LENSED = (
    "expected the unlensed one, as from spectra_from_camb, CAMB's get_unlensed_scalar_cls or "
    "Cobaya's get_unlensed_Cl."
)
_SMOOTH, _SHIFTS = 6, 2  # polynomials in l: for the envelope, and for the peaks' places
_BETTER = 4  # the factor in chi-squared by which the lensed fiducial spectrum has to fit better
_VISIBLE = 2e-3  # as the rms of the change that lensing makes, beside those


def in_scale(cl: Array, fiducial: Array, name: str) -> Array:
    """The spectrum, which under a transformation of JAX is NaN where it would be refused."""
    modes = (2 * np.arange(cl.size) + 1) * (fiducial > 0)
    ratio = jnp.sum(modes * cl / jnp.where(fiducial > 0, fiducial, 1)) / jnp.maximum(modes.sum(), 1)
    if name == "pp":
        holds = ~(ratio > _POTENTIAL_FACTOR)
    else:  # by the variance, since a damping tail may differ by any factor
        ratio = jnp.dot(modes, cl) / jnp.dot(modes, fiducial)
        holds = ~((ratio > _CMB_FACTOR) | (ratio < 1 / _CMB_FACTOR))
    found = f"{float(ratio):.2g}" if checks.is_concrete(ratio) else ""
    return checks.required(holds, cl, f"spectra.{name} is {found} times the fiducial one; {_PLAIN}")


class LensingTest:
    """Lensing smooths the acoustic peaks, and makes B modes. It needs the fiducial's values."""

    def __init__(self, fiducial: Spectra):
        with (
            jax.ensure_compile_time_eval(),
            warnings.catch_warnings(action="ignore", category=PlausibilityWarning),
        ):
            lensed = lensed_spectra(jax.tree.map(lambda cl: jnp.asarray(cl, float), fiducial))
        self._fits: dict[str, tuple[np.ndarray, ...]] = {}
        for name in ("tt", "ee"):
            if (cl := getattr(fiducial, name)) is not None:
                self._prepare(name, np.asarray(cl), np.asarray(getattr(lensed, name), float))

    def _prepare(self, name: str, cl: np.ndarray, lensed: np.ndarray) -> None:
        # Near its end the lensed spectrum lacks the power from beyond, and at low l it is no help.
        ell = np.arange(cl.size // 10 + 2, cl.size * 4 // 5)
        if ell.size < 4 * (_SMOOTH + _SHIFTS) or not (np.minimum(cl, lensed)[ell] > 0).all():
            return
        smooth = np.polynomial.legendre.legvander(np.linspace(-1, 1, ell.size), _SMOOTH - 1)
        shift = ell * np.gradient(np.log(cl[ell]))
        basis = np.linalg.qr(np.hstack([smooth, shift[:, None] * smooth[:, :_SHIFTS]]))[0]
        change = np.log(lensed[ell] / cl[ell])
        change -= basis @ (change @ basis)
        if change.std() > _VISIBLE:
            self._fits[name] = ell, cl[ell], basis, change

    def unlensed(self, cl: Array, name: str) -> Array:
        """As `in_scale`."""
        if name not in self._fits:
            return cl
        ell, fiducial, basis, change = (
            x.astype(cl.dtype) if x.dtype.kind == "f" else x for x in self._fits[name]
        )
        left = jnp.log(jnp.maximum(jax.lax.stop_gradient(cl)[ell] / fiducial, 1e-3))
        left -= basis @ (left @ basis)
        is_lensed = _BETTER * jnp.sum((left - change) ** 2) < jnp.sum(left**2)
        return checks.required(
            ~is_lensed, cl, f"spectra.{name} has the smoothed peaks of a lensed spectrum; {_LENSED}"
        )
