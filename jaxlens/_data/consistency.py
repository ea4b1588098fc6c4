"""Whether data could come from their model. If not, a search may still converge, to nonsense."""

import jax
import numpy as np

from jaxlens._base import checks, plausibility
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.observation import Observation
from jaxlens._spectra.spectra import Spectra

# Far above what cosmology, lensing or a patch's sample variance gives, and far below a unit's step.
_LARGEST_RATIO = 100
_GROUPS = {"temperature": "T", "polarization": "EB"}


def check_consistency(seen: Likelihood, spectra: Spectra) -> None:
    leaves = jax.tree.leaves((seen, spectra))
    if not checks.is_concrete(*leaves) or any(map(_spans_processes, leaves)):
        return
    signal = np.array([_spectrum(spectra, letter, seen.lmax) for letter in seen.letters])
    found, expected = seen.weighted_power(signal)
    for name, letters in _GROUPS.items():
        rows = [letter in letters for letter in seen.letters]
        if found[rows].any():
            ratio = found[rows].sum() / expected[rows].sum()
            if not 1 / _LARGEST_RATIO < ratio < _LARGEST_RATIO:
                plausibility.warn(
                    f"The {name} has {ratio:.1g} times the power that the spectra, beam and noise "
                    "predict. Check the units: uK for the data, plain C_l in uK^2 for the spectra "
                    "and the noise, and b_l for the beam."
                )
    has_bb = "B" in seen.letters and spectra.bb is not None
    if has_bb and plausibility.has_lensed_b_modes(checks.on_host(spectra.bb)):
        plausibility.warn("spectra.bb rises like lensed B modes; expected the unlensed spectra.")


def check_alike(obs: Observation, other: object, name: str) -> None:
    """Whether two observations can be legs of one estimator."""
    if type(other) is not type(obs):
        raise TypeError(
            f"{name} is a {type(other).__name__}; expected a {type(obs).__name__}, as the first is."
        )
    assert isinstance(other, Observation)
    properties = {
        "fields": lambda data: data.fields,
        "grid": lambda data: getattr(data, "grid", None),
        "lmax": lambda data: data.lmax,
        "precision": lambda data: data.beam.dtype.name,
    }
    for label, read in properties.items():
        if read(other) != read(obs):
            raise ValueError(
                f"{name} has the {label} {read(other)}; expected that of the first, {read(obs)}."
            )


def _spans_processes(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and not leaf.is_fully_addressable


def _spectrum(spectra: Spectra, letter: str, lmax: int) -> np.ndarray:
    """Zero where it is not given."""
    name = 2 * letter.lower()
    cl = np.zeros(0) if getattr(spectra, name) is None else checks.on_host(getattr(spectra, name))
    return np.pad(np.nan_to_num(cl[: lmax + 1].astype(float)), (0, max(lmax + 1 - cl.size, 0)))
