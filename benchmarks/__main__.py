"""Runs studies, each in a new process, and writes results.json and the plots."""

import argparse
import importlib
import json
import platform
import re
from importlib.metadata import version
from pathlib import Path

import jaxlens as jl
from benchmarks import plots
from benchmarks.harness import Row, Settings, in_new_process, run_study

STUDIES = {
    "peers": ["lensing", "teb", "band", "coefficients", "rings", "points", "single", "sizes"],
    "scaling": ["gradient", "hessian", "batch", "compilation", "threads", "figure2"],
    "footprint": ["figure3", "figure4", "table1", "largest", "growth"],
    "cores": ["replay", "cores"],
    "differentiable": ["s2fft"],
    "files": ["reading"],
    "reconstruction": ["quick", "s4", "deep", "template", "temperature"],
    "delivered": [
        *("ground_qu", "ground_tqu", "ground_tight", "ground_command", "patch", "planck_t"),
        *("planck_tqu", "masked_filter", "response", "uneven_response"),
    ],
    "releases": [
        *("beside_zoo", "beside_command", "beside_quick", "beside_deep", "beside_s4"),
        *("beside_ground_qu", "beside_ground_tqu", "beside_patch", "beside_bandpowers"),
    ],
    "zoo": ["zoo_stopping"],
    "extensions": ["zoo_responses", "zoo_joint"],
    "constants": ["zoo_constants"],
    "instruments": [
        "instrument_response",
        "instrument_checks",
        "instrument_cost",
        "instrument_arrays",
        "instrument_bandpowers",
    ],
    "analysis": ["analysis_own", "analysis_defaults", "analysis_cost"],
    "map_bias": ["analysis_map", "analysis_map_twins"],
    "delensing": ["delensing", "fidelity"],
    "filtered_patch": ["filtered_patch"],
    "traced": ["derivative"],
    "bandpowers": ["n0_pairs", "n1", "spectrum_cost", "spectrum_ground", "spectrum_ground_map"],
}
MODULES = {study: module for module, studies in STUDIES.items() for study in studies}
_ON_REFERENCE_SKIES = (
    "delivered",
    "bandpowers",
    "releases",
    "zoo",
    "extensions",
    "constants",
    "instruments",
    "filtered_patch",
    "analysis",
    "map_bias",
    "delensing",
)
NEED_REFERENCE = {study for module in _ON_REFERENCE_SKIES for study in STUDIES[module]} - {
    "response",
    "uneven_response",
    "n1",
}


def _machine() -> Row:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "cpu": model[1] if model else platform.machine(),
        "instruction_set": jl.instruction_set(),
        "threads": jl.num_threads(),
        **{package: version(package) for package in ("jax", "ducc0", "lenspyx")},
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"by default all of: {', '.join(MODULES)}")
    parser.add_argument("--lmax", type=int, default=4096, help="scales the reference case")
    parser.add_argument("--rounds", type=int, default=3, help="runs behind each median")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument(
        "--reference",
        type=Path,
        help="a folder with skies.py, masked_skies.py and survey_zoo.py, to use their skies",
    )
    parser.add_argument("--seed", type=int, default=1, help="of the masked surveys")
    parser.add_argument("--baseline", type=Path, help="a Python with a release to compare with")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(MODULES):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")

    settings = Settings(**{k: value for k, value in vars(arguments).items() if k != "studies"})
    arguments.output.mkdir(parents=True, exist_ok=True)
    path = arguments.output / "results.json"
    results = {}
    for name in arguments.studies or MODULES:
        if name in NEED_REFERENCE and settings.reference is None:
            print(f"{name}: skipped, since it needs --reference")
            continue
        if name in STUDIES["releases"] and settings.baseline is None:
            print(f"{name}: skipped, since it needs --baseline")
            continue
        study = getattr(importlib.import_module(f"benchmarks.{MODULES[name]}"), name)
        print(f"{name}: {study.__doc__.splitlines()[0]}", flush=True)
        rows = in_new_process(run_study, study, settings)
        results = json.loads(path.read_text()) if path.exists() else {}
        results[name] = {
            "lmax": settings.lmax,
            "rounds": settings.rounds,
            "machine": _machine(),
            "rows": rows,
        }
        path.write_text(json.dumps(results, indent=1) + "\n")
    plots.draw(results, arguments.output)


if __name__ == "__main__":
    main()
