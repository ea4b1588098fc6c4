"""lenspyx's deflection object and its geometries."""

from jaxlens.compat.lenspyx.remapping import deflection_028, deflection_029, utils_geom
from jaxlens.compat.lenspyx.remapping.deflection import deflection

__all__ = ["deflection", "deflection_028", "deflection_029", "utils_geom"]
