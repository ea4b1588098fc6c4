"""Is killed in the middle of its fifth simulation. Its argument is the checkpoint."""

import itertools
import os
import signal
import sys

import tests.conftest  # noqa: F401
from jaxlens._bandpowers.modelled import ModelSimulations
from tests.bandpowers import tiny

simulate, calls = ModelSimulations.simulate, itertools.count(1)


def simulate_until_killed(analysis, sky):
    row = simulate(analysis, sky)
    if next(calls) == 5:
        os.kill(os.getpid(), signal.SIGKILL)
    return row


if __name__ == "__main__":
    ModelSimulations.simulate = simulate_until_killed
    tiny.measure(checkpoint=sys.argv[1])
