"""lenspyx's top-level functions.

`dlms` is sqrt(L (L + 1)) phi_LM, or that and the same for the curl. `nthreads=0` is
`jaxlens.num_threads()`. `verbose` has no effect.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlens._base.layout import Layout as _Layout
from jaxlens._spectra.spectra import Spectra
from jaxlens.compat import _arrays, _draws, _rings
from jaxlens.compat.lenspyx.remapping.deflection import deflection
from jaxlens.compat.lenspyx.remapping.utils_geom import Geom, _geom_of
from jaxlens.compat.lenspyx.utils_hp import Alm, almxfl

# lenspyx's module has no such list, so a star import of it also brings the last four.
__all__ = ["alm2lenmap", "alm2lenmap_spin", "dlm2angles", "get_geom", "synfast"]
__all__ += ["Alm", "Geom", "almxfl", "deflection"]

_DEFAULT_GEOMETRY = ("healpix", {"nside": 2048})


def _deflection(
    dlms: Any, geometry: Any, nthreads: int, epsilon: float = 1e-7, mmax: int | None = None
) -> deflection:
    gradient, curl = [*_arrays.gradient_and_curl(dlms, "dlms"), None][:2]
    return deflection(get_geom(geometry), gradient, mmax, nthreads, dclm=curl, epsilon=epsilon)


def get_geom(geometry: Any = _DEFAULT_GEOMETRY) -> Geom:
    """The pixelization named "healpix", "gl", "thingauss", "tgl", "cc" or "f1"."""
    return _geom_of(_rings.grid_of(geometry))


def alm2lenmap(
    alm: Any,
    dlms: Any,
    geometry: Any = _DEFAULT_GEOMETRY,
    epsilon: float = 1e-7,
    verbose: int = 0,
    nthreads: int = 0,
    pol: bool = True,
) -> Any:
    """One lensed map for one array, and a list for several.

    With `pol`, two or three arrays are T, E and B, and give the tuple (T, Q, U).
    """
    d = _deflection(dlms, geometry, nthreads, epsilon)

    def scalar(field: Any) -> np.ndarray:
        maps = d.gclm2lenmap(field, None, 0, False)
        return maps[0] if len(maps) == 1 else maps

    if not _arrays.is_several(alm):
        return scalar(alm)
    if pol and len(alm) in (2, 3):
        polarization = _arrays.spin_rows(alm[1:], "The polarization")
        return scalar(alm[0]), *d.gclm2lenmap(polarization, None, 2, False)
    return [scalar(field) for field in alm]


def alm2lenmap_spin(
    gclm: Any,
    dlms: Any,
    spin: int,
    geometry: Any = _DEFAULT_GEOMETRY,
    epsilon: float = 1e-7,
    verbose: int = 0,
    nthreads: int = 0,
) -> Any:
    """The `(2, npix)` lensed map of gradient and perhaps curl modes. Spin 0 is `alm2lenmap`."""
    if spin == 0:
        return alm2lenmap(gclm, dlms, geometry, epsilon, verbose, nthreads)
    return _deflection(dlms, geometry, nthreads, epsilon).gclm2lenmap(gclm, None, spin, False)


def dlm2angles(
    dlms: Any,
    geometry: Any,
    mmax: int | None = None,
    nthreads: int = 0,
    calc_rotation: bool = False,
) -> np.ndarray:
    """`(npix, 2)` deflected colatitudes and longitudes, and if asked the rotation as a third."""
    angles = _deflection(dlms, geometry, nthreads, mmax=mmax)._angles
    return np.stack(angles[: 3 if calc_rotation else 2], axis=-1)


def synfast(
    cls: Mapping[str, Any] | Spectra,
    lmax: int | None = None,
    mmax: int | None = None,
    geometry: Any = _DEFAULT_GEOMETRY,
    epsilon: float = 1e-7,
    nthreads: int = 0,
    alm: bool = False,
    seed: Any = None,
    verbose: int = 0,
) -> Any:
    """A dict of lensed maps "T" and "QU", drawn from C_l with keys such as "tt", "te" and "pp".

    With `alm` it returns `maps, (unlensed, letters)`, where the rows of `unlensed` are the fields
    that `letters` names. A `seed` gives the same sky as in lenspyx.
    """
    letters, matrix = _draws.covariance(cls, lmax)
    if not set(letters) & set("teb"):
        raise ValueError("cls has no power in TT, EE or BB; expected some.")
    last, geom = matrix.shape[-1] - 1, get_geom(geometry)
    lmax, mmax = layout = _Layout.checked(last, None if mmax is None else min(mmax, last))
    unlensed = _draws.gaussian_fields(matrix, layout, seed, np.float64)
    unlensed, letters = _draws.with_gradients(unlensed, letters)

    def rows(names: str) -> np.ndarray:
        return unlensed[[letter in names for letter in letters]]

    spins = {name: spin for name, spin in (("T", 0), ("QU", 2)) if "te"[spin > 0] in letters}
    sky = {"T": "t", "QU": "eb"}
    if "p" in letters:
        unlensed[letters.index("p") :, 0] = 0  # a potential's monopole deflects nothing
        ell = np.arange(lmax + 1)
        dlms = [almxfl(row, np.sqrt(ell * (ell + 1)), mmax, False) for row in rows("po")]
        d = _deflection(dlms, geom, nthreads, epsilon, mmax)
        maps = {name: d.gclm2lenmap(rows(sky[name]), mmax, s, False) for name, s in spins.items()}
        if "T" in maps:  # lenspyx leaves the row axis on an unlensed T alone
            maps["T"] = maps["T"][0]
    else:
        maps = {n: geom.synthesis(rows(sky[n]), s, lmax, mmax, nthreads) for n, s in spins.items()}
    return (maps, (unlensed, letters)) if alm else maps
