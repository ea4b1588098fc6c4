"""A checkpoint's file: arrays under a JSON header, which says what run they belong to."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxlens._base import atomic, npz
from jaxlens._base.callers import warn_caller
from jaxlens._base.fingerprint import Fingerprint
from jaxlens._base.lock import Lock

_FINGERPRINTS = "settings."  # how the names of their arrays begin
# An array of unknown shape may be this much larger than its file, in case that was compressed.
_LARGEST_EXPANSION = 2**25


class Archive:
    """`open` it before any long work, and `close` it in any case.

    Attributes:
        resumes: Whether the file existed when it was opened.
        entries: Plain entries of the header that every `save` writes. `entry` reads a stored one.
    """

    def __init__(self, what: str, versions: range):
        self._what, self._versions = what, versions
        self._lock: Lock | None = None
        self._header: dict[str, Any] = {}
        self._members: dict[str, npz.Member] = {}
        self._fingerprints: dict[str, np.ndarray] = {}
        self.entries: dict[str, Any] = {"format": f"jaxlens {what}", "version": versions[-1]}
        self.is_open = self.resumes = False

    def open(self, path: Any) -> None:
        """Locks the file, and reads its header if it exists. With None it stays closed."""
        if path is None:
            return
        self._path = atomic.checked_output(path, True, "checkpoint")
        self._take_lock()
        atomic.remove_partial_files(self._path)
        self.is_open, self.resumes = True, self._path.exists()
        if self.resumes:
            self._read_header()

    def close(self) -> None:
        self.is_open = False
        if self._lock:
            self._lock.release()

    def _take_lock(self) -> None:
        self._lock = Lock(self._path)
        try:
            is_free = self._lock.acquire()
        except OSError as error:  # some clusters' file systems have no locks
            self._lock, is_free = None, True
            self._warn(f"cannot be locked ({atomic.reason(error)}). Start no second run on it")
        if not is_free:
            raise ValueError(
                f"The checkpoint {self._path} is in use by another run. Wait for that one to end, "
                "or pass another path."
            )

    def _read_header(self) -> None:
        try:
            self._members = npz.members(self._path)
            self._header = json.loads(str(self.array("header", (), "U")))
        except (npz.DamagedError, ValueError, RecursionError) as error:
            raise self.damage() from error
        if not isinstance(self._header, dict):
            raise self.damage()
        self.entry("format", lambda kind: kind == self.entries["format"])
        if self.version > self._versions[-1]:
            raise ValueError(
                f"The checkpoint {self._path} has format version {self.version}, from a later "
                "jaxlens. Upgrade jaxlens to resume it."
            )
        self.entry("settings", lambda settings: isinstance(settings, dict))

    @property
    def version(self) -> int:
        """That of the stored file."""
        return self.entry("version", lambda v: type(v) is int and v >= self._versions[0])

    def entry(self, name: str, is_valid: Callable[[Any], bool]) -> Any:
        """Of the stored header. One that is missing is None, which `is_valid` may accept."""
        value = self._header.get(name)
        if not is_valid(value):
            raise self.damage()
        return value

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the arrays that were given to `save`."""
        return {
            name: member.shape
            for name, member in self._members.items()
            if name != "header" and not name.startswith(_FINGERPRINTS)
        }

    def array(self, name: str, shape: tuple[int | None, ...], kind: str) -> np.ndarray:
        """A stored array of this shape, in which None is any length, and this `dtype.kind`."""
        member = self._members.get(name)
        if member is None or member.dtype.kind != kind or len(member.shape) != len(shape):
            raise self.damage()
        if any(ours not in (None, its) for ours, its in zip(shape, member.shape, strict=True)):
            raise self.damage()
        is_bounded = None not in shape and kind != "U"
        if not is_bounded and member.nbytes > self._path.stat().st_size + _LARGEST_EXPANSION:
            raise self.damage()
        try:
            return npz.read(self._path, name)
        except npz.DamagedError as error:
            raise self.damage() from error

    def differences(self, settings: dict[str, Any]) -> list[str]:
        """Those of these settings that the stored run does not share. A missing one is None."""
        stored = self._header["settings"]
        return [name for name in settings if not self._agree(settings[name], stored.get(name))]

    def _agree(self, ours: Any, theirs: Any) -> bool:
        if isinstance(ours, Fingerprint):
            if isinstance(theirs, str):
                return ours.digest() == theirs
            if not isinstance(theirs, dict) or theirs.get("exact") != ours.exact:
                return False
            return ours.matches(self.array(str(theirs.get("array")), ours.values.shape, "f"))
        if isinstance(ours, dict) and isinstance(theirs, dict):
            same_names = ours.keys() == theirs.keys()
            return same_names and all(self._agree(ours[name], theirs[name]) for name in ours)
        if isinstance(ours, list) and isinstance(theirs, list):
            return len(ours) == len(theirs) and all(map(self._agree, ours, theirs))
        return bool(ours == theirs)

    def identify(
        self,
        settings: dict[str, Any],
        also_different: Sequence[str] = (),
        ignored: Sequence[str] = (),
    ) -> None:
        """Refuses a stored run with other settings than these, and keeps them for `save`.

        They are what JSON holds, with a `Fingerprint` for each array.
        """
        if self.resumes:
            only_stored = {name: None for name in self._header["settings"] if name not in settings}
            compared = {k: v for k, v in (settings | only_stored).items() if k not in ignored}
            if names := [*self.differences(compared), *also_different]:
                raise self.mismatch(names)
        self.entries["settings"] = {
            name: self._set_aside(value, _FINGERPRINTS + name) for name, value in settings.items()
        }

    def _set_aside(self, setting: Any, name: str) -> Any:
        if isinstance(setting, Fingerprint):
            self._fingerprints[name] = setting.values
            return {"array": name, "exact": setting.exact}
        if isinstance(setting, dict):
            return {key: self._set_aside(part, f"{name}.{key}") for key, part in setting.items()}
        if isinstance(setting, list):
            return [self._set_aside(part, f"{name}.{i}") for i, part in enumerate(setting)]
        return setting

    def save(self, arrays: dict[str, Any]) -> None:
        """The file is replaced at once, so a run that is killed leaves the last one whole.

        A failure only warns: the run in memory is worth more than its copy.
        """
        arrays = arrays | self._fingerprints
        try:
            if self._lock and not self._lock.acquire():
                raise OSError("Another run has taken it")
            with atomic.replacing(self._path, True) as partial, partial.open("xb") as file:
                np.savez(file, header=json.dumps(self.entries), **arrays)
        except OSError as error:
            self._warn(
                f"could not be written ({atomic.reason(error)}). The run goes on, and tries again "
                "after its next step"
            )

    def _warn(self, problem: str) -> None:
        warn_caller(f"The checkpoint {self._path} {problem}.", RuntimeWarning)

    def damage(self) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} is damaged, or is not a jaxlens checkpoint of a "
            f"{self._what}. Restore a copy of it, or pass another path to start a new run."
        )

    def mismatch(self, names: Sequence[str]) -> ValueError:
        advice = "To resume, give those of that run. To start a new run, pass another path."
        if not any(name.startswith(_FINGERPRINTS) for name in self._members):
            advice += (
                " If you changed nothing, this processor may round differently, and format "
                f"version {self.version} knows arrays to the last bit. Resume on the machine that "
                "wrote it until it is saved once more. After that, any machine will do."
            )
        return ValueError(
            f"The checkpoint {self._path} was written with different {', '.join(names)}. {advice}"
        )
