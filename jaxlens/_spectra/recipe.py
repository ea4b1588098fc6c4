"""Which quadratic estimator is meant, and its response and noise on an isotropic sky."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base import checks
from jaxlens._base.powers import power
from jaxlens._spectra import instrument
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.contraction import Form, contract, lensing_form
from jaxlens._spectra.fisher import inverse_total, response_matrix
from jaxlens._spectra.lensed import gradient_lensed_spectra, lensed_for_weights
from jaxlens._spectra.spectra import Spectra, covariance, observed_spectra

PAIRS = ("TT", "TE", "EE", "TB", "EB")


class Normalization(NamedTuple):
    """Each is `(2, L)`. The estimate is (score - mix * the sources' score) / response."""

    response: Array
    mix: Array
    excess: Array  # the score's variance over its response, which is 1 for the best weights

    @property
    def n0(self) -> Array:
        """And 0 where there is no information."""
        return self.excess * power(self.response, -1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recipe:
    """It acts on fields that are filtered by (`filter_signal` + noise)^-1, from one or two legs.

    `weights` are the squared beam over the noise of each leg, as `(rows, l)`.
    """

    signal: Array  # (rows, rows, l): the lensed spectra
    response: Array  # the same shape: the gradient-lensed ones
    profile: Array | None  # u_l of the sources to which it must not respond
    letters: str = dataclasses.field(metadata={"static": True})
    pairs: tuple[str, ...] | None = dataclasses.field(metadata={"static": True})

    @property
    def filter_signal(self) -> Array:
        """Single pairs need fields that the filter has not mixed."""
        if self.pairs is None:
            return self.signal
        return matrices.diagonal_matrix(matrices.diagonal(self.signal))

    def forms(self, legs: int = 1) -> list[Form]:
        """The lensing score's, and with hardening the sources'."""
        forms = [self._lensing_form()]
        if self.profile is not None:
            leg = self.profile * np.eye(len(self.letters), dtype=self.profile.dtype)[0, :, None]
            forms.append(Form(leg[None, None] / 2, leg[None, None], "T", has_gradient=False))
        return forms if legs == 1 else [form.between_two() for form in forms]

    def _chosen(self) -> np.ndarray:
        """`(rows, rows)`: whether each pair is used."""
        letters, pairs = self.letters, self.pairs
        return np.array(
            [[not pairs or x + y in pairs or y + x in pairs for y in letters] for x in letters]
        )

    def _lensing_form(self) -> Form:
        if self.pairs is None:
            return lensing_form(self.letters, self.response)
        # The pair XY has X plain, and moves what Y predicts of the fields that have X's spin. E and
        # B have the same spin but other partners, so B is a term of its own.
        letters, chosen = self.letters, self._chosen()
        is_t = np.array([letter == "T" for letter in letters])
        same_spin = is_t == is_t[:, None]
        groups = [
            np.array([letter in group for letter in letters]) & chosen.any(1)
            for group in ("TE", "B")
        ]
        groups = [group for group in groups if group.any()]
        plain = np.array([np.diag(group) for group in groups])[..., None]
        moved = np.array([same_spin @ (chosen & group[:, None]) for group in groups])[..., None]
        rows = same_spin @ chosen.any(1)
        return Form(
            jnp.where(plain, jnp.ones_like(self.response), 0)[:, rows],
            jnp.where(moved, self.response, 0)[:, rows],
            "".join(np.array(list(letters))[rows]),
        )

    def filters(self, weights: Sequence[Array]) -> Array:
        """`(legs * rows, rows, l)`."""
        return jnp.concatenate([inverse_total(self.filter_signal, weight) for weight in weights])

    def filtered_spectra(self, weights: Sequence[Array]) -> Array:
        """Of the filtered fields of all legs, whose noise is independent."""
        filters, rows = self.filters(weights), len(self.letters)
        total = matrices.product(filters, self.signal, matrices.transpose(filters))
        for start in range(0, len(filters), rows):
            own = filters[start : start + rows]
            left_out = matrices.product(own, self.signal - self.filter_signal, own)
            total = total.at[start : start + rows, start : start + rows].set(own + left_out)
        return total

    def normalization(self, weights: Sequence[Array], lmax_potential: int) -> Normalization:
        """With hardening, as in Namikawa, Hanson & Takahashi 2013: mix = R_(phi s) / R_(s s)."""
        filters, mix = self.filters(weights), jnp.zeros((2, lmax_potential + 1), self.signal.dtype)
        if self.profile is not None:
            sources = self.forms()[1]
            lensing, own = (
                contract(form, sources, filters, lmax_potential)
                for form in self.forms(len(weights))
            )
            mix = lensing * power(own, -1)
        response = self.response_to(self.response, filters, mix)
        # Only rounding makes it negative, or anything beyond the reach.
        is_rounding = (response < 0) | (jnp.arange(lmax_potential + 1) > self.reach(weights))
        response = jnp.where(is_rounding, 0, response)
        if self.pairs is None and len(weights) == 1:
            return Normalization(response, mix, jnp.ones_like(response))
        variance = self.variance(self.filtered_spectra(weights), mix)
        is_known = (variance > 0) & (response > 0)
        excess = jnp.where(is_known, variance, 1) / jnp.where(is_known, response, 1)
        return Normalization(response, mix, excess)

    def reach(self, weights: Sequence[Array]) -> Array:
        """The largest sum of two observed multipoles that are paired."""
        ell = jnp.arange(weights[0].shape[-1])
        first, second = (jnp.where(weights[leg] != 0, ell, -ell.size).max(-1) for leg in (0, -1))
        return jnp.where(self._chosen(), first[:, None] + second, 0).max()

    def response_to(self, sky: Array, filters: Array, mix: Array) -> Array:
        """That of the hardened score to lensing, if the sky has these gradient-lensed spectra."""
        lensing, *sources = (
            contract(form, lensing_form(self.letters, sky), filters, mix.shape[-1] - 1)
            for form in self.forms(len(filters) // len(self.letters))
        )
        return lensing - mix * sources[0] if sources else lensing

    def variance(self, spectra: Array, mix: Array) -> Array:
        """That of the hardened score, if the filtered fields are Gaussian with these spectra."""
        lensing, *sources = self.forms(len(spectra) // len(self.letters))

        def covariance_of(first: Form, second: Form) -> Array:
            return contract(first, second, spectra, mix.shape[-1] - 1)

        total = covariance_of(lensing, lensing)
        for form in sources:
            total += mix * (mix * covariance_of(form, form) - 2 * covariance_of(lensing, form))
        return total


def recipe_of(
    spectra: Spectra, letters: str, lmax: int, dtype: Any, pairs: Any = None, harden: Any = None
) -> Recipe:
    """From unlensed spectra."""
    pairs, profile = _checked_pairs(pairs, letters), _checked_profile(harden, letters, lmax, dtype)
    unlensed = observed_spectra(spectra, letters, lmax)
    signal = covariance(lensed_for_weights(unlensed, lmax), dict.fromkeys(letters, lmax), dtype)
    response = response_matrix(gradient_lensed_spectra(unlensed, lmax), letters, lmax, dtype)
    return Recipe(signal, response, profile, letters, pairs)


def _checked_pairs(pairs: Any, letters: str) -> tuple[str, ...] | None:
    if pairs is None:
        return None
    given = [pairs] if isinstance(pairs, str) else pairs
    possible = [pair for pair in PAIRS if set(pair) <= set(letters)]
    names = possible + [pair[::-1] for pair in possible]
    is_list = isinstance(given, list | tuple | set | frozenset) and len(given) > 0
    if not (is_list and all(isinstance(pair, str) and pair in names for pair in given)):
        raise ValueError(
            f"pairs is {pairs!r}; expected some of {', '.join(map(repr, possible))}, which are "
            "those of the observed fields."
        )
    return tuple(pair for pair in possible if pair in given or pair[::-1] in given)


def _checked_profile(harden: Any, letters: str, lmax: int, dtype: Any) -> Array | None:
    if harden is None:
        return None
    if isinstance(harden, bool) or (isinstance(harden, str) and harden != "sources"):
        raise ValueError(f"harden is {harden!r}; expected 'sources', or a profile u_l from l = 0.")
    if "T" not in letters:
        raise ValueError("harden is given, but the data have no T, where the sources are.")
    given = 1.0 if isinstance(harden, str) else harden
    profile = instrument.by_multipole(given, "harden", 1, lmax, dtype)[0].at[:2].set(0)
    if checks.is_concrete(profile):
        values = np.asarray(profile)
        checks.each_multipole(np.isfinite(values), values, "harden", "of the profile u_l")
        if not values.any():
            raise ValueError("harden is 0 at every l >= 2; expected a profile u_l.")
    return profile / jnp.abs(profile).max()
