"""The factors that spectra carry in files, and the sizes by which they are told apart."""

import re

import numpy as np

from jaxlens._spectra.spectra import is_rounding_noise
from jaxlens.io._multipole_columns import spectrum_of
from jaxlens.io._multipole_table import Table

_T_CMB = 2.7255e6  # uK
RECOGNIZED = ("camb", "scalcls", "class", "dl")
SCALINGS = (*RECOGNIZED, "plain")
_LAST_TELLING = 1500  # multipole. Those beyond are checked by the calls that use them.
# Wider than any viable cosmology needs, and narrower than the gaps between the scalings:
# the multipoles, the power of l (l + 1) / 2 pi, and the bounds. TT's upper one excludes K^2, which
# is only 7.4 times CLASS's scaling, and PP's a missing 2 pi.
_PLAUSIBLE = {
    "tt": (2, 1500, 1, 100, 2.5e4),
    "ee": (100, 1500, 1, 2e-2, 1e3),
    "bb": (2, 1500, 1, 0, 10),
    "pp": (10, 300, 2, 2e-9, 5e-7),
}
_KELVIN = re.compile(r"(m|milli)?k(elvin)?(_?cmb)?(2|squared)?")

Rows = dict[str, np.ndarray]


def in_microkelvin(table: Table) -> Table:
    """Where the columns of a FITS table state K or mK."""
    factors = np.ones((len(table.columns), 1))
    for index, name in enumerate(table.names or ()):
        if unit := _KELVIN.fullmatch(re.sub(r"[-\s^*()]", "", table.units.get(name, "").lower())):
            factors[index] = (1e3 if unit[1] else 1e6) ** (2 - (spectrum_of(name) or "").count("p"))
    return table._replace(columns=table.columns * factors)


def converted(stored: Rows, scaling: str) -> Rows:
    """To plain C_l."""
    ell = np.arange(len(next(iter(stored.values()))), dtype=float)
    ell[0] = np.inf
    unit, rows = ell * (ell + 1), {}
    for name, column in stored.items():
        potentials = name.count("p")
        factor = unit / (2 * np.pi)
        if scaling == "plain":
            factor = np.where(ell < np.inf, 1, np.inf)
        elif scaling == "class":
            factor = factor / _T_CMB ** (2 - potentials)
        elif scaling == "camb":
            factor = factor * unit ** (potentials / 2)
        elif scaling == "scalcls" and potentials:
            factor = ell ** (2 + potentials) * _T_CMB**potentials
        rows[name] = column / factor
    return rows


def impossible(rows: Rows) -> str | None:
    for name, cl in rows.items():
        if not np.isfinite(cl).all():
            return f"{name.upper()} overflows at l = {np.isfinite(cl).argmin()}"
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


def implausible(rows: Rows, first: int) -> str | None:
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
