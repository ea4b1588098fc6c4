"""The JAX primitives. Only this package knows JAX's extension interfaces.

Every operand has the shape (batch..., rows, length), with batch axes that broadcast.
"""

from jaxlens._primitives.closure import Closure
from jaxlens._primitives.kernels import Transform
from jaxlens._primitives.pairs import AT_POINTS, LENS, ON_RINGS
from jaxlens._primitives.sharding import vary_alike
from jaxlens._primitives.unseen import UNSEEN, is_unseen, is_unseen_in_any_unit, unseen_as_nan
from jaxlens._primitives.whitening import inverse_covariance, whitening_factor
from jaxlens._primitives.wigner import WIGNER_SUMS, WignerSums

__all__ = [
    "AT_POINTS",
    "LENS",
    "ON_RINGS",
    "UNSEEN",
    "WIGNER_SUMS",
    "Closure",
    "Transform",
    "WignerSums",
    "inverse_covariance",
    "is_unseen",
    "is_unseen_in_any_unit",
    "unseen_as_nan",
    "vary_alike",
    "whitening_factor",
]
