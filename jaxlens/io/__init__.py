"""Maps, coefficients and beams in files, and pixell's CAR maps. `docs/files.md` has the rules.

FITS files need the extra `io` (healpy and astropy), and making a pixell map needs the extra `car`.
"""

from jaxlens._operations.fields import UNSEEN
from jaxlens.io._alm import read_alm, write_alm
from jaxlens.io._bandpowers import read_bandpowers, write_bandpowers
from jaxlens.io._beams import read_beam
from jaxlens.io._car import car_grid, from_enmap, to_enmap
from jaxlens.io._frames import read_frame
from jaxlens.io._maps import read_map, write_map
from jaxlens.io._sacc import write_sacc
from jaxlens.io._survey import read_observation

__all__ = [
    "UNSEEN",
    "car_grid",
    "from_enmap",
    "read_alm",
    "read_bandpowers",
    "read_beam",
    "read_frame",
    "read_map",
    "read_observation",
    "to_enmap",
    "write_alm",
    "write_bandpowers",
    "write_map",
    "write_sacc",
]
