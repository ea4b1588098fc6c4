"""The survey's own simulations, from numbered files."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxlens._cli import inputs
from jaxlens._cli.mistakes import flag
from jaxlens.io import _frames
from jaxlens.io._alm import stored_alm


class SimulationFiles:
    """`patterns` holds a list for each array, of one for each split."""

    def __init__(
        self, options: Namespace, name: str, patterns: list[list[Path]], potential: Path | None
    ):
        self._options, self._patterns, self._potential = options, patterns, potential
        if options.simulations is None:
            raise ValueError(f"{flag(name)} needs --simulations: how many there are.")
        every = [(flag(name), path) for paths in patterns for path in paths]
        for label, pattern in every + [("--simulated-potential", potential)] * bool(potential):
            try:
                is_numbered = self._path(pattern, 0) != self._path(pattern, 1)
            except (LookupError, ValueError):
                is_numbered = False
            if not is_numbered:
                raise ValueError(
                    f"{label} is {pattern}; expected one {{}} for the number, or {{:04d}} for 0001."
                )

    def _path(self, pattern: Any, index: int) -> Path:
        return Path(str(pattern).format(self._options.first_simulation + index))

    def __len__(self) -> int:
        return max(self._options.simulations, 0)

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        arrays = zip(self._options.arrays, self._patterns, strict=True)
        by_array = [
            [inputs.maps_in(array, self._path(x, index)) for x in paths] for array, paths in arrays
        ]
        splits = [maps[0] if len(maps) == 1 else list(maps) for maps in zip(*by_array, strict=True)]
        potential = None
        if self._potential is not None:
            stored = stored_alm(path := self._path(self._potential, index), None)
            _frames.common({self._options.maps[0]: inputs.frame(self._options), path: stored.frame})
            potential = stored.rows
        return splits[0] if len(splits) == 1 else splits, potential


def of_the_survey(options: Namespace) -> SimulationFiles | None:
    patterns = [array.simulated_maps for array in options.arrays]
    if not any(patterns):
        if options.simulated_potential is not None:
            raise ValueError("--simulated-potential needs --simulated-maps.")
        return None
    if any(len(array.simulated_maps) != len(array.maps) for array in options.arrays):
        raise ValueError("--simulated-maps is not given once for each file of maps; expected that.")
    return SimulationFiles(options, "simulated_maps", patterns, options.simulated_potential)


def of_the_difference(options: Namespace) -> SimulationFiles | None:
    patterns = [array.simulated_difference for array in options.arrays]
    if not any(patterns):
        return None
    if not all(patterns):
        raise ValueError("--simulated-difference is given for some arrays; expected it for each.")
    return SimulationFiles(options, "simulated_difference", [[x] for x in patterns], None)


def mean_field(options: Namespace) -> Any:
    own = of_the_survey(options)
    if own is not None and options.mean_field is not None:
        raise ValueError(
            "--mean-field counts our simulations; with --simulated-maps use --simulations."
        )
    return options.mean_field if own is None else own
