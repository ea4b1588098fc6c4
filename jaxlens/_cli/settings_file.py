"""Flags from a TOML file. Its keys are their names, and each of its tables is an array."""

import difflib
import tomllib
from argparse import Action, ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxlens._cli import arguments

Settings = dict[str, Any]

# Keys that only qualify another, and go when it is replaced.
_DETAILS = {
    "beam": {"beam-columns", "beam-hdu"},
    "noise": {"noise-polarization"},
    "noise-knee": {"noise-slope"},
    "mask": {"mask-columns"},
    "inverse-variance": {
        *("inverse-variance-columns", "inverse-variance-holds", "inverse-covariance-qu"),
        "polarization-weight",
    },
}


def _flags(command: ArgumentParser) -> dict[str, Action]:
    """By key. Both pixel-window and check-data take true or false."""
    named = ((flag, action) for action in command._actions for flag in action.option_strings)
    return {flag[2:].removeprefix("no-"): action for flag, action in named if flag[:2] == "--"}


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and any(map(_is_table, value)))


def _tables(value: Any) -> Iterator[Settings]:
    """However they are grouped: [pa5], [arrays.pa5] or [[arrays]]."""
    parts = list(value.values()) if isinstance(value, dict) else value
    if parts and all(map(_is_table, parts)):
        for part in parts:
            yield from _tables(part)
    elif isinstance(value, dict):
        yield value
    else:
        raise ValueError(f"it has the list {value!r}; expected only tables in it.")


def _named(settings: Settings, known: set[str]) -> Settings:
    named: Settings = {}
    for key, value in settings.items():
        if (name := key.lower().replace("_", "-")) not in known:
            similar = "".join(f" Is it {x}?" for x in difflib.get_close_matches(name, known, 1))
            raise ValueError(
                f"it has the key {key}; expected the name of a flag, or maps.{similar}"
            )
        if name in named:
            raise ValueError(f"it gives {name} twice. Remove one of them.")
        named[name] = value
    return named


def _words(key: str, value: Any, action: Action, folder: Path) -> list[str]:
    values = value if isinstance(value, list) else [value]
    if action.nargs != 0 and (value is False or not values):
        return []  # which takes back what the top of the file says
    if (action.nargs == 0) != isinstance(value, bool) or _is_table(value):
        expected = "true or false" if action.nargs == 0 else f"what --{key} takes"
        raise ValueError(f"{key} is {value!r}; expected {expected}.")
    if action.nargs == 0:
        flag = f"--{key}" if value else f"--no-{key}"
        return [flag] * (isinstance(action, BooleanOptionalAction) or flag in action.option_strings)
    words = [str(folder / Path(str(x)).expanduser() if action.type is Path else x) for x in values]
    if action.nargs == "+":
        return [f"--{key}", *words]
    if isinstance(action.default, list):  # it is repeatable
        return [f"--{key}={word}" for word in words]
    return [f"--{key}={','.join(words)}"]


def _without(settings: Settings, given: Settings, command: ArgumentParser) -> Settings:
    """Those that the given flags neither replace nor exclude."""
    flags, dropped = _flags(command), set(given)
    for group in command._mutually_exclusive_groups:
        names = {name for name, action in flags.items() if action in group._group_actions}
        dropped |= names if names & given.keys() else set()
    unset = {key for key, value in given.items() if value is False}
    for name in dropped - given.keys() | unset:
        dropped |= _DETAILS.get(name, set())
    return {key: value for key, value in settings.items() if key not in dropped}


def _parsed(
    command: ArgumentParser, words: Sequence[str], top: Settings, table: Settings, folder: Path
) -> Namespace:
    if shared := sorted(arguments.FOR_ALL_ARRAYS & table.keys()):
        raise ValueError(
            f"a table has {shared[0]}, which holds for all arrays. Move it to the top."
        )
    typed = {word[2:].split("=")[0].removeprefix("no-") for word in words if word[:2] == "--"}
    settings = _without(_without(top, table, command) | table, dict.fromkeys(typed), command)
    flags, maps = _flags(command), settings.get("maps")
    more = [
        x
        for key in settings
        if key in flags
        for x in _words(key, settings[key], flags[key], folder)
    ]
    options = command.parse_args([*words, *more])
    if maps is not None and "maps" in options and not options.maps:
        paths = maps if isinstance(maps, list) else [maps]
        options.maps = [folder / Path(str(path)).expanduser() for path in paths]
    return options


def options_of(words: Sequence[str]) -> Namespace:
    """Its `arrays` hold those of each array, and `second` those of the quadratic estimator's other
    leg, if it has any. Flags that were typed replace the file's.
    """
    parsers = arguments.parsers()
    second: list[Namespace] = []
    command = parsers.commands.get(words[0]) if words else None
    path = parsers.config.parse_known_args(words)[0].config
    if command is None or path is None or "config" not in _flags(command):
        arrays = [parsers.main.parse_args(words)]
    else:
        # One file serves every command, so each passes over the others' flags.
        known = {key for x in parsers.commands.values() for key in _flags(x)}
        known = (known | {"maps", "name", "second"}) - {"help", "config"}
        arrays = []
        try:
            settings = tomllib.loads(path.expanduser().read_text("utf-8-sig"))
            groups = [value for value in settings.values() if _is_table(value)]
            tables = [_named(table, known) for group in groups for table in _tables(group)]
            top = _named({key: x for key, x in settings.items() if not _is_table(x)}, known)
            folder = path.expanduser().parent
            for number, table in enumerate(tables or [{}], 1):
                command.where = f"With --config {path}{f', in table {number}' * bool(tables)}: "
                if not isinstance(is_second := (top | table).get("second", False), bool):
                    raise ValueError(f"second is {is_second!r}; expected true or false.")
                if not is_second or "pairs" in _flags(command):
                    leg = second if is_second else arrays
                    leg.append(_parsed(command, words[1:], top, table, folder))
            if not arrays:
                raise ValueError("every array has second = true; expected one for the first leg.")
        except (OSError, ValueError) as error:
            command.where = ""
            command.error(f"--config {path}: {str(error).rstrip('.')}")
    if command is not None and not all(vars(array).get("maps", True) for array in arrays + second):
        command.where = ""
        command.error("the following arguments are required: maps")
    return Namespace(**vars(arrays[0]), arrays=arrays, second=second)
