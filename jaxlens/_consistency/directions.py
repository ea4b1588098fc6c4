"""Whether maps have the power that their model gives them in every direction.

The data and one simulation are weighted alike, by nearly their inverse covariance, so that the mask
and the projection treat both the same. Each band of l is then scaled to agree in most directions.

What biases lensing is V, the mean square of the ratio's departure from 1. On the zoo's surveys, a
filter shifts the amplitude by up to 4 V, and stripes by a fifth of V.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlens._base.boxes import Box, box_of
from jaxlens._base.layout import Layout
from jaxlens._consistency.fields import Field
from jaxlens._operations.own_maps import adjoint_synthesis

_TOO_LITTLE, _TOO_MUCH = 0.004, 0.03  # in V
_SIGNIFICANT = 8  # Gaussian deviations
_BANDS, _ANGLES = 6, 36  # of l, over the last two octaves that are used; and over half a circle
FEWEST_MULTIPOLES = 64  # below that lmax, nothing is significant


class _Finding(NamedTuple):
    first: int
    end: int
    ratio: float
    significance: float


def _worst(sums: np.ndarray, modes: float) -> _Finding | None:
    """Among all runs of neighbouring cells. `sums` are the data's power and the simulation's."""
    totals = np.pad(np.cumsum(sums, axis=-1) / sums[1].sum(), [(0, 0), (1, 0)])
    size = sums.shape[-1]
    lengths = 2 ** np.arange(size.bit_length() - 1)
    first = np.concatenate([np.zeros(size // 2, int), *(np.arange(size - n + 1) for n in lengths)])
    end = np.concatenate([np.arange(size // 2) + 1, *(np.arange(n, size + 1) for n in lengths)])
    found, expected = np.maximum(totals[:, end] - totals[:, first], 1e-12)
    ratio = found / expected
    significance = np.abs(ratio - 1) / np.sqrt(1 + ratio**2) * np.sqrt(expected * modes)
    matters = expected * (ratio - 1) ** 2 > np.where(ratio < 1, _TOO_LITTLE, _TOO_MUCH)
    scores = np.where(matters & (significance > _SIGNIFICANT), significance, 0)
    if not scores.any():
        return None
    best = scores.argmax()
    return _Finding(first[best], end[best], ratio[best], scores[best])


def _findings(
    powers: np.ndarray, ell: np.ndarray, cells: list[np.ndarray], field: Field, share: float
) -> list[_Finding | None]:
    """For each way to put the modes into `cells`. The last has many modes in each."""
    used = field.used.any(0)
    last = np.flatnonzero(used)[-1]
    is_used = (ell > last / 4) & (ell <= last) & used[np.minimum(ell.astype(int), last)]
    if not is_used.any():
        return [None] * len(cells)
    band = np.minimum(_BANDS / 2 * np.log2(last / ell[is_used]), _BANDS - 1).astype(int)
    powers = powers[:, is_used]

    def summed(cell: np.ndarray) -> np.ndarray:
        size = cell.max() + 1
        sums = [np.bincount(band * size + cell, power, _BANDS * size) for power in powers]
        return np.reshape(sums, (2, _BANDS, size))

    sums, counts = [summed(cell[is_used]) for cell in cells], np.bincount(band, minlength=_BANDS)
    scales = np.zeros((2, _BANDS, 1))
    for index, (found, expected) in enumerate(sums[-1].swapaxes(0, 1)):
        if (is_filled := expected > expected.mean() / 4).any():
            typical = max(np.median(found[is_filled] / expected[is_filled]), 1e-100)
            scales[:, index, 0] = counts[index] / expected.sum() / np.array([typical, 1])
    modes = share * counts.sum() * len(field.letters)
    return [_worst((part * scales).sum(1), modes) if scales.any() else None for part in sums]


def _in_a_box(field: Field, weighted: np.ndarray, box: Box) -> str | None:
    assert field.grid is not None
    maps = weighted.reshape(*weighted.shape[:2], field.grid.theta.size, -1)
    powers = np.array([sum(np.abs(np.fft.rfft2(x, box.shape)) ** 2 for x in rows) for rows in maps])
    (ly, lx), columns = box.axes(), np.arange(powers.shape[-1])
    rows = np.abs(np.fft.fftfreq(ly.size, 1 / ly.size)).round().astype(int)[:, None]
    angles = np.arctan2(ly[:, None], lx[columns]) % np.pi * (_ANGLES / np.pi)
    cells = np.broadcast_arrays(columns, rows, np.minimum(angles.astype(int), _ANGLES - 1))
    share = field.weights.sum() ** 2 / (field.weights**2).sum() / math.prod(box.shape)
    *bands, wedge = _findings(powers, box.sizes(), list(cells), field, share)
    best = max((found.significance for found in (*bands, wedge) if found), default=0)
    cut, places = [0.0, 0.0], []
    for axis, (found, name, step) in enumerate(
        zip(bands, "xy", np.abs([lx[1], ly[1]]), strict=True)
    ):
        if found and (found.first == 0 or found.significance == best):
            low, high = (found.first - 0.5) * step, (found.end - 0.5) * step
            cut[axis] = high * (found.first == 0)
            lower = f"{low:.3g} < " * (found.first > 0)
            places.append(
                f"{found.ratio:.2g} times the expected power at {lower}|l{name}| < {high:.3g}"
            )
    if places and (not wedge or wedge.significance < 1.5 * max(x.significance for x in bands if x)):
        stated = f"=({cut[0]:.3g}, {cut[1]:.3g})" if any(cut) else ""
        return (
            f"The {field.name} has {' and '.join(places)}, which would bias the lensing. If those "
            f"modes were filtered out or hold pickup, state fourier_cut{stated}, or the survey's "
            "own limits. State a smooth filter as transfer, and noise as fourier_noise."
        )
    if wedge is None:
        return None
    return (
        f"The {field.name} has {wedge.ratio:.2g} times the expected power in the Fourier modes at "
        f"{wedge.first * 180 / _ANGLES:.0f} to {wedge.end * 180 / _ANGLES:.0f} degrees from the lx "
        "axis, which would bias the lensing. State noise in stripes as fourier_noise, and a filter "
        "as fourier_cut or transfer."
    )


def _on_rings(field: Field, weighted: np.ndarray) -> str | None:
    assert field.grid is not None
    lmax = int(np.flatnonzero(field.used.any(0))[-1])
    alm = adjoint_synthesis(jnp.asarray(weighted, jnp.float32), field.grid, lmax=lmax)
    ell, m = (np.asarray(x) for x in Layout(lmax, lmax).multipoles(np))
    areas = field.grid.pixel_weights()
    share = field.weights.sum() ** 2 / (field.weights**2 / areas).sum() / (4 * np.pi)
    powers = (np.abs(np.asarray(alm)).astype(float) ** 2).sum(1)
    found = _findings(powers, ell, [m, m * _ANGLES // (ell + 1)], field, share)[0]
    if found is None or found.first:
        return None  # only low orders can be stated here
    return (
        f"The {field.name} has {found.ratio:.2g} times the expected power at the orders m < "
        f"{found.end}, which would bias the lensing. If they were filtered out or hold pickup, state "
        f"fourier_cut=({found.end}, 0), or the survey's own limit. State a smooth filter as transfer."
    )


def unstated_directions(field: Field, weighted: np.ndarray, box: Box | None) -> str | None:
    """`weighted` holds the data's rows and the simulation's. `box` is that before any cropping."""
    assert field.grid is not None
    weighted = weighted / np.abs(weighted[1]).max()
    if box is None or box_of(field.grid) is None:
        return _on_rings(field, weighted)
    return _in_a_box(field, weighted, box)
