"""Splits of one survey, which one filter serves: that of their mean."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlens._base.powers import power
from jaxlens._data.joint_observation import JointObservation
from jaxlens._data.map_observation import MapObservation
from jaxlens._data.observation import Observation, check_alike, is_blank

_FEWEST = 4  # one for each leg of the spectrum


def as_coadded(splits: Sequence[Any]) -> list[Observation]:
    """Each split's data, with the noise of the mean. A pixel that any split lacks is masked.

    All else is the first split's. It only weights the data, so it need not be right.
    """
    if len(splits) < _FEWEST:
        raise ValueError(
            f"obs holds {len(splits)} splits; expected at least {_FEWEST}, since no noise enters "
            "the spectrum only if each of its four legs has its own. Or pass their coadd alone."
        )
    first = splits[0]
    if not isinstance(first, Observation):
        raise TypeError(f"obs[0] is a {type(first).__name__}; expected an observation.")
    for index, split in enumerate(splits):
        check_alike(first, split, f"obs[{index}]")
    if isinstance(first, JointObservation):
        by_array = map(as_coadded, zip(*(split.arrays for split in splits), strict=True))
        return [first._with_arrays(arrays) for arrays in zip(*by_array, strict=True)]
    for index, split in enumerate(splits):
        if isinstance(first, MapObservation) and not _is_filtered_alike(first, split):
            raise ValueError(
                f"obs[{index}] has another pixel_window, fourier_cut or transfer than the first; "
                "expected the same in all splits."
            )
        same_cuts = getattr(split, "used_multipoles", None) == getattr(
            first, "used_multipoles", None
        )
        same_length = split.beam.shape == first.beam.shape
        if not (same_cuts and same_length and np.allclose(split.beam, first.beam, 1e-6, 0)):
            raise ValueError(
                f"obs[{index}] has another beam, lmin or lmax than the first; expected the same in "
                "all splits. Smooth them to a common beam."
            )
    _check_distinct(splits)
    coadd, count = copy.copy(first), len(splits)
    if isinstance(coadd, MapObservation):
        weights = jnp.stack([split.inverse_variance for split in splits])
        mean = jnp.where(weights.all(0), count / power(weights, -1).mean(0), 0)
        if not mean.any():
            raise ValueError("The splits have no observed pixel in common; expected one footprint.")
        if coadd.inverse_covariance_qu is not None:
            gain = (mean * power(weights[0], -1))[-2:]
            coadd.inverse_covariance_qu *= jnp.sqrt(gain).prod(0)
        coadd.inverse_variance, name = mean, "maps"
    else:
        coadd.noise, name = jnp.stack([split.noise for split in splits]).mean(0) / count, "alm"
    coadded: list[Observation] = [copy.copy(coadd) for _ in splits]
    for own, split in zip(coadded, splits, strict=True):
        setattr(own, name, getattr(split, name))
    return coadded


def _is_filtered_alike(first: MapObservation, other: MapObservation) -> bool:
    if first.transfer is None or other.transfer is None:
        same_transfer = first.transfer is other.transfer
    else:
        maps = jax.random.normal(jax.random.key(0), first.maps.shape, first.maps.dtype)
        same_transfer = np.allclose(first.transfer(maps), other.transfer(maps), 1e-5, 1e-5)
    stated = [
        (obs.fourier_cut, obs.pixel_window and obs._box is not None) for obs in (first, other)
    ]
    return same_transfer and stated[0] == stated[1]


def _check_distinct(splits: Sequence[Any]) -> None:
    data = [x.maps if isinstance(x, MapObservation) else x.alm for x in splits]
    for first, second in itertools.combinations(range(len(splits)), 2):
        is_same = np.array_equal(data[first], data[second], equal_nan=True)
        if is_same and not is_blank(splits[first]):
            raise ValueError(
                f"obs[{first}] and obs[{second}] hold the same data; expected splits with "
                "independent noise."
            )
