"""Runs numbered jobs in rounds, one on each device, and saves their results after each round."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxlens._base.devices import AXIS, mesh_of
from jaxlens._base.progress import tqdm

Result = TypeVar("Result")


class NotConvergedError(RuntimeError):
    pass


class Team:
    """Devices, which may belong to several processes. Each of those makes the same calls."""

    def __init__(self, devices: Any):
        self._mesh = None if devices is None else mesh_of(devices)
        self._devices = [None] if devices is None else list(devices)
        self._own = [
            place
            for place, device in enumerate(self._devices)
            if device is None or device.process_index == jax.process_index()
        ]
        if not self._own:
            raise ValueError(f"devices is {devices!r}; expected at least one of this process.")
        self.size, self.leads = len(self._devices), self._own[0] == 0

    def map(self, work: Callable[[int], np.ndarray]) -> np.ndarray:
        """work(place) for each device's place, stacked, in every process."""
        dtype = jax.dtypes.canonicalize_dtype(float)

        def on_device(place: int) -> np.ndarray:
            if jax.dtypes.canonicalize_dtype(float) != dtype:
                raise ValueError(
                    "A context manager set the precision, and does not reach the threads of other "
                    "devices. Call jax.config.update('jax_enable_x64', ...)."
                )
            with jax.default_device(self._devices[place]):
                return work(place).astype(dtype)

        def on_own_devices() -> list[np.ndarray]:
            if len(self._own) == 1:
                return [on_device(self._own[0])]
            with ThreadPoolExecutor(len(self._own)) as pool:
                return list(pool.map(on_device, self._own))

        return self._gather(self.together(on_own_devices))

    def leaders(self, value: float | None) -> float | None:
        """The leader's number, in every process, and with all its bits in any precision."""
        bits = np.array([value], float).view(np.int32)
        shared = self._gather([bits] * len(self._own))[0].view(float).item()
        return None if np.isnan(shared) else shared

    def together(self, action: Callable[[], Result]) -> Result:
        """If it fails in one process it raises in all, or the others would wait for that one."""
        try:
            result = action()
        except Exception:
            self._gather([np.ones(1, np.int32)] * len(self._own))
            raise
        if self._gather([np.zeros(1, np.int32)] * len(self._own)).any():
            raise RuntimeError("Another process failed. Its own error names the cause.")
        return result

    def _gather(self, results: list[np.ndarray]) -> np.ndarray:
        if len(results) == self.size:
            return np.stack(results)
        assert self._mesh is not None
        split, whole = (NamedSharding(self._mesh, PartitionSpec(*axes)) for axes in ([AXIS], []))
        parts = [
            jax.device_put(result[None], self._devices[place])
            for place, result in zip(self._own, results, strict=True)
        ]
        shape = (self.size, *results[0].shape)
        stacked = jax.make_array_from_single_device_arrays(shape, split, parts)
        return np.array(jax.jit(_identity, out_shardings=whole)(stacked).addressable_data(0))


def _identity(values: jax.Array) -> jax.Array:
    return values


def run(
    job: Callable[[int], np.ndarray | None],
    names: Sequence[str],
    stored: np.ndarray,
    team: Team,
    save: Callable[[np.ndarray], None],
    progress: bool,
) -> np.ndarray:
    """A row for each of the named jobs. A job returns None if it did not converge."""
    missing = np.full(stored.shape[-1], np.nan)
    table = np.vstack([stored, np.tile(missing, (max(len(names) - len(stored), 0), 1))])
    # Only the leader has the archive.
    known = team.map(lambda _: table[: len(names)])[0]
    table = np.vstack([known, table[len(names) :]])
    waiting = [index for index in range(len(names)) if np.isnan(table[index]).any()]
    done, hidden = len(names) - len(waiting), not (progress and team.leads)
    with tqdm(desc="Skies", total=len(names), initial=done, unit="sky", disable=hidden) as bar:
        for start in range(0, len(waiting), team.size):
            batch = waiting[start : start + team.size]

            def work(place: int, batch: list[int] = batch) -> np.ndarray:
                row = job(batch[place]) if place < len(batch) else None
                return missing if row is None or not np.isfinite(row).all() else row

            table[batch] = team.map(work)[: len(batch)]
            team.together(lambda: save(table))
            if failed := [names[index] for index in batch if np.isnan(table[index]).any()]:
                raise NotConvergedError(
                    f"The Wiener filter or the search did not converge for {failed[0]}. Raise "
                    "max_iterations. If that does not help, check the noise and the band limits: "
                    "quadratic_estimate and reconstruct say which is wrong."
                )
            bar.update(len(batch))
    return table[: len(names)].astype(float)
