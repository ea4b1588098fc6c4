"""Keeps a file to one writer, among processes and threads."""

import contextlib
import os
from pathlib import Path

import filelock

from jaxlens._base import atomic


class Lock:
    """The operating system holds it, so it ends with a process that is killed."""

    def __init__(self, target: Path):
        self._path = atomic.companion(target, "lock")
        # A soft lock would outlive a run that was killed on another node.
        self._lock = filelock.FileLock(self._path, blocking=False, fallback_to_soft=False)
        self._file: os.stat_result | None = None

    def acquire(self) -> bool:
        """False if another writer has it. Called again, it renews a lock whose file was removed."""
        if self._has_its_file():
            return True
        self.release()
        self._path.parent.stat()  # filelock would make a folder that the user has removed
        try:
            self._lock.acquire()
        except filelock.Timeout:
            return False
        self._file = self._path.stat()
        return True

    def release(self) -> None:
        # Removing it first is safe: filelock does not accept a lock on a file that has no name.
        with contextlib.suppress(OSError):
            if self._has_its_file():
                self._path.unlink()
        self._file = None
        with contextlib.suppress(OSError):
            self._lock.release()

    def _has_its_file(self) -> bool:
        try:
            return self._file is not None and os.path.samestat(self._file, self._path.stat())
        except FileNotFoundError:
            return False
