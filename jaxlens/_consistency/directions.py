"""Whether maps have the power that their model gives them in every direction.

The data and one simulation are weighted alike, by nearly their inverse covariance, so that the mask
and the projection treat both the same. Each band of l is then scaled to agree in most directions.

What biases lensing is V, the mean square of the ratio's departure from 1. On the zoo's surveys, a
filter shifts the amplitude by up to 4 V, and stripes by a fifth of V.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlens._base.boxes import Box, box_of
from jaxlens._base.layout import Layout
from jaxlens._consistency.fields import Field
from jaxlens._data.fourier_modes import Cut
from jaxlens._data.map_observation import MapObservation
from jaxlens._operations.own_maps import adjoint_synthesis

_TOO_LITTLE, _TOO_MUCH = 0.004, 0.03  # in V
_SIGNIFICANT = 8  # Gaussian deviations
_DRAWS, _CONFIRMED = 8, 6  # further simulations, and deviations of theirs that confirm a finding
_BANDS, _ANGLES = 6, 36  # of l, in a range of two octaves; and over half a circle
_CLEARLY = 1.4  # as a ratio; a spectrum that is wrong in all directions alike may cause less
_PEAK = 10  # times the median size
_MARGIN = 2  # modes beside a stated cut, which a mask couples to it
FEWEST_MULTIPOLES = 64  # below that lmax, nothing is significant


class _Finding(NamedTuple):
    first: int
    end: int
    ratio: float
    evidence: float  # the gain in log-likelihood


class _Cells(NamedTuple):
    sums: np.ndarray  # the data's power, the simulation's, and the number of modes
    modes: float  # that are independent, in all of them
    anywhere: bool  # whether narrow runs are tested too, beside those that start at 0


def _worst(draws: Sequence[_Cells]) -> _Finding | None:
    """Among runs of cells. The first draw is the data, and any others are simulations of them.

    A run weighs no more than its modes. Power beyond that has leaked from a few bright ones, as at
    a pole or an edge. It scatters as those few do, which only the other draws can tell.
    """
    (sums, modes, anywhere), size = draws[0], draws[0].sums.shape[-1]
    if not sums.any():
        return None
    totals = np.cumsum([draw.sums for draw in draws], axis=-1) / sums[1].sum()
    totals = np.pad(totals, [(0, 0), (0, 0), (1, 0)]).swapaxes(0, 1)
    lengths = [n for n in 2 ** np.arange(size.bit_length()) if n <= max(size // 32, min(size, 4))]
    lengths = lengths if anywhere else []
    first = np.concatenate([np.zeros(size // 3, int), *(np.arange(size - n + 1) for n in lengths)])
    end = np.concatenate([np.arange(size // 3) + 1, *(np.arange(n, size + 1) for n in lengths)])
    found, expected, held = np.maximum(totals[..., end] - totals[..., first], 1e-12)
    (ratio, *others), share = found / expected, np.minimum(expected, held)[0]
    significance = np.abs(ratio - 1) / np.sqrt(1 + ratio**2) * np.sqrt(share * modes)
    matters = share * (ratio - 1) ** 2 > np.where(ratio < 1, _TOO_LITTLE, _TOO_MUCH)
    matters &= (np.abs(np.log(ratio)) > math.log(_CLEARLY)) & (significance > _SIGNIFICANT)
    if others:
        logs = np.log(others)
        matters &= np.abs(np.log(ratio) - logs.mean(0)) > _CONFIRMED * logs.std(0, ddof=1)
    evidence = modes * share * (ratio - 1 - np.log(ratio)) * matters
    if not evidence.any():
        return None
    return _Finding(*(x[evidence.argmax()].item() for x in (first, end, ratio, evidence)))


class _Modes(NamedTuple):
    powers: np.ndarray  # the data's and the simulation's
    ell: np.ndarray  # or 0 for those that are not tested
    cells: list[np.ndarray]  # for each way to group them; the last has many in each group
    share: float  # the independent modes behind each power
    # For bands: a cut's fit leaves strong modes in others, and rings have no others.
    from_zero: bool

    def grouped(self, tested: np.ndarray) -> list[_Cells]:
        """In each way, those in the last two octaves of these multipoles."""
        last = np.flatnonzero(tested)[-1]
        index = np.minimum(self.ell.astype(int), last)
        is_used = (self.ell > last / 4) & (self.ell <= last) & tested[index]
        band = np.minimum(_BANDS / 2 * np.log2(last / self.ell[is_used]), _BANDS - 1).astype(int)
        powers, counts = self.powers[:, is_used], np.bincount(band, minlength=_BANDS)

        def summed(cell: np.ndarray) -> np.ndarray:
            size = cell.max(initial=0) + 1
            sums = [np.bincount(band * size + cell, x, _BANDS * size) for x in (*powers, None)]
            return np.reshape(sums, (3, _BANDS, size))

        sums, scales = [summed(cell[is_used]) for cell in self.cells], np.zeros((3, _BANDS, 1))
        for row, (found, expected, _) in enumerate(sums[-1].swapaxes(0, 1)):
            if (is_filled := expected > expected.mean() / 4).any():
                typical = max(np.median(found[is_filled] / expected[is_filled]), 1e-100)
                unit = counts[row] / expected.sum()
                scales[:, row, 0] = unit / typical, unit, 1
        anywhere = [not self.from_zero] * (len(sums) - 1) + [True]
        return [
            _Cells((part * scales).sum(1), self.share * counts.sum(), narrow)
            for part, narrow in zip(sums, anywhere, strict=True)
        ]


def _of_a_box(field: Field, weighted: np.ndarray, box: Box, cut: Cut | None) -> _Modes:
    assert field.grid is not None
    maps = weighted.reshape(*weighted.shape[:2], field.grid.theta.size, -1)
    powers = np.array([sum(np.abs(np.fft.rfft2(x, box.shape)) ** 2 for x in rows) for rows in maps])
    (ly, lx), columns, ell = box.axes(), np.arange(powers.shape[-1]), box.sizes()
    if cut is not None:
        is_near = cut.modes(box)
        for axis in (0, 1):
            is_near = np.any([np.roll(is_near, n, axis) for n in range(-_MARGIN, _MARGIN + 1)], 0)
        ell *= ~is_near[:, columns]
    rows = np.abs(np.fft.fftfreq(ly.size, 1 / ly.size)).round().astype(int)[:, None]
    angles = np.arctan2(ly[:, None], lx[columns]) % np.pi * (_ANGLES / np.pi)
    cells = np.broadcast_arrays(columns, rows, np.minimum(angles.astype(int), _ANGLES - 1))
    share = field.weights.sum() ** 2 / (field.weights**2).sum() / math.prod(box.shape)
    return _Modes(powers, ell, list(cells), share * len(field.letters), cut is not None)


def _of_rings(field: Field, weighted: np.ndarray, cut: Cut | None) -> _Modes:
    assert field.grid is not None
    lmax, areas = int(np.flatnonzero(field.used.any(0))[-1]), field.grid.pixel_weights()
    # White noise then has the same power at every order, however the pixels crowd at the poles.
    maps = jnp.asarray(np.sqrt(areas) * weighted, jnp.float32)
    alm = adjoint_synthesis(maps, field.grid, lmax=lmax)
    ell, m = (np.asarray(x) for x in Layout(lmax, lmax).multipoles(np))
    share = field.weights.sum() ** 2 / (field.weights**2 / areas).sum() / (4 * np.pi)
    powers = (np.abs(np.asarray(alm)).astype(float) ** 2).sum(1)
    tested = ell if cut is None else ell * (m >= len(cut.along_rings) + _MARGIN)
    return _Modes(powers, tested, [m, m * _ANGLES // (ell + 1)], share * len(field.letters), True)


def _strongest(findings: Sequence[_Finding | None]) -> _Finding | None:
    return max(filter(None, findings), key=lambda found: found.evidence, default=None)


def _findings(draws: Sequence[list[list[_Cells]]]) -> list[_Finding | None]:
    """The strongest in each way to group the modes. A draw has those ways for each range of l."""
    by_range = [map(_worst, zip(*ways, strict=True)) for ways in zip(*draws, strict=True)]
    return [_strongest(found) for found in zip(*by_range, strict=True)]


def _in_a_box(
    name: str, box: Box, bands: list[_Finding | None], wedge: _Finding | None
) -> str | None:
    """A band beside an axis shows as a wedge too, but less clearly."""
    best = _strongest([*bands, wedge])
    if best is None:
        return None
    if wedge and best is wedge:
        return (
            f"The {name} has {wedge.ratio:.2g} times the expected power in the Fourier modes at "
            f"{wedge.first * 180 / _ANGLES:.0f} to {wedge.end * 180 / _ANGLES:.0f} degrees from "
            "the lx axis. State noise in stripes as fourier_noise, and a filter as fourier_cut or "
            "transfer."
        )
    cut, places = [0.0, 0.0], []
    for axis, (found, steps) in enumerate(zip(bands, box.axes()[::-1], strict=True)):
        if found and (found.first == 0 or found is best):
            low, high = (abs(steps[1]) * (index - 0.5) for index in (found.first, found.end))
            cut[axis] = high * (found.first == 0)
            where = f"{low:.3g} < " * (found.first > 0) + f"|l{'xy'[axis]}| < {high:.3g}"
            places.append(f"{found.ratio:.2g} times the expected power at {where}")
    stated = f"=({cut[0]:.3g}, {cut[1]:.3g}) or the survey's own limits" * any(cut)
    return (
        f"The {name} has {' and '.join(places)}, which would bias the lensing. If those modes were "
        f"filtered out or hold pickup, state them with fourier_cut{stated}. State a smooth filter "
        "as transfer, and noise as fourier_noise."
    )


def _on_rings(name: str, found: _Finding | None) -> str | None:
    if found is None:
        return None
    return (
        f"The {name} has {found.ratio:.2g} times the expected power at the orders m < {found.end}, "
        "which would bias the lensing. If they were filtered out or hold pickup, state them with "
        f"fourier_cut=({found.end}, 0) or the survey's own limit. State a smooth filter as "
        "transfer."
    )


def _without_peaks(weighted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """In units of the simulation's size. A bright source has directions of its own."""
    limits = _PEAK * np.median(np.abs(weighted[..., observed]), axis=(1, 2), keepdims=True)
    return np.clip(weighted, -limits, limits) / max(limits[1].item(), 1e-100)


