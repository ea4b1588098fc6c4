"""The spectrum of the reconstructed convergence with a masked tracer.

With W_L the estimator's Wiener filter, w the footprint's window and M the tracer's mask,

    value_b = mean over the bin's modes of C_L(estimate / W, M tracer) / (r_b <w M>).

r_b is what the simulations' estimates show of their own convergence under M, over what w predicts.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._bandpowers.covariance import symmetric
from jaxlens._bandpowers.footprint import coupled
from jaxlens._bandpowers.pipeline import Pipeline
from jaxlens._bandpowers.scales import response_of
from jaxlens._base import checks, fingerprint
from jaxlens._consistency.pseudo_spectra import resolved_multipole
from jaxlens._data.pixel_window import healpix_nside, pixel_window_of
from jaxlens._operations.fields import checked_grid, filled, is_unseen
from jaxlens._operations.own_maps import quadrature
from jaxlens._operations.transforms import synthesis
from jaxlens.grids import RingGrid

_LEAST_OVERLAP = 1e-3  # of the smaller of the two areas


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CrossSpectrum:
    """Bandpowers of the convergence with a tracer. Made by `Analysis.cross_spectrum`.

    Attributes:
        edges: Bin i holds the multipoles from edges[i] to below edges[i + 1].
        multipoles: The mean L of each bin's modes.
        values: The bandpowers. On average they are `window` @ C_L.
        covariance: Theirs, with the error of `response`.
        window: `(bins, lmax_potential + 1)`: the binning, the coupling by both masks, and any pixel
            window of the tracer.
        response: By bin, the simulations' factor that was divided out.
    """

    edges: np.ndarray
    multipoles: np.ndarray
    values: np.ndarray
    covariance: np.ndarray
    window: np.ndarray
    response: np.ndarray

    def expected(self, cl: Any) -> Array:
        """The mean of `values` for this C_L, from L = 0 to at least lmax_potential."""
        spectrum, length = checks.real_array(cl, "cl"), self.window.shape[-1]
        if spectrum.ndim != 1 or spectrum.size < length:
            raise ValueError(
                f"cl has shape {spectrum.shape}; expected C_L from L = 0 to at least {length - 1}."
            )
        return jnp.dot(self.window, spectrum[:length])

    def __repr__(self) -> str:
        return f"CrossSpectrum({len(self.values)} bins)"


class Reconstructed(NamedTuple):
    """A simulation's convergence."""

    estimate: Array  # Wiener-filtered, and without the mean field
    signal: Array  # the same, with as little noise as can be
    true: Array


def unfiltered(pipeline: Pipeline, estimate: Array) -> Array:
    """It is then about the true convergence times the footprint's window, plus noise."""
    gain = pipeline.statistic.gain[0]
    inverse = np.divide(1, gain, np.zeros_like(gain), where=gain > 0)
    return alms.scale(estimate, inverse.astype(estimate.real.dtype))


class Tracer:
    """It checks the user's arguments."""

    def __init__(
        self,
        given: Any,
        mask: Any,
        grid: RingGrid | None,
        pixel_window: bool,
        edges: np.ndarray,
        lmax: int,
        dtype: Any,
    ):
        self._lmax, self._dtype, needed = lmax, dtype, int(edges[-1]) - 1
        values = checks.array(filled(given, np.nan), "alm")
        values = values[0] if values.shape[:-1] == (1,) else values
        if grid is None and (mask is not None or not jnp.iscomplexobj(values)):
            raise ValueError("grid is missing; expected that of the tracer's mask or map.")
        self._grid, self._mask = grid, None
        if grid is not None:
            if (resolved := resolved_multipole(checked_grid(grid))) < needed:
                raise ValueError(
                    f"grid resolves L = {resolved}; expected the last of the bins, {needed}."
                )
            if mask is None:
                is_map = values.shape == (grid.npix,) and not jnp.iscomplexobj(values)
                mask = np.isfinite(values) & ~is_unseen(values) if is_map else np.ones(grid.npix)
            self._mask = _checked_mask(mask, grid).astype(dtype)
        self.pixel_window = np.ones(lmax + 1)
        if pixel_window:
            if grid is None or healpix_nside(grid) is None:
                raise ValueError(
                    f"pixel_window is True, and grid is {grid}; expected HEALPix. For any other "
                    "window, multiply the tracer's theoretical spectrum by it."
                )
            self.pixel_window = pixel_window_of(grid, "T", lmax)[0]
        if values.ndim != 1:
            raise ValueError(f"alm has shape {values.shape}; expected one tracer's, (nalm,).")
        self.reach = self._lmax
        if jnp.iscomplexobj(values):
            if not np.isfinite(values).all():
                raise ValueError(
                    "alm holds NaN or infinity. Fill the tracer's masked pixels with 0."
                )
            if (last := alms.lmax_of(values)) < needed:
                raise ValueError(
                    f"alm ends at L = {last}; expected the last of the bins, {needed}."
                )
            self.reach, self.alm = (
                min(last, self._lmax),
                self.masked(values.astype(np.result_type(self._dtype, np.complex64))),
            )
        else:
            self.alm = self._coefficients(self._checked_map(np.asarray(values)), self._lmax)

    def _checked_map(self, values: np.ndarray) -> np.ndarray:
        assert self._mask is not None
        if values.shape != self._mask.shape:
            raise ValueError(
                f"The tracer's map has shape {values.shape}; expected {self._mask.shape}."
            )
        if (~np.isfinite(values) | is_unseen(values))[self._mask > 0].any():
            raise ValueError(
                "The tracer's map holds NaN or UNSEEN where mask is above 0. Mask those pixels."
            )
        return np.where(self._mask > 0, values, 0) * self._mask

    def _coefficients(self, maps: Any, lmax: int) -> Array:
        assert self._grid is not None
        return quadrature(jnp.asarray(maps, self._dtype), self._grid, lmax=lmax)

    def masked(self, alm: Array) -> Array:
        if self._grid is None or self._mask is None:
            return alms.resize(alm, self._lmax)
        return self._coefficients(self._mask * synthesis(alm, self._grid), self._lmax)

    def identity(self) -> tuple[Any, ...]:
        """All that its response depends on."""
        return self._grid, self.reach, self._mask is not None and fingerprint.digest(self._mask)

    def mask_spectra(self, window: Array) -> list[Array]:
        """Of w with M, of w with M^2, of w M with itself, and of M with itself at L = 0."""
        if self._grid is None:
            whole = window[:1].real * math.sqrt(4 * np.pi)
            return [whole, whole, alms.spectrum(window), jnp.full(1, 4 * np.pi, self._dtype)]
        assert self._mask is not None
        both = self._mask * (synthesis(window, self._grid) if window.size > 1 else 1)
        maps = jnp.stack([self._mask, self._mask**2, both])
        alm = self._coefficients(
            maps, min(max(alms.lmax_of(window), self._lmax), resolved_multipole(self._grid))
        )
        crossed = alms.spectrum(alms.resize(alm[:2], alms.lmax_of(window)), window)
        return [*crossed, alms.spectrum(alm[2]), alm[1, :1].real * math.sqrt(4 * np.pi)]


