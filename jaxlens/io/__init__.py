"""Maps and coefficients in FITS files, and pixell's CAR maps. `docs/files.md` has the rules.

Files need the extra `io` (healpy and astropy), and making a pixell map needs the extra `car`.
"""

from jaxlens._operations.fields import UNSEEN
from jaxlens.io._alm import read_alm, write_alm
from jaxlens.io._bandpowers import read_bandpowers, write_bandpowers
from jaxlens.io._car import car_grid, from_enmap, to_enmap
from jaxlens.io._maps import read_map, write_map

__all__ = [
    "UNSEEN",
    "car_grid",
    "from_enmap",
    "read_alm",
    "read_bandpowers",
    "read_map",
    "to_enmap",
    "write_alm",
    "write_bandpowers",
    "write_map",
]
