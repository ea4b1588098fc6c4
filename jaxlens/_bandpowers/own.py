"""The survey's own simulations as an analysis's calibration."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxlens._bandpowers.calibration import Calibration
from jaxlens._bandpowers.empirical import EmpiricalSimulations
from jaxlens._bandpowers.footprint import convergence_factor
from jaxlens._bandpowers.pipeline import Pipeline
from jaxlens._bandpowers.quadratic import QuadraticStatistic
from jaxlens._bandpowers.runs import Runs
from jaxlens._bandpowers.scales import Simulated, scales_of_inputs
from jaxlens._consistency.against_simulations import ENOUGH_TO_CHECK
from jaxlens._data.own_simulations import OwnSimulations


class SurveySimulations(EmpiricalSimulations):
    """`data` are checked against the first few, before the others take their time."""

    def __init__(
        self, pipeline: Pipeline, runs: Runs, own: OwnSimulations, data: Sequence[Array] | None
    ):
        statistic, pp = pipeline.statistic, np.asarray(pipeline.used.pp, float)

        def load(index: int) -> tuple[list[Array], Array | None]:
            parts, potential = own.load(
                index, pipeline.parts.observations, pp, pipeline.options.edges[-1] - 1
            )
            return pipeline.data_of(parts), potential

        quadratic = (
            statistic if isinstance(statistic, QuadraticStatistic) else pipeline.plain_quadratic
        )
        labels, fiducial = (
            list(map(own.label, range(len(own)))),
            convergence_factor(pp.size - 1) * pp,
        )
        super().__init__(runs, "own", labels, load, statistic, quadratic, fiducial)
        stored, compares = self.stored_signatures()[0], pipeline.options.checks_data
        runs.team.together(lambda: self._refuse_others(stored))
        self.forget_those_that_moved()
        if data is not None:
            self.run("Simulations", compares, max(ENOUGH_TO_CHECK, runs.team.size))
            self.check(self.filtered(data))
        self.run("Simulations", compares)
        simulated = Simulated(self.powers, self.records.drawn)
        measured = self.with_input, self.predicted, self.records.paired
        scales = scales_of_inputs(pipeline.theory, statistic.gain[0], simulated, *measured)
        self.calibration = Calibration(pipeline, simulated, scales)

    def _refuse_others(self, stored: np.ndarray) -> None:
        if self.is_replaced(0, stored):
            raise ValueError(
                "The checkpoint was written with different simulations: the first has other maps, "
                "or another potential. To resume, give those of that run. To start a new "
                "run, pass another path."
            )
