"""Whole calls in new processes, beside those of the release that `--baseline` has installed."""

import pickle
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxlens as jl
from benchmarks import inputs, surveys
from benchmarks.bandpowers import EDGES
from benchmarks.delivered import arguments_of, reference
from benchmarks.harness import Row, Settings, timed, with_cache_in
from benchmarks.reconstruction import pair_seconds
from benchmarks.zoo import Sky, rounded


def _beside(settings: Settings, call: tuple[Row, Row, Row], score: Callable[[Any], Any]) -> Row:
    script, rows = Path(__file__).with_name("cold_call.py").resolve(), {}
    for name, python in (("baseline", settings.baseline), ("ours", sys.executable)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "call.pickle"
            path.write_bytes(pickle.dumps(call))
            subprocess.run([str(python), "-P", script, path], check=True)
            rows[name], potential = pickle.loads(path.read_bytes())
        if potential is not None:
            rows[name]["correlations"] = rounded(score(potential), 4)
    return rows | {"ratio": rows["baseline"]["seconds"] / rows["ours"]["seconds"]}


def _masked(settings: Settings, name: str, fields: str, **options: Any) -> Row:
    skies = reference(settings)
    survey = skies.SURVEYS[name]
    maps = skies.observe(survey, settings.seed)
    limits = dict.fromkeys(("lmax_unlensed", "lmax_potential"), survey.lmax_unlensed)
    call = (
        arguments_of(survey, maps, fields) | {"grid": maps.rings},
        inputs.ffp10(),
        limits | options,
    )
    row = _beside(settings, call, lambda found: skies.footprint_correlations(found, maps))
    return {"survey": name, "fields": fields} | row


def _whole_sky(settings: Settings, survey: surveys.Survey) -> Row:
    data, truth = surveys.observe(survey, settings.seed, settings.reference)
    arguments = {"alm": data, "fields": "EB", "beam": survey.beam, "noise": survey.noise}
    call = arguments, inputs.ffp10(), survey.limits
    row = _beside(settings, call, lambda x: surveys.correlations(x, truth))
    pair = statistics.median(pair_seconds(survey, truth, 3))
    return {"survey": survey.name} | row | {"pairs": row["ours"]["seconds"] / pair}


def _polarization_of(sky: Sky) -> Row:
    array = sky.truth.arrays[0]
    maps, grid = jl.io.from_enmap(array.maps, fill=0)
    weights = jl.io.from_enmap(array.inverse_variance, fill=0)[0]
    return {
        "maps": np.asarray(maps[1:]),
        "grid": {name: getattr(grid, name) for name in ("theta", "phi0", "nphi", "weights")},
        "fields": "QU",
        "beam": array.beam,
        "inverse_variance": np.asarray(weights[1:]),
        "correlated_noise": array.excess[1:],
        "lmax": sky.truth.lmax,
    }


def beside_zoo(settings: Settings) -> Iterator[Row]:
    """The zoo's default survey, from Q and U."""
    sky = Sky(settings, None)
    spectra = {name: sky.truth.spectra[name] for name in ("ee", "pp")}
    for _ in range(settings.rounds):
        yield _beside(settings, (_polarization_of(sky), spectra, sky.limits), sky.correlations)


def _write_files(sky: Sky, folder: Path) -> list[str]:
    """Returns the command's arguments."""
    given, cls = _polarization_of(sky), sky.truth.spectra
    grid, ell = jl.grids.RingGrid(**given["grid"]), np.arange(given["beam"].size)
    jl.io.write_map(folder / "maps.fits", given["maps"], grid)
    jl.io.write_map(folder / "weights.fits", given["inverse_variance"], grid, unit="uK^-2")
    np.savetxt(folder / "beam.txt", np.c_[ell, given["beam"]])
    np.savetxt(folder / "noise.txt", np.c_[ell, given["correlated_noise"].T[:, [0, 0, 1]]])
    np.savetxt(folder / "spectra.dat", np.c_[np.arange(cls["ee"].size), cls["ee"], cls["pp"]])
    return (
        "reconstruct maps.fits --fields QU --inverse-variance weights.fits --beam beam.txt "
        f"--correlated-noise noise.txt --lmax {given['lmax']} --lmax-unlensed {sky.top} "
        f"--lmax-potential {sky.top} --spectra spectra.dat --spectra-columns ee pp "
        "--spectra-scaling plain --output"
    ).split()


def beside_command(settings: Settings) -> Iterator[Row]:
    """The same by `jaxlens reconstruct`, twice, with Python's start and the files in the time."""
    sky, runs = Sky(settings, None), ("baseline", "first", "again")
    for _ in range(settings.rounds):
        with tempfile.TemporaryDirectory() as name:
            folder, rows = Path(name), {}
            arguments = _write_files(sky, folder)
            options = {"cwd": folder, "env": with_cache_in(folder), "capture_output": True}
            for run in runs:
                python = settings.baseline if run == "baseline" else sys.executable
                command = [str(python), "-m", "jaxlens", *arguments, f"{run}.fits"]
                seconds = timed(partial(subprocess.run, command, check=True, **options))[0]
                found = np.asarray(jl.io.read_alm(folder / f"{run}.fits", unit=None))
                correlations = rounded(sky.correlations(found), 4)
                rows[run] = {"seconds": round(seconds, 1), "correlations": correlations}
        yield rows | {"ratio": rows["baseline"]["seconds"] / rows["again"]["seconds"]}


def beside_quick(settings: Settings) -> Iterator[Row]:
    """quick-1024."""
    yield _whole_sky(settings, surveys.QUICK)


def beside_deep(settings: Settings) -> Iterator[Row]:
    """deep-1024."""
    yield _whole_sky(settings, surveys.DEEP)


def beside_s4(settings: Settings) -> Iterator[Row]:
    """s4-3000."""
    yield _whole_sky(settings, surveys.S4)


def beside_ground_qu(settings: Settings) -> Iterator[Row]:
    """ground-1024, from Q and U."""
    yield _masked(settings, "ground-1024", "QU")


def beside_ground_tqu(settings: Settings) -> Iterator[Row]:
    """ground-1024, from T, Q and U."""
    yield _masked(settings, "ground-1024", "TQU")


def beside_patch(settings: Settings) -> Iterator[Row]:
    """patch-3000, from T, Q and U."""
    yield _masked(settings, "patch-3000", "TQU")


def beside_bandpowers(settings: Settings) -> Iterator[Row]:
    """The quadratic bandpowers of ground-1024, from Q and U."""
    yield _masked(settings, "ground-1024", "QU", edges=EDGES)
