"""Recognizes an array again, though another processor rounded it differently.

A hash cannot, even of rounded values, since some always lie at an edge of the rounding.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlens._base import checks

# These two are part of the checkpoints' format.
_BLOCKS_IN_A_ROW, _LONGEST_BLOCK = 1024, 1024
_CHUNK = 2**20  # numbers that are converted at a time
# A simulated map has been through transforms, and has lost far more than its last bit.
_SINGLE_TOLERANCE, _DOUBLE_TOLERANCE = 2e-5, 1e-9
_BEAM_SHARE = 0.05  # of those, since a beam's width hardly shows at low multipoles


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """What a checkpoint keeps of an input, and how it compares that.

    Attributes:
        exact: A digest of what no rounding changes, such as the shape.
        values: What is stored.
        tolerance: How far each of those may be off.
        digest: Gives that of every bit, by which the first formats know an array.
    """

    exact: str
    values: np.ndarray
    tolerance: np.ndarray
    digest: Callable[[], str]

    def matches(self, stored: np.ndarray) -> bool:
        with np.errstate(all="ignore"):
            is_close = np.abs(stored - self.values) <= self.tolerance
        is_same = (stored == self.values) | (np.isnan(stored) & np.isnan(self.values))
        return bool((is_close | is_same).all())


def agree(ours: Any, theirs: Any) -> bool:
    """Whether two settings do, which may be lists or dicts of fingerprints."""
    if isinstance(ours, Fingerprint) and isinstance(theirs, Fingerprint):
        return ours.exact == theirs.exact and ours.matches(theirs.values)
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(agree(ours[x], theirs[x]) for x in ours)
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(agree, ours, theirs))
    return type(ours) is type(theirs) and bool(ours == theirs)


def digest(*arrays: Any) -> str:
    hashed = hashlib.sha256()
    for array in arrays:
        values = checks.on_host(array)
        hashed.update(repr(values.shape).encode())
        hashed.update(
            np.ascontiguousarray(values, "<c16" if values.dtype.kind == "c" else "<f8").data
        )
    return hashed.hexdigest()


def of_spectrum(cl: Any) -> Fingerprint:
    """All of it, each multipole relative to itself, or to its neighbours where it crosses 0."""
    values = np.asarray(cl, float)
    size = np.nan_to_num(np.abs(values), posinf=0)
    size[..., 1:-1] = np.maximum(size[..., 1:-1], np.minimum(size[..., :-2], size[..., 2:]))
    return Fingerprint(digest(values.shape), values, _tolerance(values) * size, lambda: digest(cl))


def of_beam(beam: Any) -> Fingerprint:
    """All of it, relative to its peak: a tail or a taper has few accurate digits of its own."""
    values = np.asarray(beam, float)
    tolerance = _BEAM_SHARE * _tolerance(values) * np.abs(values).max(-1, keepdims=True)
    return Fingerprint(digest(values.shape), values, tolerance, lambda: digest(beam))


def of_field(field: Any, weights: Any = None) -> Fingerprint:
    """Of rows of pixels or coefficients, apart from those whose weight is 0.

    Each block of a row gives a sum with irregular factors, and its norm. Blocks are short, so one
    changed pixel stands out from the rounding of the others.
    """
    array = np.asarray(field)
    counted = np.broadcast_to(True if weights is None else np.asarray(weights) != 0, array.shape)
    rows = [_of_row(array[row], counted[row]) for row in np.ndindex(array.shape[:-1])]
    values, tolerance = (np.array([row[part] for row in rows], float) for part in (0, 1))
    if array.dtype.kind == "c" and len(rows) > 1:  # B has the rounding errors of the far larger E
        tolerance[-1] = tolerance[-2:].max(0)
    return Fingerprint(
        digest(array.shape), values, tolerance, lambda: digest(np.where(counted, array, 0))
    )


def of_weights(weights: Any) -> Fingerprint:
    """A pixel that is masked anew counts, however little weight it had."""
    mask = hashlib.sha256(np.packbits(np.asarray(weights) != 0).tobytes())
    mask.update(repr(weights.shape).encode())
    return dataclasses.replace(of_field(weights), exact=mask.hexdigest())


def _of_row(row: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_complex = row.dtype.kind == "c"
    length = int(np.clip(row.size // _BLOCKS_IN_A_ROW, 1, _LONGEST_BLOCK))
    factors, stride = _factors(length * (1 + is_complex)), _CHUNK // length * length
    sums, norms, tolerance = [], [], _SINGLE_TOLERANCE
    for start in range(0, row.size, stride):
        part = np.where(counted[start : start + stride], row[start : start + stride], 0)
        part = np.pad(part, (0, -part.size % length)).astype(complex if is_complex else float)
        blocks = part.view(float).reshape(-1, factors.size)
        sums.append(np.einsum("ij,j->i", blocks, factors))
        norms.append(np.sqrt(np.einsum("ij,ij->i", blocks, blocks)))
        tolerance = min(tolerance, _tolerance(blocks))
    norm = np.concatenate(norms)
    # A transform spreads its rounding errors evenly, also to where the field is small.
    typical = np.sqrt(np.sum(norm**2) / max(np.count_nonzero(norm), 1))
    return np.array([np.concatenate(sums), norm]), tolerance * np.maximum(norm, typical)[None]


def _factors(count: int) -> np.ndarray:
    """Of either sign, and from 0.5 to 1 in size. NumPy's random numbers may change with it."""
    bits = np.frombuffer(hashlib.shake_128(b"jaxlens").digest(2 * count), "<i2")
    return np.copysign(0.5, bits) + bits / 2**16


def _tolerance(values: np.ndarray) -> float:
    """By the values, since those that were computed in single precision may come as double."""
    with np.errstate(over="ignore"):
        is_single = np.array_equal(values.astype(np.float32), values, equal_nan=True)
    return _SINGLE_TOLERANCE if is_single else _DOUBLE_TOLERANCE
