"""The model's simulations that calibrate a spectrum, and which of them share a seed."""

from jaxlens._data.simulator import Sky

STEP = 0.2
# Each differs in one thing from the plain sky of its seed, so the pair measures a derivative.
MORE_LENSING, LESS_LENSING, MORE_NOISE = PAIRED = (
    Sky(0, amplitude=1 + STEP),
    Sky(1, amplitude=1 - STEP),
    Sky(2, noise=1 + STEP),
)


def skies(simulations: int) -> list[Sky]:
    """More simulations only extend the list."""
    return [*PAIRED, *map(Sky, range(simulations))]
