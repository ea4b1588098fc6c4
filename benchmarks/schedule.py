"""The arithmetic that turns a recording of kernel calls into the time on many threads."""

import dataclasses
import heapq
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

Recording = dict[str, Any]  # as from `stop_recording`: see xla_ffi/runtime/recording.h
OUTSIDE = "XLA and Python"


@dataclasses.dataclass(frozen=True)
class Part:
    """All the parallel regions, or serial gaps, that come from one place in the source."""

    work: float  # seconds on one thread
    seconds: float  # on all


def median(recordings: Sequence[Any]) -> Any:
    """Of each interval. One task that the system interrupts would hold up all the other threads."""
    first = recordings[0]
    if isinstance(first, dict):
        return {key: median([recording[key] for recording in recordings]) for key in first}
    if isinstance(first, list):
        return [median(entries) for entries in zip(*recordings, strict=True)]
    return float(np.median(recordings)) if isinstance(first, float) else first


def region_seconds(
    set_ups: Sequence[float], tasks: Sequence[float], tear_downs: Sequence[float]
) -> float:
    """The workers start together, and whichever is free first takes the next task."""
    free = sorted(zip(set_ups, tear_downs, strict=True))
    for task in tasks:
        time, tear_down = free[0]
        heapq.heapreplace(free, (time + task, tear_down))
    return max(time + tear_down for time, tear_down in free)


def outside_gaps(recording: Recording) -> dict[str, float]:
    """The wall-clock seconds between kernel calls, by the region that follows them."""
    gaps = defaultdict(float, {"at the end": recording["outside_after"]})
    for region in recording["regions"]:
        gaps[f"before {_site(region)}"] += region["outside_before"]
    return gaps


def outside(recording: Recording, recorded_cpus: int, cpus: int) -> Part:
    """By Amdahl's law: on k CPUs it took serial + parallel / k, and used serial + parallel."""
    wall = sum(outside_gaps(recording).values())
    work = min(max(recording["outside_cpu"], wall), recorded_cpus * wall)
    parallel = (work - wall) * recorded_cpus / max(recorded_cpus - 1, 1)
    return Part(work, work - parallel + parallel / cpus)


def kernel_parts(recording: Recording) -> dict[str, Part]:
    """On as many threads as the recording was planned for."""
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for region in recording["regions"]:
        times = region["set_ups"], region["tasks"], region["tear_downs"]
        totals[f"serial before {_site(region)}"] += region["serial_before"]
        totals[f"tasks of {_site(region)}"] += sum(map(sum, times)), region_seconds(*times)
    totals["serial at the end"] += recording["serial_after"]
    return {name: Part(*total.tolist()) for name, total in totals.items()}


def losses(parts: dict[str, Part], threads: int) -> list[tuple[str, float]]:
    """The share of the whole time that threads wait in each part, the largest first."""
    total = sum(part.seconds for part in parts.values())
    shares = {name: (part.seconds - part.work / threads) / total for name, part in parts.items()}
    return sorted(shares.items(), key=lambda item: -item[1])


def _site(region: dict[str, Any]) -> str:
    return f"{Path(region['file']).name}:{region['line']}"
