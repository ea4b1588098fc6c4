"""The band limit of the unlensed sky: its default, and its check."""

import numpy as np

from jaxlens._base import checks
from jaxlens._data.observation import Observation, arrays_of
from jaxlens._data.simulator import last_usable
from jaxlens._spectra.instrument import within
from jaxlens._spectra.spectra import Spectra, checked_spectra


def usual_band_limit(obs: Observation, spectra: Spectra) -> int:
    """Of the unlensed sky, where the user gives none."""
    usable = last_usable(checked_spectra(spectra), obs.fields.replace("QU", "EB"))
    return max(min(with_margin(obs.lmax), usable), obs.lmax)


def with_margin(lmax: int) -> int:
    return lmax + min(lmax // 4, 512)


def check_band_limit(lmax_unlensed: int, obs: Observation) -> None:
    if not checks.is_concrete(obs.beam):
        return
    beam, advice = np.asarray(obs.beam), "set the beam to 0 above it"
    if arrays := arrays_of(obs):
        beam = beam * np.array([within(x.used_multipoles, beam.shape[-1] - 1) for x in arrays])
        advice = "lower the observation's lmax"
    if beam[..., lmax_unlensed + 1 :].any():
        raise ValueError(
            f"lmax_unlensed is {lmax_unlensed}, below multipoles that the data hold, which would "
            f"be mistaken for lensing; expected at least {obs.lmax}. Raise it, or {advice}."
        )
