"""The regions of the sky that each set of arrays observes, and their depths."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base.powers import power
from jaxlens._data.depth import local_depth
from jaxlens._data.joint_likelihood import JointLikelihood
from jaxlens._operations.fields import per_pixel
from jaxlens.grids import RingGrid

_UNOBSERVED = 1e-3  # as a coverage


class Region(NamedTuple):
    share: Array  # of each place; those of all regions add up to 1 in the footprint
    factors: Array  # (arrays, rows): each one's mean depth here, as `mean_weight` takes it
    depth: Array  # over that, as `local_depth` gives it


class Overlaps:
    """A set is a row of `sets`, which is 1 for its members."""

    def __init__(self, likelihood: JointLikelihood, grid: RingGrid):
        depths, coverages = zip(*(local_depth(x, grid) for x in likelihood.arrays), strict=True)
        self._depths, self._coverages = jnp.stack(depths), jnp.stack(coverages)
        dtype, letters = self._depths.dtype, likelihood.letters
        self._areas = per_pixel(grid, grid.weights, dtype)
        self._group = np.array([0 if letter == "T" else len(depths[0]) - 1 for letter in letters])
        fractions = jnp.stack([array.sky_fraction() for array in likelihood.arrays])
        self._over_all = likelihood.sky_fraction() * power(fractions, -1)
        self._worth = (likelihood.worth() * self._over_all)[
            :, np.unique(self._group, return_index=True)[1]
        ]
        self.sets = jnp.array(list(itertools.product((0, 1), repeat=len(depths)))[1:], dtype)

    def region(self, members: Array) -> Region:
        """Footprints are taken to be nested at each place, so that equal ones overlap entirely."""
        inside = jnp.where(members[:, None], self._coverages, jnp.inf).min(0)
        outside = ((1 - members[:, None]) * self._coverages).max(0)
        covered = jnp.maximum(inside - outside, 0)
        weights = covered * self._areas
        means = members[:, None] * (self._depths @ weights) * power(weights.sum(), -1)
        worth = members[:, None] * self._worth
        total = (worth * means).sum(0)[:, None]
        depth = jnp.where(total > 0, (worth[..., None] * self._depths).sum(0) * power(total, -1), 1)
        share = covered / (self._coverages.max(0) + _UNOBSERVED)
        return Region(share, means[:, self._group] * self._over_all, depth)
