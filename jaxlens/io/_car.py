"""CAR and CEA maps, as pixell holds them."""

from __future__ import annotations  # keeps ArrayLike short in help()

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlens._base import arcs, checks
from jaxlens._base.extras import require
from jaxlens._operations import fields as _fields
from jaxlens._operations.fields import UNSEEN
from jaxlens.grids import RingGrid
from jaxlens.io import _fits
from jaxlens.io._cylinders import SLACK, geometry_of, placement


def car_grid(shape: tuple[int, ...], wcs: Any, whole_rings: bool = True) -> RingGrid:
    """The grid of a pixell geometry, from north to south and from west to east.

    By default it has the whole rings that the geometry touches, which needs CAR pixels that divide
    the circle. With `whole_rings=False` it has the geometry's own pixels: CAR or CEA, of any width.
    """
    return placement(tuple(shape), wcs, whole_rings).grid


def from_enmap(
    enmap: Any, *, fill: float = UNSEEN, whole_rings: bool = True
) -> tuple[np.ndarray, RingGrid]:
    """A pixell map as `(..., npix)` values and their `car_grid`, in JAX's default precision.

    `fill` is the value outside a patch on whole rings, and in pixels that hold NaN or UNSEEN.
    """
    if not hasattr(enmap, "wcs") or np.iscomplexobj(enmap):
        raise TypeError(f"enmap is a {type(enmap).__name__}; expected a real pixell enmap.")
    image = _fits.converted(checks.on_host(enmap, "enmap"), 1, fill)
    grid, rings, places = placement(image.shape, enmap.wcs, whole_rings)
    maps = np.full((*image.shape[:-2], rings.size, grid.nphi[0]), fill, image.dtype)
    maps[..., rings[:, None], places] = image
    return maps.reshape(*image.shape[:-2], -1), grid


def to_enmap(maps: ArrayLike, grid: RingGrid, *, like: Any = None) -> Any:
    """The inverse of `from_enmap`.

    Args:
        maps: `(..., npix)`.
        grid: That of `car_grid`, or `grids.fejer1`, `grids.clenshaw_curtis` or a patch of those.
        like: An enmap, or a pair of shape and wcs, whose pixels the result has. By default all the
            grid's, with pixell's directions: north is up and longitude rises to the left.
    """
    return require("pixell.enmap").ndmap(*image_of(maps, grid, like))


def image_of(maps: ArrayLike, grid: RingGrid, like: Any) -> tuple[np.ndarray, Any]:
    values = checks.on_host(_fields.filled(maps, UNSEEN, "maps"), "maps")
    if values.shape[-1:] != (_fields.checked_grid(grid).npix,):
        raise ValueError(f"maps has shape {values.shape}; expected (..., {grid.npix}).")
    if not (like is None or hasattr(like, "wcs") or (isinstance(like, tuple) and len(like) == 2)):
        raise TypeError(f"like is a {type(like).__name__}; expected an enmap, or (shape, wcs).")
    geometry = geometry_of(grid) if like is None else like
    shape, wcs = geometry if isinstance(geometry, tuple) else (geometry.shape, geometry.wcs)
    for whole_rings in (None, False):
        wanted, rows, places = placement(tuple(shape), wcs, whole_rings)
        found = arcs.located(wanted, grid, SLACK)
        if found is not None and (like is not None or wanted.npix == grid.npix):
            break
    else:
        raise ValueError(
            f"The pixels of {grid} are not those of a CAR or CEA geometry, or lack some of the one "
            "given. Use HEALPix, io.car_grid, grids.fejer1 or grids.clenshaw_curtis."
        )
    image = np.empty((*values.shape[:-1], *shape[-2:]), values.dtype)
    starts = np.cumsum(grid.nphi) - grid.nphi
    for row, ring, first in zip(rows, *found, strict=True):
        image[..., row, :] = values[..., starts[ring] + (first + places) % grid.nphi[ring]]
    return image, wcs.deepcopy()
