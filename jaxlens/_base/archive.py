"""A checkpoint's file: arrays under a JSON header, which says what run they belong to."""

import json
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlens._base import atomic

_ADVICE = "Pass another path, or delete the file to start again."


class Archive:
    def __init__(self, path: Any, kind: str, version: int, settings: dict[str, Any]):
        self._path = atomic.checked_output(path, True, "checkpoint")
        self._header: dict[str, Any] = {"format": kind, "version": version, "settings": settings}

    def exists(self) -> bool:
        return self._path.exists()

    def save(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        """The file is replaced at once, so a run that is killed leaves the last one whole."""
        atomic.remove_partial_files(self._path)
        with atomic.replacing(self._path, True) as partial, partial.open("xb") as file:
            np.savez(file, header=json.dumps(self._header | header), **arrays)

    def read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        kind = self._header["format"]
        try:
            with self._path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                header = json.loads(str(archive["header"]))
                if header["format"] != kind:
                    raise KeyError("format")
                version = header["version"]
                arrays = {name: archive[name] for name in archive if name != "header"}
        except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
            what = kind.removeprefix("jaxlens ")
            raise self.refusal(f"is damaged, or is not a jaxlens checkpoint of a {what}") from error
        if version not in range(1, self._header["version"] + 1):
            raise self.refusal(f"has format version {version}, from a later jaxlens")
        return header, arrays

    def check(self, header: dict[str, Any], also_different: Sequence[str] = ()) -> None:
        ours, theirs = self._header["settings"], header["settings"]
        different = [name for name in ours | theirs if theirs.get(name) != ours.get(name)]
        if different or also_different:
            names = ", ".join([*different, *also_different])
            raise self.refusal(f"was written with different {names}")

    def refusal(self, reason: str) -> ValueError:
        return ValueError(f"The checkpoint {self._path} {reason}. {_ADVICE}")