def unstated_directions(
    obs: MapObservation,
    field: Field,
    weighted: np.ndarray,
    simulated: Callable[[int], np.ndarray],
    top: int | None = None,
) -> str | None:
    """`weighted` holds the data's rows and those of draw 0. `simulated` gives the same of further
    draws, which are made only to confirm a finding. `obs` is as it was before cropping.

    With `top` it looks beyond lmax. That biases nothing, but may explain too much power there.
    """
    used, box = np.asarray(field.used.any(0)), box_of(obs.grid)
    if box is not None and obs.fourier_cut is None:
        box = box_of(field.grid)  # which may be far smaller
    last, ell = np.flatnonzero(used)[-1], np.arange(used.size)
    # A filter on masked maps leaves steps in the bright T, which fill its band at high l.
    ranges = [used, used & (ell <= last // 3)] if top is None else [np.arange(top + 1) > last]
    if not (ranges := [x for x in ranges if x.any()]) or (box is None and top is not None):
        return None

    def grouped(maps: np.ndarray) -> list[list[_Cells]]:
        pair, cut = (
            _without_peaks(np.array([maps, weighted[1]]), field.weights > 0),
            obs.fourier_cut,
        )
        modes = _of_rings(field, pair, cut) if box is None else _of_a_box(field, pair, box, cut)
        return [modes.grouped(tested) for tested in ranges]

    draws = [grouped(weighted[0])]
    if not any(_findings(draws)):
        return None
    *bands, wedge = _findings(draws + [grouped(simulated(1 + i)) for i in range(_DRAWS)])
    return (
        _on_rings(field.name, bands[0]) if box is None else _in_a_box(field.name, box, bands, wedge)
    )
