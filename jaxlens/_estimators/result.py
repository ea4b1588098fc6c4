"""What a reconstruction returns."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.pytree import pytree
from jaxlens._data.model import SkyModel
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


@pytree(leaves=("_model", "_data", "_potentials", "unlensed", "converged"), static=("history",))
class Reconstruction:
    """The most probable potential, and what follows from it. A pytree, made by `reconstruct`.

    Attributes:
        potential: `(nalm,)`, phi_LM. Like a Wiener filter it is damped where the data are noisy.
        curl: Omega_LM, or None unless `spectra.oo` is given.
        fields: The coefficients of each distortion's field, by name.
        unlensed: `(rows, nalm)`, the delensed and Wiener-filtered T, E and B that are observed.
        converged: Whether the search met its tolerance.
        history: A `Step` for each step. It is empty if the search was traced.
    """

    def __init__(
        self,
        model: SkyModel,
        data: Array,
        potentials: Array,
        sky: Array,
        converged: Any,
        history: list[Step],
    ):
        self._model, self._data, self._potentials = model, data, potentials
        self.unlensed, self.converged, self.history = sky, converged, tuple(history)

    @property
    def potential(self) -> Array:
        return self._potentials[..., 0, :]

    @property
    def curl(self) -> Array | None:
        lensing = self._model.remapping.chain.names.lensing(self._potentials)
        return lensing[..., 1, :] if lensing.shape[-2] > 1 else None

    @property
    def fields(self) -> dict[str, Array]:
        return self._model.remapping.chain.names.fields(self._potentials)

    @property
    def _sky(self) -> Array:
        if self.unlensed.ndim > 2:
            raise ValueError("This is a batch of reconstructions. Ask for that inside your vmap.")
        return self.unlensed[: len(self._model.letters)]

    @property
    def convergence(self) -> Array:
        """kappa_LM = L (L + 1) / 2 phi_LM."""
        ell = jnp.arange(alms.lmax_of(self.potential) + 1, dtype=self.potential.real.dtype)
        return alms.scale(self.potential, ell * (ell + 1) / 2)

    @functools.cached_property
    def b_template(self) -> Array:
        """The B modes that lensing and distortions make of E, to the data's lmax, with no beam.

        It also fits the noise of the B modes that the reconstruction used. To delens without that
        bias, leave out the multipoles of B that you will subtract it from: with `lmin` for maps,
        and with a beam of 0 for coefficients.
        """
        if "E" not in self._model.letters:
            raise ValueError("The data have no polarization, so there is no B-mode template.")
        model = self._model.on_every_ring()
        e_modes = self._sky * jnp.array([[letter == "E"] for letter in model.letters])
        return model.lens(e_modes, model.remapping.lensing(self._potentials))[-1]

    @functools.cached_property
    def delensed_spectra(self) -> Spectra:
        """The spectra of the data with the beam and the estimated lensing taken out.

        They include the noise, and are 0 at multipoles that are left out. For maps they are
        pseudo-spectra, with the noise weighted by its inverse variance and scaled to the full sky.
        The bias of `b_template` applies here too.
        """
        model, likelihood = self._model, self._model.likelihood
        lensed = model.lens(self._sky, model.remapping.lensing(self._potentials))
        change = likelihood.observe(lensed - model.lens(self._sky, None))
        delensed = likelihood.pseudo_coefficients(self._data - change)
        rows = dict(zip(likelihood.letters.lower(), delensed, strict=True))
        names = [name for name in ("tt", "ee", "bb", "te") if set(name) <= set(rows)]
        return Spectra(**{name: alms.spectrum(rows[name[0]], rows[name[1]]) for name in names})

    def __repr__(self) -> str:
        return f"Reconstruction(converged={self.converged}, {len(self.history)} steps)"
