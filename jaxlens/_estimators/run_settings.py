"""What identifies a run, so that no other resumes from its checkpoint."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks, fingerprint
from jaxlens._base.archive import Archive
from jaxlens._data.fourier_modes import Cut
from jaxlens._data.joint_observation import JointObservation
from jaxlens._data.likelihood import HarmonicLikelihood
from jaxlens._data.map_observation import MapObservation
from jaxlens._data.observation import Observation, last_modelled, modelled_to
from jaxlens._estimators.posterior import Posterior
from jaxlens._estimators.prior import Prior
from jaxlens._fields.chain import Chain
from jaxlens._fields.distortion import variance_of
from jaxlens._fields.tracers import Tracers
from jaxlens._primitives import Closure
from jaxlens._spectra.spectra import Spectra
from jaxlens.grids import RingGrid


def signature(optimizer: optax.GradientTransformation) -> list[float]:
    """Where it goes on a small problem. Its settings are hidden in closures, but show here."""

    def bowl(x: Array) -> Array:
        return jnp.sum(jnp.array([0.3, 0.8, 1.7]) * (x - 1) ** 2) / 2

    def advance(carry: Any, _: None) -> tuple[Any, Array]:
        x, state = carry
        value, grad = jax.value_and_grad(bowl)(x)
        extras = {"value": value, "grad": grad, "value_fn": bowl}
        updates, state = optax.with_extra_args_support(optimizer).update(grad, state, x, **extras)
        return (x + updates, state), x + updates

    start = jnp.array([0.5, -1.0, 2.0])
    return jax.lax.scan(advance, (start, optimizer.init(start)), length=4)[1].ravel().tolist()


def settings_of_inputs(obs: Observation, spectra: Spectra) -> dict[str, Any]:
    """As the user gave them, so that any release agrees on it.

    An optional input that is not given is None, as it is for a file from before it existed.
    """
    given = {name: cl for name, cl in vars(spectra).items() if cl is not None}
    cls = {name: fingerprint.of_spectrum(cl) for name, cl in given.items()}
    return {"data": data_of(obs)} | description_of(obs) | {"spectra": cls}


def description_of(obs: Observation) -> dict[str, Any]:
    settings: dict[str, Any] = {"fields": obs.fields, "beam": fingerprint.of_beam(obs.beam)}
    if isinstance(obs, MapObservation):
        settings |= _settings_of_maps(obs)
    elif isinstance(obs, JointObservation):
        settings["arrays"] = [_settings_of_maps(array) for array in obs.arrays]
        settings["foreground"] = if_given(fingerprint.of_spectrum, obs.foreground)
    else:
        settings["noise"] = fingerprint.of_spectrum(jnp.where(obs.beam == 0, 0, obs.noise))
    return settings | {"precision": obs.beam.dtype.name}


def stored_reach(archive: Archive, obs: Observation) -> int | None:
    """The last multipole at which a stored run models the sky, which it keeps when it resumes.

    Before format 3 that was where the beam ended, which the command cut at lmax.
    """
    if not archive.resumes:
        return None
    stored = archive.entry("lmax_maps", lambda last: last is None or type(last) is int)
    ends = (last_modelled(obs), obs.lmax) if stored is None else (stored,)

    for last in ends:
        if obs.lmax <= last <= last_modelled(obs):
            beam = fingerprint.of_beam(modelled_to(obs, last).beam)
            if not archive.differences({"beam": beam}):
                return last
    return None


def data_of(obs: Observation) -> Any:
    if isinstance(obs, JointObservation):
        return [data_of(array) for array in obs.arrays]
    if isinstance(obs, MapObservation):
        return fingerprint.of_field(obs.maps, obs.inverse_variance)
    return fingerprint.of_field(HarmonicLikelihood(obs).data_of(obs))


def settings_of(
    obs: Observation,
    spectra: Spectra,
    tracers: Any,
    posterior: Posterior,
    simulations: int,
    key: Any,
    start: Array | None,
) -> dict[str, Any]:
    """All that decides the steps of a search."""
    uses_key, tilt = key is not None and simulations, posterior._prior.tilt
    return settings_of_inputs(obs, spectra) | {
        "lmax_unlensed": posterior.lmax_unlensed,
        "lmax_potential": posterior.lmax_potential,
        "epsilon": posterior._model.epsilon,
        "mean_field": simulations if tilt is None else fingerprint.of_field(tilt),
        "key": jax.random.key_data(checks.random_key(key)).tolist() if uses_key else None,
        "start": if_given(fingerprint.of_field, start),
        "prior": if_given(_of_prior, posterior._prior.function, posterior._prior),
        "tracers": if_given(_of_tracers, tracers),
        "distortions": _of_distortions(posterior._model.remapping.chain) or None,
    }


def _irregular(shape: tuple[int, ...], dtype: Any) -> Array:
    """Numbers between -1 and 1 that no release of JAX or NumPy changes."""
    index = np.arange(1, np.prod(shape) + 1, dtype=np.int64)
    return jnp.asarray((index**2 % 8191 / 4096 - 1).reshape(shape), dtype)


def _of_prior(function: Closure, prior: Prior) -> fingerprint.Fingerprint:
    """A function is known by its gradient at one point."""
    deviation = jnp.sqrt(prior.spectra)
    white = alms.from_real(_irregular((len(deviation), (prior.lmax + 1) ** 2), deviation.dtype))
    point = alms.scale(white, deviation)
    point = prior.names.lensing(point) * prior.share_inside(point)
    gradient = alms.from_real(jax.grad(function)(alms.to_real(point)))
    return fingerprint.of_field(alms.scale(gradient, prior.names.lensing(deviation)))


def _of_tracers(tracers: Tracers) -> dict[str, Any]:
    return {
        "alm": fingerprint.of_field(tracers.alm),
        "cross": fingerprint.of_spectrum(tracers.cross),
        "covariance": fingerprint.of_spectrum(tracers.covariance),
        "mask": if_given(fingerprint.of_weights, tracers.mask),
        "grid": if_given(_of_grid, tracers.grid),
    }


def _of_distortions(chain: Chain) -> list[list[Any]]:
    """Each one's name, its spectrum, and what it does to a few pixels."""
    settings = []
    for name, action, cl in zip(chain.names.distortions, chain.actions, chain.spectra, strict=True):
        field, *sky = _irregular((400, 8), cl.dtype)[-4:]
        maps = jax.vmap(action, (0, 1), 1)(field * jnp.sqrt(variance_of(cl)), jnp.stack(sky))
        settings.append([name, fingerprint.of_spectrum(cl), fingerprint.of_field(maps)])
    return settings


