"""Samples the joint posterior of the unlensed E modes and the potential with BlackJAX's NUTS."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxlens as jl
from examples.small_sky import survey

Position = dict[str, Array]


def sample(lmax: int = 24, warmup: int = 200, draws: int = 400) -> dict[str, dict[str, float]]:
    spectra, limits, instrument = survey(lmax, noise_uk_arcmin=4)
    truth = jl.simulate(jax.random.key(0), spectra, "EB", **limits, **instrument)
    posterior, top = jl.Posterior(truth.observation, spectra, **limits), limits["lmax_unlensed"]
    filtered = posterior.wiener_filter(jnp.zeros_like(truth.potential)).unlensed[:1]
    ee, grid = spectra.ee[: top + 1], jl.grids.gauss_legendre(top)
    width = jnp.sqrt(ee / (1 + ee / instrument["noise"] * (np.arange(top + 1) <= lmax)))

    def fields(position: Position) -> tuple[Array, Array]:
        """The data tie the sky to the potential, so the sky is measured from the delensed data.

        That shift depends on the potential alone, and so its Jacobian is 1.
        """
        potential = posterior.potential(position["potential"])
        centre = jl.lens_alm(filtered, jl.deflection(-potential, grid), lmax=top, spin=2)[0]
        return potential, centre + jl.alm.scale(jl.alm.from_real(position["sky"]), width)

    def log_density(position: Position) -> Array:
        potential, e_modes = fields(position)
        # The lowest multipoles do not exist. A unit normal keeps their parameters from drifting.
        unused = jnp.sum(position["sky"][_multipoles(top) < 2] ** 2) + position["potential"][0] ** 2
        unlensed = jnp.stack([e_modes, jnp.zeros_like(e_modes)])
        return -posterior.negative_log_density(potential, unlensed) - unused / 2

    start = {
        "potential": jnp.zeros((limits["lmax_potential"] + 1) ** 2),
        "sky": jax.random.normal(jax.random.key(1), ((top + 1) ** 2,)),
    }
    adaptation = blackjax.window_adaptation(blackjax.nuts, log_density, max_num_doublings=6)
    (state, tuned), _ = adaptation.run(jax.random.key(2), start, warmup)
    nuts = blackjax.nuts(log_density, **tuned)

    def advance(state: blackjax.mcmc.hmc.HMCState, key: Array) -> tuple[object, list[Array]]:
        state, _ = nuts.step(key, state)
        return state, [jl.alm.to_real(field) for field in fields(state.position)]

    _, (potentials, skies) = jax.lax.scan(
        advance, state, jax.random.split(jax.random.key(3), draws)
    )
    return {
        "potential": _compare(potentials, truth.potential, spectra.pp),
        "E modes": _compare(skies, truth.unlensed[0], spectra.ee),
    }


def _multipoles(lmax: int) -> np.ndarray:
    """The l of each entry of `alm.to_real`."""
    ell = jl.alm.multipoles(lmax)[0]
    return np.concatenate([ell, ell[lmax + 1 :]])


def _compare(samples: Array, truth: Array, cl: Array) -> dict[str, float]:
    """If the samples are right, the truth is one more of them, with an rms z-score like theirs.

    The E modes' score scatters widely, because a few large modes of the potential move them all.
    """
    ell = _multipoles(jl.alm.lmax_of(truth))
    white = np.vstack([samples, jl.alm.to_real(truth)])[:, ell >= 2] / np.sqrt(cl[ell[ell >= 2]])
    mean, deviation, true = white[:-1].mean(0), white[:-1].std(0), white[-1]
    scores = np.sqrt(np.mean(((white - mean) / deviation) ** 2, axis=1))
    return {
        "correlation": float(np.corrcoef(mean, true)[0, 1]),
        "rms z-score": float(scores[-1]),
        "its scatter among the samples": float(scores[:-1].std()),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for field, scores in sample().items():
        print(f"{field}:", ", ".join(f"{name} {value:.2f}" for name, value in scores.items()))
