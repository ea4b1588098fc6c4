"""The guards that keep a filter's errors from steering the search."""

import healpy as hp
import jax.numpy as jnp
import numpy as np

import jaxlens as jl
from jaxlens._estimators.moves import default_optimizer, without_spikes
from tests.oracles import white_alm


def test_a_spike_is_cut_from_a_move_and_an_ordinary_move_is_kept(rng):
    lmax = 64
    ordinary = jl.alm.to_real(white_alm(rng, lmax))
    np.testing.assert_array_equal(without_spikes(ordinary, 4 * np.pi), ordinary)

    def peak(move):
        values = hp.alm2map(np.asarray(jl.alm.from_real(move)), 128)
        return abs(values).max() / values.std()

    point = jl.adjoint_synthesis_at(np.ones(1), np.ones(1), np.ones(1), lmax=lmax)
    spike = jl.alm.to_real(point)
    spiked = ordinary + 0.4 * spike * np.linalg.norm(ordinary) / np.linalg.norm(spike)
    assert peak(spiked) > 20 and peak(without_spikes(spiked, 4 * np.pi)) < peak(spiked) / 2


def test_an_apparent_lack_of_curvature_causes_no_huge_move():
    optimizer, start, gradient = default_optimizer(), jnp.zeros(3), jnp.ones(3)
    first, state = optimizer.update(gradient, optimizer.init(start), start)
    second, _ = optimizer.update(0.999 * gradient, state, start + first)
    assert second @ gradient < 0 and np.linalg.norm(second) < 2 * np.linalg.norm(first)
