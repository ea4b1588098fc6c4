"""lenspyx's interface: write `jaxlens.compat.lenspyx` wherever a script imports `lenspyx`.

Everything takes and returns NumPy arrays, in double precision whatever JAX's settings, and cannot
be traced. `docs/lenspyx.md` lists the differences.
"""

from jaxlens.compat.lenspyx import lensing, remapping, utils, utils_hp
from jaxlens.compat.lenspyx.lensing import (
    alm2lenmap,
    alm2lenmap_spin,
    dlm2angles,
    get_geom,
    synfast,
)

__all__ = [
    "alm2lenmap",
    "alm2lenmap_spin",
    "dlm2angles",
    "get_geom",
    "lensing",
    "remapping",
    "synfast",
    "utils",
    "utils_hp",
]
