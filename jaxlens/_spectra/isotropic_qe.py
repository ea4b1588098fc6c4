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
from jaxlens._fields.chain import NO_DISTORTIONS, Chain
from jaxlens._spectra import instrument
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.contraction import Form, contract, distortion_form, lensing_form
from jaxlens._spectra.distorted import damped, sky_covariance
from jaxlens._spectra.fisher import inverse_total, response_matrix
from jaxlens._spectra.lensed import gradient_lensed_spectra
from jaxlens._spectra.spectra import Spectra, observed_spectra

PAIRS = ("TT", "TE", "EE", "TB", "EB")
_DEGENERATE = 100  # roundings: less of a response is left if hardening has removed it all
_LEFT_BY_ROUNDING = 1e-3  # of a response to another field


class Normalization(NamedTuple):
    """For each row, the estimate is the sum of mix * scores, over the response."""

    response: Array  # (rows, L)
    mix: Array  # (rows, scores, L), which is the identity unless it is hardened
    relative_variance: Array  # the score's over its response, which is 1 for the best weights

    @property
    def n0(self) -> Array:
        """And 0 where there is no information."""
        return self.relative_variance * power(self.response, -1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class IsotropicQE:
    """It acts on fields that are filtered by (`filter_signal` + noise)^-1, from one or two legs.

    `weights` are the squared beam over the noise of each leg, as `(rows, l)`. It estimates the rows
    that `Names` describes. Its scores are theirs, and then that of the sources.
    """

    signal: Array  # (rows, rows, l): the spectra of the lensed and distorted sky
    response: Array  # the same shape: the gradient-lensed ones
    profile: Array | None  # u_l of the sources to which it must not respond
    letters: str = dataclasses.field(metadata={"static": True})
    pairs: tuple[str, ...] | None = dataclasses.field(metadata={"static": True})
    couplings: tuple[Array, ...] = ()  # of the distortions
    potentials: int = dataclasses.field(default=2, metadata={"static": True})
    hardens_all: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def rows(self) -> int:
        return self.potentials + len(self.couplings)

    @property
    def hardened_against(self) -> list[int]:
        """Among the scores."""
        return [*range(self.rows * self.hardens_all), *[self.rows] * (self.profile is not None)]

    @property
    def filter_signal(self) -> Array:
        """Single pairs need fields that the filter has not mixed."""
        if self.pairs is None:
            return self.signal
        return matrices.diagonal_matrix(matrices.diagonal(self.signal))

    def forms(self, legs: int = 1) -> list[Form]:
        """The lensing score's, the distortions', and the sources'."""
        forms = [self._lensing_form()]
        forms += [distortion_form(self.letters, self.signal, matrix) for matrix in self.couplings]
        if self.profile is not None:
            side = self.profile * np.eye(len(self.letters), dtype=self.profile.dtype)[0, :, None]
            forms.append(Form(side[None, None] / 2, side[None, None], "T", has_gradient=False))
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
        """Hardening eliminates one response after another (Namikawa, Hanson & Takahashi 2013)."""
        responses = self._responses(self.response, self.filters(weights), lmax_potential)
        plain = matrices.diagonal(responses)
        rounding = _DEGENERATE * jnp.finfo(plain.dtype).eps * jnp.abs(plain)
        mix = matrices.diagonal_matrix(jnp.ones_like(plain))
        for other in self.hardened_against:
            own = responses[other, other]
            inverse = power(jnp.where(own <= rounding[other], 0, own), -1)
            shares = (responses[:, other] * inverse).at[other].set(0)[:, None]
            mix, responses = mix - shares * mix[other], responses - shares * responses[other]
        response = matrices.diagonal(responses)
        if self.hardens_all:  # a field that cannot be told from another is not measured
            unit = power(jnp.abs(plain), -0.5)
            left = jnp.abs(responses - matrices.diagonal_matrix(response)) * unit * unit[:, None]
            response = jnp.where(left.max(1) > _LEFT_BY_ROUNDING, 0, response)
        norm = power(matrices.diagonal(mix), -1)
        response, mix = (norm * response)[: self.rows], (norm[:, None] * mix)[: self.rows]
        # Only rounding makes it negative, or anything beyond the reach.
        is_beyond = jnp.arange(lmax_potential + 1) > self.reach(weights)
        response = jnp.where((response < rounding[: self.rows]) | is_beyond, 0, response)
        response = response.at[:, 0].set(0)  # no field has a monopole
        if self.pairs is None and len(weights) == 1:
            return Normalization(response, mix, jnp.ones_like(response))
        variance = self.variance(self.filtered_spectra(weights), mix)
        is_known = (variance > 0) & (response > 0)
        relative = jnp.where(is_known, variance, 1) / jnp.where(is_known, response, 1)
        return Normalization(response, mix, relative)

    def reach(self, weights: Sequence[Array]) -> Array:
        """The largest sum of two observed multipoles that are paired."""
        ell = jnp.arange(weights[0].shape[-1])
        first, second = (jnp.where(weights[leg] != 0, ell, -ell.size).max(-1) for leg in (0, -1))
        return jnp.where(self._chosen(), first[:, None] + second, 0).max()

    def response_to(self, sky: Array, filters: Array, mix: Array) -> Array:
        """That of each hardened score, if the sky has these gradient-lensed spectra."""
        return matrices.diagonal(
            matrices.product(mix, self._responses(sky, filters, mix.shape[-1] - 1)[:, : self.rows])
        )

    def variance(self, spectra: Array, mix: Array) -> Array:
        """That of each hardened score, if the filtered fields are Gaussian with these spectra."""
        forms = self.forms(len(spectra) // len(self.letters))
        covariance = self._contracted(forms, forms, spectra, mix.shape[-1] - 1)
        return jnp.sum(matrices.product(mix, covariance) * mix, axis=1)

    def _responses(self, sky: Array, filters: Array, lmax: int) -> Array:
        """`(scores, scores, L)`: of each score to each field."""
        effects = [lensing_form(self.letters, sky), *self.forms()[1:]]
        return self._contracted(
            self.forms(len(filters) // len(self.letters)), effects, filters, lmax
        )

    def _contracted(self, left: list[Form], right: list[Form], cross: Array, lmax: int) -> Array:
        """By score, with zeros between those that no hardening mixes."""
        size, mixed = self.potentials + len(left) - 1, self.hardened_against
        places = [list(range(self.potentials)), *([i] for i in range(self.potentials, size))]
        matrix = jnp.zeros((size, size, lmax + 1), cross.dtype)
        for rows, first in zip(places, left, strict=True):
            for columns, second in zip(places, right, strict=True):
                if rows == columns or rows[0] in mixed or columns[0] in mixed:
                    found = contract(first, second, cross, lmax)[: max(len(rows), len(columns))]
                    matrix = matrix.at[np.array(rows), np.array(columns)].set(found)
        return matrix


def qe_of(
    spectra: Spectra,
    letters: str,
    lmax: int,
    dtype: Any,
    pairs: Any = None,
    harden: Any = None,
    *,
    chain: Chain = NO_DISTORTIONS,
    potentials: int = 2,
) -> IsotropicQE:
    """From unlensed spectra."""
    if chain and pairs is not None:
        raise ValueError("pairs are for lensing alone. With distortions, choose the data's fields.")
    hardens_all = bool(chain) and harden is True
    profile = None if hardens_all else _checked_profile(harden, letters, lmax, dtype)
    pairs, signal = (
        _checked_pairs(pairs, letters),
        sky_covariance(spectra, chain, letters, lmax, dtype),
    )
    gradients = gradient_lensed_spectra(observed_spectra(spectra, letters, lmax), lmax)
    response = response_matrix(gradients, letters, lmax, dtype)
    response = damped(response, chain, letters) if chain else response
    couplings = tuple(chain.couplings(len(letters)))
    return IsotropicQE(
        signal, response, profile, letters, pairs, couplings, potentials, hardens_all
    )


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
    if harden is None or harden is False:
        return None
    if isinstance(harden, bool) or (isinstance(harden, str) and harden != "sources"):
        raise ValueError(
            f"harden is {harden!r}; expected 'sources', or a profile u_l from l = 0. True hardens "
            "each of quadratic_estimate's distortions against the others."
        )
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
