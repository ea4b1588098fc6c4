"""A survey's maps, masks, weights and templates, from files that must agree with each other."""

from __future__ import annotations  # keeps ArrayLike short in help()

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens import fourier
from jaxlens._base import atomic, checks
from jaxlens._data.map_observation import MAP_FIELDS, MapObservation
from jaxlens._spectra.instrument import checked_fields
from jaxlens.grids import RingGrid
from jaxlens.io import _choices, _fits, _frames, _mode_images, _pixel_window, _units, _weights
from jaxlens.io._map_columns import Column
from jaxlens.io._maps import Columns
from jaxlens.io._stored_map import StoredMap, opened_map, same_pixels
from jaxlens.io._terms import argument, blamed_on

File = str | os.PathLike[str]

ARCMIN = np.pi / 10800
_MASK_ROUNDING = 1e-5
_LARGEST_VALUE = 1e20  # uK: beyond it is a mark for missing pixels, such as a rescaled UNSEEN
_WEIGHTS = "inverse_variance"


class SurveyFiles:
    """Reads files onto one grid and in one frame. Each result has a row for each field."""

    def __init__(
        self, fields: str, default_unit: str | None, grid: RingGrid, whole_rings: bool | None
    ):
        self.fields, self.grid, self._default_unit = fields, grid, default_unit
        self._whole_rings = whole_rings
        self.frames: dict[Any, str | None] = {}
        # What the maps' own file tells about weights that do not say it themselves.
        self.sign_of_u, self.may_have_t = 1, "T" in fields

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
            columns = _choices.masks(stored, self.fields, asked)
            read = self._read(path, stored, columns, np.ones(len(columns)), 0)
        values = self._agreed(path, *read)
        if (wrong := ~(np.abs(values - 0.5) < 0.5 + _MASK_ROUNDING)).any():
            raise ValueError(
                f"{path} holds {values[wrong][0]:g}; expected a mask, from 0 to 1. Give weights "
                f"with {argument('inverse_variance')}."
            )
        mask = np.where(np.abs(values - 0.5) > 0.5 - _MASK_ROUNDING, values > 0.5, values)
        if not (seen := mask.any(axis=-1)).all():
            raise ValueError(
                f"{path} masks all of {self.fields[seen.argmin()]}; expected 1 in the observed "
                f"pixels. Choose another column with {argument('mask_columns')}."
            )
        return mask

    def _weights(
        self, path: File, asked: Any, holds: str | None, share: Any, coupling: np.ndarray | None
    ) -> _weights.Weights:
        """`coupling`, in 1 / uK^2, takes the place of the file's own."""
        with opened_map(path, whole_rings=self._whole_rings) as stored:
            chosen = _choices.weights(stored, self.fields, asked)
            if is_lone := len(chosen) < len(self.fields):
                shares = _weights.shares(stored, chosen[0], self.fields, share, self.may_have_t)
                entries = {"TT": chosen[0]}
            elif share is None:
                entries = _choices.matrix(stored, self.fields, chosen)
            else:
                name = argument("polarization_weight")
                raise ValueError(f"it has weights for each of {self.fields}. Leave out {name}.")
            names = list(entries)
            sizes = {x: _weights.scale(entries[x], self._default_unit) for x in names}
            odd = () if self.fields == "T" else ("TU", "QU")  # T's weight is the same in either
            signs = [stored.sign(entries[x], x in odd, self.sign_of_u) for x in names]
            read = self._read(path, stored, list(entries.values()), signs, 0)
            kind = _weights.kind_of(chosen, read[0][0], sizes[names[0]], holds)
        del stored, chosen, entries  # they hold the whole file
        rows = dict(zip(names, self._agreed(path, *read), strict=True))
        labels = [2 * letter for letter in self.fields]
        if is_lone:
            rows = dict.fromkeys(labels, rows["TT"])
            sizes = {x: sizes["TT"] / part**0.5 for x, part in zip(labels, shares, strict=True)}
        with _fits.naming(path):
            if coupling is not None:
                if kind != "weights":
                    raise ValueError(
                        f"it holds {kind}, so {argument('inverse_covariance_qu')} is no entry of "
                        "its matrix. Put the covariance of Q and U in it, as a column QU_COV."
                    )
                rows["QU"], sizes["QU"] = coupling, 1.0
            return _weights.converted(rows, sizes, kind, labels)

    def _even_weights(self, noise_level: Any) -> np.ndarray:
        levels = checks.on_host(noise_level, "noise_level", "uK arcmin")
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

    def _coupling(self, path: File, diagonal: File) -> np.ndarray | None:
        """None if it is an entry of the diagonal's file, and so is read with that."""
        is_shared = atomic.checked_path(path).resolve() == atomic.checked_path(diagonal).resolve()
        with opened_map(path, whole_rings=self._whole_rings) as stored:
            if is_shared and _choices.has_coupling(stored):
                return None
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
        inverse_variance_holds: str | None = None,
        polarization_weight: float | None = None,
        inverse_covariance_qu: File | None,
        mask: File | None,
        mask_columns: Any,
        missing: np.ndarray | None = None,
    ) -> dict[str, Any]:
        """The arguments of `simulate` and `MapObservation` that describe each pixel's noise."""
        for name, value, needed, path in (
            ("mask_columns", mask_columns, "mask", mask),
            ("inverse_variance_columns", inverse_variance_columns, _WEIGHTS, inverse_variance),
            ("inverse_variance_holds", inverse_variance_holds, _WEIGHTS, inverse_variance),
            ("polarization_weight", polarization_weight, _WEIGHTS, inverse_variance),
        ):
            if path is None and value is not None:
                raise ValueError(f"{argument(name)} needs {argument(needed)}.")
        holds, coupling = _weights.checked_kind(inverse_variance_holds), None
        if polarization_weight is not None:
            checks.positive(polarization_weight, "polarization_weight")
            polarization_weight = float(polarization_weight)
        if inverse_covariance_qu is not None:
            if self.fields == "T" or inverse_variance is None:
                raise ValueError(
                    f"{argument('inverse_covariance_qu')} needs {argument('fields', 'QU')} or TQU, "
                    f"and the matrix's diagonal from {argument('inverse_variance')}."
                )
            with blamed_on("inverse_covariance_qu"):
                coupling = self._coupling(inverse_covariance_qu, inverse_variance)
        if inverse_variance is None:
            weights = self._even_weights(noise_level)
        else:
            with blamed_on(_WEIGHTS):
                weights, coupling = self._weights(
                    inverse_variance, inverse_variance_columns, holds, polarization_weight, coupling
                )
        unseen = np.zeros(weights.shape, bool) if missing is None else missing
        if mask is not None:
            with blamed_on("mask"):
                taper = np.broadcast_to(self._mask(mask, mask_columns), weights.shape)
            unseen = unseen | (taper == 0)
            np.multiply(weights, taper, out=weights, where=~unseen)
            if coupling is not None:
                coupling = coupling * np.where(unseen[-2:], 1, np.sqrt(taper[-2:])).prod(0)
        if coupling is not None:
            # Where they are coupled, the weight of either holds only together with the other.
            unseen[-2:] |= unseen[-2:].any(axis=0) & (coupling != 0)
        weights[unseen] = 0
        if (wrong := ~(np.isfinite(weights) & (weights >= 0))).any():
            raise ValueError(
                f"{inverse_variance} gives a weight of {weights[wrong][0]:g} / uK^2 in "
                f"{np.count_nonzero(wrong.any(axis=0))} pixels; expected finite weights >= 0. If "
                f"it is the right file, leave those pixels out with {argument('mask')}."
            )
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


