"""Maps of the matter that lenses, such as galaxies or the infrared background."""

from __future__ import annotations  # keeps ArrayLike short in help()

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.pytree import pytree
from jaxlens._operations.fields import checked_grid
from jaxlens.grids import RingGrid


@pytree(leaves=("alm", "cross", "covariance", "mask"), static=("grid",))
class Tracers:
    """Gaussian maps that correlate with the convergence. A pytree.

    For one tracer, the axes of length n may be left out. Monopoles are ignored. To leave out other
    multipoles of a tracer, set its `cross` to 0 there, and its covariance with the others.

    Args:
        alm: `(n, nalm)`, or None for `forecast` and `simulate`.
        cross: `(n, L)`, their spectra with the convergence, from L = 0.
        covariance: `(n, n, L)`, their spectra among themselves, with their noise.
        mask: `(npix,)` or `(n, npix)`: 1 where they were observed, and 0 elsewhere. The maps that
            `alm` makes on `grid` are used only there. By default the whole sky.
        grid: That of the mask.
    """

    def __init__(
        self,
        alm: ArrayLike | None = None,
        *,
        cross: ArrayLike,
        covariance: ArrayLike,
        mask: ArrayLike | None = None,
        grid: RingGrid | None = None,
    ):
        self.cross, self.covariance = _checked_spectra(cross, covariance)
        count = len(self.cross)
        self.alm = None if alm is None else _checked_alm(alm, count)
        if (mask is None) != (grid is None):
            raise ValueError("Only one of mask and grid is given; expected both, or neither.")
        self.grid = None if grid is None else checked_grid(grid)
        self.mask = None if self.grid is None else _checked_mask(mask, count, self.grid.npix)

    def __repr__(self) -> str:
        return f"Tracers({len(self.cross)}, on {self.grid or 'the whole sky'})"


def checked_tracers(tracers: Any) -> Tracers:
    if not isinstance(tracers, Tracers):
        raise TypeError(f"tracers is a {type(tracers).__name__}; expected a jaxlens.Tracers.")
    return tracers


def _checked_spectra(cross: Any, covariance: Any) -> tuple[Array, Array]:
    """As far as both reach."""
    cross = jnp.atleast_2d(checks.real_array(cross, "cross"))
    matrix = checks.real_array(covariance, "covariance")
    count, given = len(cross), matrix.shape
    matrix = matrix.reshape(1, 1, -1) if given[:-1] in ((), (1,)) else matrix
    if cross.ndim != 2 or matrix.shape[:-1] != (count, count):
        raise ValueError(
            f"cross has shape {cross.shape}, and covariance {given}; expected (n, L) and "
            "(n, n, L) for n tracers."
        )
    length = min(cross.shape[-1], matrix.shape[-1])
    cross, matrix = (cl[..., :length].at[..., 0].set(0) for cl in (cross, matrix))
    if checks.is_concrete(cross, matrix):
        for name, cl in {"cross": np.asarray(cross), "covariance": np.asarray(matrix)}.items():
            checks.each_multipole(np.isfinite(cl), cl, name, "from L = 1")
        _check_positive(np.asarray(matrix, float).T)
    return cross, matrix


def _check_positive(matrices: np.ndarray) -> None:
    deviations = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2))) + 1e-75
    correlations = matrices / deviations[:, None] / deviations[..., None]
    is_skew = np.abs(correlations - correlations.swapaxes(1, 2)).max((1, 2)) > 1e-5
    is_negative = np.linalg.eigvalsh(correlations)[:, 0] < -1e-5
    for fault, where in {"symmetric": is_skew, "positive": is_negative}.items():
        if where.any():
            raise ValueError(
                f"The tracers' covariance is not {fault} at L = {where.argmax()}; expected auto "
                "spectra above 0, with their noise, and correlations between -1 and 1."
            )


def _checked_alm(alm: Any, count: int) -> Array:
    rows = jnp.atleast_2d(checks.complex_array(alm, "The tracers' alm"))
    if rows.shape[:-1] != (count,):
        raise ValueError(f"alm has shape {rows.shape}; expected {count} rows, as cross has.")
    checks.integer(alms.lmax_of(rows), "The tracers' lmax", 1)
    if checks.is_concrete(rows) and not np.isfinite(rows).all():
        raise ValueError("The tracers' alm hold NaN or infinity. Fill their masked pixels with 0.")
    return rows


def _checked_mask(mask: Any, count: int, npix: int) -> Array:
    values = checks.array(mask, "mask")
    if values.shape not in ((npix,), (1, npix), (count, npix)):
        raise ValueError(f"mask has shape {values.shape}; expected ({npix},) or ({count}, {npix}).")
    if checks.is_concrete(values):
        if not np.isin(values, (0, 1)).all():
            raise ValueError(
                "mask has values other than 0 and 1. If the maps were multiplied by it, pass "
                "mask > 0.99, and otherwise mask > 0."
            )
        if not np.asarray(values).any(-1).all():
            raise ValueError("mask leaves nothing of a tracer; expected 1 where it was observed.")
    return jnp.broadcast_to(values != 0, (count, npix))
