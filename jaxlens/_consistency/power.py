"""Whether the data have the power that their model gives them. Each test returns what is wrong.

The limits leave room for a model that is merely imperfect: another cosmology, a foreground that is
left out, a noise level that is somewhat off. Chance alone passes them once in 1e8 tests.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlens._base.boxes import box_of
from jaxlens._consistency.fields import Field
from jaxlens._consistency.pseudo_spectra import Bands
from jaxlens._data.pixel_window import healpix_nside, pixel_window_of

IN_A_BAND = 2  # as a factor in power
IN_GAIN = 1.3  # on the whole of the sky that is well measured; the amplitude goes as its square
_IN_ALL = (
    10  # for what biases little: a lack of noise, or an excess in multipoles that are not used
)
SKY_DOMINATES = 0.75  # as its share of the power
_UNLIKELY = 18  # minus the logarithm of a chance
_WINDOW_MATTERS = 0.03  # as the power that it takes, which a change of cosmology would not mimic
_UNITS = "the units: uK for the data, plain C_l in uK^2 for spectra and noise, and b_l for the beam"


class _Ratio(NamedTuple):
    """Of the power found in some bands to that expected."""

    row: int
    bands: np.ndarray
    value: float
    modes: float

    def evidence(self, limit: float) -> float:
        """Minus the logarithm of Chernoff's bound on its chance, if its mean were the limit.

        It has the sign of the difference.
        """
        ratio = max(self.value / limit, 1e-300)
        return float(np.sign(ratio - 1) * self.modes / 2 * (ratio - 1 - np.log(ratio)))


class Comparison:
    """Of one field's bands with a sky that ends at `last`."""

    def __init__(self, field: Field, bands: Bands, last: int):
        self._field, self._bands, self._last = field, bands, last
        held = np.arange(field.beam.shape[-1]) <= last
        correlated = bands.correlated_noise[..., : last + 1].sum(-1)
        sky = bands.from_sky(field.most_sky * held)
        self._parts = sky + bands.correlated_noise * held[: sky.shape[-1]]
        self._most = bands.noise + correlated + sky.sum(-1)
        self._lensed = bands.from_sky(field.sky * held).sum(-1)
        self._noise = bands.noise + correlated
        # What is not used may have been filtered away.
        self._least = bands.from_sky(field.least_sky * field.used).sum(-1)
        self._used = self._in_each_band(field.used & field.kept)
        self._modelled = self._in_each_band((field.beam != 0) & held)
        started = self._in_each_band(np.logical_or.accumulate(field.used, axis=-1), beyond=True)
        self._tested = (started | ~self._modelled) & (bands.modes > 0) & (self._most > 0)

    def _in_each_band(self, by_multipole: np.ndarray, beyond: bool = False) -> np.ndarray:
        edges = self._bands.edges
        padding = [(0, 0), (0, max(edges[-1] - by_multipole.shape[-1], 0))]
        values = np.pad(by_multipole, padding, constant_values=beyond)[:, : edges[-1]]
        return np.logical_and.reduceat(values, edges[:-1], axis=-1)

    def _ratio(self, row: int, bands: np.ndarray, expected: np.ndarray) -> _Ratio:
        """Its modes are fewer where power has leaked from a few strong ones, or in few places."""
        modes = self._bands.modes[row, bands]
        weights = modes / self._most[row, bands]
        value = weights @ self._bands.power[row, bands] / (weights @ expected[row, bands])
        shares = weights @ self._parts[row, bands] / modes.sum()
        shares[slice(*self._bands.edges[[bands[0], bands[-1] + 1]])] = 0
        leaked = np.sum(shares**2 / (2 * np.arange(shares.size) + 1)) / self._bands.edge_fraction
        return _Ratio(row, bands, value, 1 / (1 / modes.sum() + min(leaked, shares.sum() ** 2)))

    def _runs(self, allowed: np.ndarray, expected: np.ndarray) -> Iterator[_Ratio]:
        """Of 1, 2, 4 and more neighbouring bands."""
        for row, bands in enumerate(map(np.flatnonzero, allowed & self._tested)):
            for length in {min(2**k, bands.size) for k in range(bands.size.bit_length() + 1)} - {0}:
                for run in np.lib.stride_tricks.sliding_window_view(bands, length):
                    yield self._ratio(row, run, expected)

    def _found(self, ratio: _Ratio) -> str:
        first, end = self._bands.edges[[ratio.bands[0], ratio.bands[-1] + 1]]
        value = self._ratio(ratio.row, ratio.bands, self._lensed + self._noise).value
        return (
            f"{self._field.letters[ratio.row]} has {value:.2g} times the expected power at l = "
            f"{first} to {end - 1}"
        )

    def _gains(self, expected: np.ndarray) -> list[_Ratio]:
        """Of T or E where the sky dominates: on the whole, and in the lower and upper half."""
        is_bright = self._tested & self._used & (self._least > SKY_DOMINATES * self._most)
        bands = np.flatnonzero(is_bright[0])
        if bands.size < 2:
            return []
        half = max(np.searchsorted(self._bands.edges[bands], self._bands.edges[bands[-1]] / 2), 1)
        return [self._ratio(0, part, expected) for part in (bands, bands[:half], bands[half:])]

    def _least_noise(self) -> np.ndarray:
        """As much of the white noise as shows where it is the largest share of the power.

        Simulated maps may have none, and that does no harm.
        """
        bands, shares = self._bands, self._bands.noise / np.where(self._tested, self._most, np.inf)
        best = np.unravel_index((shares * np.sqrt(bands.modes)).argmax(), shares.shape)
        if not shares[best]:
            return 0 * bands.noise
        shown = 1 + (bands.power[best] - self._most[best]) / bands.noise[best]
        return np.clip(shown - np.sqrt(8 / bands.modes[best]) / shares[best], 0, 1) * bands.noise

    def too_little(self) -> str | None:
        noise = self._least_noise()
        for whole, *halves in filter(None, [self._gains(self._least + noise)]):
            is_throughout = all(half.value < 1 / IN_GAIN for half in halves)
            if is_throughout and whole.evidence(1 / IN_GAIN) < -_UNLIKELY:
                return f"{self._found(whole)}. Check the calibration and {_UNITS}."
        if lack := self._worst_lack(noise):
            return (
                f"{self._found(lack)}. If the data were cut or filtered there, leave those "
                f"multipoles out with lmin and lmax. Otherwise check the beam, and {_UNITS}."
            )
        rows = enumerate(map(np.flatnonzero, self._tested & self._used))
        wholes = [
            self._ratio(row, bands, self._least + self._noise) for row, bands in rows if bands.size
        ]
        if wholes and all(whole.evidence(1 / _IN_ALL) < -_UNLIKELY for whole in wholes):
            return f"{self._found(wholes[0])}, so the noise is overstated. Check {_UNITS}."
        return None

    def _worst_excess(self, allowed: np.ndarray, limit: float = IN_A_BAND) -> _Ratio | None:
        failed = [run for run in self._runs(allowed, self._most) if run.evidence(limit) > _UNLIKELY]
        return max(failed, key=lambda run: run.evidence(limit), default=None)

    def _worst_lack(self, noise: np.ndarray) -> _Ratio | None:
        runs = self._runs(self._used & (self._least > 0), self._least / IN_A_BAND + noise / IN_GAIN)
        failed = [run for run in runs if run.evidence(1) < -_UNLIKELY]
        return min(failed, key=lambda run: run.evidence(1), default=None)

    def in_the_used_bands(self) -> str | None:
        worst = self._worst_excess(self._used) or self._worst_lack(0 * self._noise)
        return worst and self._found(worst)

    def too_much(self, beam_ends: int) -> str | None:
        """The beam was given up to `beam_ends`, which may be beyond the sky's end."""
        has_beam = self._modelled | (self._bands.edges[:-1] > self._last) & (self._last < beam_ends)
        inside, beyond = self._worst_excess(has_beam), self._worst_excess(~has_beam)
        for whole, *halves in filter(None, [self._gains(self._most)]):
            is_throughout = all(half.value > IN_GAIN for half in halves)
            if is_throughout and whole.evidence(IN_GAIN) > _UNLIKELY:
                return f"{self._found(whole)}. Check the calibration, the noise and {_UNITS}."
        # Sky beyond the end leaks back, but less than it shows there. Noise is alike on both sides.
        if beyond and not (inside and beyond.value < IN_A_BAND * inside.value):
            return (
                f"{self._found(beyond)}, where the beam is 0 or has ended. So the maps hold sky "
                "beyond the beam's end, or else the noise is understated. Give the beam, the "
                "spectra and any foreground and correlated_noise as far as the maps hold sky, and "
                "leave multipoles out with lmin and lmax."
            )
        if inside and (
            beyond or self._worst_excess(self._used) or self._worst_excess(has_beam, _IN_ALL)
        ):
            return (
                f"{self._found(inside)}, so the noise is understated, or the beam or the spectra "
                "are. For maps check inverse_variance, correlated_noise and foreground; and "
                f"{_UNITS}."
            )
        return None

    def unstated_window(self) -> str | None:
        """It fits the pixel window's share of the sky's power, beside a gain and a noise level."""
        field, bands = self._field, self._bands
        used = (self._tested & self._used)[0]
        if used.sum() < 4 or (window := _mean_window(field, self._last)) is None:
            return None
        sky = field.sky[:, : self._last + 1]
        sky = np.pad(sky * (window**2 - 1), [(0, 0), (0, field.sky.shape[-1] - sky.shape[-1])])
        loss, total = bands.from_sky(sky).sum(-1)[0, used], (self._lensed + self._noise)[0, used]
        if np.max(-loss / total) < _WINDOW_MATTERS:
            return None
        terms = np.array([loss, self._lensed[0, used], self._noise[0, used]]) / total
        weighted = terms * bands.modes[0, used] / 2
        covariance = np.linalg.inv(weighted @ terms.T + np.diag([0, 0, 1]))
        share = (covariance @ weighted @ (bands.power[0, used] / total - 1))[0]
        if share < 2 / 3 or share**2 / covariance[0, 0] / 2 < _UNLIKELY:
            return None
        return (
            f"The {field.name} loses power with l as it would under {share:.2g} times its "
            "pixel window. If the maps hold that, turn pixel_window on. Otherwise check the beam."
        )


