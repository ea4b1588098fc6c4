"""Lenses a polarized sky and recovers its potential. Run `python -m jaxlens.demo`."""

import argparse
import math
from pathlib import Path

import jax
import numpy as np
from jax import Array

import jaxlens as jl
from jaxlens._base.extras import require
from jaxlens.plot import _correlation

__all__: list[str] = []

_ARCMIN = math.pi / 10800
_BANDS = ((10, 100), (100, 300), (300, 600), (600, 1000))


def _band_means(correlation: np.ndarray, bands: list[tuple[int, int]]) -> list[float]:
    modes = 2 * np.arange(correlation.size) + 1
    return [float(np.average(correlation[a:b], weights=modes[a:b])) for a, b in bands]


def _draw(truth: Array, estimates: dict[str, Array], lmax: int, path: Path) -> None:
    figure = require("matplotlib.figure").Figure((12, 3.4), layout="constrained")
    *sky_axes, axes = figure.subplots(1, 3)
    ell = np.arange(jl.alm.lmax_of(truth) + 1)
    smoothed_convergence = ell * (ell + 1) / 2 * np.exp(-((2 * ell / lmax) ** 2))
    strip = jl.grids.fejer1(3600, 7200).band(np.radians(83), np.radians(97))
    potentials = np.array([truth, estimates["MAP"]])
    maps = jl.synthesis(jl.alm.scale(potentials, smoothed_convergence), strip)
    limit = 3 * float(maps[0].std())
    for panel, values, name in zip(sky_axes, maps, ("True", "Recovered"), strict=True):
        title = f"{name} convergence"
        jl.plot.zoom(values, strip, degrees=12, title=title, ax=panel, vmin=-limit, vmax=limit)
    jl.plot.correlation(estimates, truth, ax=axes)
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
    try:
        require("matplotlib")
    except ModuleNotFoundError as error:
        parser.error(str(error))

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
