"""The model of the data as dense matrices, built from ducc0 and 3-D geometry."""

import ducc0
import numpy as np
from scipy.linalg import block_diag

from tests.oracles import deflected_angles, ducc_synthesis, multipoles, with_spin_phase


def basis(lmax):
    """Coefficients that are orthonormal as fields, and the l of each."""
    ell, m = multipoles(lmax)
    unit = np.eye(ell.size) / np.where(m > 0, np.sqrt(2), 1)
    return np.concatenate([unit, 1j * unit[m > 0]]), np.r_[ell, ell[m > 0]]


def to_vector(alm, lmax):
    weights = np.where(multipoles(lmax)[1] > 0, 2, 1)
    return ((np.asarray(alm) * weights) @ basis(lmax)[0].conj().T).real.ravel()


def _at(rows, lmax, spin, theta, phi):
    """On a ring of one pixel through each point."""
    ones, starts = np.ones(theta.size, np.uint64), np.arange(theta.size, dtype=np.uint64)
    rings = {"theta": theta, "phi0": phi, "nphi": ones, "ringstart": starts}
    return ducc0.sht.synthesis(alm=rows, lmax=lmax, spin=spin, **rings)


def harmonics(lmax, theta, phi, chi=0):
    """From T, E and B to T, Q and U at these points."""
    modes, ell = basis(lmax)
    scalar = np.array([_at(a[None], lmax, 0, theta, phi)[0] for a in modes])
    spin_2 = [_at(np.array([a, 0 * a]), lmax, 2, theta, phi) for a in modes * (ell[:, None] > 1)]
    q, u = with_spin_phase(np.swapaxes(spin_2, 0, 1), chi, 2)
    return block_diag(scalar.T, np.block([[q.T, -u.T], [u.T, q.T]]))


class Lensing:
    """From the unlensed T, E and B to the lensed ones."""

    def __init__(self, grid, lmax, lmax_unlensed, lmax_potential):
        self._grid, self._lmax_unlensed, self._lmax_potential = grid, lmax_unlensed, lmax_potential
        self.analysis = harmonics(lmax, *grid.angles()).T * np.tile(grid.pixel_weights(), 3)

    def __call__(self, potentials):
        return self.analysis @ self.to_maps(potentials)

    def to_maps(self, potentials):
        ell = multipoles(self._lmax_potential)[0]
        rows = np.atleast_2d(potentials) * np.sqrt(ell * (ell + 1))
        alpha = ducc_synthesis(rows, self._grid, self._lmax_potential, 1)
        angles = deflected_angles(*self._grid.angles(), alpha)
        return harmonics(self._lmax_unlensed, *angles)


def prior(spectra, lmax):
    ell = basis(lmax)[1]
    tt, te, ee, bb = (np.diag(spectra[name][ell] * (ell > 1)) for name in ("tt", "te", "ee", "bb"))
    return block_diag(np.block([[tt, te], [te, ee]]), bb)
