"""The file from which a reconstruction resumes. `docs/reconstruction.md` gives its format."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base.archive import Archive
from jaxlens._data.cropping import Crop
from jaxlens._estimators.result import Step
from jaxlens._estimators.step import State

_FORMAT, _VERSION = "jaxlens reconstruction", 2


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
    """It stores maps on the grid that the user gave."""

    def __init__(
        self, path: Any, settings: dict[str, Any], optimizer_signature: list[float], crop: Crop
    ):
        self._archive = Archive(path, _FORMAT, _VERSION, settings)
        self._optimizer, self._crop = optimizer_signature, crop

    def exists(self) -> bool:
        return self._archive.exists()

    def save(self, scale: Array, state: State, history: list[Step]) -> None:
        steps = [dataclasses.asdict(step) for step in history]
        state = state._replace(memory=self._crop.restore(state.memory))
        arrays = {name: _plain(array) for name, array in _named_arrays(scale, state).items()}
        self._archive.save({"optimizer": self._optimizer, "history": steps}, arrays)

    def load(self, scale: Array, state: State) -> tuple[Array, State, list[Step]]:
        """The stored counterparts of these, which give only the shapes."""
        header, stored = self._archive.read()
        theirs, ours = np.array(header["optimizer"]), np.array(self._optimizer)
        is_same = theirs.shape == ours.shape and np.allclose(theirs, ours, 1e-5, 1e-6, True)
        self._archive.check(header, [] if is_same else ["optimizer"])
        state = state._replace(memory=jax.eval_shape(self._crop.restore, state.memory))
        wanted = _named_arrays(scale, state)
        if header["version"] == 1:
            stored = _from_version_1(stored, wanted)
        shapes = {name: _plain(like).shape for name, like in wanted.items()}
        if shapes != {name: array.shape for name, array in stored.items()}:
            raise self._archive.refusal("was written with a different optimizer")
        scale, *leaves = (
            jax.random.wrap_key_data(jnp.array(stored.pop(name)))
            if _is_key(like)
            else jnp.array(stored.pop(name), like.dtype)
            for name, like in wanted.items()
        )
        state = jax.tree.unflatten(jax.tree.structure(state), leaves)
        state = state._replace(memory=self._crop.cut(state.memory))
        return scale, state, [Step(**step) for step in header["history"]]
