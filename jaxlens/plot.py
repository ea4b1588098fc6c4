"""Pictures of skies, spectra and searches. They need the extra `plot` (matplotlib).

Each function draws on `ax`, or on a new pyplot figure, and returns the axes.
"""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlens import alm as alms
from jaxlens._bandpowers.cross import CrossSpectrum as _CrossSpectrum
from jaxlens._bandpowers.result import NULL as _NULL
from jaxlens._bandpowers.result import Bandpowers as _Bandpowers
from jaxlens._base import arcs as _arcs
from jaxlens._base import checks as _checks
from jaxlens._base.extras import require as _require
from jaxlens._estimators.delens import DelensedB as _DelensedB
from jaxlens._operations import fields as _fields
from jaxlens.grids import RingGrid

__all__ = [
    "bandpowers",
    "correlation",
    "cross_spectrum",
    "delensed_b",
    "history",
    "sky",
    "spectra",
    "zoom",
]

_IMAGE_WIDTH = 800


def _axes(ax: Any, size: tuple[float, float] = (6, 4)) -> Any:
    if ax is not None:
        return ax
    return _require("matplotlib.pyplot").subplots(figsize=size, layout="constrained")[1]


def _nearest(values: ArrayLike, grid: RingGrid, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The values of the nearest pixels, with NaN beyond the rings or arcs and for UNSEEN."""
    values = _checks.on_host(_fields.filled(values, np.nan))
    if values.shape != (_fields.checked_grid(grid).npix,) or values.dtype.kind not in "biuf":
        raise ValueError(
            f"values is {values.dtype} of shape {values.shape}; expected one real map, "
            f"({grid.npix},)."
        )
    ring, rings = _arcs.nearest_rings(grid, theta), np.sort(grid.theta)
    place = np.round(_arcs.places(grid, ring, phi)).astype(int)
    found = values[(np.cumsum(grid.nphi) - grid.nphi)[ring] + place % grid.nphi[ring]]
    height = np.diff(rings).max() if rings.size > 1 else grid.spacing[0]
    outside = np.abs(theta - grid.theta[ring]) > height
    if not grid.whole_rings:
        outside |= place >= grid.nphi[ring]
    return np.where(outside | _fields.is_unseen(found), np.nan, found)


def _show(ax: Any, image: np.ndarray, title: str, unit: str, options: dict[str, Any]) -> Any:
    finite = image[np.isfinite(image)]
    if "norm" not in options and finite.size:
        low, high = np.percentile(finite, [0.2, 99.8])
        if low < 0 < high:
            options = {"cmap": "RdBu_r", "vmin": min(low, -high), "vmax": max(high, -low)} | options
    shown = ax.imshow(image, **{"origin": "lower"} | options)
    ax.figure.colorbar(shown, ax=ax, label=unit, shrink=0.7)
    ax.set_title(title)
    return ax


def sky(
    values: ArrayLike,
    grid: RingGrid,
    *,
    title: str = "",
    unit: str = "",
    ax: Any = None,
    **options: Any,
) -> Any:
    """One map on any grid, in Mollweide's projection, with longitude rising to the left from 0.

    Missing pixels are grey. `options`, such as `vmin` and `cmap`, go to `imshow`.
    """
    x, y = np.meshgrid(np.linspace(-1, 1, _IMAGE_WIDTH), np.linspace(-1, 1, _IMAGE_WIDTH // 2))
    auxiliary = np.arcsin(y)
    theta = np.arccos(np.clip((2 * auxiliary + np.sin(2 * auxiliary)) / np.pi, -1, 1))
    inside = x**2 + y**2 <= 1
    phi = np.where(inside, -np.pi * x / np.cos(auxiliary), 0)
    image = np.where(inside, _nearest(values, grid, theta, phi), np.nan)
    ax = _axes(ax, (7, 3.2))
    ax.add_patch(
        _require("matplotlib.patches").Ellipse((0, 0), 3.99, 1.99, color="0.75", zorder=-1)
    )
    ax.set_axis_off()
    return _show(ax, image, title, unit, {"extent": (-2, 2, -1, 1)} | options)


def zoom(
    values: ArrayLike,
    grid: RingGrid,
    *,
    theta: float = np.pi / 2,
    phi: float = 0.0,
    degrees: float = 10.0,
    title: str = "",
    unit: str = "",
    ax: Any = None,
    **options: Any,
) -> Any:
    """A square of this many `degrees` about (`theta`, `phi`), in radians. The rest is as `sky`."""
    if not (0 <= theta <= np.pi and np.isfinite(phi) and 0 < degrees < 180):
        raise ValueError(
            f"The centre is ({theta}, {phi}) and degrees is {degrees}; expected a colatitude in "
            "radians within [0, pi], a finite longitude, and 0 to 180."
        )
    half = degrees / 2
    side = np.tan(np.radians(np.linspace(-half, half, _IMAGE_WIDTH // 2)))
    east, north = np.meshgrid(-side, side)
    x, z = np.sin(theta) - north * np.cos(theta), np.cos(theta) + north * np.sin(theta)
    image = _nearest(values, grid, np.arctan2(np.hypot(x, east), z), phi + np.arctan2(east, x))
    ax = _axes(ax, (5, 4))
    ax.set(xlabel="degrees", facecolor="0.75")
    return _show(ax, image, title, unit, {"extent": (half, -half, -half, half)} | options)


def _labelled(entries: Any, default: str | None = None) -> dict[Any, Any]:
    return dict(entries) if isinstance(entries, Mapping) else {default: entries}


def _binned(values: np.ndarray, bins: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Means from l = 2, weighted by the number of modes, in bins that widen with l."""
    ell = np.arange(2, values.size)
    if bins is None:
        return ell, values[2:]
    edges = np.linspace(0, np.sqrt(ell.size), _checks.integer(bins, "bins", 1) + 1)[:-1] ** 2
    starts, modes = np.unique(edges.astype(int)), 2 * ell + 1
    total, centre, mean = (np.add.reduceat(modes * x, starts) for x in (1, ell, values[2:]))
    return centre / total, mean / total


def _finished(ax: Any, **settings: Any) -> Any:
    ax.set(**settings)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def spectra(
    curves: ArrayLike | Mapping[str, ArrayLike],
    *,
    potential: bool = False,
    n0: ArrayLike | Mapping[str, ArrayLike] | None = None,
    bins: int | None = None,
    ax: Any = None,
) -> Any:
    """l (l + 1) C_l / 2 pi on logarithmic axes. Negative parts, as of TE, are dotted.

    Args:
        curves: C_l from l = 0, or a dict from labels to several.
        potential: Whether they are the potential's, which get another factor L (L + 1).
        n0: Noise spectra of the potential, to draw dashed. They imply `potential`.
        bins: Into how many bands to average. By default every multipole is drawn.
        ax: Where to draw.
    """
    ax, power = _axes(ax), 2 if potential or n0 is not None else 1
    noises = {} if n0 is None else _labelled(n0, "$N_0$")
    for style, group in (("-", _labelled(curves)), ("--", noises)):
        for label, given in group.items():
            cl = _checks.on_host(given)
            if cl.ndim != 1 or cl.size < 3 or cl.dtype.kind not in "iuf":
                raise ValueError(
                    f"A spectrum is a {type(given).__name__} of shape {cl.shape}; expected real "
                    "C_l from l = 0, such as spectra.tt, or a dict of them."
                )
            ell = np.arange(cl.size, dtype=float)
            scaled = (
                np.where(np.isfinite(cl), cl, np.nan) * (ell * (ell + 1)) ** power / (2 * np.pi)
            )
            centres, means = _binned(scaled, bins)
            (line,) = ax.plot(centres, means, style, label=label)
            if (means < 0).any():
                ax.plot(centres, -means, ":", color=line.get_color())
    if power == 2:
        labels = {"xlabel": "$L$", "ylabel": r"$[L(L+1)]^2 C_L^{\phi\phi} / 2\pi$"}
    else:
        labels = {"xlabel": r"$\ell$", "ylabel": r"$\ell(\ell+1) C_\ell / 2\pi$"}
    ax.set_yscale("log", nonpositive="mask")
    ax.set_xscale("log")
    # Over one decade the minor ticks get labels, which as powers of ten would overlap.
    plain = _require("matplotlib.ticker").LogFormatter
    ax.xaxis.set(major_formatter=plain(), minor_formatter=plain())
    return _finished(ax, **labels)


def _of_kind(given: Any, name: str, kind: type) -> dict[Any, Any]:
    entries = _labelled(given)
    if not entries or not all(isinstance(entry, kind) for entry in entries.values()):
        raise TypeError(
            f"{name} is a {type(given).__name__}; expected {kind.__name__}, or a dict of them."
        )
    return entries


def _error_bars(ax: Any, index: int, entry: Any, values: Any, covariance: Any, label: Any) -> None:
    beside, errors = (
        entry.multipoles + 0.06 * index * np.diff(entry.edges),
        np.sqrt(np.diagonal(covariance)),
    )
    ax.errorbar(beside, 1e7 * values, 1e7 * errors, fmt="o", markersize=3, label=label)


def bandpowers(bands: Any, *, curl: bool = False, ax: Any = None) -> Any:
    """Bandpowers of the convergence with their errors, over the fiducial spectrum.

    Null tests are drawn about 0, with their probability to exceed.

    Args:
        bands: What `measure` or `null` returns, or a dict from labels to several.
        curl: Whether to draw the curl's null test instead.
        ax: Where to draw.
    """
    entries = _of_kind(bands, "bands", _Bandpowers)
    ax, first = _axes(ax), next(iter(entries.values()))
    ell = np.arange(first.edges[0], first.edges[-1])
    is_null = curl or all(entry.estimator == _NULL for entry in entries.values())
    fiducial = (ell * (ell + 1) / 2) ** 2 * first.fiducial.pp[ell]
    ax.plot(ell, 1e7 * fiducial * (not is_null), color="0.4", label=None if is_null else "fiducial")
    for index, (label, entry) in enumerate(entries.items()):
        if curl or entry.estimator == _NULL:
            label = f"{label or 'null'}: PTE {entry.curl_pte if curl else entry.pte:.2g}"
        drawn = (entry.curl, entry.curl_covariance) if curl else (entry.values, entry.covariance)
        _error_bars(ax, index, entry, *drawn, label)
    name = r"\omega\omega" if curl else r"\kappa\kappa"
    return _finished(ax, xlabel="$L$", ylabel=f"$10^7 C_L^{{{name}}}$")


def cross_spectrum(cross: Any, *, theory: ArrayLike | None = None, ax: Any = None) -> Any:
    """What `Analysis.cross_spectrum` returns, or a dict of several, over a C_L from L = 0."""
    entries = _of_kind(cross, "cross", _CrossSpectrum)
    ax, first = _axes(ax), next(iter(entries.values()))
    ax.axhline(0, color="0.8")
    if theory is not None:
        ax.plot(first.multipoles, 1e7 * first.expected(theory), color="0.4", label="theory")
    for index, (label, entry) in enumerate(entries.items()):
        _error_bars(ax, index, entry, entry.values, entry.covariance, label)
    return _finished(ax, xlabel="$L$", ylabel=r"$10^7 C_L^{\kappa g}$")


def delensed_b(delensed: Any, *, bins: int | None = 8, ax: Any = None) -> Any:
    """C_l of B before and after `delens_b`, or after each in a dict, and their noise."""
    entries = _of_kind(delensed, "delensed", _DelensedB)
    ax, first = _axes(ax), next(iter(entries.values()))
    curves = {"lensed": first.lensed} | {x or "delensed": y.residual for x, y in entries.items()}
    for label, cl in curves.items():
        ax.plot(*_binned(1e6 * np.asarray(cl), bins), "o-", markersize=3, label=label)
    limits = ax.get_ylim()
    ax.plot(*_binned(1e6 * np.asarray(first.noise), bins), "--", color="0.4", label="noise")
    labels = {"xlabel": r"$\ell$", "ylabel": r"$10^6 C_\ell^{BB}$ in $\mu$K$^2$"}
    return _finished(ax, **labels, ylim=(min(limits[0], 0), 1.5 * limits[1]))


def correlation(
    estimates: ArrayLike | Mapping[str, ArrayLike],
    truth: ArrayLike,
    *,
    bins: int | None = 24,
    ax: Any = None,
) -> Any:
    """The correlation by L of coefficients, or of a dict of them, with the true ones."""
    ax = _axes(ax)
    for label, estimate in _labelled(estimates).items():
        ax.plot(*_binned(_correlation(estimate, truth), bins), label=label)
    limits = min(0, 1.02 * ax.dataLim.y0), 1.02
    return _finished(ax, xlabel="$L$", ylabel="correlation with the truth", ylim=limits)


def _correlation(estimate: Any, truth: Any) -> np.ndarray:
    lmax = min(alms.lmax_of(estimate), alms.lmax_of(truth))
    first, second = alms.resize(estimate, lmax), alms.resize(truth, lmax)
    if first.ndim != 1 or second.ndim != 1:
        raise ValueError(f"The shapes are {first.shape} and {second.shape}; expected one row each.")
    cross, one, other = (
        np.asarray(alms.spectrum(a, b), float)
        for a, b in ((first, second), (first, first), (second, second))
    )
    return cross / np.sqrt(one * other + 1e-300)


def history(result: Any, *, ax: Any = None) -> Any:
    """A reconstruction's distance from the maximum in each step, over bars of its iterations."""
    if not hasattr(result, "history"):
        raise TypeError(f"result is a {type(result).__name__}; expected a Reconstruction.")
    ax, steps = _axes(ax), np.arange(1, len(result.history) + 1)
    ax.semilogy(steps, [step.distance for step in result.history], "o-")
    work = ax.twinx()
    work.bar(steps, [step.iterations for step in result.history], color="0.5", alpha=0.25)
    work.set_ylabel("iterations of the Wiener filter (bars)")
    for axis in (ax.xaxis, work.yaxis):
        axis.get_major_locator().set_params(integer=True)
    return _finished(ax, xlabel="step", ylabel="distance from the maximum")
