"""A survey to l = 1024 with every angle enlarged, which keeps its physics and has fewer modes."""

import functools

import healpy as hp
import jax
import numpy as np

import jaxlens as jl

SCALE = 16
LMAX, TOP = 1024 // SCALE, 1280 // SCALE
LIMITS = {"lmax_unlensed": TOP, "lmax_potential": TOP}
BEAM = hp.gauss_beam(np.radians(SCALE * 10 / 60), LMAX)
NOISE = np.radians(SCALE * 2 / 60) ** 2


@functools.cache
def spectra():
    full = jl.default_spectra()
    powers = {"tt": 2, "te": 2, "ee": 2, "pp": 6}
    return jl.Spectra(
        **{n: np.asarray(getattr(full, n))[::SCALE] * SCALE**p for n, p in powers.items()}
    )


def simulate(fields, seed=1, **options):
    options = {"beam": BEAM} | ({} if "grid" in options else {"noise": NOISE}) | options
    return jl.simulate(jax.random.key(seed), spectra(), fields, **LIMITS, **options)


def reconstruct(obs, **options):
    return jl.reconstruct(obs, spectra(), **LIMITS, **{"progress": False} | options)


def correlation(estimate, truth, band=slice(2, TOP // 2)):
    estimate, truth = np.asarray(estimate), np.asarray(truth)
    ratio = hp.alm2cl(estimate, truth)[band] / np.sqrt(hp.alm2cl(estimate) * hp.alm2cl(truth))[band]
    return np.average(ratio, weights=(2 * np.arange(TOP + 1) + 1)[band])
