"""Curved-sky CMB lensing as fast, differentiable JAX operations on the CPU."""

from jaxlens import alm, distortions, fourier, grids, io, plot
from jaxlens._analysis import Analysis, lensing_spectrum
from jaxlens._bandpowers.cross import CrossSpectrum
from jaxlens._bandpowers.result import Bandpowers
from jaxlens._base.plausibility import PlausibilityWarning
from jaxlens._consistency.errors import DataMismatchError
from jaxlens._data.joint_observation import JointObservation
from jaxlens._data.map_observation import MapObservation
from jaxlens._data.observation import HarmonicObservation
from jaxlens._data.simulation import Simulation, simulate
from jaxlens._estimators.delens import DelensedB, delens_b
from jaxlens._estimators.posterior import ConvergenceWarning, Posterior
from jaxlens._estimators.quadratic_estimate import QuadraticEstimate, quadratic_estimate
from jaxlens._estimators.reconstruct import reconstruct
from jaxlens._estimators.result import Reconstruction, Step
from jaxlens._estimators.search import Search
from jaxlens._estimators.state import SearchState
from jaxlens._fields.distortion import Distortion
from jaxlens._fields.tracers import Tracers
from jaxlens._filters.wiener import WienerSolution
from jaxlens._native import instruction_set, num_threads, release_scratch, set_num_threads
from jaxlens._operations.analysis import analysis
from jaxlens._operations.bands import Bands
from jaxlens._operations.deflection import Deflection, deflection, magnification
from jaxlens._operations.lensing import (
    delens,
    lens,
    lens_adjoint,
    lens_alm,
    lens_alm_adjoint,
    lens_teb,
)
from jaxlens._operations.transforms import (
    adjoint_synthesis,
    adjoint_synthesis_at,
    synthesis,
    synthesis_at,
)
from jaxlens._spectra.forecast import Forecast, forecast
from jaxlens._spectra.lensed import lensed_spectra
from jaxlens._spectra.n1 import n1_bias
from jaxlens._spectra.spectra import Spectra, default_spectra
from jaxlens.io._spectra_files import read_spectra, spectra_from_camb

__version__ = "0.1.0"

__all__ = [
    "Analysis",
    "Bandpowers",
    "Bands",
    "ConvergenceWarning",
    "CrossSpectrum",
    "DataMismatchError",
    "Deflection",
    "DelensedB",
    "Distortion",
    "Forecast",
    "HarmonicObservation",
    "JointObservation",
    "MapObservation",
    "PlausibilityWarning",
    "Posterior",
    "QuadraticEstimate",
    "Reconstruction",
    "Search",
    "SearchState",
    "Simulation",
    "Spectra",
    "Step",
    "Tracers",
    "WienerSolution",
    "adjoint_synthesis",
    "adjoint_synthesis_at",
    "alm",
    "analysis",
    "default_spectra",
    "deflection",
    "delens",
    "delens_b",
    "distortions",
    "forecast",
    "fourier",
    "grids",
    "instruction_set",
    "io",
    "lens",
    "lens_adjoint",
    "lens_alm",
    "lens_alm_adjoint",
    "lens_teb",
    "lensed_spectra",
    "lensing_spectrum",
    "magnification",
    "n1_bias",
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
