"""The step of `analysis`'s iteration, which must not overshoot on any grid.

With synthesis S and weights W >= 0, a step w multiplies the error of the coefficients by
1 - w S^+ W S. That shrinks it as long as w times the largest eigenvalue of S^+ W S is below 2.
The eigenvalue depends on the grid and not on the maps, so `analysis` stays linear in them.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import jax
import numpy as np

from jaxlens import grids
from jaxlens._operations import fields as _fields
from jaxlens._primitives import ON_RINGS, Transform

_RISK = 1e-3  # that the random start hides an eigenvalue above the bound
_MARGIN = 0.05  # of the bound, at which it is tight enough


def step_size(transform: Transform) -> float:
    """1, as in healpy, where that converges. Beyond, it tends to the eigenvalue's inverse."""
    assert transform.grid is not None
    nside, lmax = grids._nside_of(transform.grid) or 0, transform.layout.lmax
    # Measured: HEALPix's rings alias orders in pairs, which gives eigenvalues of up to 2.
    if lmax < 3 * nside:
        return 1.0
    is_paired = nside >= 16 and lmax <= 3.5 * nside
    largest = 2.02 if is_paired else _eigenvalue_bound(transform)
    return 1 / max(largest - 1, 1)


@functools.lru_cache(64)
def _eigenvalue_bound(transform: Transform) -> float:
    """Lanczos's estimate, raised by its possible shortfall (Kuczynski & Wozniakowski 1992)."""
    multiplicity = np.where(transform.layout.multipoles(np)[1] == 0, 1, 2)
    root = np.sqrt(multiplicity, dtype=np.float32)  # in these units the operator is symmetric
    shape = (2,) * (transform.spin > 0) + (2 * root.size,)

    def operator(vector: np.ndarray) -> np.ndarray:
        alm = vector.astype(np.float32).view(np.complex64) / root
        with jax.ensure_compile_time_eval():
            maps = _fields.apply(ON_RINGS.forward, transform, alm)
            image = _fields.apply(ON_RINGS.adjoint, replace(transform, weighted=True), maps)
        return (np.asarray(image) * root).view(np.float32).astype(float)

    start = np.random.default_rng(0).standard_normal(shape)
    exponent = math.log(1.648 * math.sqrt(start.size) / _RISK)
    for steps, estimate in enumerate(_lanczos(operator, start), 1):
        shortfall = (exponent / (2 * steps - 1)) ** 2
        if shortfall < _MARGIN or estimate < 2 * (1 - shortfall):
            estimate /= 1 - shortfall
            break
    return float(f"{estimate:.3g}")  # so that rounding errors do not reach the result


def _lanczos(operator: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> Iterator[float]:
    """Rising estimates of a symmetric operator's largest eigenvalue. They end only if exact."""
    previous, vector, norm = 0 * start, start / np.linalg.norm(start), 0.0
    diagonal: list[float] = []
    beside: list[float] = []
    while True:
        image = operator(vector) - norm * previous
        diagonal.append(np.vdot(vector, image))
        yield np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[-1]
        image -= diagonal[-1] * vector
        if not (norm := float(np.linalg.norm(image))):
            return
        beside.append(norm)
        previous, vector = vector, image / norm
