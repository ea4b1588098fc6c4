"""Checks of what describes maps pixel by pixel: weights, data and templates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base import checks
from jaxlens._operations.fields import UNSEEN, filled
from jaxlens._spectra.instrument import real_numbers

# Data are in uK, so unlike a transform this can refuse UNSEEN however it was rescaled.
_UNSEEN_BELOW = -1e20


def _refuse(wrong: np.ndarray, values: np.ndarray, name: str, rows: Any, expected: str) -> None:
    if wrong.any():
        row, pixel = np.argwhere(wrong)[0]
        raise ValueError(
            f"{name} holds {values[row, pixel]:.5g} in pixel {pixel} of {rows[row]}; expected "
            f"{expected}."
        )


def checked_weights(inverse_variance: Any, maps: Array, fields: str) -> Array:
    weights = real_numbers(filled(inverse_variance, 0), "inverse_variance", maps.dtype)
    npix = maps.shape[-1]
    if weights.shape not in ((), (npix,), (1, npix), maps.shape):
        raise ValueError(
            f"inverse_variance has shape {weights.shape}; expected a scalar, ({npix},) or "
            f"{maps.shape}."
        )
    weights = jnp.broadcast_to(weights, maps.shape)
    if checks.is_concrete(weights):
        values = np.asarray(weights)
        invalid = ~(np.isfinite(values) & (values >= 0))
        expected = "finite values >= 0, with 0 to mask a pixel"
        _refuse(invalid, values, "inverse_variance", fields, expected)
        if not values.any():
            raise ValueError("inverse_variance is 0 everywhere; expected some observed pixels.")
    return weights


def checked_coupling(inverse_covariance_qu: Any, weights: Array, fields: str) -> Array | None:
    """It comes back as 0 wherever Q and U are masked."""
    name, npix = "inverse_covariance_qu", weights.shape[-1]
    if inverse_covariance_qu is None:
        return None
    if "QU" not in fields:
        raise ValueError(f"{name} is given, but fields is {fields!r}; expected 'QU' or 'TQU'.")
    coupling = real_numbers(filled(inverse_covariance_qu, 0), name, weights.dtype)
    if coupling.shape not in ((), (npix,), (1, npix)):
        raise ValueError(f"{name} has shape {coupling.shape}; expected a scalar or ({npix},).")
    coupling = jnp.where((weights[-2:] != 0).any(0), coupling.ravel(), 0)
    if checks.is_concrete(coupling, weights):
        values, limit = np.asarray(coupling)[None], np.sqrt(np.asarray(weights[-2:])).prod(0)
        # Nearer to singular than this, rounding would decide whether the matrix is positive.
        limit *= 1 - 16 * np.finfo(values.dtype).eps
        expected = (
            "less in size than the root of the product of their inverse variances, so that the "
            "covariance is positive"
        )
        _refuse((values != 0) & ~(np.abs(values) < limit), values, name, ["Q and U"], expected)
    return coupling


def check_data(maps: Array, name: str, weights: Array, fields: str) -> None:
    if checks.is_concrete(maps, weights):
        values = np.asarray(maps)
        missing = (np.asarray(weights) > 0) & ~(np.isfinite(values) & (values > _UNSEEN_BELOW))
        expected = "data, not NaN or UNSEEN. Set inverse_variance to 0 there"
        _refuse(missing, values, name, fields, expected)


def checked_templates(templates: Any, weights: Array, fields: str) -> Array | None:
    if templates is None:
        return None
    maps = real_numbers(filled(templates, UNSEEN), "templates", weights.dtype)
    if maps.shape[1:] != weights.shape:
        raise ValueError(
            f"templates has shape {maps.shape}; expected (count, {len(fields)}, "
            f"{weights.shape[-1]}), with a row for each letter of {fields!r}."
        )
    for index, template in enumerate(maps):
        check_data(template, f"templates[{index}]", weights, fields)
    return maps if len(maps) else None
