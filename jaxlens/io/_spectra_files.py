"""Spectra from the Boltzmann codes CAMB and CLASS, and from HEALPix's files."""

import os
import re
import warnings
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlens._base import checks
from jaxlens._base.atomic import checked_path
from jaxlens._base.plausibility import has_lensed_b_modes
from jaxlens._spectra.spectra import Spectra, is_faded, is_rounding_noise
from jaxlens.io._multipole_table import Table, read_multipole_table
from jaxlens.io._spectra_columns import Names, candidate_names
from jaxlens.io._spectra_scalings import (
    RECOGNIZED,
    SCALINGS,
    Rows,
    converted,
    implausible,
    impossible,
    in_microkelvin,
)
from jaxlens.io._terms import argument, in_python

_LAST_DENSE_MULTIPOLE = 10000  # CAMB writes every hundredth beyond it
_TWINS = ("camb", "scalcls", "dl")


def read_spectra(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str | None] | None = None,
    scaling: str | None = None,
    allow_lensed: bool = False,
) -> Spectra:
    """The spectra in a table from CAMB or CLASS, a CSV file, or a FITS file from HEALPix.

    The columns and their scaling are recognized from the header and the size of the values. If
    those allow no reading, or more than one, the error says so.

    Args:
        path: A table with a row for each l. Multipoles below its first are set to 0.
        columns: The name of each column, such as "tt" or "pp", or None to skip it. Those of l, of
            an index and of text do not count.
        scaling: "camb" for that of `lenspotentialCls` and of CLASS with `format = camb`,
            "scalcls", "class", "dl" for D_l in uK^2 and D_L, or "plain" for C_l in uK^2. With it,
            any size is accepted, except a real sky's whose potential fits another scaling.
        allow_lensed: Whether to accept lensed spectra, which no function of jaxlens takes.
    """
    if scaling is not None and scaling not in SCALINGS:
        raise ValueError(f"scaling is {scaling!r}; expected {', '.join(RECOGNIZED)} or plain.")
    table = _dense_part(read_multipole_table(checked_path(path)))
    table.check_multipoles()
    with np.errstate(all="ignore"):
        table = in_microkelvin(table)
        candidates = candidate_names(table, columns)
        stored = [_stored(table, names) for names in candidates]
        rows = _recognized(table, stored) if scaling is None else _as_stated(table, stored, scaling)
        if not allow_lensed and (sign := _sign_of_lensing(rows, table, candidates[0])):
            raise ValueError(
                f"{table.path} holds lensed spectra ({sign}); expected unlensed ones, as in CAMB's "
                "lenspotentialCls or CLASS's cl.dat. CAMB's save_cmb_power_spectra writes lensed "
                "ones: see docs/tables.md"
                + in_python(", or use spectra_from_camb. To read it anyway, pass allow_lensed=True")
                + "."
            )
        if (first := int(table.ell[0])) > 2:
            message = f"{table.path} starts at l = {first}, so lower multipoles are 0."
            warnings.warn(message, stacklevel=2)
        return _as_spectra(rows)


def _dense_part(table: Table) -> Table:
    ell = table.ell
    ends = np.flatnonzero((ell[:-1] == _LAST_DENSE_MULTIPOLE) & (ell[1:] == ell[:-1] + 100))
    stop = ends[0] + 1 if ends.size else None
    return table._replace(ell=ell[:stop], columns=table.columns[:, :stop])


def _stored(table: Table, names: Names) -> Rows:
    used = [index for index, name in enumerate(names) if name]
    table.check_start(used)
    table.check_finite(used, 2, np.inf)
    values = np.nan_to_num(table.from_zero(used), posinf=0, neginf=0)  # D_l / l^2 has them at l = 0
    return dict(zip(filter(None, names), values, strict=True))


def _same(first: Rows, second: Rows) -> bool:
    return set(first) == set(second) and all(np.array_equal(first[n], second[n]) for n in first)


def _readings(
    table: Table, stored: list[Rows], scalings: Sequence[str], by_size: bool = True
) -> tuple[list[tuple[str, Rows]], str]:
    """The different ones that are possible, with their scalings, and the faults of the others."""
    readings: list[tuple[str, Rows]] = []
    faults: dict[str, str] = {}
    for scaling in scalings:
        for rows in (converted(one, scaling) for one in stored):
            if fault := (by_size and implausible(rows, int(table.ell[0]))) or impossible(rows):
                faults.setdefault(scaling, f"as {scaling!r}, {fault}")
            elif not any(_same(rows, other) for _, other in readings):
                readings.append((scaling, rows))
    return readings, "; ".join(faults.values())


