"""Checks of what describes an instrument: its fields, and its beam and noise by multipole."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base import checks

HARMONIC_FIELDS = ("T", "EB", "TEB")


def checked_fields(fields: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(fields, str) or fields not in choices:
        raise ValueError(f"fields is {fields!r}; expected one of {', '.join(map(repr, choices))}.")
    return fields


def real_numbers(values: Any, name: str, dtype: Any) -> Array:
    array = checks.array(values, name)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} has dtype {array.dtype}; expected real numbers.")
    return array.astype(dtype)


def _refuse_other_layouts(shape: tuple[int, ...], name: str) -> None:
    """Tables, healpy's beams among them, have a column for each field, and healpy's has four."""
    if len(shape) != 2 or shape[0] <= 3 or min(shape) > 4:
        return
    is_transposed = shape[0] > shape[1]
    rows = f"{name}.T" if is_transposed else name
    advice = f" Pass {rows}." if is_transposed else ""
    if min(shape) >= 3:
        advice = (
            f" If it starts with T, E and B, as healpy's gauss_beam(..., pol=True) does, pass "
            f"{rows}[0] for temperature, {rows}[1:3] for polarization, or {rows}[:3] for both."
        )
    raise ValueError(
        f"{name} has shape {shape}{', which is transposed' * is_transposed}; expected l on the "
        f"last axis, and one row or one for each field.{advice}"
    )


def by_multipole(values: Any, name: str, rows: int, lmax: int, dtype: Any) -> Array:
    array = real_numbers(values, name, dtype)
    _refuse_other_layouts(array.shape, name)
    if array.ndim > 0:
        if array.shape[:-1] not in ((), (1,), (rows,)) or array.shape[-1] <= lmax:
            raise ValueError(
                f"{name} has shape {array.shape}; expected a scalar, or values for l = 0 to at "
                f"least {lmax}: one row, or one for each of the {rows} fields."
            )
        array = array[..., : lmax + 1]
    return jnp.broadcast_to(array, (rows, lmax + 1))


def lmax_of_beam(beam: Any) -> int:
    shape = checks.array(beam, "beam").shape
    _refuse_other_layouts(shape, "beam")
    if not shape or shape[-1] < 3:
        raise ValueError(
            f"beam has shape {shape}; expected b_l from l = 0 to the data's lmax, which its length "
            "sets."
        )
    return checks.integer(shape[-1] - 1, "The beam's lmax", 2, checks.MAX_LMAX)


def observed_multipoles(beam: Array) -> np.ndarray:
    values = np.asarray(beam)
    checks.each_multipole(np.isfinite(values), values, "beam", "(0 leaves a multipole out)")
    observed = (values != 0) & (np.arange(values.shape[-1]) >= 2)
    if not observed.any():
        raise ValueError("beam is 0 at every l >= 2; expected some observed multipoles.")
    return observed


def checked_beam_and_noise(
    beam: Any, noise: Any, rows: int, lmax: int, dtype: Any, *, may_be_noiseless: bool = False
) -> tuple[Array, Array]:
    """Infinite noise leaves a multipole out, and so the beam is 0 there."""
    beam = by_multipole(beam, "beam", rows, lmax, dtype)
    noise = by_multipole(noise, "noise", rows, lmax, dtype)
    if checks.is_concrete(beam, noise):
        values, observed = np.asarray(noise), observed_multipoles(beam)
        valid = ~observed | (values >= 0 if may_be_noiseless else values > 0)
        bound = ">= 0" if may_be_noiseless else "> 0"
        expected = f"{bound} wherever the beam is not 0, or infinity to leave a multipole out"
        checks.each_multipole(valid, values, "noise", expected)
        if not np.isfinite(values[observed]).any():
            raise ValueError(
                "noise is infinite at every l >= 2; expected some observed multipoles."
            )
    return jnp.where(noise == np.inf, 0, beam), noise


def _observed_rows(values: Any, letters: str) -> Any:
    """From values for all of T, E and B, those of the observed fields."""
    return values["TEB".index(letters[0]) :][: len(letters)] if len(values) == 3 else values


def checked_power(values: Any, name: str, letters: str, lmax: int, dtype: Any) -> Array | None:
    """A spectrum for each field, or None if it is not given."""
    if values is None:
        return None
    array = real_numbers(values, name, dtype)
    array = _observed_rows(array, letters) if array.ndim == 2 else array
    array = by_multipole(array, name, len(letters), lmax, dtype)
    if checks.is_concrete(array):
        on_host = np.asarray(array)
        checks.each_multipole(np.isfinite(on_host) & (on_host >= 0), on_host, name, ">= 0")
    return array


def checked_multipoles(
    lmin: Any, lmax: Any, letters: str, beam: Array
) -> tuple[tuple[int, int], ...]:
    """The first and the last multipole that is used of each field."""
    end = beam.shape[-1] - 1

    def per_field(given: Any, name: str, default: int, least: int) -> list[int]:
        if not (isinstance(given, list | tuple) or np.ndim(given)):
            given = [given] * len(letters)
        if len(given) not in (len(letters), 3):
            raise ValueError(
                f"{name} has {len(given)} entries; expected a number, or one for each of "
                f"{', '.join(letters)}."
            )
        given = _observed_rows(given, letters)
        return [checks.integer(default if n is None else n, name, least) for n in given]

    bands = tuple(zip(per_field(lmin, "lmin", 0, 0), per_field(lmax, "lmax", end, 2), strict=True))
    for letter, (first, last) in zip(letters, bands, strict=True):
        if last > end:
            raise ValueError(
                f"lmax of {letter} is {last}; expected at most the beam's last, {end}."
            )
        if first > last:
            raise ValueError(f"lmin of {letter} is {first}; expected at most its lmax, {last}.")
    if checks.is_concrete(beam) and not (observed_multipoles(beam) & within(bands, end)).any():
        raise ValueError("beam is 0 from lmin to lmax; expected some observed multipoles there.")
    return bands


def within(bands: tuple[tuple[int, int], ...], lmax: int) -> np.ndarray:
    """`(rows, lmax + 1)`: whether each multipole is in its field's band."""
    ell = np.arange(lmax + 1)
    return np.array([(first <= ell) & (ell <= last) for first, last in bands])


def checked_rows(data: Array, name: str, fields: str) -> Array:
    rows = jnp.atleast_2d(data)
    if rows.shape[:-1] != (len(fields),):
        raise ValueError(
            f"{name} has shape {data.shape}; expected {len(fields)} rows, one for each letter of "
            f"{fields!r}."
        )
    return rows
