"""Spectra from the Boltzmann codes CAMB and CLASS."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlens._base import checks
from jaxlens._base.atomic import checked_path
from jaxlens._base.plausibility import has_lensed_b_modes
from jaxlens._spectra.spectra import Spectra, is_faded, is_rounding_noise
from jaxlens.io._multipole_columns import MULTIPOLE_NAMES, labels
from jaxlens.io._terms import argument, in_python
from jaxlens.io._text_table import Table, check_finite, from_zero, read_table

_T_CMB = 2.7255e6  # uK
_LAST_DENSE_MULTIPOLE = 10000  # CAMB writes every hundredth beyond it
_RECOGNIZED = ("camb", "scalcls", "class")
SCALINGS = (*_RECOGNIZED, "plain")
_MULTIPOLE_NAMES = [[name] for name in MULTIPOLE_NAMES]
_LAST_TELLING = 1500  # multipole. Those beyond are checked by the calls that use them.
_NAMES = {name: name for name in ("tt", "ee", "bb", "te", "pp", "tp", "ep")}
_NAMES |= {"phiphi": "pp", "tphi": "tp", "ephi": "ep", "dd": "pp", "dt": "tp", "de": "ep"}
_NAMES |= {"et": "te", "pt": "tp", "pe": "ep"}
# What the two codes write, for files that have lost their header.
_USUAL_COLUMNS = (
    "tt",
    "tt ee te",
    "tt ee bb te",
    "tt ee te bb",
    "tt ee te pp tp",
    "tt ee te pp tp ep",
    "tt ee bb te pp tp ep",
    "tt ee te bb pp tp ep",
)
# Far wider than any viable cosmology needs, and far narrower than the gaps between the scalings:
# the multipoles, the power of l (l + 1) / 2 pi, and the bounds.
_PLAUSIBLE = {
    "tt": (2, 1500, 1, 20, 1e5),
    "ee": (100, 1500, 1, 2e-2, 1e3),
    "bb": (2, 1500, 1, 0, 10),
    "pp": (10, 300, 2, 2e-9, 3e-6),
}

Rows = dict[str, np.ndarray]


def read_spectra(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str | None] | None = None,
    scaling: str | None = None,
    allow_lensed: bool = False,
) -> Spectra:
    """The spectra in CAMB's `lenspotentialCls` or `scalCls` file, or in CLASS's `cl` file.

    The columns and their scaling are recognized from the header and the size of the values. If
    those allow no reading, or more than one, the error says so.

    Args:
        path: A text file whose first column is l. Multipoles below its first are set to 0.
        columns: The name of each further column, such as "tt" or "pp", or None to skip it.
        scaling: "camb" for that of `lenspotentialCls` and of CLASS with `format = camb`,
            "scalcls", "class", or "plain" for C_l in uK^2. With it, any size is accepted.
        allow_lensed: Whether to accept lensed spectra, which no function of jaxlens takes.
    """
    if scaling is not None and scaling not in SCALINGS:
        raise ValueError(f"scaling is {scaling!r}; expected {', '.join(_RECOGNIZED)} or plain.")
    file = checked_path(path)
    table = _dense_part(read_table(file))
    values, first = from_zero(table, file, 2**20), int(table.values[0, 0])
    values[:, :2] = np.nan_to_num(values[:, :2], posinf=0, neginf=0)  # where D_l / l^2 leaves them
    readings: list[Rows] = []
    faults: dict[str, str] = {}
    for names in _candidate_names(table, columns, file):
        check_finite(table, file, [i for i, name in enumerate(names) if name], 2, np.inf)
        for candidate in _RECOGNIZED if scaling is None else (scaling,):
            rows = _converted(names, values, candidate)
            if fault := (scaling is None and _implausible(rows, first)) or _impossible(rows):
                faults.setdefault(candidate, f"as {candidate!r}, {fault}")
            elif not any(_same(rows, other) for other in readings):
                readings.append(rows)
    if len(readings) != 1:
        raise ValueError(f"{file} {_why_unread(len(readings), faults, scaling)}")
    if not allow_lensed and (sign := _sign_of_lensing(readings[0], table, file)):
        raise ValueError(
            f"{file} holds lensed spectra ({sign}); expected unlensed ones, as in CAMB's "
            "lenspotentialCls or CLASS's cl.dat. CAMB's save_cmb_power_spectra writes lensed ones: "
            "see docs/files.md"
            + in_python(", or use spectra_from_camb. To read it anyway, pass allow_lensed=True")
            + "."
        )
    if first > 2:
        warnings.warn(f"{file} starts at l = {first}, so lower multipoles are 0.", stacklevel=2)
    return _as_spectra(readings[0])


def _why_unread(readings: int, faults: dict[str, str], scaling: str | None) -> str:
    names = f"Restore its header, or name each column after l with {argument('columns')}"
    if scaling is not None and not readings:
        return f"holds no possible spectra ({faults[scaling]}). {names}, or mend that value."
    cause = "can be read in more than one way"
    if not readings:
        cause = f"fits no format of CAMB or CLASS ({'; '.join(faults.values())})"
    return (
        f"{cause}. {names} and give {argument('scaling')}. For plain C_l, that is "
        f"{argument('scaling', 'plain')}. Arrays from CAMB's Python need CMB_unit='muK'."
    )


def spectra_from_camb(results: Any, *, lmax: int | None = None) -> Spectra:
    """The unlensed spectra, with any tensor modes, of what `camb.get_results` returns."""
    if not hasattr(results, "get_unlensed_total_cls"):
        raise TypeError(
            f"results is a {type(results).__name__}; expected what camb.get_results returns."
        )
    most = results.Params.max_l
    lmax = checks.integer(most if lmax is None else lmax, "lmax", 2, most)
    options = {"CMB_unit": "muK", "raw_cl": True}
    columns = results.get_unlensed_total_cls(lmax, **options).T
    rows = dict(zip(("tt", "ee", "bb", "te"), columns, strict=True))
    if results.Params.DoLensing:
        columns = results.get_lens_potential_cls(lmax, **options).T
        rows |= dict(zip(("pp", "tp", "ep"), columns, strict=True))
    return _as_spectra(rows)


def _without_noise(rows: Rows) -> Rows:
    """Far down the damping tail, rounding leaves negative power and correlations above 1."""
    letters = [letter for letter in "tebp" if 2 * letter in rows]
    faded = {letter: is_faded(rows[2 * letter], 2 * letter) for letter in letters}
    rows = rows | {
        2 * x: np.where(is_rounding_noise(rows[2 * x], 2 * x), 0, rows[2 * x]) for x in letters
    }
    crosses = [name for name in ("te", "tp", "ep") if name in rows and set(name) <= set(letters)]
    with np.errstate(all="ignore"):
        r = {x: rows[x] / np.sqrt(rows[2 * x[0]] * rows[2 * x[1]]) for x in crosses}
        te, tp, ep = (np.nan_to_num(r.get(x, 0), posinf=2, neginf=2) for x in ("te", "tp", "ep"))
    determinant = 1 + 2 * te * tp * ep - te**2 - tp**2 - ep**2
    impossible = (determinant < 0) | (te**2 > 1) | (tp**2 > 1)
    noisy = {name: impossible & (faded[name[0]] | faded[name[1]]) for name in crosses}
    return rows | {name: np.where(noisy[name], 0, rows[name]) for name in crosses}


def _as_spectra(rows: Rows) -> Spectra:
    return Spectra(**{name: jnp.asarray(cl, float) for name, cl in _without_noise(rows).items()})


def _dense_part(table: Table) -> Table:
    ell = table.values[:, 0]
    ends = np.flatnonzero((ell[:-1] == _LAST_DENSE_MULTIPOLE) & (np.diff(ell) == 100))
    return table._replace(values=table.values[: ends[0] + 1]) if ends.size else table


def _candidate_names(table: Table, given: Any, path: Path) -> list[list[str | None]]:
    count = table.values.shape[1] - 1
    if given is None:
        headers = [found for line in table.heading if (found := _header(labels(line), count))]
        if not headers:
            usual = [names.split() for names in _USUAL_COLUMNS if len(names.split()) == count]
            if not usual:
                raise ValueError(
                    f"{path} has {count} unknown columns after l, and no header. Name them with "
                    f"{argument('columns')}."
                )
            return [list(names) for names in usual]
        given = headers[-1]
    given = [given] if isinstance(given, str) else list(given)
    names = [None if label is None else _NAMES.get(str(label).lower(), "") for label in given]
    if "" in names:
        raise ValueError(
            f"{path} has the unknown column {given[names.index('')]!r}; expected TT, EE, BB, TE, "
            f"PP, TP or EP. Name each column after l with {argument('columns')}, and skip one "
            f"with {in_python('None', '-')}."
        )
    kept = [name for name in names if name]
    if len(names) != count or len(set(kept)) != len(kept) or not kept:
        raise ValueError(
            f"{path} has {count} columns after l, which are named {given}; expected one different "
            f"name for each. Name them with {argument('columns')}."
        )
    return [names]


def _header(labels: list[str], count: int) -> list[str]:
    """The names after l, or none for a title that only mentions some spectra."""
    before, last = labels[:-count], labels[-count:]
    ends_with_names = len(last) == count and all(label in _NAMES for label in last)
    if ends_with_names and before[-1:] in ([], *_MULTIPOLE_NAMES):
        return last
    starts_with_l = labels[:1] in _MULTIPOLE_NAMES
    known = sum(label in _NAMES for label in labels[1:])
    if len(labels) == count + 1:
        return labels[1:] if starts_with_l or 2 * known > count else []
    return labels[1:] if starts_with_l and known == len(labels) - 1 else []


def _converted(names: list[str | None], values: np.ndarray, scaling: str) -> Rows:
    ell = np.arange(values.shape[-1], dtype=float)
    ell[0] = np.inf
    unit, rows = ell * (ell + 1), {}
    for name, column in zip(names, values, strict=True):
        if name is None:
            continue
        potentials = name.count("p")
        factor = unit / (2 * np.pi)
        if scaling == "plain":
            factor = np.where(ell < np.inf, 1, np.inf)
        elif scaling == "class":
            factor = factor / _T_CMB ** (2 - potentials)
        elif scaling == "camb":
            factor = factor * unit ** (potentials / 2)
        elif potentials:
            factor = ell ** (2 + potentials) * _T_CMB**potentials
        rows[name] = column / factor
    return rows


def _same(first: Rows, second: Rows) -> bool:
    return set(first) == set(second) and all(np.array_equal(first[n], second[n]) for n in first)


def _impossible(rows: Rows) -> str | None:
    for name, cl in rows.items():
        autos = [rows.get(2 * letter) for letter in name]
        if name[0] == name[1]:
            negative = ((cl < 0) & ~is_rounding_noise(cl, name))[2:_LAST_TELLING]
            if negative.any():
                return f"{name.upper()} is negative at l = {2 + negative.argmax()}"
        if autos[0] is not None and autos[1] is not None:
            excess = (cl**2 > 1.01 * np.abs(autos[0] * autos[1]))[2:_LAST_TELLING]
            if excess.any():
                return f"{name.upper()} is a correlation above 1 at l = {2 + excess.argmax()}"
    return None


def _implausible(rows: Rows, first: int) -> str | None:
    for name, (low, high, power, least, most) in _PLAUSIBLE.items():
        if name in rows:
            ell = np.arange(max(low, first), min(high + 1, rows[name].size))
            scaled = rows[name][ell] * (ell * (ell + 1.0)) ** power / (2 * np.pi)
            wrong = ((scaled < least) | (scaled > most)) & ~is_rounding_noise(rows[name], name)[ell]
            if wrong.any():
                size = "far too small" if scaled[wrong][0] < least else "far too large"
                fault = "negative" if scaled[wrong][0] < 0 else size
                return f"{name.upper()} is {fault} at l = {ell[wrong][0]}"
    trough = rows.get("te", np.zeros(0))[120:170]
    if (trough > 0).any() and not (trough < 0).any():
        return "TE is positive at l = 150, as BB would be"
    return None


def _sign_of_lensing(rows: Rows, table: Table, path: Path) -> str | None:
    if "bb" in rows and has_lensed_b_modes(rows["bb"]):
        return "its B modes show it"
    if any(re.search(r"(?<![\w-])lensed\b", line, re.IGNORECASE) for line in table.heading):
        return "its header says so"
    named = re.search(r"(?<!un)lensed(tot)?cls|cl_lensed", path.name, re.IGNORECASE)
    return "its name says so" if named else None
