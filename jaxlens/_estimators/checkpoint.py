"""The file from which a reconstruction resumes. `docs/checkpoints.md` gives its format."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base.archive import Archive
from jaxlens._data.cropping import Crop
from jaxlens._estimators.distance import no_progress
from jaxlens._estimators.result import Step
from jaxlens._estimators.state import SearchState, report_of

_OWN = "own_mean_field"


def new_archive() -> Archive:
    return Archive("reconstruction", versions=range(1, 6))


def stored_own_mean_field(archive: Archive, shape: tuple[int, ...], dtype: Any) -> Array | None:
    """What the survey's own simulations add, if the stored run kept it for these potentials."""
    if archive.shapes().get(_OWN) != shape:
        return None
    if not np.isfinite(values := archive.array(_OWN, shape, "c")).all():
        raise archive.damage()
    return jnp.asarray(values.astype(np.result_type(dtype, np.complex64)))


def _named_arrays(scale: Array, state: SearchState) -> dict[str, Array]:
    named = {"scale": scale}
    for name, value in state._asdict().items():
        if name in ("optimizer", "progress"):
            named |= {f"{name}_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(value))}
        elif name not in ("report", "names"):  # the header holds those
            named[name] = value
    return named


def _absent_from(version: int, wanted: dict[str, Array]) -> dict[str, Any]:
    """Before version 4 the search did not measure its progress, and so it starts to. Before
    version 5 its mean field could lag by any distance.

    From version 1 the potentials, the sky and the optimizer carry over. Filters that have no warm
    start of today's kind begin afresh, and the next step solves the mean field.
    """
    fills = {"mean_field": 0.0, "mean_field_at": np.nan} if version == 1 else {}
    if fills and not jnp.issubdtype(wanted["memory"].dtype, jnp.complexfloating):  # for maps
        fills["memory"] = 0.0
    absent = {name: np.full(wanted[name].shape, fill) for name, fill in fills.items()}
    fresh, stored = no_progress(wanted["potentials"]), {4: 5, 5: 6}.get(version, 0)
    return absent | {f"progress_{i}": fresh[i] for i in range(stored, len(fresh))}


def _is_key(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _plain(array: Array) -> Array:
    return jax.random.key_data(array) if _is_key(array) else array


def _plain_like(like: Array) -> Array:
    return jax.eval_shape(_plain, like) if _is_key(like) else like


def _is_path(values: Any) -> bool:
    return isinstance(values, list) and all(type(value) is float for value in values)


def _is_history(steps: Any) -> bool:
    types = {field.name: field.type for field in dataclasses.fields(Step)}

    def is_step(step: Any) -> bool:
        return (
            isinstance(step, dict)
            and {name: type(value) for name, value in step.items()} == types
            and 0 <= step["distance"] < math.inf
            and 0 <= step["iterations"] < 2**31
        )

    return isinstance(steps, list) and bool(steps) and all(map(is_step, steps))


class Checkpoint:
    """In an open archive, which it refuses if that holds another run.

    It stores maps on the grid that the user gave.
    """

    def __init__(
        self,
        archive: Archive,
        settings: dict[str, Any],
        optimizer_path: list[float],
        crop: Crop,
        own_mean_field: Array | None,
    ):
        self._archive, self._crop = archive, crop
        self._fixed = {} if own_mean_field is None else {_OWN: own_mean_field}
        ours = theirs = archive.entries["optimizer"] = optimizer_path
        if archive.resumes:
            theirs = archive.entry("optimizer", _is_path)
        is_same = len(theirs) == len(ours) and np.allclose(theirs, ours, 1e-5, 1e-6, True)
        archive.identify(settings, [] if is_same else ["optimizer"])

    def save(self, scale: Array, state: SearchState, history: list[Step]) -> None:
        self._archive.entries["history"] = [dataclasses.asdict(step) for step in history]
        state = state._replace(memory=self._crop.restore(state.memory))
        named = _named_arrays(scale, state) | self._fixed
        self._archive.save({name: _plain(array) for name, array in named.items()})

    def load(
        self, scale: Array, state: SearchState, tolerance: float
    ) -> tuple[Array, SearchState, list[Step]]:
        """The stored counterparts of these, which give only the shapes.

        A search in single precision stores that. It is read in the precision of the data.
        """
        dtype = state.report.value.dtype
        if scale.dtype != dtype:
            scale, state = scale.astype(dtype), jax.eval_shape(lambda x: x.working_in(dtype), state)
        history = [Step(**step) for step in self._archive.entry("history", _is_history)]
        state = state._replace(memory=jax.eval_shape(self._crop.restore, state.memory))
        wanted = _named_arrays(scale, state)
        self._check_optimizer(wanted)
        absent = _absent_from(self._archive.version, wanted)
        scale, *leaves = (
            jnp.array(absent[name], like.dtype) if name in absent else self._read(name, like)
            for name, like in wanted.items()
        )
        last = history[-1]
        converged = last.filter_converged and last.distance <= tolerance
        outcome = last.value, last.distance, last.iterations, last.filter_converged, converged
        leaves += report_of(scale.dtype, *outcome, len(history), history[0].iterations)
        state = jax.tree.unflatten(jax.tree.structure(state), leaves)
        return scale, state._replace(memory=self._crop.cut(state.memory)), history

    def _check_optimizer(self, wanted: dict[str, Array]) -> None:
        """Two may take the same path on the test problem, and yet keep different states."""
        ours = {name: _plain_like(like).shape for name, like in wanted.items()}
        theirs = self._archive.shapes()
        names = (name for name in ours | theirs if name.startswith("optimizer"))
        if any(ours.get(name) != theirs.get(name) for name in names):
            raise self._archive.mismatch(["optimizer"])

    def _read(self, name: str, like: Array) -> Array:
        plain = _plain_like(like)
        with np.errstate(all="ignore"):
            stored = self._archive.array(name, plain.shape, plain.dtype.kind)
            values = stored.astype(plain.dtype, copy=False)
        is_unsolved = name == "mean_field_at" and np.isnan(values).all()
        # An optimizer's scalars, such as the best value so far, may be infinite.
        if values.ndim and not is_unsolved and not np.isfinite(values).all():
            raise self._archive.damage()
        return jax.random.wrap_key_data(jnp.array(values)) if _is_key(like) else jnp.array(values)
