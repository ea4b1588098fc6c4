"""Times one estimator in this process. It is run as a script, so that any release can be.

It takes the pickle of a call's arguments, and writes that of its outcome in their place.
"""

import pickle
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxlens as jl


def _reconstruction(*arguments: Any, **options: Any) -> tuple[dict[str, Any], np.ndarray]:
    result = jl.reconstruct(*arguments, **options)
    row = {"converged": bool(result.converged), "steps": len(result.history)}
    row["iterations"] = sum(step.iterations for step in result.history)
    return row, np.asarray(result.potential)


def _bandpowers(*arguments: Any, **options: Any) -> tuple[dict[str, Any], None]:
    bands = jl.lensing_spectrum(*arguments, **options)
    return {"simulations": bands.simulations, "amplitude": list(map(float, bands.amplitude))}, None


def main(path: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    arguments, spectra, options = pickle.loads(path.read_bytes())
    if "grid" in arguments:
        arguments["grid"] = jl.grids.RingGrid(**arguments["grid"])
    obs = (jl.MapObservation if "grid" in arguments else jl.HarmonicObservation)(**arguments)
    del arguments
    start = time.perf_counter()
    estimator = _bandpowers if "edges" in options else _reconstruction
    row, found = estimator(obs, jl.Spectra(**spectra), **options, progress=False)
    row["seconds"] = round(time.perf_counter() - start, 1)
    status = Path("/proc/self/status").read_text().splitlines()
    peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    path.write_bytes(pickle.dumps((row | {"gigabytes": round(peak * 1024 / 1e9, 2)}, found)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
