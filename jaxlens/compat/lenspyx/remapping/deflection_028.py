"""The real dtype of a complex one, and the reverse. lenspyx's older class is not here."""

import numpy as np

__all__ = ["ctype", "rtype"]

_PRECISIONS = ((np.float32, np.complex64), (np.float64, np.complex128))
rtype = {key: real for real, both in _PRECISIONS for key in (both, np.dtype(both))}
ctype = {key: both for real, both in _PRECISIONS for key in (real, np.dtype(real))}
