"""References that share no code with jaxlens: direct sums, 3-D geometry, and the peers."""

import functools
import math

import ducc0
import healpy as hp
import numpy as np


def relative_error(actual, expected):
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    return np.linalg.norm((actual - expected).ravel()) / np.linalg.norm(expected.ravel())


def multipoles(lmax, mmax=None):
    orders = range((lmax if mmax is None else mmax) + 1)
    ell = np.concatenate([np.arange(m, lmax + 1) for m in orders])
    return ell, np.concatenate([np.full(lmax + 1 - m, m) for m in orders])


def white_alm(rng, lmax, spin=0, mmax=None, rows=2, batch=()):
    ell, m = multipoles(lmax, mmax)
    real, imaginary = rng.normal(size=(2, *batch, *((rows,) if spin else ()), ell.size))
    return (real + 1j * imaginary * (m > 0)) * (ell >= spin)


def white_maps(rng, points, spin=0, batch=()):
    return rng.normal(size=(*batch, *((2,) if spin else ()), points))


def alm_dot(first, second, lmax, mmax=None):
    weights = np.where(multipoles(lmax, mmax)[1] > 0, 2, 1)
    return np.sum(weights * (np.conj(first) * np.asarray(second)).real)


def smooth_potential(rng, lmax, rms_deflection):
    ell = np.maximum(multipoles(lmax)[0], 1)
    potential = white_alm(rng, lmax) / ell**2
    gradient = potential * np.sqrt(ell * (ell + 1))
    return potential * rms_deflection / np.sqrt(alm_dot(gradient, gradient, lmax) / (4 * np.pi))


@functools.cache
def _rotation_generator(ell):
    """The eigenvectors of J_y, from which d(theta) = exp(-i theta J_y)."""
    m = np.arange(-ell, ell)
    raising = np.diag(np.sqrt((ell - m) * (ell + m + 1.0)), -1)
    return np.linalg.eigh((raising - raising.T) / 2j)[1]


def direct_sum(alm, theta, phi, spin=0, mmax=None):
    """The field at these points, summed over every l and -l <= m <= l with no recurrence."""
    alm = np.asarray(alm)
    lmax = hp.Alm.getlmax(alm.shape[-1], mmax)
    gradient = alm if spin == 0 else alm[0]
    curl = alm[1] if spin and len(alm) == 2 else np.zeros_like(gradient)
    series = np.zeros((2 * lmax + 1, 2 * lmax + 1), complex)  # in exp(i m phi - i k theta)
    for ell in range(spin, lmax + 1):
        vectors = _rotation_generator(ell)
        for m in range(-ell, ell + 1):
            if mmax is not None and abs(m) > mmax:
                continue
            pair = np.array([part[hp.Alm.getidx(lmax, ell, abs(m))] for part in (gradient, curl)])
            pair = pair if m > 0 else pair.real if m == 0 else (-1) ** m * pair.conj()
            wigner_d = vectors[ell + m] * vectors[ell - spin].conj()
            harmonic = (-1) ** spin * math.sqrt((2 * ell + 1) / (4 * np.pi)) * wigner_d
            series[lmax + m, lmax - ell : lmax + ell + 1] += (pair[0] + 1j * pair[1]) * harmonic
    k = np.arange(-lmax, lmax + 1)
    field = np.sum(np.exp(1j * np.outer(phi, k)) @ series * np.exp(-1j * np.outer(theta, k)), -1)
    return field.real if spin == 0 else -np.array([field.real, field.imag])


def frame(theta, phi):
    """The unit vectors n, e_theta and e_phi, each (3, npoints)."""
    sin, cos = np.sin(theta), np.cos(theta)
    outwards = np.array([np.cos(phi), np.sin(phi), 0 * phi])
    up = np.array([0, 0, 1])[:, None]
    east = np.array([-np.sin(phi), np.cos(phi), 0 * phi])
    return sin * outwards + cos * up, cos * outwards - sin * up, east


def deflected_angles(theta, phi, alpha):
    """theta', phi' and chi, by moving along the great circle in three dimensions."""
    point, south, east = frame(theta, phi)
    length, bearing = np.hypot(*alpha), np.arctan2(alpha[1], alpha[0])
    direction = np.cos(bearing) * south + np.sin(bearing) * east
    x, y, z = np.cos(length) * point + np.sin(length) * direction
    arrival = np.cos(length) * direction - np.sin(length) * point
    new_theta, new_phi = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    _, south, east = frame(new_theta, new_phi)
    new_bearing = np.arctan2(np.sum(arrival * east, 0), np.sum(arrival * south, 0))
    return new_theta, new_phi, bearing - new_bearing


def with_spin_phase(field, chi, spin):
    if spin == 0:
        return field
    rotated = (field[0] + 1j * field[1]) * np.exp(1j * spin * chi)
    return np.array([rotated.real, rotated.imag])


def direct_lensing(alm, grid, alpha, spin=0, mmax=None):
    theta, phi, chi = deflected_angles(*grid.angles(), np.asarray(alpha, float))
    return with_spin_phase(direct_sum(alm, theta, phi, spin, mmax), chi, spin)


def _ducc_rings(grid):
    starts = np.cumsum(grid.nphi) - grid.nphi
    nphi, ringstart = grid.nphi.astype(np.uint64), starts.astype(np.uint64)
    return {"theta": grid.theta, "phi0": grid.phi0, "nphi": nphi, "ringstart": ringstart}


def ducc_synthesis(alm, grid, lmax, spin=0, mmax=None):
    rows = np.atleast_2d(alm)
    if spin and len(rows) == 1:
        rows = np.concatenate([rows, 0 * rows])
    settings = {"lmax": lmax, "mmax": mmax, "spin": spin, "nthreads": 2, **_ducc_rings(grid)}
    maps = ducc0.sht.synthesis(alm=rows, **settings)
    return maps if spin else maps[0]


def ducc_adjoint_synthesis(maps, grid, lmax, spin=0, mmax=None):
    settings = {"lmax": lmax, "mmax": mmax, "spin": spin, "nthreads": 2, **_ducc_rings(grid)}
    alm = ducc0.sht.adjoint_synthesis(map=np.atleast_2d(maps), **settings)
    return alm if spin else alm[0]
