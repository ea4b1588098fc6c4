"""Units of CMB temperature and its powers, as headers spell them."""

import functools
import re
import warnings
from typing import Any

from jaxlens._base.extras import require
from jaxlens.io._terms import in_python

# spt3g's Tcmb names the quantity, and not its scale.
_PLAIN = re.compile(r"|unknown|none|n/a|1|dimensionless|unitless|counts|hits|rad2|tcmb")
_POWERS = range(-8, 9)
_PREFIXES = {"micro": "u", "mu": "u", "milli": "m", "u": "u", "m": "m", "n": "n", "": ""}
_KELVIN = re.compile(
    rf"(?<![a-z])({'|'.join(_PREFIXES)}) *k(?:elvin)? *(?:cmb|thermo(?:dynamic)?)?(?![a-z]) *"
)


def is_plain(unit: Any) -> bool:
    return bool(_PLAIN.fullmatch(re.sub(r"[^\w/]|_", "", str(unit or "").lower())))


def _for_astropy(unit: str) -> str:
    text = re.sub(r"[_,\[\]{}$\\]", "", re.sub("[\u00b5\u03bc]", "u", unit)).lower()
    text = re.sub(r"\(([^()\d]*)\)", r"\1", text)  # it takes no power of a bracket
    return _KELVIN.sub(lambda match: f"{_PREFIXES[match[1]]}K", text)


@functools.cache
def temperature(unit: str) -> tuple[float, int] | None:
    """Its size in uK and its power, for a unit such as "K_CMB" or "1 / (mK, thermodynamic)^2"."""
    units = require("astropy.units")
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = units.Unit(_for_astropy(unit)).decompose()
    except (ValueError, TypeError):
        return None
    if (
        parsed.bases != [units.K]
        or parsed.powers[0] not in _POWERS
        or not 1e-99 < parsed.scale < 1e99
    ):
        return None
    power = int(parsed.powers[0])
    return float(f"{1e6 * parsed.scale ** (1 / power):.12g}"), power


def power_of(unit: Any) -> int | None:
    found = temperature(str(unit or ""))
    return None if found is None else found[1]


def is_squared(unit: Any) -> bool:
    return (power_of(unit) or 1) % 2 == 0


def microkelvins(unit: Any, name: str) -> float:
    found = temperature(unit) if isinstance(unit, str) else None
    if found is None or found[1] != 1:
        raise ValueError(f"{name} is {unit!r}; expected 'uK', 'mK', 'K' or None.")
    return found[0]


def factor(stored: Any, wanted: str | None) -> float:
    """From the stored unit to the same power of the wanted one. 1 if either is not given."""
    if wanted is None:
        return 1.0
    target = microkelvins(wanted, "unit")
    if is_plain(stored):
        return 1.0
    if (source := temperature(str(stored))) is None:
        advice = in_python("Pass unit=None for the stored numbers, and convert them", "Convert it")
        raise ValueError(f"its unit {stored!r} is not a CMB temperature. {advice} yourself.")
    return (source[0] / target) ** source[1]


def strict_factor(stored: Any, power: int, default: str | None) -> float:
    """To this power of uK, which the stored unit must have. `default` is for files with none."""
    if not is_plain(stored):
        found = temperature(str(stored))
        if found is None or found[1] != power:
            raise ValueError(
                f"it is in {stored!r}; expected K, mK or uK to the power {power}. Convert it."
            )
        return found[0] ** power
    if default is None:
        name = in_python("default_unit=", "--unit")
        raise ValueError(f"it states no unit. Give it with {name}: K, mK or uK.")
    return microkelvins(default, "default_unit") ** power


def checked(unit: Any) -> str:
    if unit is not None and not (isinstance(unit, str) and unit.isascii()):
        raise ValueError(f"unit is {unit!r}; expected ASCII text such as 'uK', or None.")
    return unit or ""