def _mean_window(field: Field, last: int) -> np.ndarray | None:
    """That of a box is averaged over directions, at the mean size of the observed pixels."""
    if (grid := field.grid) is None:
        return None
    if healpix_nside(grid) is not None:
        return pixel_window_of(grid, field.letters, last)
    if (box := box_of(grid)) is None:
        return None
    sines = np.maximum(np.sin(grid.theta), 1e-3)
    squares = (box.height / sines**box.has_equal_areas) ** 2 + (box.width * sines) ** 2
    mean = np.average(squares, weights=field.weights.reshape(sines.size, -1).sum(1))
    return np.exp(-(np.arange(last + 1.0) ** 2) * mean / 48)[None]


def odd_split(powers: np.ndarray, field: Field) -> str | None:
    """`powers` is `(splits, rows, l)`. Their noise is measured, so it would hide a wrong unit."""
    typical, used = np.median(powers, axis=0), field.used[:, : powers.shape[-1]]
    shape = used.shape[-1]
    weights = used * (typical[:, :shape] > 0) * (2 * np.arange(shape) + 1.0)
    ratios = (powers / np.where(typical > 0, typical, 1))[..., :shape]
    for index, ratio in enumerate(np.sum(ratios * weights, axis=(1, 2)) / max(weights.sum(), 1)):
        if not 1 / _IN_ALL < ratio < _IN_ALL:
            return (
                f"The {field.name} of split {index}, counted from 0, has {ratio:.1g} times the "
                "power of the others. Check its unit."
            )
    return None