def fourier_arguments(
    grid: RingGrid, geometry: Any, cut: Any, noise: Any, transfer: Any
) -> dict[str, Any]:
    """Those of `simulate` and `MapObservation`, for the grid of an image with this geometry."""
    arguments = {"fourier_cut": cut, "fourier_noise": noise, "transfer": transfer}
    for name, values in arguments.items():
        if values is not None and not callable(values):
            with blamed_on(name):
                arguments[name] = _mode_images.for_the_grid(values, geometry)
    if transfer is not None and not callable(transfer):
        weights = arguments["transfer"]
        arguments["transfer"] = functools.partial(fourier.filtered, weights=weights, grid=grid)
    return arguments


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
    inverse_variance_holds: str | None = None,
    polarization_weight: float | None = None,
    default_unit: str | None = None,
    correlated_noise: ArrayLike | None = None,
    foreground: ArrayLike | None = None,
    lmin: int | Sequence[int] | None = None,
    lmax: int | Sequence[int] | None = None,
    fourier_cut: ArrayLike | tuple[float, float] | None = None,
    fourier_noise: ArrayLike | File | None = None,
    transfer: Callable[[Array], Array] | ArrayLike | File | None = None,
    whole_rings: bool | None = None,
) -> MapObservation:
    """A `MapObservation` from FITS files, which must have the same pixels and frame.

    Each file's columns are found by their names, and converted to uK and to HEALPix's sign of U.
    Pixels that the maps lack are masked. The arguments that are not listed are `MapObservation`'s.

    Args:
        path: The file of the maps.
        fields: "T", "QU" or "TQU".
        pixel_window: Whether the maps hold their pixel window beside `beam`. By default it is
            what the file states, as those of `write_map` can, and otherwise unknown.
        noise_level: Of white noise, in uK-arcmin: a number, or one for each field.
        inverse_variance: In its place, a file of weights: one map, one for each field, or each
            pixel's matrix. Variances and deviations are inverted.
        inverse_covariance_qu: A file with the Q-U entry of the weights, if theirs lacks it.
        mask: A file that is 1 where observed and 0 elsewhere: one map, or one for each field. It
            multiplies the weights, so it may be apodized.
        templates: Files of maps whose amplitudes are marginalized.
        columns, inverse_variance_columns, mask_columns: Names, or indices from 0, where a file
            leaves the choice open.
        inverse_variance_holds: "weights", "variances" or "deviations", where the file's names and
            units leave that open.
        polarization_weight: For one map of weights, the weight of Q and U over it: 0.5 if it is
            that of T, and 1 if it holds for them too.
        default_unit: "K", "mK" or "uK", for the maps and weights whose files state none.
        fourier_cut, fourier_noise: Arrays are in the order of the `fft2` of the file's image. The
            noise may also be a FITS image.
        transfer: A function, or a factor for each Fourier mode, given as the noise is.
        whole_rings: For images, as for `car_grid`. By default the rings are whole if they can be,
            unless one of the last three is given, whose modes are those of the image's own box.
    """
    checked_fields(fields, MAP_FIELDS)
    pixel_window = _pixel_window.checked(pixel_window)
    if (noise_level is None) == (inverse_variance is None):
        raise ValueError("Expected one of noise_level and inverse_variance.")
    if whole_rings is None and any(x is not None for x in (fourier_cut, fourier_noise, transfer)):
        whole_rings = False
    with opened_map(path, whole_rings=whole_rings) as stored:
        geometry = stored.geometry()
        chosen = _choices.signals(stored, fields, columns)
        factors = [
            stored.sign(c, _choices.is_u(c, letter)) * _units.strict_factor(c.unit, 1, default_unit)
            for c, letter in zip(chosen, fields, strict=True)
        ]
        pixel_window = stored.pixel_window(chosen, pixel_window)
        maps, grid = stored.read(chosen, factors, np.nan)
        files = SurveyFiles(fields, default_unit, grid, whole_rings)
        files.frames[path] = stored.frame(chosen[0].hdu)
        files.sign_of_u = -1 if min(factors) < 0 else 1
        files.may_have_t |= not _choices.holds_only(stored, chosen)
    del stored, chosen  # they hold the whole file
    noise = files.noise(
        noise_level=noise_level,
        inverse_variance=inverse_variance,
        inverse_variance_columns=inverse_variance_columns,
        inverse_variance_holds=inverse_variance_holds,
        polarization_weight=polarization_weight,
        inverse_covariance_qu=inverse_covariance_qu,
        mask=mask,
        mask_columns=mask_columns,
        missing=np.isnan(maps),
    )
    if not noise["inverse_variance"].any():
        others = " and ".join(str(file) for file in (inverse_variance, mask) if file is not None)
        raise ValueError(f"{path} has no observed pixel{others and f', given {others}'}.")
    if (
        wrong := (noise[_WEIGHTS] > 0) & ((maps < -_LARGEST_VALUE) | (maps > _LARGEST_VALUE))
    ).any():
        raise ValueError(
            f"{path} holds {maps[wrong][0]:g} uK in {np.count_nonzero(wrong.any(axis=0))} pixels; "
            f"expected data, NaN or UNSEEN. Leave them out with {argument('mask')}."
        )
    with blamed_on("template"):
        paths = [templates] if isinstance(templates, str | os.PathLike) else templates
        rows = [files.template(one, noise["inverse_variance"] > 0) for one in paths]
    by_mode = fourier_arguments(grid, geometry, fourier_cut, fourier_noise, transfer)
    obs = MapObservation(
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
        **by_mode,
    )
    obs._frame = _frames.common(files.frames)
    return obs
