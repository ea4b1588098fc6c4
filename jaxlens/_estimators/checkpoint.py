"""The file from which a reconstruction resumes. `docs/reconstruction.md` gives its format."""

import dataclasses
import json
import zipfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base import atomic
from jaxlens._estimators.result import Step
from jaxlens._estimators.step import State

_FORMAT, _VERSION = "jaxlens reconstruction", 2
_ADVICE = "Pass another path, or delete the file to start again."


def _named_arrays(scale: Array, state: State) -> dict[str, Array]:
    named = {"scale": scale}
    for name, value in state._asdict().items():
        if name == "optimizer":
            named |= {f"{name}_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(value))}
        else:
            named[name] = value
    return named


def _from_version_1(stored: dict[str, np.ndarray], wanted: dict[str, Array]) -> dict[str, Any]:
    """The potentials, the sky and the optimizer carry over. Filters that have no warm start of
    today's kind begin afresh, and the next step solves the mean field.
    """
    kept = {name: array for name, array in stored.items() if not name.startswith("fluctuation")}
    if not jnp.issubdtype(wanted["memory"].dtype, jnp.complexfloating):  # the data are maps
        kept.pop("memory", None)
    for name, like in wanted.items():
        if name.startswith(("memory", "mean_field")) and name not in kept:
            kept[name] = np.full(like.shape, np.nan if name == "mean_field_at" else 0, like.dtype)
    return kept


def _is_key(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _plain(array: Array) -> Array:
    return jax.random.key_data(array) if _is_key(array) else array


class Checkpoint:
    def __init__(self, path: Any, settings: dict[str, Any], optimizer_signature: list[float]):
        self._path = atomic.checked_output(path, True, "checkpoint")
        self._header = {"format": _FORMAT, "version": _VERSION, "settings": settings}
        self._header["optimizer"] = optimizer_signature

    def exists(self) -> bool:
        return self._path.exists()

    def save(self, scale: Array, state: State, history: list[Step]) -> None:
        """The file is replaced at once, so a run that is killed leaves the last one whole."""
        header = self._header | {"history": [dataclasses.asdict(step) for step in history]}
        arrays: dict[str, Any] = {k: _plain(v) for k, v in _named_arrays(scale, state).items()}
        atomic.remove_partial_files(self._path)
        with atomic.replacing(self._path, True) as partial, partial.open("xb") as file:
            np.savez(file, header=json.dumps(header), **arrays)

    def load(self, scale: Array, state: State) -> tuple[Array, State, list[Step]]:
        """The stored counterparts of these, which give only the shapes."""
        header, stored = self._read()
        self._check(header)
        wanted = _named_arrays(scale, state)
        if header["version"] == 1:
            stored = _from_version_1(stored, wanted)
        shapes = {name: _plain(like).shape for name, like in wanted.items()}
        if shapes != {name: array.shape for name, array in stored.items()}:
            raise self._refusal("was written with a different optimizer")
        scale, *leaves = (
            jax.random.wrap_key_data(jnp.array(stored.pop(name)))
            if _is_key(like)
            else jnp.array(stored.pop(name), like.dtype)
            for name, like in wanted.items()
        )
        state = jax.tree.unflatten(jax.tree.structure(state), leaves)
        return scale, state, [Step(**step) for step in header["history"]]

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        try:
            with self._path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                header = json.loads(str(archive["header"]))
                if header["format"] != _FORMAT:
                    raise KeyError("format")
                return header, {name: archive[name] for name in archive if name != "header"}
        except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
            raise self._refusal("is damaged, or is not a jaxlens checkpoint") from error

    def _check(self, header: dict[str, Any]) -> None:
        if header["version"] not in range(1, _VERSION + 1):
            raise self._refusal(f"has format version {header['version']}, from a later jaxlens")
        ours: Any = self._header["settings"]
        theirs = header["settings"]
        different = [name for name in ours | theirs if theirs.get(name) != ours.get(name)]
        stored, given = np.array(header["optimizer"]), np.array(self._header["optimizer"])
        if stored.shape != given.shape or not np.allclose(stored, given, 1e-5, 1e-6, True):
            different.append("optimizer")
        if different:
            raise self._refusal(f"was written with different {', '.join(different)}")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"The checkpoint {self._path} {reason}. {_ADVICE}")
