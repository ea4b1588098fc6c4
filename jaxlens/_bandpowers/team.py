"""The devices that share an analysis's simulations."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxlens._base.devices import AXIS, mesh_of

Result = TypeVar("Result")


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

    def leaders(self, values: np.ndarray) -> np.ndarray:
        """The leader's array, in every process, and with all its bits in any precision."""
        if len(self._own) == self.size:
            return values
        bits = np.ascontiguousarray(values).ravel().view(np.int32)
        return self._gather([bits] * len(self._own))[0].view(values.dtype).reshape(values.shape)

    def leaders_number(self, value: float | None) -> float | None:
        shared = self.leaders(np.array([value], float)).item()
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
