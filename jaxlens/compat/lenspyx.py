"""lenspyx's top-level functions: `from jaxlens.compat import lenspyx` in place of its import.

They take and return NumPy arrays, in double precision whatever JAX's settings, and cannot be
traced. `dlms` is sqrt(L (L + 1)) phi_LM, or that and the same for the curl. `nthreads=0` is
`jaxlens.num_threads()`. `verbose` has no effect. `docs/lenspyx.md` lists the differences.
"""

import itertools
import secrets
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlens import alm as alms
from jaxlens._base import checks as _checks
from jaxlens._base import plausibility as _plausibility
from jaxlens._operations.deflection import Deflection, deflection
from jaxlens._operations.lensing import lens
from jaxlens._operations.transforms import synthesis
from jaxlens._spectra import per_multipole as _per_multipole
from jaxlens._spectra.spectra import Spectra, check_correlations
from jaxlens.compat._geom import Geom, grid_of
from jaxlens.compat._numpy_calls import as_numpy_would

__all__ = ["alm2lenmap", "alm2lenmap_spin", "dlm2angles", "get_geom", "synfast"]

_DEFAULT_GEOMETRY = ("healpix", {"nside": 2048})
_SINGLE_PRECISION_ABOVE = 1e-6


def _is_several(alm: Any) -> bool:
    return isinstance(alm, list | tuple) or np.ndim(alm) > 1


def _gradient_and_curl(alm: Any, name: str) -> np.ndarray:
    rows = list(alm) if _is_several(alm) else [alm]
    if len(rows) == 2 and rows[1] is None:
        rows.pop()
    if len(rows) not in (1, 2) or len({np.shape(row) for row in rows}) > 1:
        raise ValueError(
            f"{name} has rows of shapes {[np.shape(row) for row in rows]}; expected a gradient, "
            "and perhaps a curl of the same length."
        )
    return _checks.on_host(rows)


def _deflection(dlms: Any, geometry: Any, mmax: int | None = None) -> Deflection:
    grid, rows = grid_of(geometry), _checks.complex_array(_gradient_and_curl(dlms, "dlms"), "dlms")
    alpha = synthesis(rows.astype(complex), grid, spin=1, mmax=mmax)
    _plausibility.check_deflection(alpha, "dlms of sqrt(L (L + 1)) phi_LM, after the CMB's alm")
    return Deflection(alpha, grid)


def _lensed(
    alm: Any, d: Deflection, spin: int, epsilon: float, mmax: int | None = None
) -> np.ndarray:
    single = _checks.accuracy(epsilon, np.float64) > _SINGLE_PRECISION_ABOVE
    alm = _checks.complex_array(alm, "alm").astype(np.complex64 if single else np.complex128)
    return np.array(lens(alm, d, spin=spin, mmax=mmax, epsilon=epsilon))


def get_geom(geometry: Any = _DEFAULT_GEOMETRY) -> Geom:
    """The pixelization named "healpix", "gl", "thingauss", "tgl", "cc" or "f1"."""
    return Geom(grid_of(geometry))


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
    with as_numpy_would(nthreads):
        d = _deflection(dlms, geometry)
        if not _is_several(alm):
            return _lensed(alm, d, 0, epsilon)
        if pol and len(alm) in (2, 3):
            polarization = _gradient_and_curl(alm[1:], "The polarization")
            return _lensed(alm[0], d, 0, epsilon), *_lensed(polarization, d, 2, epsilon)
        return [_lensed(field, d, 0, epsilon) for field in alm]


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
    with as_numpy_would(nthreads):
        return _lensed(_gradient_and_curl(gclm, "gclm"), _deflection(dlms, geometry), spin, epsilon)


def dlm2angles(
    dlms: Any,
    geometry: Any,
    mmax: int | None = None,
    nthreads: int = 0,
    calc_rotation: bool = False,
) -> np.ndarray:
    """`(npix, 2)` deflected colatitudes and longitudes, and if asked the rotation as a third."""
    with as_numpy_would(nthreads):
        angles = _deflection(dlms, geometry, mmax).angles()
        return np.stack(angles[: 3 if calc_rotation else 2], axis=-1)


