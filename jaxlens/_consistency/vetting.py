"""What each estimator does first: it finds where the sky ends, and tests the model on the data."""

import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxlens._base import checks, control, plausibility
from jaxlens._base.precision import double_precision
from jaxlens._consistency import reach
from jaxlens._consistency.errors import DataMismatchError
from jaxlens._consistency.fields import Field, fields_of, last_in_spectra
from jaxlens._consistency.power import Comparison, odd_split
from jaxlens._consistency.pseudo_spectra import PseudoSpectra, band_edges, resolved_multipole
from jaxlens._consistency.sources import Source, bright_sources, covered_by
from jaxlens._data.cropping import Crop
from jaxlens._data.observation import MapObservation, Observation, last_modelled, modelled_to
from jaxlens._fields.chain import NO_DISTORTIONS, Chain
from jaxlens._spectra.spectra import Spectra, checked_spectra
from jaxlens.grids import RingGrid

_LISTED = 3
_RESUMED = " The checkpoint models the sky only to l = {}: a new one would model all of it."
_ARCMIN = np.pi / 10800


def can_be_read(*trees: object) -> bool:
    """Not under a transformation of JAX, nor if other processes hold parts of them."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    return control.is_eager(trees) and all(array.is_fully_addressable for array in arrays)


def vet(
    splits: Sequence[Observation],
    spectra: Spectra,
    *,
    check: bool,
    last: int | None = None,
    allow_sources: bool = False,
    only_sources: bool = False,
    chain: Chain = NO_DISTORTIONS,
) -> int:
    """The last multipole at which the sky has to be modelled, unless a checkpoint gives that.

    `splits` is one observation, or several that share its description of their mean.

    Raises:
        DataMismatchError: If `check` is true and the data contradict the model.
    """
    first = splits[0]
    if not can_be_read(splits, spectra, chain):
        return last_modelled(first) if last is None else last
    grid = first.grid if isinstance(first, MapObservation) else None
    is_open = last is None and grid is not None and last_modelled(first) > first.lmax
    is_resumed = last is not None and last < last_modelled(first)
    last = last_modelled(first) if last is None else last
    if not (check or is_open):
        return last
    if is_open and grid is not None:
        last = min(last, reach.farthest_on(grid, first.lmax), last_in_spectra(spectra, first))
    if check and checked_spectra(spectra).bb is not None and first.fields != "T":
        _warn_if_lensed(spectra)
    beam_ends = last
    cropped = [modelled_to(split, last) for split in map(Crop(splits).observation, splits)]
    fields = fields_of(cropped, spectra, chain)
    if is_open:
        last = reach.last_that_matters(fields, first.lmax)
    with double_precision():
        measured = [PseudoSpectra(field, last, _last_measured(field, last)) for field in fields]
        if last > first.lmax and is_open:
            last = reach.most_likely_end(measured, first.lmax)
        if check:
            for error in _mismatches(first, measured, last, beam_ends, allow_sources):
                if only_sources and error.mask is None:
                    continue
                if is_resumed:
                    error.cause += _RESUMED.format(last)
                raise error
    return last


def warn_of_mismatch(obs: Observation, spectra: Spectra, chain: Chain) -> None:
    """For a model that is used as it is given, perhaps to compare it with others."""
    try:
        vet([obs], spectra, check=True, last=last_modelled(obs), chain=chain)
    except DataMismatchError as error:
        plausibility.warn(error.cause)


def _warn_if_lensed(spectra: Spectra) -> None:
    lenses = spectra.pp is not None and checks.on_host(spectra.pp).any()
    if lenses and plausibility.has_lensed_b_modes(checks.on_host(spectra.bb)):
        plausibility.warn("spectra.bb rises like lensed B modes; expected the unlensed spectra.")


def _last_measured(field: Field, last: int) -> int:
    if field.grid is None:
        return last
    return max(min(last * 5 // 4 + 8, resolved_multipole(field.grid), checks.MAX_LMAX), last)


def _mismatches(
    obs: Observation,
    measured: Sequence[PseudoSpectra],
    last: int,
    beam_ends: int,
    allow_sources: bool,
) -> Iterator[DataMismatchError]:
    """In the order in which one would cause the next."""
    fields = [spectra.field for spectra in measured]
    yield from map(DataMismatchError, filter(None, map(_blank, fields)))
    comparisons = []
    for spectra, field in zip(measured, fields, strict=True):
        if len(field.splits) > 1 and (cause := odd_split(spectra.split_powers, field)):
            yield DataMismatchError(cause)
        turns = np.flatnonzero(np.diff(field.used, axis=-1).any(0))[:8] + 1
        bands = spectra.in_bands(band_edges(spectra.top, last + 1, *turns))
        comparisons.append(Comparison(field, bands, last))
    yield from map(DataMismatchError, filter(None, (x.too_little() for x in comparisons)))
    searched = [field for field in fields if field.spin or not allow_sources]
    if sources := [source for field in searched for source in bright_sources(field, last)]:
        yield _with_sources(sources, getattr(obs, "grid", None))
    excesses = (comparison.too_much(beam_ends) for comparison in comparisons)
    yield from map(DataMismatchError, filter(None, excesses))
    if isinstance(obs, MapObservation) and not obs.pixel_window:
        yield from map(DataMismatchError, filter(None, (x.unstated_window() for x in comparisons)))


def _blank(field: Field) -> str | None:
    for index, split in enumerate(field.splits):
        if not split.any():
            whose = f" of split {index}, counted from 0," if len(field.splits) > 1 else ""
            return (
                f"The {field.name}{whose} is all zeros. Check the file, its columns and the mask."
            )
    return None


def _with_sources(sources: list[Source], grid: RingGrid | None) -> DataMismatchError:
    sources = sorted(sources, key=lambda source: -source.significance)
    places = "; ".join(
        f"at longitude {math.degrees(x.phi):.3f} and latitude {90 - math.degrees(x.theta):.3f} "
        f"degrees ({x.significance:.0f} sigma, radius {math.ceil(x.radius / _ARCMIN)} arcmin)"
        for x in sources[:_LISTED]
    )
    found = "A bright source is" if len(sources) == 1 else f"{len(sources)} bright sources are"
    others = "; and fainter ones" * (len(sources) > _LISTED)
    found += f" not masked, and would pass for lensing: {places}{others}."
    if grid is None:
        return DataMismatchError(f"{found} Give maps with a mask, as a MapObservation.")
    return DataMismatchError(
        f"{found} A disc of that radius removes it.", ~covered_by(sources, grid)
    )
