"""Input that carries a unit, as astropy's quantities do. NumPy and JAX would drop it."""

from typing import Any

import numpy as np


def _unit_of(value: Any) -> Any:
    """astropy calls it `unit`, and pint, unyt and xarray `units`."""
    unit = getattr(value, "unit", None)
    return getattr(value, "units", None) if unit is None else unit


def plain(value: Any, name: str, unit: str = "") -> Any:
    """`value` with each quantity in it as numbers in `unit`, which by default is no unit at all."""
    if isinstance(value, list | tuple):
        return value if all(map(np.isscalar, value)) else [plain(x, name, unit) for x in value]
    # A table's column has a `quantity`, and a masked array hides its own in `data`.
    is_masked = isinstance(value, np.ma.MaskedArray)
    carrier = value.data if is_masked and _unit_of(value) is None else value
    given = _unit_of(carrier)
    if given is None or (isinstance(given, str) and given in ("", "1", unit)):
        return value
    try:
        numbers = getattr(carrier, "quantity", carrier).to_value(unit)
    except (AttributeError, TypeError, ValueError):
        expected = (
            f"plain numbers in {unit}, or an astropy quantity that converts to {unit}."
            if unit
            else "plain numbers. Convert it with .to_value(...): angles to rad, maps and their "
            "coefficients to uK, spectra of the CMB and of noise to uK^2, weights to 1 / uK^2, "
            "and noise levels to uK arcmin."
        )
        raise TypeError(f"{name} has the unit '{given}'; expected {expected}") from None
    return np.ma.array(numbers, mask=value.mask) if is_masked else numbers
