"""How far in l maps hold sky, and so how far it must be modelled.

Sky that is left out of the model leaks through the mask and the pixels into the multipoles that are
used. Sky that is put in, though the maps were cut before it, costs time and some information.
"""

from collections.abc import Sequence

import numpy as np

from jaxlens._base import checks
from jaxlens._consistency.fields import Field
from jaxlens._consistency.pseudo_spectra import (
    Bands,
    PseudoSpectra,
    band_edges,
    resolved_multipole,
)
from jaxlens.grids import RingGrid

_NEGLIGIBLE = 0.05  # of the white noise, of which 20% more does no harm
_NO_EVIDENCE = 4  # in the log-likelihood
_FINE_BANDS = 24


def farthest_on(grid: RingGrid, lmax: int) -> int:
    """Twice what the pixels resolve. Averaging over them leaves next to nothing beyond."""
    return min(2 * max(resolved_multipole(grid), lmax), checks.MAX_LMAX)


def last_that_matters(fields: Sequence[Field], lmax: int) -> int:
    """Beyond it, the sky and the correlated noise are far below the white noise."""
    last = lmax
    for field in fields:
        assert field.grid is not None
        depth = field.weights / field.grid.pixel_weights()
        over_noise = field.sky * np.average(depth, weights=field.weights) + field.correlated_noise
        last = max([last, *np.flatnonzero(over_noise.max(0) > _NEGLIGIBLE)[-1:]])
    return int(last)


def _misfit(bands: Bands, field: Field, lmax: int) -> np.ndarray:
    """Minus the log-likelihood of the bands, for a sky that ends at each multipole."""
    parts = bands.from_sky(field.sky) + bands.correlated_noise
    # Maps may lack their large scales, and then those leak nothing.
    is_below = bands.edges[1:] <= lmax + 1
    expected = bands.noise + parts[..., : lmax + 1].sum(-1) + np.finfo(float).tiny
    held = np.where(is_below, np.minimum(bands.power / expected, 1), 1)
    by_multipole = np.pad(np.repeat(held, np.diff(bands.edges), axis=-1), [(0, 0), (2, 0)], "edge")
    parts *= by_multipole[:, None, : parts.shape[-1]]
    totals = (bands.noise[..., None] + parts.cumsum(-1))[:, ~is_below] + np.finfo(float).tiny
    power, modes = bands.power[:, ~is_below, None], bands.modes[:, ~is_below, None]
    return np.sum(modes / 2 * (power / totals + np.log(totals)), axis=(0, 1))


def most_likely_end(measured: Sequence[PseudoSpectra], lmax: int) -> int:
    """From `lmax` to the last that was allowed for. Either of those wins if the maps allow it."""
    last, top = measured[0].last, measured[0].top

    def misfit(*edges: int) -> np.ndarray:
        bins = band_edges(top, lmax + 1, *edges)
        return sum(_misfit(x.in_bands(bins), x.field, lmax)[lmax:] for x in measured)  # type: ignore[return-value]

    coarse = lmax + misfit().argmin()
    values = misfit(*np.linspace(0.9 * coarse, 1.1 * coarse, _FINE_BANDS).astype(int))
    allowed = [end for end in (last, lmax) if values[end - lmax] < values.min() + _NO_EVIDENCE]
    return allowed[0] if allowed else lmax + int(values.argmin())
