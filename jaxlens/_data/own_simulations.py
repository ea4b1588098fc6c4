"""A survey's own simulations, which are loaded one at a time and checked as they come."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._data import pixels
from jaxlens._data.joint_observation import JointObservation
from jaxlens._data.map_observation import MapObservation
from jaxlens._data.observation import HarmonicObservation, Observation
from jaxlens._operations.fields import UNSEEN, filled

_IN_POWER = 5  # the factor by which a potential's spectrum may differ from the fiducial one


class Loaded(NamedTuple):
    parts: list[Observation]
    potential: Array | None


def _has_items(given: Any) -> bool:
    return hasattr(given, "__len__") and hasattr(given, "__getitem__")


def are_simulations(given: Any) -> bool:
    """Whether it is meant as those, and not as a number or as coefficients."""
    if hasattr(given, "dtype"):
        return False
    is_named = isinstance(given, Mapping) and any(isinstance(name, str) for name in given)
    is_lazy = hasattr(given, "__next__") or callable(given)
    return (_has_items(given) or is_lazy) and not (is_named or isinstance(given, str | bytes))


def last_known(spectrum: np.ndarray, fiducial: np.ndarray) -> int:
    """The last L of the simulations' potentials, from their `spectrum` after padding with zeros."""
    is_missing = (spectrum == 0) & (fiducial > 0) & (np.arange(fiducial.size) > 1)
    return int(np.r_[is_missing, True].argmax()) - 1


class OwnSimulations:
    """`name` is that of the argument, for errors."""

    def __init__(self, sequence: Any, name: str, fewest: int):
        if not _has_items(sequence):
            raise TypeError(
                f"{name} is a {type(sequence).__name__}; expected a list, or anything with a "
                "length and items."
            )
        if len(sequence) < fewest:
            raise ValueError(
                f"{name} holds {len(sequence)} simulations; expected {fewest} or more."
            )
        self._sequence, self._name = sequence, name

    def __len__(self) -> int:
        return len(self._sequence)

    def label(self, index: int) -> str:
        return f"{self._name}[{index}]"

    def load(
        self, index: int, like: Sequence[Observation], pp: Any = None, reach: int | None = None
    ) -> Loaded:
        """It holds maps for each observation that it is `like`: one, or splits, or two legs.

        A potential must have about the spectrum `pp`. With a `reach` it must go so far.
        """
        try:
            entry = self._sequence[index]
        except MemoryError:
            raise
        except Exception as error:  # a user's loader may raise anything
            raise ValueError(
                f"{self.label(index)} could not be loaded ({type(error).__name__}: {error}). Mend "
                "it, or leave it out."
            ) from error
        try:
            return _checked(entry, like, pp, reach)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{self.label(index)}: {error}") from None


def _checked(entry: Any, like: Sequence[Observation], pp: Any, reach: int | None) -> Loaded:
    maps, potential = entry if _is_pair(entry, like[0], reach is not None) else (entry, None)
    if potential is None and reach is not None:
        raise ValueError("it has no potential; expected the pair (maps, potential).")
    each = _listed(maps, len(like), "split or leg") if len(like) > 1 else [maps]
    parts = list(map(with_data, like, each))
    return Loaded(
        parts, None if potential is None else _checked_potential(potential, like[0], pp, reach)
    )


def _is_pair(entry: Any, like: Observation, is_expected: bool) -> bool:
    """It may also be two maps."""
    if not (isinstance(entry, tuple | list) and len(entry) == 2):
        return False
    is_potential = getattr(getattr(entry[1], "dtype", None), "kind", "") == "c"
    is_clear = entry[1] is None or (is_potential and not isinstance(like, HarmonicObservation))
    are_alike = not is_potential and len({getattr(part, "shape", None) for part in entry}) == 1
    return (isinstance(entry, tuple) and not are_alike) or is_expected or is_clear


def _checked_potential(given: Any, like: Observation, pp: Any, reach: int | None) -> Array:
    potential = checks.complex_array(_rounded(given, like), "its potential")
    if potential.shape[:-1] not in ((), (1,), (2,)):
        raise ValueError(f"its potential has shape {potential.shape}; expected (nalm,).")
    potential, lmax = potential.reshape(-1, potential.shape[-1])[0], alms.lmax_of(potential)
    if reach is not None and lmax < reach:
        raise ValueError(f"its potential ends at L = {lmax}; expected {reach} or more.")
    if not checks.is_concrete(potential, pp):
        return potential
    if not np.isfinite(potential).all():
        raise ValueError("its potential holds NaN or infinity; expected finite coefficients.")
    drawn = np.asarray(alms.spectrum(potential), float)
    fiducial = np.asarray([] if pp is None else pp, float)[: (reach or lmax) + 1]
    ell = np.flatnonzero((fiducial > 0) & (drawn[: fiducial.size] > 0))
    ratio = np.average(drawn[ell] / fiducial[ell], weights=2 * ell + 1) if ell.size else 0.0
    if not 1 / _IN_POWER < ratio < _IN_POWER and (ell.size or reach is not None):
        raise ValueError(
            f"its potential has {ratio:.2g} times the power of spectra.pp; expected the phi_LM "
            "that lensed it, and not the convergence or lenspyx's dlm."
        )
    return potential


def _listed(maps: Any, count: int, kind: str) -> Sequence[Any]:
    if not hasattr(maps, "__len__") or len(maps) != count:
        raise ValueError(f"it does not hold a list of {count} maps; expected one for each {kind}.")
    return maps


def _rounded(values: Any, like: Observation) -> Any:
    """To the observation's precision, which needs no warning."""
    host, dtype = checks.on_host(values, "it", "uK"), like.beam.dtype
    kinds = {"f": dtype, "c": np.result_type(dtype, np.complex64)}
    return host.astype(kinds.get(host.dtype.kind, host.dtype), copy=False)


def with_data(like: Observation, data: Any) -> Observation:
    """The same description with other maps or coefficients, or with those of an observation."""
    if isinstance(like, JointObservation):
        arrays = data.arrays if isinstance(data, JointObservation) else data
        return like._with_arrays(
            map(with_data, like.arrays, _listed(arrays, len(like.arrays), "array"))
        )
    other, name = copy.copy(like), "maps" if isinstance(like, MapObservation) else "alm"
    if hasattr(data, "wcs"):
        raise TypeError("it holds an enmap; expected the maps that io.from_enmap makes of that.")
    given = getattr(data, name) if isinstance(data, type(like)) else data
    rows = _rounded(filled(given, UNSEEN), like)
    rows, expected = np.atleast_2d(rows), getattr(like, name)
    if rows.shape != expected.shape or rows.dtype != expected.dtype:
        raise ValueError(
            f"its {name} are {rows.dtype} of shape {rows.shape}; expected the observation's, "
            f"{expected.dtype} of shape {expected.shape}."
        )
    setattr(other, name, checks.array(rows, name))
    if isinstance(other, HarmonicObservation):
        other._check_data()
    elif isinstance(other, MapObservation):
        pixels.check_data(other.maps, "its maps", other.inverse_variance, other.fields)
    if not np.nan_to_num(rows).any():
        raise ValueError(f"its {name} are all zeros. Check the file and its columns.")
    return other
