"""The other place from which scripts import lenspyx's deflection object."""

from jaxlens.compat.lenspyx.remapping.deflection import deflection

__all__ = ["deflection"]
