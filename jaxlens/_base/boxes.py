"""Grids that are a rectangle of CAR or CEA pixels, and so have Fourier modes."""

import dataclasses
from typing import Any

import numpy as np

_SLACK = 1e-4  # of a pixel


@dataclasses.dataclass(frozen=True)
class Box:
    """Its modes stay what they are when its maps are cropped, which only makes those smaller."""

    shape: tuple[int, int]
    height: float  # from row to row: in colatitude, or for equal areas in its cosine
    width: float  # from column to column, in longitude
    has_equal_areas: bool
    extent: tuple[float, float]  # in radians; the second is that of a row at the mean latitude

    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """ly and lx. The signs are pixell's, for north up and east to the left."""
        ly, lx = (np.fft.fftfreq(n, x / n) for n, x in zip(self.shape, self.extent, strict=True))
        return 2 * np.pi * ly, -2 * np.pi * lx

    def sizes(self, xp: Any = np) -> Any:
        """The multipole of each mode, in the order of `rfft2`."""
        ly, lx = self.axes()
        return xp.hypot(ly[:, None], lx[: self.shape[1] // 2 + 1])


def _even_step(values: np.ndarray, theta: np.ndarray) -> float | None:
    step = (values[-1] - values[0]) / (values.size - 1)
    errors = values - values[0] - step * np.arange(values.size)
    # Only rounding is allowed, since a band of Gauss-Legendre rings is very nearly even.
    is_single = np.array_equal(theta.astype(np.float32), theta)
    return float(step) if np.abs(errors).max() < (5e-7 if is_single else 1e-12) else None


def box_of(grid: Any) -> Box | None:
    rows, columns, width = grid.theta.size, int(grid.nphi[0]), float(grid.spacing[0])
    is_aligned = max(np.ptp(grid.phi0), columns * np.ptp(grid.spacing)) < _SLACK * width
    if rows < 2 or np.ptp(grid.nphi) or not is_aligned:
        return None
    margins = np.array([-0.5, 0.5])
    if height := _even_step(grid.theta, grid.theta):
        edges, has_equal_areas = np.clip(grid.theta[[0, -1]] + margins * height, 0, np.pi), False
    elif height := _even_step(heights := np.cos(grid.theta), grid.theta):
        edges, has_equal_areas = (
            np.arccos(np.clip(heights[[0, -1]] + margins * height, -1, 1)),
            True,
        )
    else:
        return None
    span = float(np.ptp(edges))
    extent = span, float(columns * width * np.ptp(np.cos(edges)) / span)
    return Box((rows, columns), height, width, has_equal_areas, extent)


def checked_box(grid: Any, name: str) -> Box:
    if (box := box_of(grid)) is None:
        raise ValueError(
            f"{name} needs a box of CAR or CEA pixels, such as io.car_grid gives; {grid} is none."
        )
    return box
