"""Several arrays or frequencies that see one sky."""

from __future__ import annotations  # keeps ArrayLike short in help()

import copy
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._base.pytree import pytree
from jaxlens._data.map_observation import MapObservation
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.instrument import real_numbers


@pytree(leaves=("arrays", "foreground"), static=())
class JointObservation:
    """Maps of one sky from several arrays or frequencies, with independent noise. A pytree.

    Each has its own beam, noise, footprint, pixels and multipoles. The estimators weight them mode
    by mode and place by place, so there is nothing to coadd.

    Args:
        arrays: `MapObservation`s of the same fields, in one frame. Where an array lacks a field,
            give that an `inverse_variance` of 0.
        foreground: `(n, n, l)` or `(n, n, rows, l)`: the spectra of an unlensed Gaussian field
            within and across the n arrays, in uK^2 before the beam. It adds to each array's own
            `foreground`, which no other array shares. Without rows it holds for each of T, E and B.

    Attributes:
        fields: Those of each array.
        lmax: The last multipole of any array that informs the potential.
    """

    def __init__(self, arrays: Sequence[MapObservation], foreground: ArrayLike | None = None):
        self.arrays = _checked_arrays(arrays)
        self.foreground = None if foreground is None else self._checked_foreground(foreground)

    @property
    def fields(self) -> str:
        return self.arrays[0].fields

    @property
    def lmax(self) -> int:
        return max(array.lmax for array in self.arrays)

    @property
    def beam(self) -> Array:
        """`(n, rows, l)`, and 0 beyond the end of each."""
        last = max(array.beam.shape[-1] for array in self.arrays) - 1
        return jnp.stack([matrices.fit(array.beam, last) for array in self.arrays])

    def _with_arrays(self, arrays: Any) -> JointObservation:
        other = copy.copy(self)
        other.arrays = tuple(arrays)
        if self.foreground is not None:
            other.foreground = self.foreground[..., : other.beam.shape[-1]]
        return other

    def _alone(self, index: int) -> MapObservation:
        """One array, with all of its foreground."""
        array = copy.copy(self.arrays[index])
        if self.foreground is not None:
            own = 0 if array.foreground is None else array.foreground
            array.foreground = own + self.foreground[index, index, :, : array.beam.shape[-1]]
        return array

    def _checked_foreground(self, given: ArrayLike) -> Array:
        count, rows, length = self.beam.shape
        spectra = real_numbers(given, "foreground", self.beam.dtype)
        shape = spectra.shape
        if shape[:-1] not in [(count, count, *more) for more in ((), (1,), (rows,), (3,))] or (
            shape[-1] < length
        ):
            raise ValueError(
                f"foreground has shape {shape}; expected ({count}, {count}, l) or ({count}, "
                f"{count}, {rows}, l), from l = 0 to at least the last of any beam, {length - 1}."
            )
        spectra = spectra.reshape(count, count, -1, shape[-1])[..., :length]
        if spectra.shape[2] == 3:
            spectra = spectra[:, :, "TQU".index(self.fields[0]) :][:, :, :rows]
        if checks.is_concrete(spectra):
            _check_covariance(np.moveaxis(np.asarray(spectra), (0, 1), (-2, -1)))
        return jnp.broadcast_to(spectra, (count, count, rows, length))


def _check_covariance(matrix: np.ndarray) -> None:
    """`(rows, l, n, n)`. Spectra from a file may have been rounded to a few digits."""
    slack = 1e-5 * np.abs(matrix).max((-2, -1))
    is_valid = np.abs(matrix - matrix.swapaxes(-2, -1)).max((-2, -1)) <= slack
    is_valid &= np.linalg.eigvalsh(np.nan_to_num(matrix))[..., 0] >= -slack
    if not is_valid.all():
        raise ValueError(
            f"foreground is no covariance at l = {np.argwhere(~is_valid)[0, 1]}; expected a "
            "finite, symmetric matrix, with cross spectra at most the root of the auto spectra."
        )


def _checked_arrays(arrays: Any) -> tuple[MapObservation, ...]:
    if not isinstance(arrays, list | tuple) or not arrays:
        given = "empty" if isinstance(arrays, list | tuple) else f"a {type(arrays).__name__}"
        raise TypeError(f"arrays is {given}; expected a list of MapObservations.")
    for index, array in enumerate(arrays):
        if not isinstance(array, MapObservation):
            raise TypeError(
                f"arrays[{index}] is a {type(array).__name__}; expected a MapObservation."
            )
        found, expected = ((x.fields, x.beam.dtype.name) for x in (array, arrays[0]))
        if found != expected:
            raise ValueError(
                f"arrays[{index}] holds {' in '.join(found)}; expected the same as the first, "
                f"{' in '.join(expected)}. Give a field that it lacks an inverse_variance of 0."
            )
        for earlier, other in enumerate(arrays[:index]):
            if None not in (array._frame, other._frame) and array._frame != other._frame:
                raise ValueError(
                    f"arrays[{earlier}] is in the {other._frame} frame and arrays[{index}] in the "
                    f"{array._frame}; expected one frame. Rotate one of them, with its weights."
                )
            if checks.is_concrete(array.maps, other.maps) and _hold_the_same(array, other):
                raise ValueError(
                    f"arrays[{earlier}] and arrays[{index}] hold the same maps; expected "
                    "independent noise."
                )
    return tuple(arrays)


def _hold_the_same(first: MapObservation, second: MapObservation) -> bool:
    """Blank maps only describe an instrument."""
    maps = np.asarray(first.maps)
    is_same = np.array_equal(maps, second.maps, equal_nan=True)
    return is_same and bool(np.nanmax(maps) > 0)
