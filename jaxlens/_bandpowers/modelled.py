"""The simulations of the stated model. Pairs that share a seed measure its scales."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._bandpowers import skies
from jaxlens._bandpowers.calibration import Calibration
from jaxlens._bandpowers.checkpoint import MODELLED
from jaxlens._bandpowers.cross import Reconstructed
from jaxlens._bandpowers.footprint import convergence_factor
from jaxlens._bandpowers.pipeline import Pipeline
from jaxlens._bandpowers.runs import Job, NotConvergedError, Outcome, Runs
from jaxlens._bandpowers.scales import Simulated, scales_of_pairs
from jaxlens._bandpowers.statistic import Measurement, Powers
from jaxlens._data.simulator import Sky

_STREAM = 2**31 - 6


def row_width(pipeline: Pipeline) -> int:
    """It holds `Powers`, and the spectrum of the convergence that was drawn."""
    return 2 * len(Powers._fields) * (pipeline.options.lmax_potential + 1) + pipeline.used.pp.size


class ModelSimulations:
    """If it is given `data`, it measures them first, and keeps their powers with the simulations'.

    Otherwise it keeps the simulations' maps, which cross-spectra need.
    """

    def __init__(
        self, pipeline: Pipeline, runs: Runs, count: int, data: Callable[[], list[Array]] | None
    ):
        self._pipeline, self._runs, self._count = pipeline, runs, count
        keeps_maps, jobs = data is None and pipeline.parts.splits == 1, {}
        if data is not None:
            jobs[0] = Job(
                "the data", lambda: self._outcome(pipeline.statistic.measure(data()), None)
            )
        for index, sky in enumerate(skies.skies(count), 1):
            name = f"sky-{sky.seed}" if keeps_maps and sky not in skies.PAIRED else None
            jobs[index] = Job(f"simulation {sky.seed}", functools.partial(self.simulate, sky), name)
        _ = pipeline.simulator  # before the devices' threads each make their own
        rows = runs.table(MODELLED, row_width(pipeline), jobs, "Simulations")
        powers, drawn = np.split(rows, [-pipeline.used.pp.size], axis=1)
        powers = powers.reshape(len(rows), len(Powers._fields), 2, -1)
        self.of_the_data = Powers(*powers[0])
        every = Simulated(Powers(*powers[1:].swapaxes(0, 1)), drawn[1:])
        plain = jax.tree.map(lambda rows: rows[len(skies.PAIRED) :], every)
        self.calibration = Calibration(pipeline, plain, scales_of_pairs(pipeline.theory, every))

    def simulate(self, sky: Sky, as_splits: bool = False) -> Outcome | None:
        """The powers of splits hold none of their noise, so they need it only for the maps."""
        pipeline, count = self._pipeline, self._pipeline.parts.splits
        data, potential = pipeline.simulator.draw(pipeline.options.key, sky, count > 1)
        if as_splits:
            key = jax.random.fold_in(jax.random.fold_in(pipeline.options.key, _STREAM), sky.seed)
            noises = (pipeline.simulator.own_noise(own) for own in jax.random.split(key, count))
            data = [data[0] + math.sqrt(count) * noise for noise in noises]
        return self._outcome(pipeline.statistic.measure(data), potential)

    def _outcome(self, measured: Measurement | None, potential: Array | None) -> Outcome | None:
        if measured is None:
            return None
        drawn, maps = np.zeros(self._pipeline.used.pp.size), None
        if potential is not None:
            convergence = as_convergence(potential)
            footprint, fiducial = (
                self._pipeline.statistic.footprint,
                self._pipeline.theory.convergence,
            )
            own = footprint.drawn(convergence, fiducial, alms.lmax_of(measured.estimate))
            drawn[: own.size] = own
            maps = jnp.vstack(
                [measured.estimate, alms.resize(convergence, alms.lmax_of(measured.estimate))]
            )
        return Outcome(np.concatenate([np.ravel(measured.powers), drawn]), maps)

    def measure(self, data: Sequence[Array], check_data: bool) -> Measurement:
        if (measured := self._pipeline.statistic.measure(data)) is None:
            raise NotConvergedError("the data")
        return measured

    def reconstructions(self) -> Iterator[Reconstructed]:
        """Each sky is also lensed by the opposite potential, which takes its noise away."""
        jobs, as_splits = [], self._pipeline.parts.splits > 1
        for seed in range(self._count):
            for name, sky in [("sky", Sky(seed)), ("opposite", Sky(seed, -1.0))]:
                run = functools.partial(self.simulate, sky, as_splits)
                jobs.append(Job(f"simulation {seed}", run, f"{name}-{seed}"))
        read = self._runs.maps(jobs, "Responses")
        for seed in range(self._count):
            maps, opposite = read(2 * seed), read(2 * seed + 1)
            yield Reconstructed(maps[0], (maps[0] - opposite[0]) / 2, maps[2])


def as_convergence(potential: Array) -> Array:
    factor = convergence_factor(alms.lmax_of(potential)) ** 0.5
    return alms.scale(potential, factor.astype(potential.real.dtype))
