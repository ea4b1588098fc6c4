"""Curved-sky CMB lensing as fast, differentiable JAX operations on the CPU."""

from jaxlens import alm, grids, io, plot
from jaxlens._analysis import analysis
from jaxlens._bands import Bands
from jaxlens._deflection import Deflection, deflection, magnification
from jaxlens._inference.forecast import Forecast, forecast
from jaxlens._inference.observation import HarmonicObservation, MapObservation
from jaxlens._inference.posterior import ConvergenceWarning, Posterior
from jaxlens._inference.quadratic import QuadraticEstimate, quadratic_estimate
from jaxlens._inference.result import Reconstruction, Step
from jaxlens._inference.search import reconstruct
from jaxlens._inference.simulation import Simulation, simulate
from jaxlens._inference.wiener import WienerSolution
from jaxlens._lensed_spectra import lensed_spectra
from jaxlens._lensing import delens, lens, lens_adjoint, lens_alm, lens_alm_adjoint, lens_teb
from jaxlens._native import instruction_set, num_threads, release_scratch, set_num_threads
from jaxlens._plausibility import PlausibilityWarning
from jaxlens._spectra import Spectra, default_spectra
from jaxlens._spectra_files import read_spectra, spectra_from_camb
from jaxlens._transforms import adjoint_synthesis, adjoint_synthesis_at, synthesis, synthesis_at

__version__ = "0.1.0"

__all__ = [
    "Bands",
    "ConvergenceWarning",
    "Deflection",
    "Forecast",
    "HarmonicObservation",
    "MapObservation",
    "PlausibilityWarning",
    "Posterior",
    "QuadraticEstimate",
    "Reconstruction",
    "Simulation",
    "Spectra",
    "Step",
    "WienerSolution",
    "adjoint_synthesis",
    "adjoint_synthesis_at",
    "alm",
    "analysis",
    "default_spectra",
    "deflection",
    "delens",
    "forecast",
    "grids",
    "instruction_set",
    "io",
    "lens",
    "lens_adjoint",
    "lens_alm",
    "lens_alm_adjoint",
    "lens_teb",
    "lensed_spectra",
    "magnification",
    "num_threads",
    "plot",
    "quadratic_estimate",
    "read_spectra",
    "reconstruct",
    "release_scratch",
    "set_num_threads",
    "simulate",
    "spectra_from_camb",
    "synthesis",
    "synthesis_at",
]
