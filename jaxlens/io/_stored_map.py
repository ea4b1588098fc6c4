"""The columns of a map file, in all its extensions, and their values."""

import contextlib
import functools
import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxlens.grids import RingGrid
from jaxlens.io import _fits, _frames, _healpix, _images, _pixel_window
from jaxlens.io._limits import check_size
from jaxlens.io._map_columns import Column, Meaning
from jaxlens.io._terms import in_python


def same_pixels(first: RingGrid, second: RingGrid) -> bool:
    """To a hundredth of a pixel, since headers round their angles."""
    if not np.array_equal(first.nphi, second.nphi):
        return False
    west = (first.phi0 - second.phi0 + np.pi) % (2 * np.pi) - np.pi
    east = west + (first.spacing - second.spacing) * (first.nphi - 1)
    return bool(np.abs([first.theta - second.theta, west, east]).max() < 0.01 * first.spacing.min())


class StoredMap:
    def __init__(self, hdus: Any, hdu: int | str | None, whole_rings: bool | None):
        self._hdus, self._whole_rings = hdus, whole_rings
        self._formats: dict[Any, Any] = {
            candidate: module
            for candidate in _fits.selected(hdus, hdu)
            for module in (_healpix, _images)
            if module.holds_map(hdus, candidate)
        }
        if not self._formats:
            advice = in_python(" For coefficients use read_alm.")
            raise ValueError(f"it holds no HEALPix table and no CAR image.{advice}")
        self.primary_hdu, self.first_hdu = hdus[0], next(iter(self._formats))

    @functools.cached_property
    def columns(self) -> list[Column]:
        found = [c for hdu, module in self._formats.items() for c in module.columns(hdu)]
        for column in found:
            # With no names, the standard's order holds.
            if column.name.upper() == "SIGNAL" and column.meaning.stokes is None:
                self._place_in_cut_sky(column)
        return found

    def _place_in_cut_sky(self, column: Column) -> None:
        tables = [hdu for hdu in self._hdus if _healpix.holds_map(self._hdus, hdu)]
        if len(tables) == 3 and _fits.is_true(_fits.keyword(tables, "POLAR")):
            letter = "TQU"[tables.index(column.hdu)]
            column.meaning, column.is_odd = Meaning(None, letter), letter == "U"

    @functools.cached_property
    def labels(self) -> list[str]:
        """A name for each column that no other has, or else its index."""
        names = Counter(column.name.upper() for column in self.columns)
        labels = [
            f"{c.hdu.name}.{c.name}".strip(".") if names[c.name.upper()] > 1 else c.name
            for c in self.columns
        ]
        counts = Counter(label.upper() for label in labels)
        return [x if x and counts[x.upper()] == 1 else str(i) for i, x in enumerate(labels)]

    def matches(self, asked: Any) -> list[list[Column]]:
        """The columns that have each name, label or index."""
        known = defaultdict(list)
        for column in self.columns:
            known[column.name.upper()].append(column)
        known |= {x.upper(): [column] for x, column in zip(self.labels, self.columns, strict=True)}
        known |= {str(index): [column] for index, column in enumerate(self.columns)}
        return [known[str(key).upper()] for key in np.atleast_1d(np.array(asked, object))]

    def named(self, asked: Any) -> list[Column] | None:
        """None unless all of them exist."""
        if not (choices := self.matches(asked)) or not all(choices):
            return None
        if shared := next((columns for columns in choices if len(columns) > 1), None):
            labels = [x for x, c in zip(self.labels, self.columns, strict=True) if c in shared]
            raise ValueError(
                f"it has {len(shared)} columns named {shared[0].name!r}. Choose one of {labels}."
            )
        return [columns[0] for columns in choices]

    def label_matrices(self) -> None:
        """For a file that is known to describe noise."""
        for hdu, module in self._formats.items():
            if module is _images:
                _images.label_matrix(hdu, [c for c in self.columns if c.hdu is hdu])

    def default_columns(self) -> list[Column]:
        """Those of the first HDU. But HEALPix's cut sky has T, Q and U in an extension each."""
        signals = [c for c in self.columns if c.name.upper() == "SIGNAL"]
        by_letter = {column.meaning.stokes: column for column in signals}
        if len(signals) == len(by_letter) and set(by_letter) in (set("TQU"), set("QU")):
            return [by_letter[letter] for letter in "TQU" if letter in by_letter]
        return [column for column in self.columns if column.hdu is self.first_hdu]

    def grid(self, hdu: Any) -> RingGrid:
        grid = self._formats[hdu].grid(self._hdus, hdu, self._whole_rings)
        check_size(grid.npix * _fits.precision().itemsize, f"a map of its {grid.npix} pixels")
        return grid

    def frame(self, hdu: Any) -> str | None:
        return _frames.stated(self._hdus, hdu)

    def pixel_window(self, columns: Sequence[Column], asked: bool | None) -> bool | None:
        """Whether they hold it: as `asked`, or else as the file states. None if neither says."""
        return _pixel_window.settled(asked, [self._hdus[0], *(column.hdu for column in columns)])

    def geometry(self) -> Any:
        """An image's shape and wcs, for `like`. None for HEALPix."""
        is_image = self._formats[self.first_hdu] is _images
        return _images.geometry(self.first_hdu) if is_image else None

    def sign(self, column: Column, is_odd: bool | None, unstated: int = 1) -> int:
        """What takes it to HEALPix's convention, in which U has the other sign than the IAU's."""
        if is_odd is False:
            return 1
        convention = _fits.keyword([column.hdu, self._hdus[0]], "POLCCONV", "POLCONV")
        if convention not in ("", "IAU", "COSMO", "HEALPIX"):
            raise ValueError(f"POLCCONV is {convention!r}; expected 'COSMO' or 'IAU'.")
        if not convention and column.hdu.is_image and column.name:
            warnings.warn(
                "The image states its Stokes parameters and no POLCCONV, so it is taken as IAU, as "
                "in pixell and spt3g.",
                stacklevel=4,
            )
            convention = "IAU"
        if convention == "IAU" and is_odd is None:
            advice = "Name it U_STOKES."
            if column.hdu.is_image:
                advice = "Set the CTYPE of each such axis to STOKES."
            raise ValueError(
                f"POLCCONV is IAU, but none of the columns {self.labels} is known to be U. {advice}"
            )
        return {"IAU": -1, "": unstated}.get(convention, 1)

    def read(
        self, columns: Sequence[Column], factors: Sequence[float], fill: float
    ) -> tuple[np.ndarray, RingGrid]:
        hdus = list(dict.fromkeys(column.hdu for column in columns))
        grid, *others = (self.grid(hdu) for hdu in hdus)
        if not all(same_pixels(grid, other) for other in others):
            raise ValueError("its extensions have different pixels. Read them one by one.")
        _frames.common({f"HDU {self._hdus.index(hdu)}": self.frame(hdu) for hdu in hdus})
        size = len(columns) * grid.npix * _fits.precision().itemsize
        check_size(size, f"{len(columns)} maps of its {grid.npix} pixels")
        readers = {
            hdu: self._formats[hdu].reader(self._hdus, hdu, self._whole_rings) for hdu in hdus
        }
        maps = np.full((len(columns), grid.npix), fill, _fits.precision())
        for column, factor, row in zip(columns, factors, maps, strict=True):
            readers[column.hdu](column, factor, fill, row)
        return maps, grid


@contextlib.contextmanager
def opened_map(
    path: str | os.PathLike[str],
    hdu: int | str | None = None,
    *,
    whole_rings: bool | None,
    needs_data: bool = True,
) -> Iterator[StoredMap]:
    """A ValueError in the block gets the file's name in front."""
    with _fits.opened(path, needs_data=needs_data) as hdus:
        yield StoredMap(hdus, hdu, whole_rings)
