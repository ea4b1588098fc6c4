"""The grid of an image in a cylindrical projection: plate carree (CAR) or equal-area (CEA).

A grid runs from north to south and from west to east. Its rows are the image's own arcs, or the
whole rings that those lie on.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlens import grids
from jaxlens._base import arcs
from jaxlens._base.extras import require
from jaxlens.grids import RingGrid

SLACK = 1e-4  # of a pixel: headers round their angles
_ROUNDING = 0.05  # of a pixel, round the sky: what a step with few digits may add up to
_FINEST = 1e-6  # rad
_USE_ARCS = "Pass whole_rings=False, for a grid of the map's own pixels."


class Placement(NamedTuple):
    grid: RingGrid
    rings: np.ndarray  # of each row of the image
    places: np.ndarray  # along the ring, of each column


def _whole(values: Any, slack: float = SLACK) -> bool:
    return bool(np.abs(values - np.round(values)).max() < slack)


def _unrounded(step: float, span: float) -> float:
    """The step that divides the span, if this is that one to six digits or more."""
    count = span / step if step else 0
    is_rounded = not _whole(count) and _whole(count, min(_ROUNDING, 5e-6 * abs(count)))
    return span / round(count) if is_rounded else step


def _is_printed(step: float, span: float) -> bool:
    """Whether it is one that divides the span, to its last digit. A box's may be near by chance."""
    exact = span / max(round(span / abs(step)), 1)
    printed = [float(f"{exact:.{digits}g}") for digits in range(6, 13)]
    return bool(np.isclose(abs(step), [*printed, float(np.float32(exact)), exact], 1e-12, 0).any())


