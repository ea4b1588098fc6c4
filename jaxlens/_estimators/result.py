"""What a reconstruction returns."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.pytree import pytree
from jaxlens._data.likelihoods import sharing_cut_fits
from jaxlens._estimators.fidelity import Fidelity, HasFidelity
from jaxlens._estimators.map_fidelity import map_fidelity
from jaxlens._estimators.setup import Setup
from jaxlens._estimators.template import BTemplates
from jaxlens._spectra.spectra import Spectra


@dataclasses.dataclass(frozen=True)
class Step:
    """One step of the search, as measured before it moved.

    Attributes:
        value: Half the chi-squared of the data, the unlensed sky and the potential.
        distance: How far from the maximum it was, in the units of `reconstruct`'s `tolerance`.
            Until the gradient has halved, this is only an upper limit.
        iterations: Of conjugate gradients, the mean field's included.
        filter_converged: Whether all of its Wiener filters converged.
        seconds: Wall-clock time, which for the first includes compilation.
    """

    value: float
    distance: float
    iterations: int
    filter_converged: bool
    seconds: float


@pytree(leaves=("_setup", "_potentials", "unlensed", "converged"), static=("history",))
class Reconstruction(HasFidelity):
    """The most probable potential, and what follows from it. A pytree, made by `reconstruct`.

    Attributes:
        potential: `(nalm,)`, phi_LM. Like a Wiener filter it is damped where the data are noisy.
        curl: Omega_LM, or None unless `spectra.oo` is given.
        fields: The coefficients of each distortion's field, by name.
        unlensed: `(rows, nalm)`, the delensed and Wiener-filtered T, E and B that are observed.
        converged: Whether the search met its tolerance.
        history: A `Step` for each step. It is empty if the search was traced.
        response, weight, noise: Those of `potential`, from a few simulated reconstructions.
    """

    def __init__(
        self,
        setup: Setup,
        potentials: Array,
        sky: Array,
        converged: Any,
        history: list[Step],
    ):
        self._setup, self._potentials = setup, potentials
        self.unlensed, self.converged, self.history = sky, converged, tuple(history)

    @property
    def potential(self) -> Array:
        return self._potentials[..., 0, :]

    @property
    def curl(self) -> Array | None:
        lensing = self._setup.chain.names.lensing(self._potentials)
        return lensing[..., 1, :] if lensing.shape[-2] > 1 else None

    @property
    def fields(self) -> dict[str, Array]:
        return self._setup.chain.names.fields(self._potentials)

    def _refuse_a_batch(self) -> None:
        if self.unlensed.ndim > 2:
            raise ValueError("This is a batch of reconstructions. Ask for that inside your vmap.")

    @property
    def convergence(self) -> Array:
        """kappa_LM = L (L + 1) / 2 phi_LM."""
        ell = jnp.arange(alms.lmax_of(self.potential) + 1, dtype=self.potential.real.dtype)
        return alms.scale(self.potential, ell * (ell + 1) / 2)

    @functools.cached_property
    def b_template(self) -> Array:
        """The B modes that lensing and distortions make of E, to the data's lmax, with no beam.

        It is made of all E modes, whatever `lmin` and `lmax` were. No mode of it follows the
        data's B in that same mode, so subtracting it removes lensing alone. Measuring that
        dependence takes about as long as the reconstruction.
        """
        self._refuse_a_batch()
        if self._setup.obs.fields == "T":
            raise ValueError("The data have no polarization, so there is no B-mode template.")
        with sharing_cut_fits():
            templates = BTemplates(self._setup, self._potentials)
        return alms.resize(templates.of_the_maximum(), self._setup.obs.lmax)

    @functools.cached_property
    def delensed_spectra(self) -> Spectra:
        """The spectra of the data with the beam and the estimated lensing taken out.

        They include the noise, and are 0 at multipoles that are left out. For maps they are
        pseudo-spectra, with the noise weighted by its inverse variance and scaled to the full sky.
        B is delensed by `b_template`, and freed of the E modes that a mask leaks into it.
        """
        self._refuse_a_batch()
        model, data = self._setup.model_and_data()
        likelihood, sky = model.likelihood, self.unlensed[: len(model.letters)]
        lensed = model.lens(sky, model.remapping.lensing(self._potentials))
        change = likelihood.observe(lensed - model.lens(sky, None))
        delensed = likelihood.pseudo_coefficients(data - change)
        if "B" in likelihood.letters:
            explained = likelihood.observe(lensed.at[-1].set(self.b_template))
            delensed = delensed.at[-1].set(likelihood.pseudo_coefficients(data - explained)[-1])
        rows = dict(zip(likelihood.letters.lower(), delensed, strict=True))
        names = [name for name in ("tt", "ee", "bb", "te") if set(name) <= set(rows)]
        return Spectra(**{name: alms.spectrum(rows[name[0]], rows[name[1]]) for name in names})

    def _measure_fidelity(self) -> Fidelity:
        self._refuse_a_batch()
        with sharing_cut_fits():
            return map_fidelity(self._setup)

    def __repr__(self) -> str:
        return f"Reconstruction(converged={self.converged}, {len(self.history)} steps)"
