"""The simulations' reconstructed maps, on disk: hundreds of them would not fit in memory."""

import contextlib
import tempfile
import weakref
from pathlib import Path

import numpy as np

from jaxlens._base import atomic, npz
from jaxlens._base.callers import warn_caller


class Store:
    """In a folder beside the checkpoint, or else in a temporary one that goes with this object.

    It is a cache: what is missing, damaged, or of a run with another `token`, is simulated again.
    """

    def __init__(self, checkpoint: Path | None):
        self._folder = checkpoint and checkpoint.with_name(f"{checkpoint.name}.maps")
        self._temporary: tempfile.TemporaryDirectory[str] | None = None
        self._in_memory: dict[str, np.ndarray] = {}
        self.token = ""

    def put(self, name: str, maps: np.ndarray) -> None:
        """If it cannot be written it stays in memory, so that the run goes on."""
        try:
            if self._folder is None:
                self._temporary = tempfile.TemporaryDirectory(prefix="jaxlens-")
                weakref.finalize(self, self._temporary.cleanup)
                self._folder = Path(self._temporary.name)
            self._folder.mkdir(exist_ok=True)
            path = self._folder / f"{name}.npz"
            atomic.remove_partial_files(path)
            with atomic.replacing(path, True) as partial, partial.open("xb") as file:
                np.savez(file, token=self.token, maps=maps)
        except OSError as error:
            self._in_memory[name] = maps
            warn_caller(
                f"The simulations' maps could not be written to {self._folder} "
                f"({atomic.reason(error)}). They are kept in memory instead.",
                RuntimeWarning,
            )

    def get(self, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
        if name in self._in_memory or self._folder is None:
            return self._in_memory.get(name)
        path, token = self._folder / f"{name}.npz", np.asarray(self.token)
        expected = {"token": ((), token.dtype), "maps": (shape, np.dtype(np.complex64))}
        with contextlib.suppress(OSError, npz.DamagedError):
            if npz.members(path) == expected and npz.read(path, "token") == token:
                return npz.read(path, "maps")
        return None
