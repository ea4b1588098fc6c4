"""Curved-sky CMB lensing as fast, differentiable JAX operations on the CPU."""

from jaxlens import alm, grids
from jaxlens._analysis import analysis
from jaxlens._deflection import Deflection, deflection, magnification
from jaxlens._lensing import delens, lens, lens_adjoint, lens_alm, lens_alm_adjoint, lens_teb
from jaxlens._native import instruction_set, num_threads, release_scratch, set_num_threads
from jaxlens._transforms import adjoint_synthesis, adjoint_synthesis_at, synthesis, synthesis_at

__version__ = "0.1.0"

__all__ = [
    "Deflection",
    "adjoint_synthesis",
    "adjoint_synthesis_at",
    "alm",
    "analysis",
    "deflection",
    "delens",
    "grids",
    "instruction_set",
    "lens",
    "lens_adjoint",
    "lens_alm",
    "lens_alm_adjoint",
    "lens_teb",
    "magnification",
    "num_threads",
    "release_scratch",
    "set_num_threads",
    "synthesis",
    "synthesis_at",
]
