"""Values for each Fourier mode of an image: an array, or a FITS image of that shape."""

import os
from typing import Any

import numpy as np

from jaxlens._base import checks
from jaxlens.io import _fits


def _read(path: str | os.PathLike[str]) -> np.ndarray:
    with _fits.opened(path) as hdus:
        images = [hdu.data for hdu in hdus if hdu.is_image and hdu.data is not None]
        if len(images) != 1:
            raise ValueError(
                f"it holds {len(images)} images; expected one, with a value for each Fourier mode."
            )
        return np.array(images[0], float)


def for_the_grid(values: Any, geometry: Any) -> Any:
    """From the order of the `fft2` of an image with this shape and wcs to that of its grid.

    They differ only if just one axis runs the other way. Anything else is left to be checked later.
    """
    if isinstance(values, str | os.PathLike):
        values = _read(values)
    is_mirrored = geometry is not None and np.prod(np.diag(geometry[1].pixel_scale_matrix)) > 0
    if not is_mirrored or np.ndim(values) < 2:
        return values
    array = checks.array(values, "An array of modes")
    return array[..., -np.arange(array.shape[-1])]