def _checked_mask(mask: Any, grid: RingGrid) -> np.ndarray:
    values = np.asarray(checks.array(filled(mask, 0), "mask"))
    if values.shape not in ((grid.npix,), (1, grid.npix)) or values.dtype.kind == "c":
        raise ValueError(
            f"mask is {values.dtype} of shape {values.shape}; expected a real map, ({grid.npix},)."
        )
    values = np.where(is_unseen(values.astype(float)), 0, values)
    if not (np.isfinite(values) & (values >= 0)).all() or not values.any():
        raise ValueError(
            "mask is negative, NaN or all 0; expected weights above 0 where the tracer was "
            "observed, and 0 elsewhere."
        )
    return values.ravel() / values.max()


class CrossCalibration:
    """For all tracers under one mask."""

    def __init__(
        self, pipeline: Pipeline, tracer: Tracer, simulations: Callable[[], Iterator[Reconstructed]]
    ):
        self._pipeline, footprint, edges = (
            pipeline,
            pipeline.statistic.footprint,
            pipeline.options.edges,
        )
        ell = np.arange(pipeline.options.lmax_potential + 1)
        self._binning = (pipeline.theory.binning > 0) * (2 * ell + 1.0)
        self._binning /= self._binning.sum(-1, keepdims=True)
        self._masks = tracer.mask_spectra(footprint.window)
        self._mean_square = float(self._masks[3][0]) / (4 * np.pi)
        self._overlap = float(np.sum((2 * np.arange(self._masks[0].size) + 1) * self._masks[0])) / (
            4 * np.pi
        )
        if self._overlap < _LEAST_OVERLAP * min(footprint.fraction, self._mean_square):
            raise ValueError(
                "The tracer's mask does not overlap the data. Check that both are in one frame."
            )
        spectra = []
        for estimate, signal, true in simulations():
            masked = tracer.masked(alms.resize(true, tracer.reach))
            both = jnp.stack([unfiltered(pipeline, signal), footprint.windowed(true)])
            spectra.append(
                [*alms.spectrum(both, masked), alms.spectrum(unfiltered(pipeline, estimate))]
            )
        measured, predicted, power = np.array(spectra, float).swapaxes(0, 1)
        self._response, self._response_covariance = response_of(
            pipeline.theory, measured @ self._binning.T, predicted @ self._binning.T
        )
        self._power = power.mean(0) / footprint.fraction
        self._window = (
            coupled(self._binning, self._masks[0]) * (ell <= tracer.reach) / self._overlap
        )
        self._described = {"edges": edges, "multipoles": self._binning @ ell}

    def spectrum(self, estimate: Array, tracer: Tracer) -> CrossSpectrum:
        cross = np.asarray(alms.spectrum(unfiltered(self._pipeline, estimate), tracer.alm), float)
        norm = self._response * self._overlap
        values, modes = self._binning @ cross / norm, 2 * np.arange(cross.size) + 1
        # A Gaussian field's, with the estimate's variance following w, as `footprint.py` has it.
        own = np.asarray(alms.spectrum(tracer.alm), float) / self._mean_square
        terms = (
            self._binning * np.sqrt(self._power * own),
            self._binning * (values * self._response)[:, None],
        )
        pairs = zip(terms, self._masks[1:3], strict=True)
        covariance = sum(
            coupled(rows, masks) @ (rows / modes).T for rows, masks in pairs
        ) / np.outer(norm, norm)
        relative = self._response_covariance / np.outer(self._response, self._response)
        relative += self._pipeline.theory.response_covariance
        covariance = symmetric(covariance + relative * np.outer(values, values))
        return CrossSpectrum(
            **self._described,
            values=values,
            covariance=covariance,
            window=self._window * tracer.pixel_window,
            response=self._response,
        )
