"""What each estimator does first: it finds where the sky ends, and tests the model on the data."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlens._base import checks, control, plausibility
from jaxlens._base.precision import double_precision
from jaxlens._consistency import reach
from jaxlens._consistency.directions import FEWEST_MULTIPOLES, unstated_directions
from jaxlens._consistency.errors import DataMismatchError
from jaxlens._consistency.fields import Field, fields_of, last_in_spectra
from jaxlens._consistency.overlap import unshared_sky
from jaxlens._consistency.power import Comparison, odd_split
from jaxlens._consistency.pseudo_spectra import PseudoSpectra, band_edges, resolved_multipole
from jaxlens._consistency.sources import Source, bright_sources, covered_by, weighted_maps
from jaxlens._data.cropping import Crop
from jaxlens._data.joint_observation import JointObservation
from jaxlens._data.map_observation import MapObservation
from jaxlens._data.observation import (
    Observation,
    arrays_of,
    is_blank,
    last_modelled,
    modelled_to,
)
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
    if check and checked_spectra(spectra).bb is not None and first.fields != "T":
        _warn_if_lensed(spectra)
    options = _Options(check, allow_sources, only_sources)
    if not isinstance(first, JointObservation):
        return _vetted(splits, spectra, chain, last, options)[0]
    found = []
    for index in range(len(first.arrays)):
        arrays = [split._alone(index) for split in splits if isinstance(split, JointObservation)]
        own = None if last is None else min(last, last_modelled(arrays[0]))
        try:
            found.append(_vetted(arrays, spectra, chain, own, options))
        except DataMismatchError as error:
            error.cause, error.array = f"In arrays[{index}]: {error.cause}", index
            raise
    if check and not only_sources:
        _check_overlaps([measured for _, measured in found])
    return max(end for end, _ in found)


class _Options(NamedTuple):
    check: bool
    allow_sources: bool
    only_sources: bool


def _vetted(
    splits: Sequence[Observation],
    spectra: Spectra,
    chain: Chain,
    last: int | None,
    options: _Options,
) -> tuple[int, list[PseudoSpectra]]:
    """Of one array."""
    first = splits[0]
    grid = first.grid if isinstance(first, MapObservation) else None
    is_open = last is None and grid is not None and last_modelled(first) > first.lmax
    is_resumed = last is not None and last < last_modelled(first)
    last = last_modelled(first) if last is None else last
    if not (options.check or is_open):
        return last, []
    if is_open and grid is not None:
        last = min(last, reach.farthest_on(grid, first.lmax), last_in_spectra(spectra, first))
    beam_ends = last
    cropped = [modelled_to(split, last) for split in map(Crop(splits).observation, splits)]
    fields = fields_of(cropped, spectra, chain)
    if is_open:
        last = reach.last_that_matters(fields, first.lmax)
    with double_precision():
        measured = [PseudoSpectra(field, last, _last_measured(field, last)) for field in fields]
        if last > first.lmax and is_open and not is_blank(first):
            last = reach.most_likely_end(measured, first.lmax)
    if options.check:
        has_directions = grid and first.lmax >= FEWEST_MULTIPOLES and not options.only_sources
        simulated = [
            [x.simulated(last, 0)] if x.simulated and has_directions else [] for x in fields
        ]
        with double_precision():
            arguments = simulated, last, beam_ends, options.allow_sources
            for error in _mismatches(first, measured, *arguments):
                if options.only_sources and error.mask is None:
                    continue
                if is_resumed:
                    error.cause += _RESUMED.format(last)
                raise error
    return last, measured


def _check_overlaps(measured: list[list[PseudoSpectra]]) -> None:
    for (i, ours), (j, theirs) in itertools.combinations(enumerate(measured), 2):
        for first, second in itertools.product(ours, theirs):
            if first.field.letters != second.field.letters:
                continue
            with double_precision():
                share = unshared_sky(first, second)
            if share is not None:
                raise DataMismatchError(
                    f"The {first.field.name} of arrays[{i}] and arrays[{j}] has {share:.2f} times "
                    "the expected cross power where they overlap, so they show different skies. "
                    "Check that both are in one frame, and have one convention for Q and U."
                )


def warn_of_mismatch(obs: Observation, spectra: Spectra, chain: Chain) -> None:
    """For a model that is used as it is given, perhaps to compare it with others."""
    try:
        vet([obs], spectra, check=True, last=last_modelled(obs), chain=chain)
    except DataMismatchError as error:
        plausibility.warn(error.cause)


def mismatch_below_lmin(obs: Observation, spectra: Spectra, chain: Chain) -> str | None:
    """Of the E modes that `vet` passes over. B may hold a primordial signal there."""
    if not can_be_read(obs, spectra, chain):
        return None
    alone = obs._alone if isinstance(obs, JointObservation) else lambda _: obs
    for array in map(alone, range(len(arrays_of(obs)))):
        assert isinstance(array, MapObservation)
        if (lmin := array.used_multipoles[-2][0]) <= 2 or is_blank(array):
            continue
        field = fields_of([Crop([array]).observation(array)], spectra, chain)[-1]
        last, used = last_modelled(array), np.zeros_like(field.used)
        used[0, 2:lmin] = field.spin == 2
        field = field._replace(used=used & (field.beam != 0))
        with double_precision():
            measured = PseudoSpectra(field, last, _last_measured(field, last))
            bands = measured.in_bands(band_edges(measured.top, last + 1, lmin))
            if cause := Comparison(field, bands, last).in_the_used_bands():
                return cause
    return None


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
    simulated: Sequence[list[np.ndarray]],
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
    grid = getattr(obs, "grid", None)
    weighted: list[Any] = [
        grid and weighted_maps(field, last, np.array([field.splits.mean(0), *others]))
        for field, others in zip(fields, simulated, strict=True)
    ]

    def by_direction(index: int, top: int | None = None) -> str | None:
        if not (simulated[index] and isinstance(obs, MapObservation)):
            return None
        field: Any = fields[index]

        def drawn(draw: int) -> np.ndarray:
            return weighted_maps(field, last, field.simulated(last, draw))

        return unstated_directions(obs, field, weighted[index], drawn, top)

    searched = [x for x in zip(fields, weighted, strict=True) if x[0].spin or not allow_sources]
    sources = [one for field, maps in searched for one in bright_sources(field, last, maps)]
    # A filter's steps pass for sources, but never for one that outweighs all the modes.
    if all(source.significance < last for source in sources):
        yield from map(DataMismatchError, filter(None, map(by_direction, range(len(fields)))))
    yield from map(DataMismatchError, filter(None, (x.too_little() for x in comparisons)))
    if sources:
        yield _with_sources(sources, grid)
    for index, comparison in enumerate(comparisons):
        if cause := comparison.too_much(beam_ends):
            yield DataMismatchError(by_direction(index, measured[index].top) or cause)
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