def if_given(describe: Callable[..., Any], value: Any, *more: Any) -> Any:
    return None if value is None else describe(value, *more)


def _settings_of_maps(obs: MapObservation) -> dict[str, Any]:
    lmin, lmax = ([band[end] for band in obs.used_multipoles] for end in (0, 1))
    return {
        "noise": fingerprint.of_weights(obs.inverse_variance),
        "grid": _of_grid(obs.grid),
        "correlated_noise": if_given(fingerprint.of_spectrum, obs.correlated_noise),
        "foreground": if_given(fingerprint.of_spectrum, obs.foreground),
        "inverse_covariance_qu": if_given(fingerprint.of_field, obs.inverse_covariance_qu),
        "templates": if_given(fingerprint.of_field, obs.templates, obs.inverse_variance),
        "pixel_window": True if obs.pixel_window and obs._box else None,  # HEALPix's is in the beam
        "fourier_cut": if_given(_of_cut, obs.fourier_cut),
        "fourier_noise": if_given(_of_modes, obs.fourier_noise),
        "transfer": if_given(_of_transfer, obs.transfer, obs.maps),
        "lmin": lmin if max(lmin) > 2 else None,
        "lmax": lmax if min(lmax) < obs.beam.shape[-1] - 1 else None,
    }


def _of_cut(cut: Cut) -> str:
    return fingerprint.digest(cut.along_rings, cut.along_columns, np.reshape(cut.others, (-1, 2)))


def _of_modes(modes: Array) -> fingerprint.Fingerprint:
    return fingerprint.of_field(modes.reshape(len(modes), -1))


def _of_transfer(function: Closure, like: Array) -> fingerprint.Fingerprint:
    """It is known by what it makes of one set of maps."""
    return fingerprint.of_field(function(_irregular(like.shape, like.dtype)))


def _of_grid(grid: RingGrid) -> fingerprint.Fingerprint:
    angles = [grid.theta, grid.phi0] + ([] if grid.whole_rings else [grid.spacing])
    return dataclasses.replace(
        fingerprint.of_field(np.concatenate(angles)),
        exact=fingerprint.digest(grid.nphi, len(angles)),
        digest=lambda: fingerprint.digest(grid.nphi, *(x.astype("f4") for x in angles)),
    )
