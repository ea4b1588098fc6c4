"""Recordings of kernel calls, and their replay on many threads."""

import numpy as np
import pytest

import jaxlens as jl
from benchmarks import schedule
from jaxlens._native import kernels
from tests.oracles import white_alm


def region(line, tasks, set_ups=(0.0, 0.0), serial=0.0, outside=0.0):
    times = {"set_ups": list(set_ups), "tasks": tasks, "tear_downs": [0.0] * len(set_ups)}
    gaps = {"serial_before": serial, "outside_before": outside}
    return {"file": "folder/a.cc", "line": line, **times, **gaps}


def recording(*regions, cpu=0.0):
    return {"regions": list(regions), "serial_after": 1.0, "outside_after": 2.0, "outside_cpu": cpu}


@pytest.mark.parametrize(
    ("set_ups", "tasks", "tear_downs", "expected"),
    [
        ([1], [2, 3], [4], 10),
        ([0, 0], [4, 1, 1, 1, 1], [0, 0], 4),
        ([0, 0], [1, 1, 1, 1, 4], [0, 0], 6),
        ([5, 1], [1, 1, 1], [0, 0], 5),
        ([1, 2], [5, 1], [1, 2], 7),
    ],
)
def test_the_first_free_worker_takes_the_next_task(set_ups, tasks, tear_downs, expected):
    assert schedule.region_seconds(set_ups, tasks, tear_downs) == expected


def test_regions_end_in_barriers_and_the_longest_wait_is_named():
    uneven = region(7, [5.0, 1.0], serial=1.0)
    parts = schedule.kernel_parts(recording(uneven, region(9, [3.0, 3.0], (1.0, 1.0)), uneven))
    assert parts == {
        "serial before a.cc:7": schedule.Part(2, 2),
        "tasks of a.cc:7": schedule.Part(12, 10),
        "serial before a.cc:9": schedule.Part(0, 0),
        "tasks of a.cc:9": schedule.Part(8, 4),
        "serial at the end": schedule.Part(1, 1),
    }
    worst = [("tasks of a.cc:7", 4 / 17), ("serial before a.cc:7", 1 / 17)]
    assert schedule.losses(parts, 2)[:2] == worst


@pytest.mark.parametrize(
    ("cpu", "recorded_cpus", "work", "on_eight"),
    [(10, 2, 10, 3), (6, 2, 6, 6), (5, 2, 6, 6), (99, 2, 12, 1.5), (18, 4, 18, 4), (7, 1, 6, 6)],
)
def test_only_what_ran_in_parallel_outside_the_kernels_scales(cpu, recorded_cpus, work, on_eight):
    recorded = recording(region(1, [1.0], outside=4.0), cpu=cpu)
    assert schedule.outside(recorded, recorded_cpus, 8) == schedule.Part(work, on_eight)
    assert schedule.outside(recorded, recorded_cpus, recorded_cpus).seconds == 6


def test_interruptions_drop_out_of_the_median():
    runs = [recording(region(1, tasks)) for tasks in ([9.0, 2.0], [1.0, 9.0], [1.0, 2.0])]
    assert schedule.median(runs) == runs[2]


@pytest.mark.usefixtures("restore_threads")
@pytest.mark.parametrize("threads", [1, 5])
def test_a_recording_has_every_worker_and_task_and_changes_no_result(rng, threads):
    alm, grid = white_alm(rng, 60), jl.grids.healpix(16)
    jl.set_num_threads(threads)
    expected = np.asarray(jl.synthesis(alm, grid))
    kernels.start_recording()
    try:
        maps = np.asarray(jl.synthesis(alm, grid))
    finally:
        recorded = kernels.stop_recording()
    np.testing.assert_array_equal(maps, expected)
    regions = recorded["regions"]
    assert max(len(each["tasks"]) for each in regions) > 5
    for each in regions:
        assert len(each["set_ups"]) == len(each["tear_downs"]) == min(threads, len(each["tasks"]))
        assert not each["file"].endswith("threads.h")
    assert [each["outside_before"] > 0 for each in regions] == [True] + [False] * len(regions[1:])
    with pytest.raises(RuntimeError, match="no recording"):
        kernels.stop_recording()
