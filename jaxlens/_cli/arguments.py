"""The commands' flags."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from jaxlens import __version__
from jaxlens._bandpowers.pipeline import ESTIMATORS
from jaxlens._cli import analyses, commands
from jaxlens._data.map_observation import MAP_FIELDS
from jaxlens._estimators.search import MAX_STEPS, TOLERANCE
from jaxlens.io._spectra_files import SCALINGS
from jaxlens.io._weights import POWERS

_COLUMNS: dict[str, Any] = {"nargs": "+", "metavar": "COLUMN"}
FOR_ALL_ARRAYS = {
    *("fields", "lmax-unlensed", "lmax-potential", "spectra", "spectra-columns", "spectra-scaling"),
    *("output", "output-potential", "output-unlensed", "output-template", "output-filtered"),
    *("output-n0", "overwrite", "checkpoint", "seed", "epsilon", "check-data", "mask-sources"),
    *("max-iterations", "max-steps", "tolerance", "mean-field", "edges", "estimator", "pairs"),
    *("harden", "simulations", "simulated-potential", "first-simulation", "potential", "lmax-b"),
    *("tracer", "tracer-mask", "tracer-spectra", "tracer-dndz", "independent", "output-spectra"),
    *("search-tolerance", "distributed", "tracer-pixel-window"),
}


class _Parser(argparse.ArgumentParser):
    where = ""  # the words come from, if not only from the command line

    def __init__(self, **settings: Any):
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxlens: error: {self.where}{message}. See `{self.prog} --help`.\n")


def _size(text: str) -> float:
    try:
        if 0 <= (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number >= 0")


def _slope(text: str) -> float:
    try:
        if slope := _size(text):
            return slope
    except argparse.ArgumentTypeError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number > 0, as in (knee / l)^3.5")


def _multipole(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number") from None


def _per_field(number: Callable[[str], Any]) -> dict[str, Any]:
    """A flag's settings. It takes one word, since a list of words would swallow a file's name."""

    def parse(text: str) -> list[Any]:
        words = text.split(",")
        if len(words) not in (1, 3):
            raise argparse.ArgumentTypeError(
                f"{text!r} has {len(words)} entries; expected one, or three as T,E,B"
            )
        return [number(word) for word in words] * (3 // len(words))

    return {"type": parse, "metavar": "N|T,E,B"}


def _listed(entry: Callable[[str], Any]) -> dict[str, Any]:
    return {"type": lambda text: [entry(word) for word in text.split(",")], "metavar": "A,B,..."}


def _cut(text: str) -> tuple[float, ...]:
    if text.count(",") != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not two numbers, as in 90,50")
    return tuple(map(_size, text.split(",")))


def _add_config(command: argparse.ArgumentParser) -> None:
    command.add_argument("--config", type=Path, help="a TOML file of flags, a table for each array")


def _add_pixels(command: argparse.ArgumentParser) -> None:
    pixels = command.add_mutually_exclusive_group(required=True)
    pixels.add_argument("--nside", type=int, help="of the HEALPix map to write")
    pixels.add_argument("--like", type=Path, help="a HEALPix, CAR or CEA map whose pixels to use")


def _add_survey(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    _add_config(command)
    add("--fields", choices=MAP_FIELDS, required=True, help="the observed Stokes parameters")
    add("--lmax-unlensed", type=int, help="by default lmax plus a quarter, but at most plus 512")
    add("--lmax-potential", type=int, help="by default that of the unlensed sky")
    add("--spectra", type=Path, help="unlensed, from CAMB or CLASS; by default Planck 2018's")
    add("--spectra-columns", nargs="+", metavar="NAME", help="after l: tt, pp, ..., or - to skip")
    add("--spectra-scaling", choices=SCALINGS, help="plain is C_l in uK^2; by default recognized")
    beam = command.add_mutually_exclusive_group(required=True)
    beam.add_argument("--fwhm", type=_size, help="of a Gaussian beam, in arcmin")
    beam.add_argument("--beam", type=Path, help="text or FITS: b_l, or one for each field")
    add("--beam-columns", **_COLUMNS, help="names, or indices from 0 that do not count l")
    add("--beam-hdu", help="its name or index, in a FITS file with several beams")
    add(
        "--pixel-window",
        action=argparse.BooleanOptionalAction,
        help="whether the maps hold their pixel window, beside the beam",
    )
    noise = command.add_mutually_exclusive_group(required=True)
    noise.add_argument("--noise", type=_size, help="in uK-arcmin, of T, or of Q and U for QU")
    noise.add_argument("--inverse-variance", type=Path, help="one map, or one for each field")
    add("--inverse-variance-columns", **_COLUMNS, help="names, or indices from 0")
    add("--inverse-variance-holds", choices=list(POWERS), help="where its file does not say")
    add("--polarization-weight", type=_size, help="over that in one map of weights: 0.5 if of T")
    add("--noise-polarization", type=_size, help="for TQU; by default sqrt(2) times --noise")
    add("--inverse-covariance-qu", type=Path, help="a map: the Q-U entry of the weight matrix")
    excess = command.add_mutually_exclusive_group().add_argument
    excess("--correlated-noise", type=Path, help="text: columns l and X_l, or l, X_T, X_E and X_B")
    excess("--noise-knee", **_per_field(_size), help="of 1/f noise, with X_l = (knee / l)^slope")
    add("--noise-slope", **_per_field(_slope), help="of 1/f noise, above 0")
    add("--foreground", type=Path, help="text: columns l and C_l in uK^2, or l, TT, EE and BB")
    add("--foreground-scale", type=_size, default=1.0, help="of its amplitude in this array")
    add("--fourier-cut", type=_cut, metavar="LX,LY", help="modes below either; on HEALPix, M,0")
    add("--fourier-noise", type=Path, help="a FITS image: each mode's noise over the white noise")
    add("--transfer", type=Path, help="a FITS image: the sky's factor in each Fourier mode")
    add("--mask", type=Path, help="a map that is 1 where observed and 0 elsewhere, or between")
    add("--mask-columns", **_COLUMNS, help="names, or indices from 0: one, or one for each field")
    add("--unit", choices=("K", "mK", "uK"), help="of maps and weights whose files state none")
    add("--seed", type=int, default=0, help="of the random numbers (default 0)")


def _add_last_multipole(command: argparse.ArgumentParser) -> None:
    """Simulated maps hold the same multipoles in each field: the most that is given."""
    multipoles = _per_field(_multipole)

    def parse(text: str) -> list[int]:
        return 3 * [max(multipoles["type"](text))]

    command.add_argument("--lmax", type=parse, required=True, help="the maps' last multipole")


def _add_bands(command: argparse.ArgumentParser) -> None:
    add, multipoles = command.add_argument, _per_field(_multipole)
    add("--lmin", **multipoles, default="0", help="the first multipole to use (default 0)")
    add("--lmax", **multipoles, required=True, help="the last multipole to use")
    add("--lmax-maps", type=int, help="the last that the maps can hold; by default they tell")


def _add_data(command: argparse.ArgumentParser) -> None:
    _add_bands(command)
    _add_survey(command)
    add = command.add_argument
    add("--template", type=Path, action="append", default=[], help="to marginalize; repeatable")
    add("--columns", **_COLUMNS, help="of the fields: names, or indices from 0")
    add("--max-iterations", type=int, default=1000, help="of each Wiener filter (default 1000)")
    add("--mask-sources", action="store_true", help="mask the bright ones that --mask missed")
    add(
        "--no-check-data",
        dest="check_data",
        action="store_false",
        help="go on even if the data contradict their model",
    )


def _add_variants(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--pairs", **_listed(str), help="such as EE,EB; by default all")
    add("--harden", choices=["sources"], help="to have no response to point sources in T")


def _add_simulations(command: argparse.ArgumentParser, count: str) -> None:
    add = command.add_argument
    add("--simulations", type=int, help=count)
    add(
        "--simulated-maps",
        type=Path,
        action="append",
        default=[],
        help="the survey's own, as sim_{:04d}.fits; repeat it for each split",
    )
    add("--simulated-potential", type=Path, help="their phi_LM, as phi_{:04d}.fits")
    add("--first-simulation", type=int, default=0, help="the number in its name (default 0)")


def _add_analysis(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("maps", type=Path, nargs="*", help="the observed maps, or 4 or more splits of equal noise")
    _add_data(command)
    add("--edges", **_listed(_multipole), required=True, help="of the bins, as 10,40,100,200")
    add("--estimator", choices=list(ESTIMATORS), default="quadratic", help="default quadratic")
    _add_variants(command)
    _add_simulations(command, "by default 16 of the stated model, or 5 for the MAP")
    add("--checkpoint", type=Path, help="written after each simulation, and resumed from")
    add("--distributed", action="store_true", help="share the simulations among srun's processes")
    add("--max-steps", type=int, default=MAX_STEPS, help=f"of each MAP (default {MAX_STEPS})")
    add(
        "--search-tolerance",
        type=float,
        help="of each MAP; by default it follows the amplitude's error",
    )


def _add_search(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--max-steps", type=int, default=MAX_STEPS, help=f"default {MAX_STEPS}")
    add("--tolerance", type=float, default=TOLERANCE, help=f"default {TOLERANCE}")


def _add_tracer(command: argparse.ArgumentParser, is_required: bool) -> None:
    add = command.add_argument
    add("--tracer", type=Path, required=is_required, help="a map of galaxies or other matter")
    add("--tracer-mask", type=Path, help="on its pixels; by default where it has values")


class Parsers(NamedTuple):
    main: argparse.ArgumentParser
    commands: dict[str, Any]
    config: argparse.ArgumentParser  # of that flag alone


def parsers() -> Parsers:
    main = _Parser(prog="jaxlens", description="Curved-sky CMB lensing, with FITS in and out.")
    main.add_argument("--version", action="version", version=f"jaxlens {__version__}")
    choices = main.add_subparsers(required=True, metavar="command")

    def command(run: Any, output: str | None = None) -> argparse.ArgumentParser:
        added = choices.add_parser(run.__name__, help=run.__doc__, description=run.__doc__)
        added.set_defaults(run=run)
        if output:
            added.add_argument("--output", type=Path, required=True, help=output)
            added.add_argument("--overwrite", action="store_true", help="replace existing outputs")
            added.add_argument("--epsilon", type=float, help="the accuracy (default 1e-7)")
            added.add_argument(
                "--patch",
                dest="whole_rings",
                action="store_const",
                const=False,
                help="to work on a CAR map's own pixels, and not on the whole rings they lie on",
            )
        return added

    command(commands.info)

    simulate = command(commands.simulate, "the observed maps")
    _add_pixels(simulate)
    _add_last_multipole(simulate)
    _add_survey(simulate)
    simulate.add_argument("--output-potential", type=Path, help="the true phi_LM, as a FITS table")
    simulate.add_argument("--output-unlensed", type=Path, help="the true unlensed coefficients")

    lens = command(commands.lens, "the lensed maps")
    lens.add_argument("unlensed", type=Path, help="coefficients: T; E and B; or T, E and B")
    lens.add_argument("potential", type=Path, help="phi_LM, and perhaps the curl's Omega_LM")
    _add_pixels(lens)

    reconstruct = command(commands.reconstruct, "the most probable phi_LM, as a FITS table")
    add = reconstruct.add_argument
    add("maps", type=Path, nargs="*", help="the observed maps: T; Q and U; or T, Q and U")
    _add_data(reconstruct)
    add("--checkpoint", type=Path, help="written after each step, and resumed from")
    _add_search(reconstruct)
    add("--mean-field", type=int, help="simulations; by default 2 with a mask or uneven noise")
    _add_simulations(reconstruct, "how many of --simulated-maps make the mean field")
    add("--output-unlensed", type=Path, help="the delensed, filtered coefficients")
    add("--output-template", type=Path, help="the coefficients of the lensing B modes")

    quadratic = command(commands.quadratic, "the normalized phi_LM, as a FITS table")
    add = quadratic.add_argument
    add("maps", type=Path, nargs="*", help="the observed maps: T; Q and U; or T, Q and U")
    _add_data(quadratic)
    _add_variants(quadratic)
    add("--mean-field", type=int, help="simulations; by default 2 with a mask or uneven noise")
    _add_simulations(quadratic, "how many of --simulated-maps make the mean field")
    add("--output-filtered", type=Path, help="the Wiener-filtered phi_LM")
    add("--output-n0", type=Path, help="text: columns L and the noise spectrum of phi_LM")

    _add_analysis(command(analyses.spectrum, "the bandpowers and their likelihood, as a FITS file"))

    null = command(analyses.null, "the difference's bandpowers, as a FITS file")
    _add_analysis(null)
    add = null.add_argument
    add("--difference", type=Path, required=True, help="a map of the difference of two splits")
    add("--simulated-difference", type=Path, help="the survey's own, as null_{:04d}.fits")

    cross = command(analyses.cross, "the cross-spectrum, as a SACC file")
    _add_analysis(cross)
    _add_tracer(cross, True)
    cross.add_argument(
        "--tracer-pixel-window",
        action=argparse.BooleanOptionalAction,
        help="whether its map holds the window of its HEALPix pixels",
    )
    cross.add_argument("--tracer-dndz", type=Path, help="text: columns z and dN/dz")

    release = command(analyses.release, "a folder for the convergence and all that goes with it")
    release.set_defaults(is_folder=True)
    _add_analysis(release)

    delens = command(commands.delens, "the coefficients of the lensing B modes, as a FITS table")
    add = delens.add_argument
    add("maps", type=Path, nargs="*", help="the observed maps: Q and U; or T, Q and U")
    _add_data(delens)
    add("--potential", type=Path, help="Wiener-filtered phi_LM; by default it is reconstructed")
    add("--independent", action="store_true", help="if that is known not to have seen these maps")
    add("--lmax-b", type=int, help="of the template and the spectra; by default --lmax")
    _add_tracer(delens, False)
    add("--tracer-spectra", type=Path, help="text: L, C_L with the convergence, and its own")
    _add_search(delens)
    _add_simulations(delens, "how many of --simulated-maps make the mean field")
    delens.set_defaults(mean_field=None)
    add("--output-spectra", type=Path, help="text: l, and C_l of B before, after and of its noise")
    config = _Parser(prog="jaxlens", add_help=False)
    _add_config(config)
    return Parsers(main, dict(choices.choices), config)
