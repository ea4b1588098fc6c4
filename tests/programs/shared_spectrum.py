"""One of two processes that share a spectrum. It takes a port, its rank and a checkpoint."""

import contextlib
import sys

import jax
import pytest

import tests.conftest  # noqa: F401
from jaxlens._bandpowers.checkpoint import new_archive
from jaxlens._bandpowers.modelled import ModelSimulations
from jaxlens._bandpowers.team import Team
from tests.bandpowers import tiny
from tests.programs import join

if __name__ == "__main__":
    port, rank, checkpoint = sys.argv[1:]
    join(port, rank)
    assert jax.device_count() == 4 and jax.local_device_count() == 2
    assert Team(jax.devices()).leaders_number(0.07 if rank == "0" else None) == 0.07
    simulate, own = ModelSimulations.simulate, []
    ModelSimulations.simulate = lambda analysis, sky: own.append(sky) or simulate(analysis, sky)
    shared = tiny.measure(devices=jax.devices(), checkpoint=checkpoint, simulations=5)
    assert len(own) == 4, own
    resumed = tiny.measure(devices=jax.devices(), checkpoint=checkpoint, simulations=5)
    assert len(own) == 4, own
    # Only the leader has the file, and the other must not wait for it.
    message = ("different edges", "Another process failed")[int(rank)]
    with pytest.raises((ValueError, RuntimeError), match=message):
        tiny.measure(devices=jax.devices(), checkpoint=checkpoint, edges=[2, 17])
    with contextlib.closing(new_archive()) as other_run:
        other_run.open(checkpoint)
        message = ("in use by another run", "Another process failed")[int(rank)]
        with pytest.raises((ValueError, RuntimeError), match=message):
            tiny.measure(devices=jax.devices(), checkpoint=checkpoint)
    with contextlib.closing(new_archive()) as other_run:  # which only the leader would mind
        other_run.open(checkpoint if rank == "1" else None)
        tiny.measure(devices=jax.devices(), checkpoint=checkpoint)
    tiny.assert_same(resumed, shared)
    tiny.assert_same(shared, tiny.measure(simulations=5), 1e-10)
    print("passed")
