"""A survey's maps, masks, weights and templates, from files that must agree with each other."""

from __future__ import annotations  # keeps ArrayLike short in help()

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._data.observation import MAP_FIELDS, MapObservation
from jaxlens._spectra.instrument import checked_fields
from jaxlens.grids import RingGrid
from jaxlens.io import _choices, _fits, _frames, _pixel_window, _units
from jaxlens.io._map_columns import Column
from jaxlens.io._maps import Columns
from jaxlens.io._stored_map import StoredMap, opened_map, same_pixels
from jaxlens.io._terms import argument, blamed_on

File = str | os.PathLike[str]

ARCMIN = np.pi / 10800
_MASK_ROUNDING = 1e-5


class SurveyFiles:
    """Reads files onto one grid and in one frame. Each result has a row for each field."""

    def __init__(
        self, fields: str, default_unit: str | None, grid: RingGrid, whole_rings: bool | None
    ):
        self.fields, self.grid, self._default_unit = fields, grid, default_unit
        self._whole_rings = whole_rings
        self.frames: dict[Any, str | None] = {}

    def _read(
        self, path: File, stored: StoredMap, columns: list[Column], factors: Any, fill: float
    ) -> tuple[np.ndarray, RingGrid]:
        self.frames[path] = stored.frame(columns[0].hdu)
        return stored.read(columns, factors, fill)

    def _agreed(self, path: File, maps: np.ndarray, grid: RingGrid) -> np.ndarray:
        _frames.common(self.frames)
        if not same_pixels(grid, self.grid):
            raise ValueError(f"{path} is on {grid}; expected the pixels of the maps, {self.grid}.")
        return maps

    def _factors(self, columns: list[Column], power: int) -> np.ndarray:
        return np.array([_units.strict_factor(c.unit, power, self._default_unit) for c in columns])

    def _mask(self, path: File, asked: Any) -> np.ndarray:
        with opened_map(path, whole_rings=self._whole_rings) as stored:
            columns = _choices.per_field(stored, self.fields, "mask", asked, "mask_columns")
            read = self._read(path, stored, columns, np.ones(len(columns)), 0)
        values = self._agreed(path, *read)
        mask = values > 0.5
        if (wrong := ~(np.abs(values - mask) < _MASK_ROUNDING)).any():
            raise ValueError(
                f"{path} holds {values[wrong][0]:g}; expected 0 or 1. A mask needs no taper here: "
                f"round it, or give weights with {argument('inverse_variance')}."
            )
        if not (seen := mask.any(axis=-1)).all():
            raise ValueError(
                f"{path} masks all of {self.fields[seen.argmin()]}; expected 1 in the observed "
                f"pixels. Choose another column with {argument('mask_columns')}."
            )
        return mask

    def _weights(self, path: File, asked: Any) -> np.ndarray:
        with opened_map(path, whole_rings=self._whole_rings) as stored:
            name = "inverse_variance_columns"
            columns = _choices.per_field(stored, self.fields, "weight", asked, name)
            read = self._read(path, stored, columns, self._factors(columns, -2), 0)
        is_shared = len(set(columns)) == 1 and self.fields != "T"
        if is_shared and asked is None and _fits.keyword([columns[0].hdu], "TELESCOP") == "ACT":
            warnings.warn(
                f"{path} has one map of weights, which is used for Q and U as it stands. If it is "
                "that of T, theirs is about half of it: give a file with a map for each field.",
                stacklevel=4,
            )
        return self._agreed(path, *read)

    def _even_weights(self, noise_level: Any) -> np.ndarray:
        levels = checks.on_host(noise_level)
        if levels.dtype.kind not in "iuf" or levels.shape not in ((), (len(self.fields),)):
            raise ValueError(
                f"noise_level is {noise_level!r}; expected a number, or one for each of "
                f"{self.fields}."
            )
        if not (valid := np.isfinite(levels) & (levels > 0)).all():
            raise ValueError(
                f"The noise is {levels[~valid][0]:g}; expected a level above 0, in uK-arcmin."
            )
        rows = np.broadcast_to(levels, len(self.fields))[:, None]
        return self.grid.pixel_weights() / (rows * ARCMIN) ** 2

    def _coupling(self, path: File) -> np.ndarray:
        with opened_map(path, whole_rings=self._whole_rings) as stored:
            column = _choices.coupling(stored)
            factors = stored.sign(column, True) * self._factors([column], -2)
            read = self._read(path, stored, [column], factors, 0)
        return self._agreed(path, *read)[0]

    def noise(
        self,
        *,
        noise_level: Any,
        inverse_variance: File | None,
        inverse_variance_columns: Any,
        inverse_covariance_qu: File | None,
        mask: File | None,
        mask_columns: Any,
        missing: np.ndarray | None = None,
    ) -> dict[str, Any]:
        """The arguments of `simulate` and `MapObservation` that describe each pixel's noise."""
        for name, path, columns in (
            ("mask", mask, mask_columns),
            ("inverse_variance", inverse_variance, inverse_variance_columns),
        ):
            if path is None and columns is not None:
                raise ValueError(f"{argument(f'{name}_columns')} needs {argument(name)}.")
        if inverse_variance is None:
            weights = self._even_weights(noise_level)
        else:
            with blamed_on("inverse_variance"):
                weights = self._weights(inverse_variance, inverse_variance_columns)
        unseen = np.zeros(weights.shape, bool) if missing is None else missing
        if mask is not None:
            with blamed_on("mask"):
                unseen = unseen | ~self._mask(mask, mask_columns)
        coupling = None
        if inverse_covariance_qu is not None:
            if self.fields == "T" or inverse_variance is None:
                raise ValueError(
                    f"{argument('inverse_covariance_qu')} needs {argument('fields', 'QU')} or TQU, "
                    f"and the matrix's diagonal from {argument('inverse_variance')}."
                )
            with blamed_on("inverse_covariance_qu"):
                coupling = self._coupling(inverse_covariance_qu)
            # Where they are coupled, the weight of either holds only together with the other.
            unseen[-2:] |= unseen[-2:].any(axis=0) & (coupling != 0)
        weights[unseen] = 0
        return {"inverse_variance": weights, "inverse_covariance_qu": coupling}

    def template(self, path: File, observed: np.ndarray) -> np.ndarray:
        """It is 0 in the fields that the file lacks."""
        with opened_map(path, whole_rings=self._whole_rings) as stored:
            found = _choices.template(stored, self.fields)
            columns = list(found.values())
            factors = np.array([stored.sign(c, _choices.is_u(c, x)) for x, c in found.items()])
            if len({column.unit for column in columns}) > 1:  # a common one goes into the amplitude
                factors = factors * self._factors(columns, 1)
            read = self._read(path, stored, columns, factors, np.nan)
        rows = np.zeros(observed.shape, read[0].dtype)
        rows[[self.fields.index(letter) for letter in found]] = self._agreed(path, *read)
        if lacking := np.count_nonzero((observed & ~np.isfinite(rows)).any(axis=0)):
            raise ValueError(
                f"{path} has no value in {lacking} of the observed pixels. Fill them, with 0 where "
                f"it has no signal, or leave them out with {argument('mask')}."
            )
        return rows


