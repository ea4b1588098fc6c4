"""lenspyx's deflection object, which lenses many fields by one deflection."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks, plausibility
from jaxlens._base.layout import Layout
from jaxlens._base.powers import power
from jaxlens._native import num_threads
from jaxlens._operations import fields, transforms
from jaxlens._operations.deflection import Deflection, magnification
from jaxlens._operations.lensing import lens, lens_adjoint
from jaxlens.compat import _arrays
from jaxlens.compat._numpy_calls import as_numpy_would
from jaxlens.compat._rings import grid_of
from jaxlens.compat.lenspyx.remapping.utils_geom import Geom, pbdGeometry, pbounds

__all__ = ["deflection"]

_SINGLE_PRECISION_ABOVE = 1e-6


class deflection:
    """A deflection on a geometry. It is computed at its first use, and then kept.

    Args:
        lens_geom: The geometry of the lensed maps.
        dglm: sqrt(L (L + 1)) phi_LM.
        mmax_dlm: Its largest M, or None for its lmax.
        numthreads: 0 for `jaxlens.num_threads()`.
        cacher: Has no effect, and neither have `verbosity` and `planned`.
        dclm: The same as `dglm` for the curl potential.
        epsilon: The relative L2 error.
        single_prec: Whether an `epsilon` above 1e-6 gives results in single precision.
    """

    def __init__(
        self,
        lens_geom: Geom,
        dglm: Any,
        mmax_dlm: int | None,
        numthreads: int = 0,
        cacher: Any = None,
        dclm: Any = None,
        epsilon: float = 1e-5,
        verbosity: int = 0,
        single_prec: bool = True,
        planned: bool = False,
    ):
        self.geom, self.dlm, self.dclm = lens_geom, dglm, dclm
        self.pbgeom = pbdGeometry(lens_geom, pbounds(0, 2 * np.pi))
        self.lmax_dlm, self.mmax_dlm = Layout.of_size(np.size(dglm), mmax_dlm, "dglm")
        self.sht_tr = numthreads if numthreads > 0 else num_threads()
        self.epsilon = checks.accuracy(epsilon, np.float64)
        self.single_prec = bool(single_prec) and self.epsilon > _SINGLE_PRECISION_ABOVE
        self.cacher, self.verbosity, self.planned = cacher, verbosity, planned

    def change_dlm(self, dlm: Any, mmax_dlm: int | None, cacher: Any = None) -> "deflection":
        """The same settings with another gradient and curl. The curl may be None."""
        if len(dlm) != 2:
            raise ValueError(
                f"dlm has {len(dlm)} entries; expected a gradient, and a curl or None."
            )
        settings = self.epsilon, self.verbosity, self.single_prec
        return deflection(self.geom, dlm[0], mmax_dlm, self.sht_tr, cacher, dlm[1], *settings)

    def change_geom(self, lens_geom: Geom, cacher: Any = None) -> "deflection":
        """The same deflection on another geometry."""
        settings = self.sht_tr, cacher, self.dclm, self.epsilon, self.verbosity, self.single_prec
        return deflection(lens_geom, self.dlm, self.mmax_dlm, *settings)

    def gclm2lenmap(
        self, gclm: Any, mmax: int | None, spin: int, backwards: bool, polrot: bool = True
    ) -> np.ndarray:
        """`(1, npix)` for spin 0, and otherwise `(2, npix)`. `polrot` is for the spin phase."""
        if backwards:
            raise ValueError("backwards is set; expected False. The adjoint is lenmap2gclm.")
        with as_numpy_would(self.sht_tr):
            return _arrays.handed_over(self._lens(self._rows(gclm, spin), mmax, spin, polrot))

    def lenmap2gclm(
        self,
        points: Any,
        spin: int,
        lmax: int,
        mmax: int | None,
        gclm_out: np.ndarray | None = None,
        sht_mode: str = "STANDARD",
    ) -> np.ndarray:
        """The adjoint of `gclm2lenmap` without the spin phase: a plain sum over the pixels."""
        only_gradient = _arrays.is_gradient_only(sht_mode, "sht_mode")
        with as_numpy_would(self.sht_tr):
            maps = checks.real_array(np.atleast_2d(checks.on_host(points, "points")), "points")
            alm = self._lens_adjoint(maps, lmax, mmax, spin, only_gradient, polrot=False)
            return _arrays.delivered(alm, gclm_out, "gclm_out").squeeze()

    def lensgclm(
        self,
        gclm: Any,
        mmax: int | None,
        spin: int,
        lmax_out: int,
        mmax_out: int | None,
        gclm_out: np.ndarray | None = None,
        backwards: bool = False,
        nomagn: bool = False,
        polrot: bool = True,
        out_sht_mode: str = "STANDARD",
    ) -> np.ndarray:
        """The lensed coefficients. `backwards` gives the adjoint, and with `nomagn` the inverse."""
        if nomagn and not backwards:
            raise ValueError("nomagn asks for the inverse; expected backwards=True with it.")
        only_gradient = _arrays.is_gradient_only(out_sht_mode, "out_sht_mode") and spin != 0
        target = fields.to_coefficients(lmax_out, spin, mmax_out, only_gradient)
        with as_numpy_would(self.sht_tr):
            grid = grid_of(self.geom)
            if self._is_identity:  # exact, whatever the geometry's quadrature
                rows = _arrays.spin_rows(gclm, "gclm")[: target.coefficient_rows]
                alm = alms.resize(rows, lmax_out, mmax=mmax, new_mmax=mmax_out)
                alm = jnp.pad(alm, [(0, target.coefficient_rows - len(rows)), (0, 0)])
                alm = alm.astype(getattr(gclm_out, "dtype", alm.dtype))
            elif backwards:
                maps = transforms.weighted_synthesis(self._rows(gclm, spin), grid, spin, mmax)
                if nomagn:
                    maps *= self._magnification().astype(maps.dtype)[None]
                alm = self._lens_adjoint(maps, lmax_out, mmax_out, spin, only_gradient, polrot)
            else:
                maps = self._lens(self._rows(gclm, spin), mmax, spin, polrot)
                alm = transforms.sum_over_rings(target, maps, grid, weighted=True)
            return _arrays.delivered(alm, gclm_out, "gclm_out").squeeze()

    def dlm2A(self) -> np.ndarray:
        """The Jacobian determinant of the remapping at each pixel."""
        with as_numpy_would(self.sht_tr):
            return np.array(self._magnification())

    def _get_ptg(self) -> np.ndarray:
        """`(npix, 2)` deflected colatitudes and longitudes. delensalot calls this and the next."""
        return np.stack(self._angles[:2], axis=-1)

    def _get_gamma(self) -> np.ndarray:
        """The angle of the spin phase at each pixel."""
        return np.array(self._angles[2], np.float32 if self.single_prec else np.float64)

    def _dlms(self) -> np.ndarray:
        rows = _arrays.spin_rows([self.dlm, self.dclm], "dlms")
        # Real zeros are delensalot's way to say that nothing is deflected yet.
        return rows.astype(complex, copy=False) if np.iscomplexobj(rows) or not rows.any() else rows

    @functools.cached_property
    def _is_identity(self) -> bool:
        return not self._dlms()[:, 1:].any() and abs(self.geom.fsky() - 1) < 1e-6

    @functools.cached_property
    def _deflection(self) -> Deflection:
        grid, rows = grid_of(self.geom), checks.complex_array(self._dlms(), "dlms")
        alpha = transforms.synthesis(rows, grid, spin=1, mmax=self.mmax_dlm)
        expected = "dlms of sqrt(L (L + 1)) phi_LM, after the CMB's alm"
        plausibility.check_deflection(alpha, expected)
        return Deflection(alpha, grid)

    @functools.cached_property
    def _angles(self) -> tuple[Array, Array, Array]:
        with as_numpy_would(self.sht_tr):
            return self._deflection.angles()

    def _magnification(self) -> Array:
        ell = jnp.arange(self.lmax_dlm + 1.0)
        rows = alms.scale(self._dlms(), power(ell * (ell + 1), -0.5), mmax=self.mmax_dlm)
        curl = rows[1] if len(rows) > 1 else None
        return magnification(rows[0], grid_of(self.geom), curl=curl, mmax=self.mmax_dlm)

    def _rows(self, gclm: Any, spin: int) -> Array:
        rows = _arrays.spin_rows(gclm, "gclm") if spin else checks.on_host(gclm, "gclm")
        rows = np.atleast_2d(rows)
        return checks.complex_array(rows, "alm").astype(
            np.complex64 if self.single_prec else np.complex128
        )

    def _lens(self, rows: Array, mmax: int | None, spin: int, polrot: bool) -> Array:
        options: Any = {"spin": spin, "mmax": mmax, "epsilon": self.epsilon}
        if polrot or spin == 0:
            return lens(rows, self._deflection, **options)
        return transforms.synthesis_at(rows, *self._angles[:2], **options)

    def _lens_adjoint(
        self, maps: Array, lmax: int, mmax: int | None, spin: int, only_gradient: bool, polrot: bool
    ) -> Array:
        options: Any = {"lmax": lmax, "mmax": mmax, "spin": spin, "epsilon": self.epsilon}
        options["gradient_only"] = only_gradient and spin != 0
        if polrot or spin == 0:
            return lens_adjoint(maps, self._deflection, **options)
        return transforms.adjoint_synthesis_at(maps, *self._angles[:2], **options)
