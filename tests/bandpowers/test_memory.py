import jax
import numpy as np

from jaxlens._bandpowers import theory
from tests.bandpowers import tiny


def test_the_theorys_temporaries_do_not_grow_with_the_bins(monkeypatch):
    temporaries = []

    def measuring(function):
        def call(*arguments):
            program = jax.jit(function).lower(*arguments).compile()
            temporaries.append(program.memory_analysis().temp_size_in_bytes)
            return program(*arguments)

        return call

    monkeypatch.setattr(theory, "frugal_jit", lambda **_: measuring)
    for edges in (np.array([2, 9, 17]), np.arange(2, 18)):
        tiny.prepared(tiny.observation(), edges)
    few, many = np.reshape(temporaries, (2, -1)).max(1)
    assert many < 1.2 * few