def _car_rings(theta: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The colatitudes and the weights in cos(theta): exact ones if they belong to a known rule."""
    count = round(np.pi / step)
    if _whole(np.pi / step) and count:
        for rule, rings, first in (
            (grids.clenshaw_curtis, count + 1, 0),
            (grids.fejer1, count, 0.5),
        ):
            if _whole(index := theta * count / np.pi - first):
                whole, index = rule(rings, 1), np.round(index).astype(int)
                return whole.theta[index], whole.weights[index] / (2 * np.pi)
    north, south = np.clip([theta - step / 2, theta + step / 2], 0, np.pi)
    return np.clip(theta, 0, np.pi), np.cos(north) - np.cos(south)


def _coordinates(wcs: Any, axis: int, size: int, degrees: float) -> np.ndarray:
    return np.radians(wcs.wcs.crval[axis] + (np.arange(size) + 1 - wcs.wcs.crpix[axis]) * degrees)


def _rows(wcs: Any, size: int, degrees: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ring of each row, and the rings' colatitudes and weights in cos(theta)."""
    # The vertical coordinate is the latitude, or for CEA its sine over PV2_1.
    scale, pole = 1.0, np.pi / 2
    if is_cea := wcs.wcs.ctype[0].endswith("-CEA"):
        scale, pole = {(i, m): value for i, m, value in wcs.wcs.get_pv()}.get((2, 1), 1.0), 1.0
        if not 0 < scale <= 1:
            raise ValueError(f"PV2_1 is {scale:g}; expected CEA's parameter, in (0, 1]. Mend it.")
    height = scale * np.radians(abs(degrees))
    if size > 2 * pole / height + 2:
        raise ValueError("The map has rows beyond a pole. Crop it.")
    y = scale * _coordinates(wcs, 1, size, degrees)
    if np.abs(y).max() > pole + SLACK * height:
        raise ValueError("The map has rows beyond a pole. Crop it.")
    rings = np.argsort(-y)  # either order is its own inverse
    if not is_cea:
        return rings, *_car_rings(np.pi / 2 - y[rings], height)
    north, centre, south = np.clip(y[rings] + np.array([[0.5], [0], [-0.5]]) * height, -1, 1)
    return rings, np.arccos(centre), north - south


def _projection(shape: tuple[int, ...], wcs: Any) -> str:
    if len(shape) < 2 or 0 in shape[-2:] or not hasattr(wcs, "pixel_scale_matrix"):
        raise TypeError(f"The geometry is {shape} and {wcs!r}; expected an enmap's shape and wcs.")
    kinds, matrix = list(wcs.wcs.ctype), wcs.pixel_scale_matrix
    is_known = [kind[-4:] for kind in kinds] in (["-CAR"] * 2, ["-CEA"] * 2) and wcs.wcs.lng == 0
    if not is_known or wcs.wcs.crval[1] != 0 or matrix[0, 1] != 0 or matrix[1, 0] != 0:
        raise ValueError(
            f"The projection is {kinds} about latitude {wcs.wcs.crval[1]:g}; expected CAR or CEA "
            "about the equator, with longitude on the last axis and no rotation. Reproject the map."
        )
    if not np.radians(finest := np.abs(np.diag(matrix)).min()) > _FINEST:
        raise ValueError(f"The pixels are {finest:g} degrees wide. Mend CDELT.")
    return str(kinds[0][-3:])


def placement(shape: tuple[int, ...], wcs: Any, whole_rings: bool | None) -> Placement:
    """With `whole_rings` None, they are whole if they can be."""
    if not isinstance(whole_rings, bool | np.bool_ | None):
        raise TypeError(f"whole_rings is {whole_rings!r}; expected True or False.")
    is_car, columns = _projection(shape, wcs) == "CAR", shape[-1]
    across, up = np.diag(wcs.pixel_scale_matrix)
    period = 360 / abs(_unrounded(across, 360))
    nphi = round(period)
    divides = _whole(period) and nphi > 0
    if columns > period + 0.5:
        raise ValueError(
            f"The map is {columns} pixels wide, and {period:.7g} of them go round the sky; "
            "expected at most one turn. Crop it."
        )
    if whole_rings and not is_car:
        raise ValueError(f"The projection is CEA; expected CAR, for whole rings. {_USE_ARCS}")
    if whole_rings and not divides:
        raise ValueError(
            f"{period:.7g} of the map's pixels go round the sky; expected a whole number, for "
            f"whole rings. {_USE_ARCS}"
        )
    is_whole = divides and (columns == nphi or (is_car and whole_rings in (True, None)))
    if is_car and (is_whole or _is_printed(up, 180)):
        up = _unrounded(up, 180)
    rings, theta, weights = _rows(wcs, shape[-2], up)

    if is_whole or (divides and _is_printed(across, 360)):
        step = _unrounded(across, 360)
        steps = _coordinates(wcs, 0, columns, step) * nphi / (2 * np.pi)
        slack = SLACK if step == across else _ROUNDING  # CRVAL is rounded like CDELT
        offset = np.round(2 * steps[0]) / 2 % 1 if _whole(2 * steps[0], slack) else steps[0] % 1
        places = np.round(steps - offset).astype(int)
        weights = weights * 2 * np.pi / nphi
        if is_whole:
            grid = RingGrid(theta, offset * 2 * np.pi / nphi, nphi, weights)
            return Placement(grid, rings, places % nphi)
        west, width = (offset + places.min()) * 2 * np.pi / nphi, 2 * np.pi / nphi
    else:
        west, width = _coordinates(wcs, 0, columns, across).min(), np.radians(abs(across))
        weights = weights * width
    grid = RingGrid(theta, west, columns, weights, spacing=width)
    return Placement(grid, rings, np.arange(columns)[:: 1 if across > 0 else -1])


def geometry_of(grid: RingGrid) -> tuple[tuple[int, int], Any]:
    """The shape and wcs that the grid has, if it has any, with pixell's directions."""
    rings, nphi = grid.theta.size, int(grid.nphi[0])
    width = 360 / arcs.period(grid.spacing)[0]
    kind, y = "CAR", 90 - np.degrees(grid.theta)
    if rings > 2 and np.ptp(np.diff(np.cos(grid.theta))) < np.ptp(np.diff(grid.theta)) - 1e-14:
        kind, y = "CEA", np.degrees(np.cos(grid.theta))
    height = np.ptp(y) / (rings - 1) if np.ptp(y) else width
    wcs = require("astropy.wcs").WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = [f"RA---{kind}", f"DEC--{kind}"], [-width, height]
    if kind == "CEA":
        wcs.wcs.set_pv([(2, 1, 1.0)])
    # The reference is in the middle, since no pixel may lie over half a turn from it.
    middle = nphi // 2 + 1 if grid.whole_rings else (nphi + 1) / 2
    east = 0 if grid.whole_rings else (nphi - 1) / 2 * width
    wcs.wcs.crval = [np.degrees(grid.phi0[0]) + east, 0]
    wcs.wcs.crpix = [middle, 1 - y.min() / height]
    wcs.wcs.set()
    return (rings, nphi), wcs
