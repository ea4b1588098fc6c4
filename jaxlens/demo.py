"""Lenses a polarized sky and recovers its potential. Run `python -m jaxlens.demo`."""

import argparse
import importlib.util
import math
from pathlib import Path

import jax
import numpy as np
from jax import Array

import jaxlens as jl

__all__: list[str] = []

_ARCMIN = math.pi / 10800
_BANDS = ((10, 100), (100, 300), (300, 600), (600, 1000))
_PATCH_DEGREES, _PATCH_PIXELS = 12, 200


def _correlation(estimate: Array, truth: Array) -> np.ndarray:
    cross, first, second = (
        np.asarray(jl.alm.spectrum(a, b), float)
        for a, b in ((estimate, truth), (estimate, estimate), (truth, truth))
    )
    return cross / np.sqrt(first * second + 1e-300)


def _band_means(correlation: np.ndarray, bands: list[tuple[int, int]]) -> list[float]:
    modes = 2 * np.arange(correlation.size) + 1
    return [float(np.average(correlation[a:b], weights=modes[a:b])) for a, b in bands]


def _convergence_patch(potential: Array, lmax: int) -> np.ndarray:
    """On the equator, smoothed to half of `lmax`."""
    ell = np.arange(jl.alm.lmax_of(potential) + 1)
    kappa = jl.alm.scale(potential, ell * (ell + 1) / 2 * np.exp(-((2 * ell / lmax) ** 2)))
    side = np.radians(np.linspace(-_PATCH_DEGREES / 2, _PATCH_DEGREES / 2, _PATCH_PIXELS))
    return np.asarray(
        jl.synthesis_at(kappa, np.repeat(np.pi / 2 + side, side.size), np.tile(side, side.size))
    ).reshape(side.size, -1)


def _draw(truth: Array, estimates: dict[str, Array], lmax: int, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((11, 3.6), layout="constrained")
    *sky_axes, axes = figure.subplots(1, 3)
    patches = [_convergence_patch(potential, lmax) for potential in (truth, estimates["MAP"])]
    limit, half = 3 * patches[0].std(), _PATCH_DEGREES / 2
    for panel, patch, title in zip(sky_axes, patches, ("True", "Recovered"), strict=True):
        image = panel.imshow(
            patch, "RdBu_r", vmin=-limit, vmax=limit, extent=(-half, half, -half, half)
        )
        panel.set(title=f"{title} convergence", xlabel="degrees")
    figure.colorbar(image, ax=sky_axes, shrink=0.85)
    width = max(lmax // 32, 2)
    bands = [(start, start + width) for start in range(2, lmax - width, width)]
    for name, estimate in estimates.items():
        axes.plot(np.mean(bands, 1), _band_means(_correlation(estimate, truth), bands), label=name)
    axes.set(title="Correlation with the truth", xlabel="L", ylim=(0, 1))
    axes.legend()
    figure.savefig(path, dpi=100)


def _main() -> None:
    parser = argparse.ArgumentParser("python -m jaxlens.demo", description=__doc__)
    parser.add_argument("--lmax", type=int, default=1024, help="of the data (default 1024)")
    parser.add_argument("--output", type=Path, default=Path("demo.png"), help="the picture")
    arguments = parser.parse_args()
    lmax, sky_lmax = arguments.lmax, arguments.lmax * 5 // 4
    if not 32 <= lmax <= 6000:
        parser.error(f"--lmax is {lmax}; expected 32 to 6000")
    if not arguments.output.parent.is_dir():
        parser.error(f"the folder {arguments.output.parent} does not exist")
    if importlib.util.find_spec("matplotlib") is None:
        parser.error("the picture needs matplotlib: install the extra jaxlens[plot]")

    jax.config.update("jax_enable_x64", True)
    print(f"Kernels: {jl.instruction_set()}, {jl.num_threads()} threads.")
    print(f"Simulating polarization to l = {lmax}, with a 10' beam and 2 uK-arcmin of noise.")
    spectra, ell = jl.default_spectra(), np.arange(lmax + 1)
    beam = np.exp(-ell * (ell + 1) * (10 * _ARCMIN) ** 2 / (16 * math.log(2)))
    sky = jl.simulate(
        jax.random.key(1),
        spectra,
        "EB",
        lmax_unlensed=sky_lmax,
        lmax_potential=sky_lmax,
        beam=beam,
        noise=(2 * _ARCMIN) ** 2,
    )
    quadratic = jl.quadratic_estimate(sky.observation, spectra, lmax_potential=sky_lmax).filtered
    result = jl.reconstruct(
        sky.observation, spectra, lmax_unlensed=sky_lmax, lmax_potential=sky_lmax, start=quadratic
    )
    estimates = {"MAP": result.potential, "quadratic": quadratic}
    bands = [(low, min(high, sky_lmax)) for low, high in _BANDS if low < lmax]
    print("\nCorrelation with the true potential")
    print(f"{'L':<10}" + "".join(f"{f'{low}-{high}':>10}" for low, high in bands))
    for name, estimate in estimates.items():
        means = _band_means(_correlation(estimate, sky.potential), bands)
        print(f"{name:<10}" + "".join(f"{mean:10.3f}" for mean in means))
    _draw(sky.potential, estimates, lmax, arguments.output)
    print(f"\nSaved {arguments.output}")


if __name__ == "__main__":
    _main()
