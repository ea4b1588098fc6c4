"""What it costs to differentiate a reconstruction."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxlens as jl
from benchmarks import surveys
from benchmarks.harness import Row, Settings, compiled, interleaved

_ZOOM = 8


def derivative(settings: Settings) -> Iterator[Row]:
    """A masked MAP's gradient in beam, angle, noise and amplitude, over the MAP alone."""
    survey, true = surveys.QUICK, surveys.spectra()
    lmax, top = survey.lmax // _ZOOM, survey.lmax_unlensed // _ZOOM
    spectra = jl.Spectra(ee=true.ee[::_ZOOM] * _ZOOM**2, pp=true.pp[::_ZOOM] * _ZOOM**6)
    grid, beam = jl.grids.gauss_legendre(top), survey.beam[::_ZOOM][: lmax + 1]
    theta, phi = grid.angles()
    mask = (np.abs(np.cos(theta) - 0.2) > 0.15) & (np.hypot(theta - 2.2, phi - 3) > 0.2)
    weights = mask * 2 ** np.sin(3 * phi) * grid.pixel_weights() / (survey.noise * _ZOOM**2)
    limits, instrument = {"lmax_unlensed": top, "lmax_potential": top}, {"beam": beam, "grid": grid}
    key = jax.random.key(settings.seed)
    sky = jl.simulate(key, spectra, "QU", **instrument, inverse_variance=weights, **limits)

    def power(parameters: Array) -> Array:
        (width, angle, noise, amplitude), (q, u) = parameters, sky.observation.maps
        turned = (q + 1j * u) * jnp.exp(2j * angle)
        stated = {"beam": beam ** (width**2), "inverse_variance": weights / noise}
        obs = jl.MapObservation(jnp.stack([turned.real, turned.imag]), grid, "QU", **stated)
        scaled = dataclasses.replace(spectra, pp=amplitude * spectra.pp)
        convergence = jl.reconstruct(obs, scaled, **limits).convergence
        return jl.alm.dot(convergence, convergence)

    point = jnp.array([1.0, 0.0, 1.0, 1.0])
    calls = {"map": compiled(power, point), "gradient": compiled(jax.value_and_grad(power), point)}
    seconds, results = interleaved(calls, settings.rounds)
    if not np.isfinite(results["gradient"][1]).all():
        raise AssertionError("The derivative failed.")
    yield {"lmax": lmax, **seconds, "ratio": seconds["gradient"] / seconds["map"]}
