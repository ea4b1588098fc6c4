"""Plate carree (CAR) maps, as pixell holds them.

A grid has whole rings from north to south, so a patch is set into the rings that it touches.
"""

from __future__ import annotations  # keeps ArrayLike short in help()

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlens import grids
from jaxlens._base import checks
from jaxlens._base.extras import require
from jaxlens._operations import fields as _fields
from jaxlens._operations.fields import UNSEEN
from jaxlens.grids import RingGrid
from jaxlens.io import _fits

_SLACK = 1e-4  # of a pixel: headers round their angles
_ROUNDING = 0.05  # of a pixel, round the sky: what a step with few digits may add up to
_FINEST = 1e-6  # rad


class _Placement(NamedTuple):
    grid: RingGrid
    rings: np.ndarray  # of each row of the image
    places: np.ndarray  # along the ring, of each column


def _whole(values: Any, slack: float = _SLACK) -> bool:
    return bool(np.abs(values - np.round(values)).max() < slack)


def _unrounded(step: float, span: float) -> float:
    """The step that divides the span, if this is that one to six digits or more."""
    count = span / step if step else 0
    is_rounded = not _whole(count) and _whole(count, min(_ROUNDING, 5e-6 * abs(count)))
    return span / round(count) if is_rounded else step


def _rings(theta: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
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


def placement(shape: tuple[int, ...], wcs: Any) -> _Placement:
    if len(shape) < 2 or 0 in shape[-2:] or not hasattr(wcs, "pixel_scale_matrix"):
        raise TypeError(f"The geometry is {shape} and {wcs!r}; expected an enmap's shape and wcs.")
    kinds, matrix = list(wcs.wcs.ctype), wcs.pixel_scale_matrix
    is_car = len(kinds) == 2 and all(kind.endswith("-CAR") for kind in kinds) and wcs.wcs.lng == 0
    if not is_car or wcs.wcs.crval[1] != 0 or matrix[0, 1] != 0 or matrix[1, 0] != 0:
        raise ValueError(
            f"The projection is {kinds} about latitude {wcs.wcs.crval[1]:g}; expected CAR about "
            "the equator, with longitude on the last axis and no rotation. Reproject the map."
        )
    degrees = [_unrounded(matrix[0, 0], 360), _unrounded(matrix[1, 1], 180)]
    width, height = np.radians(np.abs(degrees))
    if not min(width, height) > _FINEST:
        raise ValueError(f"The pixels are {min(np.abs(degrees)):g} degrees wide. Mend CDELT.")
    nphi = round(2 * np.pi / width)
    if not _whole(2 * np.pi / width) or shape[-1] > nphi:
        raise ValueError(
            f"The map is {shape[-1]} pixels wide, and {2 * np.pi / width:.7g} of them go "
            "round the sky; expected a whole number, and at most one turn. Resample or crop it."
        )
    if shape[-2] > np.pi / height + 2:
        raise ValueError("The map has rows beyond a pole. Crop it.")
    longitude, latitude = (
        np.radians(wcs.wcs.crval[i] + (np.arange(size) + 1 - wcs.wcs.crpix[i]) * degrees[i])
        for i, size in enumerate(shape[:-3:-1])
    )
    if np.abs(latitude).max() > np.pi / 2 + _SLACK * height:
        raise ValueError("The map has rows beyond a pole. Crop it.")
    steps = longitude * nphi / (2 * np.pi)
    slack = _SLACK if degrees[0] == matrix[0, 0] else _ROUNDING  # CRVAL is rounded like CDELT
    offset = np.round(2 * steps[0]) / 2 % 1 if _whole(2 * steps[0], slack) else steps[0] % 1
    rings = np.argsort(-latitude)  # either order is its own inverse
    theta, weights = _rings(np.pi / 2 - latitude[rings], height)
    grid = RingGrid(theta, offset * 2 * np.pi / nphi, nphi, weights * 2 * np.pi / nphi)
    return _Placement(grid, rings, np.round(steps - offset).astype(int) % nphi)


def _on_rings(image: np.ndarray, wcs: Any, fill: float) -> tuple[np.ndarray, RingGrid]:
    grid, rings, places = placement(image.shape, wcs)
    maps = np.full((*image.shape[:-2], rings.size, grid.nphi[0]), fill, image.dtype)
    maps[..., rings[:, None], places] = image
    return maps.reshape(*image.shape[:-2], -1), grid


def car_grid(shape: tuple[int, ...], wcs: Any) -> RingGrid:
    """The grid of the whole rings that a pixell geometry touches, from north to south."""
    return placement(tuple(shape), wcs).grid


def from_enmap(enmap: Any, *, fill: float = UNSEEN) -> tuple[np.ndarray, RingGrid]:
    """A pixell CAR map as `(..., npix)` values and their grid, in JAX's default precision.

    `fill` is the value outside a patch, and in pixels that hold NaN or UNSEEN.
    """
    if not hasattr(enmap, "wcs") or np.iscomplexobj(enmap):
        raise TypeError(f"enmap is a {type(enmap).__name__}; expected a real pixell enmap.")
    return _on_rings(_fits.converted(np.asarray(enmap), 1, fill), enmap.wcs, fill)


def to_enmap(maps: ArrayLike, grid: RingGrid, *, like: Any = None) -> Any:
    """The inverse of `from_enmap`.

    Args:
        maps: `(..., npix)`.
        grid: Evenly spaced rings of equal length, such as those of `car_grid` or `grids.fejer1`.
        like: An enmap, or a pair of shape and wcs, whose pixels the result has. By default whole
            rings, with pixell's directions: north is up and longitude rises to the left.
    """
    return require("pixell.enmap").ndmap(*image_of(maps, grid, like))


def image_of(maps: ArrayLike, grid: RingGrid, like: Any) -> tuple[np.ndarray, Any]:
    values = checks.on_host(_fields.filled(maps, UNSEEN))
    if values.shape[-1:] != (_fields.checked_grid(grid).npix,):
        raise ValueError(f"maps has shape {values.shape}; expected (..., {grid.npix}).")
    if like is None:
        like = _geometry_of(grid)
    elif not (hasattr(like, "wcs") or (isinstance(like, tuple) and len(like) == 2)):
        raise TypeError(f"like is a {type(like).__name__}; expected an enmap, or (shape, wcs).")
    shape, wcs = like if isinstance(like, tuple) else (like.shape, like.wcs)
    wanted, rings, places = placement(tuple(shape), wcs)
    nphi = wanted.nphi[0]
    near = np.abs(grid.theta - wanted.theta[:, None][[0]]).argmin() + np.arange(rings.size)
    turn = (wanted.phi0[0] - grid.phi0[0]) * nphi / (2 * np.pi)
    if (
        (grid.nphi != nphi).any()
        or np.ptp(grid.phi0)
        or not _whole(turn)
        or near[-1] >= grid.theta.size
        or np.abs(grid.theta[near] - wanted.theta).max() > _SLACK * 2 * np.pi / nphi
    ):
        raise ValueError(
            f"The pixels of {grid} are not those of a CAR geometry, or not of the one given. "
            "Use HEALPix, io.car_grid, grids.fejer1 or grids.clenshaw_curtis."
        )
    whole = values.reshape(*values.shape[:-1], -1, nphi)
    return whole[..., near[rings][:, None], (places + round(turn)) % nphi], wcs.deepcopy()


def _geometry_of(grid: RingGrid) -> tuple[tuple[int, int], Any]:
    rings, nphi = grid.theta.size, int(grid.nphi[0])
    height = np.degrees(np.ptp(grid.theta)) / (rings - 1) if rings > 1 else 360 / nphi
    wcs = require("astropy.wcs").WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [-360 / nphi, height]
    wcs.wcs.crval = [np.degrees(grid.phi0[0]), 0]
    wcs.wcs.crpix = [nphi // 2 + 1, 1 + (np.degrees(grid.theta.max()) - 90) / height]
    wcs.wcs.set()
    return (rings, nphi), wcs
