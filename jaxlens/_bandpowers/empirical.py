"""Simulations that no model need describe, so that their own mean is the mean field.

With x_j their estimates, the power of an estimate x without the mean field is the mean of
(x - x_j)(x - x_k) over j != k, which holds none of their noise. Each simulation is treated as the
data are, with the others.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._bandpowers.cross import Reconstructed
from jaxlens._bandpowers.modelled import as_convergence
from jaxlens._bandpowers.quadratic import QuadraticStatistic
from jaxlens._bandpowers.runs import Job, NotConvergedError, Outcome, Runs
from jaxlens._bandpowers.statistic import Measurement, Powers, Statistic
from jaxlens._base import fingerprint
from jaxlens._consistency.against_simulations import (
    Appearance,
    OddSimulationsError,
    check_response,
)

_PAIRED = 64  # the first so many measure N0 in pairs. Several devices filter one of each twice
_SAME = 1e-4  # how closely the signatures of the same maps agree

Loader = Callable[[int], tuple[list[Array], Array | None]]  # of a simulation's data and potential


class Record(NamedTuple):
    """A simulation's row. Stacked, each has the simulations on its first axis."""

    powers: np.ndarray  # `Powers`, with the mean field in them
    drawn: np.ndarray  # the spectrum of its convergence
    paired: np.ndarray  # `n0_between` it and the one before, or 0
    spectra: np.ndarray  # these two are each leg's `Appearance`
    peaks: np.ndarray
    signature: np.ndarray


def signature_of(data: Sequence[Array], potential: Array | None = None) -> np.ndarray:
    """`(3, 3)`: by which the first map, the last, and the potential are known again.

    Each has two sums over its norm, and the logarithm of that.
    """
    signature = np.zeros((3, 3))
    for row, values in zip(signature, (data[0][0], data[-1][-1], potential), strict=True):
        if values is not None:
            sums, norms = fingerprint.of_field(values).values[0]
            norm = max(float(np.linalg.norm(norms)), np.finfo(float).tiny)
            row[:] = *(part.sum() / norm for part in np.array_split(sums, 2)), math.log(norm)
    return signature