def _only(table: Table, readings: list[tuple[str, Rows]]) -> Rows:
    if len(readings) > 1:
        ways = "; ".join(f"{' '.join(rows)} as {scaling!r}" for scaling, rows in readings)
        raise ValueError(
            f"{table.path} can be read in more than one way ({ways}). Say which with "
            f"{argument('columns')} and {argument('scaling')}, which docs/tables.md defines."
        )
    return readings[0][1]


def _recognized(table: Table, stored: list[Rows]) -> Rows:
    plain, _ = _readings(table, stored, ["plain"])
    says_plain = table.is_fits or all(re.match(r"c_?(l|ell)", x) for x in table.names or [""])
    readings, faults = _readings(table, stored, RECOGNIZED)
    if found := (says_plain and plain) or readings:
        return _only(table, found)
    # A scaling is advised only for values that fit it, since it would let any others pass.
    advice = f"Its values have the size of plain C_l: that is {argument('scaling', 'plain')}."
    if not plain:
        advice = (
            "Arrays from CAMB's Python need CMB_unit='muK'. If the columns are in another order, "
            f"name them with {argument('columns')}. Or else convert each to plain C_l, in uK^2 for "
            f"the CMB and with no factor of L for the potential, and only then give "
            f"{argument('scaling', 'plain')}."
        )
    raise ValueError(f"{table.path} fits no format of CAMB or CLASS ({faults}). {advice}")


def _as_stated(table: Table, stored: list[Rows], scaling: str) -> Rows:
    readings, fault = _readings(table, stored, [scaling])
    # These agree on the CMB, so a real CMB beside a real potential in another shows a mix-up.
    has_twins = scaling in _TWINS and {"tt", "ee"} & set(stored[0])
    if not readings and has_twins and (others := _readings(table, stored, _TWINS)[0]):
        raise ValueError(
            f"{table.path} does not fit its stated scaling ({fault}). Its values have the size of "
            f"a real sky with {argument('scaling', others[0][0])}."
        )
    if not readings:
        readings, fault = _readings(table, stored, [scaling], by_size=False)
    if not readings:
        raise ValueError(
            f"{table.path} holds no possible spectra ({fault}). Restore its header, or name each "
            f"column after l with {argument('columns')}, or mend that value."
        )
    return _only(table, readings)


def _has_lensing_beside_tensors(bb: np.ndarray) -> bool:
    """Beyond l = 200 the D_l of tensors is a fifth of its peak, and falls. Lensing's rises."""
    scaled = bb[:1000] * np.arange(bb[:1000].size) ** 2
    if bb.size > 400:
        return bool(scaled[350:].mean() > scaled[225:325].mean() > 0)
    return bool(bb.size > 220 and scaled[200:].mean() > 0.3 * scaled[60:110].mean() > 0)


def _sign_of_lensing(rows: Rows, table: Table, names: Names) -> str | None:
    if "bb" in rows and (has_lensed_b_modes(rows["bb"]) or _has_lensing_beside_tensors(rows["bb"])):
        return "its B modes show it"
    labels = [
        x.replace("_", " ") for x, name in zip(table.names or (), names, strict=False) if name
    ]
    if any(re.search(r"(?<![\w-])lensed\b", x, re.IGNORECASE) for x in (*table.heading, *labels)):
        return "its header says so"
    named = re.search(r"(?<!un)lensed(tot)?cls|cl_lensed", table.path.name, re.IGNORECASE)
    return "its name says so" if named else None


def spectra_from_camb(results: Any, *, lmax: int | None = None) -> Spectra:
    """The unlensed spectra, with any tensor modes, of what `camb.get_results` returns.

    Results that may lack spectra, such as those of `get_background`, or any without lensing, are
    computed anew from their parameters.
    """
    if not hasattr(results, "get_unlensed_total_cls"):
        raise TypeError(
            f"results is a {type(results).__name__}; expected what camb.get_results returns."
        )
    if not (results.Params.WantCls and results.Params.ombh2):
        raise ValueError(
            "results has no cosmology, or WantCls=False; expected what camb.get_results returns "
            "for parameters with WantCls=True."
        )
    # CAMB crashes if asked for spectra that it lacks, and only lensed ones show that it has them.
    if results.OnlyTransfers or not results.f_get_lmax_lensed():
        parameters, results = results.Params.copy(), type(results)()
        results.calc_power_spectra(parameters)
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
