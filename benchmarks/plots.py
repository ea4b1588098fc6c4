"""The paper's figures, from the results file."""

from pathlib import Path

import healpy as hp
import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import Row

STAGES = {
    "legendre": "Legendre sums",
    "colatitude": "FFTs in colatitude",
    "longitude": "FFTs in longitude",
    "sorting": "sorting",
    "interpolation": "angles and interpolation",
}


def _figure2(rows: list[Row]) -> Figure:
    figure = Figure((9, 3.8), layout="constrained")
    names = ("lens_alm", "lens_alm_adjoint")
    for axes, name in zip(figure.subplots(1, 2, sharey=True), names, strict=True):
        runs = [row for row in rows if row["name"] == name]
        labels = [f"spin {row['spin']}\n{row['threads']} thr." for row in runs]
        bottom = np.zeros(len(runs))
        for stage, label in STAGES.items():
            axes.bar(labels, [row[stage] for row in runs], bottom=bottom, label=label)
            bottom += [row[stage] for row in runs]
        axes.plot(labels, [row["total"] for row in runs], "k_", markersize=30, label="whole call")
        axes.set(title=name, ylabel="seconds")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right", markerscale=0.5)
    return figure


def _figure3(rows: list[Row]) -> Figure:
    figure = Figure((9, 3), layout="constrained")
    epsilon = [row["epsilon"] for row in rows]
    panels = {"seconds": "seconds", "gigabytes": "peak memory (GB)", "error": "achieved error"}
    for axes, (key, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.semilogx(epsilon, [row[key] for row in rows], "o-")
        axes.set(xlabel="epsilon", ylabel=label)
        if key == "error":
            axes.loglog(epsilon, epsilon, "k:")
        else:
            axes.set_ylim(0, 1.15 * max(row[key] for row in rows))
    return figure


def _figure4(rows: list[Row]) -> Figure:
    figure = Figure((8, 3.2), layout="constrained")
    lmaxes, nsides = (sorted({row[key] for row in rows}) for key in ("lmax", "nside"))
    panels = {"seconds": "seconds", "gigabytes": "peak memory (GB)"}
    for axes, (key, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        values = np.reshape([row[key] for row in rows], (len(lmaxes), len(nsides)))
        axes.imshow(values, cmap="Blues", origin="lower", aspect="auto", vmax=2 * values.max())
        for (row, column), value in np.ndenumerate(values):
            axes.text(column, row, f"{value:.1f}", ha="center", va="center")
        axes.set_xticks(range(len(nsides)), nsides)
        axes.set_yticks(range(len(lmaxes)), lmaxes)
        axes.set(title=label, xlabel="nside", ylabel="lmax")
    return figure


def draw(results: dict[str, Row], folder: Path) -> None:
    for name, plot in (("figure2", _figure2), ("figure3", _figure3), ("figure4", _figure4)):
        if name in results:
            plot(results[name]["rows"]).savefig(folder / f"{name}.png", dpi=100)


def skies(convergences: dict[str, np.ndarray], footprint: np.ndarray) -> Figure:
    """Each in longitude and latitude on one colour scale, and the footprint."""
    theta, phi = np.meshgrid(
        np.linspace(0, np.pi, 300), np.linspace(-np.pi, np.pi, 600), indexing="ij"
    )
    nside = hp.get_nside(footprint)
    pixels = hp.ang2pix(nside, theta, phi)
    maps = {name: hp.alm2map(alm, nside)[pixels] for name, alm in convergences.items()}
    limit, figure = 3 * next(iter(maps.values())).std(), Figure((10, 5.6), layout="constrained")
    maps["footprint (white)"] = np.where(footprint[pixels], 0, -limit)
    for axes, (name, values) in zip(figure.subplots(2, 2).flat, maps.items(), strict=True):
        axes.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.set(title=name, xticks=[], yticks=[])
    return figure