class EmpiricalSimulations:
    """The filters of `quadratic` describe each of them, whichever `statistic` measures them.

    `fiducial` is the convergence's spectrum, for where their potentials end, or None without those.

    Attributes:
        records: After `run`.
        powers: Theirs without the mean field.
        with_input, predicted: `(simulations, L)`, the spectra with the true convergence: of each
            estimate, and of that convergence under the footprint's window.
    """

    records: Record
    powers: Powers

    def __init__(
        self,
        runs: Runs,
        name: str,
        labels: Sequence[str],
        load: Loader,
        statistic: Statistic,
        quadratic: QuadraticStatistic,
        fiducial: np.ndarray | None,
    ):
        self._runs, self._name, self._labels, self._load = runs, name, labels, load
        self._statistic, self._quadratic, self._fiducial = statistic, quadratic, fiducial
        self._length, legs = (
            statistic.gain.shape[-1],
            (len(quadratic.weights), *quadratic.weights[0].shape),
        )
        drawn = 0 if fiducial is None else fiducial.size
        self._shapes = [
            (len(Powers._fields), 2, self._length),
            (drawn,),
            (2, 2, self._length),
            legs,
            legs[:2],
            (3, 3),
        ]
        self._last: tuple[int, list[np.ndarray]] = (-1, [])
        self._jobs = [
            Job(label, functools.partial(self._outcome, index), f"{name}-{index}")
            for index, label in enumerate(labels)
        ]

    def _outcome(self, index: int) -> Outcome | None:
        partner = self._partner(index)
        data, potential = self._load(index)
        quadratic, fields = self._quadratic, self._quadratic.filtered(data)
        if fields is None:
            return None
        measured = (
            quadratic.of_fields(fields)
            if self._statistic is quadratic
            else self._statistic.measure(data)
        )
        if measured is None:
            return None
        paired = (
            np.zeros(self._shapes[2]) if partner is None else quadratic.n0_between(partner, fields)
        )
        if self._has_partner(index + 1):
            self._last = index, list(map(np.asarray, fields))
        drawn, true = np.zeros(0), jnp.zeros_like(measured.estimate[0])
        if self._fiducial is not None and potential is not None:
            convergence, drawn = as_convergence(potential), self._fiducial.copy()
            known = np.flatnonzero(alms.spectrum(convergence))[-1]  # zeros may fill the array up
            own = self._statistic.footprint.drawn(
                alms.resize(convergence, int(known)), drawn, self._length - 1
            )
            drawn[: own.size], true = own, alms.resize(convergence, self._length - 1)
            footprint, gain = self._statistic.footprint, self._statistic.gain[0]
            within = footprint.windowed(true)
            check_response(
                self._labels[index], measured.estimate[0], within, gain, footprint.fraction
            )
        appearances = map(np.array, zip(*quadratic.appearances(fields), strict=True))
        record = (
            np.array(measured.powers),
            drawn,
            paired,
            *appearances,
            signature_of(data, potential),
        )
        return Outcome(
            np.concatenate([x.ravel() for x in record]), jnp.vstack([measured.estimate, true])
        )

    def _has_partner(self, index: int) -> bool:
        has_signal = self._fiducial is not None and self._statistic is self._quadratic
        return has_signal and index % 2 == 1 and index < _PAIRED

    def _partner(self, index: int) -> list[Array] | None:
        if not self._has_partner(index):
            return None
        before, fields = self._last
        if before == index - 1:
            return list(map(jnp.asarray, fields))
        return self._quadratic.filtered(self._load(index - 1)[0])

    def run(self, title: str, compares: bool, count: int | None = None) -> None:
        """It `compares` their power. The first `count` are enough for `check`."""
        sizes = list(map(math.prod, self._shapes))
        rows = self._runs.table(self._name, sum(sizes), dict(enumerate(self._jobs[:count])), title)
        parts = zip(np.split(rows, np.cumsum(sizes)[:-1], axis=1), self._shapes, strict=True)
        self.records = Record(*(part.reshape(len(rows), *shape) for part, shape in parts))
        for index, signature in enumerate(self.records.signature):
            if (first := self._index_of(signature)) != index:
                self._forget([index])
                raise ValueError(
                    f"{self._labels[first or 0]} and {self._labels[index]} hold the same maps; "
                    "expected independent simulations."
                )
        if compares:
            try:
                self._quadratic.check_among(self.records.spectra, self._labels)
            except OddSimulationsError as error:
                self._forget(error.indices)
                raise
        if count is None:
            self._average(title)

    def _forget(self, indices: Sequence[int]) -> None:
        """With all that was made from them."""
        partners = [index + 1 for index in indices if self._has_partner(index + 1)]
        with self._runs.session():
            self._runs.forget(f"{self._name}.spectra", [0])
            self._runs.forget(self._name, [*indices, *partners])

    def stored_signatures(self) -> np.ndarray:
        """NaN for those that are not done."""
        rows = self._runs.stored(self._name, (len(self._jobs), sum(map(math.prod, self._shapes))))
        return rows[:, -math.prod(self._shapes[-1]) :].reshape(-1, *self._shapes[-1])

    def is_replaced(self, index: int, stored: np.ndarray) -> bool:
        if np.isnan(stored).any():
            return False
        try:
            return not are_same(signature_of(*self._load(index)), stored)
        except ValueError:  # those that are done need not be at hand any more
            return False

    def forget_those_that_moved(self) -> None:
        """If there are fewer than before, one in the middle may have been left out."""
        runs = self._runs
        with runs.session():
            if (before := runs.length(self._name)) <= len(self._jobs):
                return
            stored = self.stored_signatures()

            def last_in_place() -> int:
                places = np.flatnonzero(~np.isnan(stored).any((1, 2))).tolist()
                return next((i for i in places[::-1] if not self.is_replaced(i, stored[i])), -1)

            last = int(runs.team.leaders_number(runs.team.together(last_in_place)) or 0)
            if not np.isnan(stored[last + 1 :]).all():
                self._forget(range(last + 1, before))

    def _index_of(self, signature: np.ndarray) -> int | None:
        """Of the first simulation with these maps, whatever their gain."""
        same = np.flatnonzero(are_same(self.records.signature[:, :2, :2], signature[:2, :2]))
        return int(same[0]) if same.size else None

    def _average(self, title: str) -> None:
        count, size, runs = len(self._jobs), alms.size(self._length - 1), self._runs
        names = [f"{self._name}.{part}" for part in ("mean", "spectra")]
        with runs.session():
            mean, spectra = (
                runs.stored(names[0], (2, 2 * size)),
                runs.stored(names[1], (count + 1, 6, self._length)),
            )
            if np.isnan(spectra[:count]).any() or not np.isnan(spectra[count]).all():
                mean, spectra = self._averaged(runs.maps(self._jobs, title))
                runs.save(dict(zip(names, (mean, spectra), strict=True)))
        dtype = np.result_type(self._statistic.prior.dtype, np.complex64)
        self._mean = jnp.asarray(np.ascontiguousarray(mean, float).view(complex).astype(dtype))
        self._with_mean, self._own = spectra[:count, :2], spectra[:count, 2:4]
        self.with_input, self.predicted = spectra[:count, 4], spectra[:count, 5]
        self._squared = self._with_mean.mean(0) * count**2  # the spectrum of their sum
        self._squares = self._own.sum(0)
        powers = Powers(*self.records.powers.swapaxes(0, 1))
        with_others = count * self._with_mean - self._own
        self._among_others = (self._squared - self._squares - 2 * with_others) / (count - 2)
        change = (self._among_others - 2 * with_others) / (count - 1)
        self.powers = powers._replace(power=powers.power + change)

    def _averaged(self, read: Callable[[int], Array]) -> tuple[np.ndarray, np.ndarray]:
        count = len(self._jobs)
        mean = (
            functools.reduce(np.add, (np.asarray(read(i)[:2], complex) for i in range(count)))
            / count
        )
        spectra = []
        for maps in map(read, range(count)):
            given = jnp.asarray(mean.astype(maps.dtype))
            found = [alms.spectrum(maps[:2], other) for other in (given, maps[:2])]
            both = jnp.stack(
                [self._without_others(maps, given), self._statistic.footprint.windowed(maps[2])]
            )
            spectra.append(np.vstack([*found, alms.spectrum(both, maps[2])]))
        return mean.view(float), np.array(spectra, float)

    def _without_others(self, maps: Array, mean: Array) -> Array:
        return (maps[0] - mean[0]) * (len(self._jobs) / (len(self._jobs) - 1))

    def check(self, fields: Sequence[Array]) -> None:
        records = zip(self.records.spectra, self.records.peaks, strict=True)
        self._quadratic.check(fields, [list(map(Appearance, *record)) for record in records])

    def filtered(self, data: Sequence[Array]) -> list[Array]:
        if (fields := self._quadratic.filtered(data)) is None:
            raise NotConvergedError("the data")
        return fields

    def measure(self, data: Sequence[Array], check_data: bool) -> Measurement:
        is_quadratic = self._statistic is self._quadratic
        fields = self.filtered(data) if check_data or is_quadratic else []
        if check_data:
            self.check(fields)
        measured = (
            self._quadratic.of_fields(fields) if is_quadratic else self._statistic.measure(data)
        )
        if measured is None:
            raise NotConvergedError("the data")
        return self.without_mean_field(measured, data)

    def without_mean_field(
        self, measured: Measurement, data: Sequence[Array], level: float = 1.0
    ) -> Measurement:
        """The data have this `level` of the simulations' power, and may be one of them."""
        count, mean = len(self._jobs), self._mean
        among = (self._squared - self._squares) / (count * (count - 1))
        if (index := self._index_of(signature_of(data))) is not None:
            gain = math.sqrt(self._own[index].sum() / float(alms.spectrum(measured.estimate).sum()))
            mean = (count * mean - gain * measured.estimate) / (count - 1)
            among = self._among_others[index] / (count - 1)
        with_mean = np.asarray(alms.spectrum(measured.estimate, mean), float)
        power = measured.powers.power - 2 * level * with_mean + level**2 * among
        return Measurement(measured.powers._replace(power=power), measured.estimate - level * mean)

    def reconstructions(self) -> Iterator[Reconstructed]:
        for maps in map(self._runs.maps(self._jobs, "Simulations"), range(len(self._jobs))):
            estimate = self._without_others(maps, self._mean)
            yield Reconstructed(estimate, estimate, maps[2])


def are_same(signatures: np.ndarray, signature: np.ndarray) -> np.ndarray:
    return np.abs(signatures - signature).max((-2, -1)) < _SAME
