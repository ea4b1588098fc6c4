"""The survey's own simulations, from numbered files."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxlens._cli import inputs
from jaxlens._cli.mistakes import flag
from jaxlens.io import _frames
from jaxlens.io._alm import stored_alm

Pattern = tuple[Namespace, Path]  # an array's options, and the name of its files


class SimulationFiles:
    """`parts` holds the arrays of each split or leg."""

    def __init__(
        self, options: Namespace, name: str, parts: list[list[Pattern]], potential: Path | None
    ):
        self._options, self._parts, self._potential = options, parts, potential
        if options.simulations is None:
            raise ValueError(f"{flag(name)} needs --simulations: how many there are.")
        every = [(flag(name), path) for part in parts for _, path in part]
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
        parts, potential = [], None
        for part in self._parts:
            maps = [inputs.maps_in(array, self._path(path, index)) for array, path in part]
            parts.append(maps[0] if len(maps) == 1 else maps)
        if self._potential is not None:
            stored = stored_alm(path := self._path(self._potential, index), None)
            _frames.common({self._options.maps[0]: inputs.frame(self._options), path: stored.frame})
            potential = stored.rows
        return parts[0] if len(parts) == 1 else parts, potential


def of_the_survey(options: Namespace) -> SimulationFiles | None:
    arrays = options.arrays + options.second
    if not any(array.simulated_maps for array in arrays):
        if options.simulated_potential is not None:
            raise ValueError("--simulated-potential needs --simulated-maps.")
        return None
    if any(len(array.simulated_maps) != len(array.maps) for array in arrays):
        raise ValueError("--simulated-maps is not given once for each file of maps; expected that.")
    parts = [
        list(zip(leg, paths, strict=True))
        for leg in (options.arrays, options.second)
        for paths in zip(*(array.simulated_maps for array in leg), strict=False)
    ]
    return SimulationFiles(options, "simulated_maps", parts, options.simulated_potential)


def of_the_difference(options: Namespace) -> SimulationFiles | None:
    patterns = [array.simulated_difference for array in options.arrays]
    if not any(patterns):
        return None
    if not all(patterns):
        raise ValueError("--simulated-difference is given for some arrays; expected it for each.")
    part = list(zip(options.arrays, patterns, strict=True))
    return SimulationFiles(options, "simulated_difference", [part], None)


def mean_field(options: Namespace) -> Any:
    own = of_the_survey(options)
    if own is not None and options.mean_field is not None:
        raise ValueError(
            "--mean-field counts our simulations; with --simulated-maps use --simulations."
        )
    return options.mean_field if own is None else own