def _covariance(cls: Any, lmax: int | None) -> tuple[str, np.ndarray]:
    """The letters of the fields that have power, and their `(fields, fields, l)` spectra."""
    if isinstance(cls, Spectra):
        cls = {name: cl for name, cl in vars(cls).items() if cl is not None}
    if not isinstance(cls, Mapping):
        raise TypeError(f"cls is a {type(cls).__name__}; expected a dict such as {{'tt': cl}}.")
    given = {str(name).lower(): _checks.on_host(cl) for name, cl in cls.items()}
    for name, cl in given.items():
        if len(name) != 2 or not set(name) <= set("tebpo") or cl.ndim != 1:
            raise ValueError(
                f"cls holds {name!r} of shape {cl.shape}; expected two letters of T, E, B, P and "
                "O, and C_l from l = 0."
            )
        valid = np.isfinite(cl) & ((name[0] != name[1]) | (cl >= 0))
        _checks.each_multipole(valid, cl, f"cls[{name!r}]", "that are >= 0 in an auto spectrum")
    letters = "".join(letter for letter in "tebpo" if np.any(given.get(2 * letter, 0)))
    if not set(letters) & set("teb"):
        raise ValueError("cls has no power in TT, EE or BB; expected some.")
    longest = max(cl.size for cl in given.values()) - 1
    lmax = _checks.band_limits(longest if lmax is None else min(lmax, longest), None)[0]
    matrix = np.zeros((len(letters), len(letters), lmax + 1))
    for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(letters), 2):
        cl = given.get(a + b, given.get(b + a, np.zeros(0)))[: lmax + 1]
        matrix[(i, j), (j, i), : cl.size] = cl
    check_correlations(matrix.T, letters)
    return letters, matrix


def synfast(
    cls: Mapping[str, Any] | Spectra,
    lmax: int | None = None,
    mmax: int | None = None,
    geometry: Any = _DEFAULT_GEOMETRY,
    epsilon: float = 1e-7,
    nthreads: int = 0,
    alm: bool = False,
    seed: int | None = None,
    verbose: int = 0,
) -> Any:
    """A dict of lensed maps "T" and "QU", drawn from C_l with keys such as "tt", "te" and "pp".

    With `alm` it returns `maps, (unlensed, letters)`, where the rows of `unlensed` are the fields
    that `letters` names. A seed gives a different sky than it does in lenspyx.
    """
    letters, matrix = _covariance(cls, lmax)
    lmax, grid = matrix.shape[-1] - 1, grid_of(geometry)
    mmax = lmax if mmax is None else min(mmax, lmax)
    entropy = np.random.SeedSequence(secrets.randbits(128) if seed is None else seed)
    with as_numpy_would(nthreads):
        key = jax.random.wrap_key_data(jnp.asarray(entropy.generate_state(2)), impl="threefry2x32")
        white = alms.random(key, np.ones_like(matrix[0]))
        drawn = _per_multipole.apply(_per_multipole.cholesky(jnp.asarray(matrix)), white)
        unlensed = np.array(alms.resize(drawn, lmax, new_mmax=mmax))
        fields, zero = dict(zip(letters, unlensed, strict=True)), np.zeros_like(unlensed[0])
        sky = {"T": (fields["t"], 0)} if "t" in fields else {}
        if set("eb") & set(fields):
            sky["QU"] = np.array([fields.get(x, zero) for x in ("eb" if "b" in fields else "e")]), 2
        if set("po") & set(fields):
            d = deflection(fields.get("p", zero), grid, curl=fields.get("o"), mmax=mmax)
            maps = {name: _lensed(a, d, spin, epsilon, mmax) for name, (a, spin) in sky.items()}
        else:  # lenspyx gives an unlensed T a row axis
            maps = {
                name: np.array(synthesis(a, grid, spin=spin, mmax=mmax), ndmin=2)
                for name, (a, spin) in sky.items()
            }
    return (maps, (unlensed, letters)) if alm else maps
