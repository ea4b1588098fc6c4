"""The line of devices over which work is shared."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

AXIS = "jaxlens_devices"


def mesh_of(devices: Any) -> Mesh:
    is_list = isinstance(devices, Sequence | np.ndarray) and len(devices) > 0
    if not is_list or not all(isinstance(d, jax.Device) and d.platform == "cpu" for d in devices):
        raise TypeError(f"devices is {devices!r}; expected CPU devices, as jax.devices('cpu').")
    if len(set(devices)) < len(devices):
        raise ValueError(f"devices is {devices!r}; expected each device once.")
    return Mesh(np.array(devices), AXIS)


def devices_with_ids(ids: Sequence[int]) -> list[Any]:
    present = {device.id: device for device in jax.devices("cpu")}
    if not set(ids) <= set(present):
        raise ValueError(
            f"This was made for the CPU devices {list(ids)}, and this program has {list(present)}. "
            "Start it with the same devices, or make it again from its grid."
        )
    return [present[number] for number in ids]
