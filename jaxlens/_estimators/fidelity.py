"""How an estimate follows the true potential, from simulations. As convergences,

    estimate within the footprint = response_L (weight x true)_LM + noise.

Formulae for an isotropic sky give the shapes, in L and in the depth. They miss what edges and holes
take away, so the simulations scale them by smooth factors.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks, control
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._data.cropping import Crop
from jaxlens._data.depth import local_depth
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.own_simulations import last_known
from jaxlens._data.simulator import Simulator, Sky
from jaxlens._estimators.own_mean_field import Source
from jaxlens._operations.own_maps import quadrature
from jaxlens._operations.transforms import synthesis
from jaxlens._spectra.smoothing import log_places, smooth_ratio

_MODES = 2.5e5  # of the CMB, in all pairs of simulations, which measures the response to about 1%
_DEPTHS = 4.0 ** np.arange(-7, 5)  # over the mean, at which the formulae are evaluated
_COVERAGES = np.array([0.3, 0.6, 0.8, 0.95, 1])
_TRUST = 0.3  # by how much the formulae may miss the weight of a class of places, over the mean


class Fidelity(NamedTuple):
    response: Array
    weight: Any
    noise: Array


class HasFidelity:
    def _measure_fidelity(self) -> Fidelity:
        raise NotImplementedError

    @functools.cached_property
    def _fidelity(self) -> Fidelity:
        if not control.is_eager(self):
            raise TypeError(
                "response, weight and noise cannot be traced. They do not depend on the data, so "
                "take them from a plain call."
            )
        return self._measure_fidelity()

    @property
    def response(self) -> Array:
        """By L: the factor on the true potential, averaged over the footprint.

        As convergences, the estimate within the footprint is response_L (weight x true)_LM + noise.
        The first use of `response`, `weight` or `noise` runs the estimator on a few simulations.
        """
        return self._fidelity.response

    @property
    def weight(self) -> Any:
        """A map on the observation's grid: the local response over its mean, and 0 where masked.

        Several arrays get a list of maps, and coefficients the number 1.
        """
        return self._fidelity.weight

    @property
    def noise(self) -> Array:
        """By L: the spectrum of all else in `potential`, N1 included, as on the full sky."""
        return self._fidelity.noise


class Trial(NamedTuple):
    potential: Array
    signal: Array  # the part of the estimate that follows it, with as little noise as can be
    estimate: Array


class Expected(NamedTuple):
    """Of an isotropic sky, by L."""

    pp: Array
    response: Array
    noise: Array
    response_at: Callable[[float], Array]  # a depth, over the mean
    is_filtered: bool = False


def trials(
    estimate: Callable[[list[Array], Array, Array], Array],
    likelihood: Likelihood,
    simulator: Callable[[], Simulator],
    own: Source | None,
    key: Array | None,
    most: int,
) -> list[Trial]:
    """`estimate` takes the data, and their potential with a key for tracers of it.

    The model's skies come in pairs with opposite potentials, whose difference has no noise. It
    takes at `most` so many pairs, or four times as many of the survey's `own`.
    """
    key = jax.random.key(0) if key is None else checks.random_key(key)
    count, found = int(np.clip(math.ceil(_MODES / float(likelihood.modes())), 2, most)), []
    for index in range(min(len(own.simulations), 4 * most) if own else 0):
        assert own is not None
        legs, potential = own.load(index)
        if potential is None:
            raise ValueError(
                f"{own.simulations.label(index)} has no potential, which the response needs; "
                "expected the pair (maps, potential)."
            )
        estimated = estimate(own.data_of(legs), potential, jax.random.fold_in(key, index))
        found.append(Trial(potential, estimated, estimated))
    if own:
        return found
    simulate = simulator().draw
    for seed in range(count):
        pair = []
        for sign in (-1.0, 1.0):
            data, drawn = simulate(key, Sky(seed, sign))
            pair.append(estimate(data, drawn, jax.random.fold_in(key, seed)))
        found.append(Trial(drawn, (pair[1] - pair[0]) / 2, pair[1]))
    return found


def measured(
    legs: Sequence[Likelihood], crop: Crop, expected: Expected, found: Sequence[Trial]
) -> Fidelity:
    pp, response, noise = (np.asarray(cl, float) for cl in expected[:3])
    ell, dtype = np.arange(pp.size), expected.pp.dtype
    factor, modes = ell * (ell + 1) / 2, 2 * ell + 1
    # In units of the convergence's rms, which single precision can square.
    unit = factor / max(np.sqrt(modes @ (factor**2 * pp)), np.finfo(float).tiny)
    found = [
        Trial(*(alms.scale(alms.resize(x, ell[-1]), unit.astype(dtype)) for x in one))
        for one in found
    ]
    places = _Places([leg for leg in legs if isinstance(leg, MapLikelihood)])
    kk, nn = unit**2 * pp, unit**2 * noise
    # Where the simulations' potentials end, the ratios stay as they are.
    last = min(last_known(np.asarray(alms.spectrum(x.potential)), kk) for x in found)
    windows = log_places(ell.size, places.fraction * len(found)).astype(dtype)
    windows, modes = windows[np.minimum(ell, last)], modes * (ell <= last)

    def scaled(shape: np.ndarray, measured: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """`predicted` is what `measured` would be for the shape as it is, without it."""
        ratios = (modes * _over(x, kk * (shape > 0)) for x in (_over(measured, shape), predicted))
        return shape * np.asarray(smooth_ratio(*(x.astype(dtype) for x in ratios), windows))

    def response_for(weight: Any) -> np.ndarray:
        cross, weighted = np.zeros((2, ell.size))
        for trial in found:
            true = places.times(places.inside, trial.potential)
            cross += np.asarray(alms.spectrum(places.times(places.inside, trial.signal), true))
            weighted += np.asarray(alms.spectrum(places.times(weight, trial.potential), true))
        return scaled(response, cross, weighted)

    weight: Any = jnp.ones((), dtype)
    if places.inside is not None:
        gain = _over(response**2 * kk, response**2 * kk + nn)
        ratios = [_over(np.asarray(expected.response_at(x), float), response) for x in _DEPTHS]
        # One map serves all L, so each counts as in the product of the estimate with the true map.
        # Nothing damps an unfiltered estimate's noisiest L, so its correlation coefficient does.
        damping = gain if expected.is_filtered else np.sqrt(gain)
        shares, root = damping * kk, np.sqrt(damping)
        weight = places.by_depth(np.array(ratios) @ (modes * shares))
        filters = root, _over(root, response_for(weight))
        count = _over((modes @ shares) ** 2, modes @ shares**2) * len(found)
        weight = places.corrected(weight, found, [x.astype(dtype) for x in filters], count)
    final, left = response_for(weight), np.zeros(ell.size)
    for trial in found:
        signal = alms.scale(places.times(weight, trial.potential), final.astype(dtype))
        rest = places.times(places.inside, trial.estimate) - signal
        left += np.asarray(alms.spectrum(rest)) / (places.fraction * len(found))
    sums = modes * _over(left, nn), modes * (nn > 0)
    noise = noise * np.asarray(smooth_ratio(*(x.astype(dtype) for x in sums), windows))
    if places.inside is not None:
        maps = crop.by_array(weight)
        weight = maps if len(maps) > 1 else maps[0]
    return Fidelity(jnp.asarray(final, dtype), weight, jnp.asarray(np.maximum(noise, 0), dtype))


def _over(numerator: Any, denominator: Any) -> np.ndarray:
    return np.where(denominator == 0, 0, numerator / np.where(denominator == 0, 1, denominator))


@frugal_jit()
def _times(likelihood: MapLikelihood, weight: Array, alm: Array) -> Array:
    grid, shares = likelihood.pixels.grid, jnp.atleast_2d(likelihood.pixels.shares).min(0)
    return quadrature(shares * weight * synthesis(alm, grid), grid, lmax=alms.lmax_of(alm))


class _Places:
    """The pixels of the data. Coefficients have none, and `inside` is then None."""

    def __init__(self, legs: Sequence[MapLikelihood]):
        self.inside, self.fraction = None, 1.0
        if legs:
            self._likelihood, self._grid = legs[0], legs[0].pixels.grid
            self._dtype = legs[0].beam.dtype
            observed = np.all([np.asarray(leg.pixels.observed).any(0) for leg in legs], axis=0)
            self.inside = observed.astype(self._dtype)
            self._areas = observed * np.atleast_2d(legs[0].pixels.areas()).min(0).astype(float)
            self.fraction = self._areas.sum() / (4 * np.pi)
            local = [frugal_jit(static_argnums=1)(local_depth)(leg, self._grid) for leg in legs]
            self._log_depth = np.mean([np.log(depth).mean(0) for depth, _ in local], axis=0)
            self._coverage = np.min([coverage for _, coverage in local], axis=0)

    def times(self, weight: Any, alm: Array) -> Array:
        return alm if self.inside is None else _times(self._likelihood, weight, alm)

    def _normalized(self, weight: np.ndarray) -> Array:
        mean = np.average(weight, weights=self._areas)
        return jnp.asarray(self.inside * _over(weight, mean), self._dtype)

    def by_depth(self, responses: np.ndarray) -> Array:
        logs = np.log(np.maximum(responses, np.finfo(float).tiny))
        return self._normalized(
            np.exp(np.interp(self._log_depth, np.log(_DEPTHS), logs - logs.max()))
        )

    def corrected(
        self, weight: Array, found: Sequence[Trial], filters: Sequence[np.ndarray], modes: float
    ) -> Array:
        """By a function of the depth and one of the nearness to an edge. The whole sky would hold
        so many `modes` of the filtered maps.
        """
        cross, own, signal = np.zeros((3, self._grid.npix))
        for trial in found:
            pair = zip((trial.potential, trial.signal), filters, strict=True)
            true, estimate = np.asarray(
                synthesis(jnp.stack([alms.scale(*x) for x in pair]), self._grid)
            )
            cross, own, signal = cross + true * estimate, own + true**2, signal + estimate**2
        result = np.asarray(weight, float)
        for values, nodes in [(self._log_depth, np.log(_DEPTHS)), (self._coverage, _COVERAGES)]:
            factors, mean = [], _over(self._areas @ cross, self._areas @ (result * own))
            result = result * mean
            for tent in np.eye(nodes.size):
                areas = self._areas * np.interp(values, nodes, tent)
                ratio = _over(areas @ cross, areas @ (result * own))
                scatter = areas @ (signal - 2 * result * cross + result**2 * own)
                information = (
                    _over(areas @ (result**2 * own), scatter) * modes * areas.sum() / (4 * np.pi)
                )
                level = _over(areas @ result, areas.sum() * np.average(result, weights=self._areas))
                factors.append(
                    1 + (ratio - 1) * _over(information, information + (level / _TRUST) ** 2)
                )
            result = result * np.interp(values, nodes, np.maximum(factors, 0))
        return self._normalized(result)
