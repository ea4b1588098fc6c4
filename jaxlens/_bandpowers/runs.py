"""Runs an analysis's simulations on its devices, and keeps those that are done."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._bandpowers import checkpoint
from jaxlens._bandpowers.store import Store
from jaxlens._bandpowers.team import Team
from jaxlens._base import atomic
from jaxlens._base.archive import Archive
from jaxlens._base.progress import tqdm


class NotConvergedError(RuntimeError):
    def __init__(self, whose: str):
        super().__init__(
            f"The Wiener filter or the search did not converge for {whose}. Raise max_iterations "
            "or max_steps. If that does not help, check the noise and the band limits: "
            "quadratic_estimate and reconstruct say which is wrong."
        )


class Outcome(NamedTuple):
    row: np.ndarray
    maps: Any  # (3, nalm): the estimate's two rows, and the true convergence


class Job(NamedTuple):
    label: str  # for errors
    run: Callable[[], Outcome | None]  # None if it did not converge
    maps: str | None = None  # the name under which they are kept


class Runs:
    """Every process of the team makes the same calls. Only the leader has the files."""

    def __init__(self, path: Any, team: Team, progress: bool, lmax_potential: int, dtype: Any):
        self._path = (
            None
            if path is None
            else Path(os.path.realpath(atomic.checked_path(path, "checkpoint")))
        )
        self.team, self._progress = team, progress and team.leads
        self._store, self.contents = Store(self._path), checkpoint.no_contents()
        self._shape, self._dtype = (
            (3, alms.size(lmax_potential)),
            np.result_type(dtype, np.complex64),
        )
        self._archive: Archive | None = None
        self._identity: checkpoint.Identity | None = None
        self.entries: dict[str, Any] = {}

    @contextlib.contextmanager
    def session(self) -> Iterator[Archive]:
        """Holds the checkpoint's lock. Others may have added to the file since the last one."""
        if self._archive is not None:
            yield self._archive
            return
        with contextlib.closing(checkpoint.new_archive()) as archive:
            self.team.together(lambda: archive.open(self._path if self.team.leads else None))
            self._archive = archive
            try:
                if self._identity is not None:
                    self.identify(self._identity)
                yield archive
            finally:
                self._archive = None

    def identify(self, identity: checkpoint.Identity) -> None:
        with self.session() as archive:
            stored = self.team.together(lambda: checkpoint.read(archive, identity))
        self._identity, self.contents = identity, stored or self.contents
        self._store.token = self.contents.token

    def stored(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """The leader's array, with NaN where it has none. Its first axis is cut or extended."""

        def own() -> np.ndarray:
            array, found = np.full(shape, np.nan), self.contents.arrays.get(name)
            if found is not None and self._archive is not None and found.shape[1:] != shape[1:]:
                raise self._archive.damage()
            if found is not None:
                array[: len(found)] = found[: len(array)]
            return array

        return self.team.leaders(self.team.together(own))

    def save(self, arrays: Mapping[str, np.ndarray]) -> None:
        with self.session() as archive:
            self.contents.arrays.update(arrays)
            archive.entries |= self.entries
            self.team.together(lambda: checkpoint.write(archive, self.contents))

    def forget(self, name: str, indices: Iterable[int]) -> None:
        """Rows that must not be resumed from."""
        with self.session():
            table = np.array(self.contents.arrays.get(name, np.zeros(0)))
            table[[index for index in indices if index < len(table)]] = np.nan
            self.save({name: table} if table.size else {})

    def length(self, name: str) -> int:
        """That of the leader's array."""
        return int(self.team.leaders_number(len(self.contents.arrays.get(name, ()))) or 0)

    def table(self, name: str, width: int, jobs: Mapping[int, Job], title: str) -> np.ndarray:
        """With the row of each of these jobs, which is run unless it is stored."""
        with self.session():
            table = self.stored(name, (max(jobs) + 1, width))
            beyond = self.contents.arrays.get(name, table)[len(table) :]
            waiting = {index: job for index, job in jobs.items() if np.isnan(table[index]).any()}

            def keep(rows: dict[int, np.ndarray]) -> None:
                for index, row in rows.items():
                    table[index] = row
                self.save({name: np.vstack([table, beyond])})

            self._run(waiting, len(jobs), width, keep, title)
        return table

    def maps(self, jobs: list[Job], title: str) -> Callable[[int], Array]:
        """A reader of each job's maps. Those that are not stored are made first."""

        def read(index: int) -> np.ndarray | None:
            return self._store.get(str(jobs[index].maps), self._shape) if self.team.leads else None

        def for_maps(job: Job) -> Outcome | None:
            outcome = job.run()
            return outcome and outcome._replace(row=np.zeros(0))

        missing = self.team.leaders(
            np.array([read(index) is None for index in range(len(jobs))], float)
        )
        waiting = {
            i: job._replace(run=functools.partial(for_maps, job))
            for i, job in enumerate(jobs)
            if missing[i]
        }
        if waiting:
            with self.session():
                self.save({})  # the token of the maps
                self._run(waiting, len(jobs), 0, lambda _: None, title)

        def leaders(index: int) -> np.ndarray:
            found = read(index) if self.team.leads else np.zeros(self._shape, np.complex64)
            if found is None:
                raise OSError(f"The maps of {jobs[index].label} went missing. Call this again.")
            return found

        return lambda i: jnp.asarray(
            self.team.leaders(self.team.together(lambda: leaders(i))).astype(self._dtype)
        )

    def _run(
        self,
        waiting: dict[int, Job],
        total: int,
        width: int,
        keep: Callable[[dict[int, np.ndarray]], None],
        title: str,
    ) -> None:
        """In rounds of one job for each device. If one fails, the others of its round are kept."""
        team, order = self.team, list(waiting)
        options = {"total": total, "initial": total - len(order), "unit": "sky"}
        with tqdm(desc=title, **options, disable=not (self._progress and order)) as bar:
            for start in range(0, len(order), team.size):
                batch = order[start : start + team.size]
                jobs = [waiting[index] for index in batch]
                errors: list[tuple[int, Exception]] = []
                size = width + 2 * int(np.prod(self._shape)) * any(job.maps for job in jobs)
                results = team.map(functools.partial(_flat_outcome, jobs, size, errors))
                done = {}
                for index, job, result in zip(batch, jobs, results, strict=False):
                    if not np.isnan(result).any():
                        done[index] = result[:width]
                        if job.maps and team.leads:
                            maps = result[width:].astype(np.float32).view(np.complex64)
                            self._store.put(job.maps, maps.reshape(self._shape))
                if done:
                    keep(done)
                team.together(functools.partial(_raise_first, errors))
                if failed := [waiting[index].label for index in batch if index not in done]:
                    raise NotConvergedError(failed[0])
                bar.update(len(batch))


def _flat_outcome(
    jobs: list[Job], size: int, errors: list[tuple[int, Exception]], place: int
) -> np.ndarray:
    """Or NaN, if there is none."""
    try:
        outcome = jobs[place].run() if place < len(jobs) else None
    except Exception as error:
        outcome = None
        errors.append((place, error))
    if outcome is None:
        return np.full(size, np.nan)
    flat = outcome.row
    if jobs[place].maps:
        flat = np.concatenate(
            [flat, np.asarray(outcome.maps, np.complex64).ravel().view(np.float32)]
        )
    return np.pad(flat, (0, size - flat.size)) if np.isfinite(flat).all() else np.full(size, np.nan)


def _raise_first(errors: list[tuple[int, Exception]]) -> None:
    if errors:
        raise min(errors, key=lambda entry: entry[0])[1]