def read_observation(
    path: File,
    fields: str,
    *,
    beam: ArrayLike,
    pixel_window: bool | None = None,
    noise_level: float | Sequence[float] | None = None,
    inverse_variance: File | None = None,
    inverse_covariance_qu: File | None = None,
    mask: File | None = None,
    templates: Sequence[File] = (),
    columns: Columns | None = None,
    inverse_variance_columns: Columns | None = None,
    mask_columns: Columns | None = None,
    default_unit: str | None = None,
    correlated_noise: ArrayLike | None = None,
    foreground: ArrayLike | None = None,
    lmin: int | Sequence[int] | None = None,
    lmax: int | Sequence[int] | None = None,
    whole_rings: bool | None = None,
) -> MapObservation:
    """A `MapObservation` from FITS files, which must have the same pixels and frame.

    Each file's columns are found by their names, and converted to uK and to HEALPix's sign of U.
    Pixels that the maps lack are masked. The arguments that are not listed are `MapObservation`'s.

    Args:
        path: The file of the maps.
        fields: "T", "QU" or "TQU".
        pixel_window: Whether the maps hold HEALPix's pixel window beside `beam`. By default it is
            what the file states, as those of `write_map` can, and otherwise unknown.
        noise_level: Of white noise, in uK-arcmin: a number, or one for each field.
        inverse_variance: In its place, a file with one map of weights, or one for each field.
        inverse_covariance_qu: A file with the Q-U entry of the weights. It may be the same one.
        mask: A file that is 1 where observed and 0 elsewhere: one map, or one for each field.
        templates: Files of maps whose amplitudes are marginalized.
        columns, inverse_variance_columns, mask_columns: Names, or indices from 0, where a file
            leaves the choice open.
        default_unit: "K", "mK" or "uK", for the maps and weights whose files state none.
        whole_rings: For images, as for `car_grid`. By default the rings are whole if they can be.
    """
    checked_fields(fields, MAP_FIELDS)
    pixel_window = _pixel_window.checked(pixel_window)
    if (noise_level is None) == (inverse_variance is None):
        raise ValueError("Expected one of noise_level and inverse_variance.")
    with opened_map(path, whole_rings=whole_rings) as stored:
        chosen = _choices.signals(stored, fields, columns)
        factors = [
            stored.sign(c, _choices.is_u(c, letter)) * _units.strict_factor(c.unit, 1, default_unit)
            for c, letter in zip(chosen, fields, strict=True)
        ]
        pixel_window = stored.pixel_window(chosen, pixel_window)
        maps, grid = stored.read(chosen, factors, np.nan)
        files = SurveyFiles(fields, default_unit, grid, whole_rings)
        files.frames[path] = stored.frame(chosen[0].hdu)
    del stored, chosen  # they hold the whole file
    noise = files.noise(
        noise_level=noise_level,
        inverse_variance=inverse_variance,
        inverse_variance_columns=inverse_variance_columns,
        inverse_covariance_qu=inverse_covariance_qu,
        mask=mask,
        mask_columns=mask_columns,
        missing=np.isnan(maps),
    )
    with blamed_on("template"):
        paths = [templates] if isinstance(templates, str | os.PathLike) else templates
        rows = [files.template(one, noise["inverse_variance"] > 0) for one in paths]
    return MapObservation(
        maps,
        grid,
        fields,
        beam=beam,
        pixel_window=pixel_window,
        **noise,
        templates=np.array(rows) if rows else None,
        correlated_noise=correlated_noise,
        foreground=foreground,
        lmin=lmin,
        lmax=lmax,
    )
