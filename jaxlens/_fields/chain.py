"""The distortions of a model, in the order in which they act on the lensed sky."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base.powers import power
from jaxlens._fields.distortion import Distortion, action_of, variance_of
from jaxlens._fields.names import POTENTIAL, Names
from jaxlens._primitives import Closure

_STOKES = {1: slice(0, 1), 2: slice(1, 3), 3: slice(0, 3)}  # by the number of maps
_NODES = 9  # of Gauss-Hermite quadrature


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Chain:
    """`maps` are T, or Q and U, or all three. `fields` has a map for each distortion."""

    names: Names = dataclasses.field(default_factory=Names)
    actions: tuple[Closure, ...] = ()
    spectra: tuple[Array, ...] = ()

    def __len__(self) -> int:
        return len(self.actions)

    def apply(self, fields: Array | None, maps: Array) -> Array:
        if fields is None:
            return maps
        rows = _STOKES[len(maps)]
        sky = jnp.pad(maps.astype(fields.dtype), [(rows.start, 3 - rows.stop), (0, 0)])
        for action, field in zip(self.actions, fields, strict=True):
            sky = jax.vmap(action, (0, 1), 1)(field, sky)
        return sky[rows].astype(maps.dtype)

    def transpose(self, fields: Array | None, maps: Array) -> Array:
        if fields is None:
            return maps
        return jax.vjp(lambda sky: self.apply(fields, sky), jnp.zeros_like(maps))[1](maps)[0]

    def couplings(self, rows: int) -> list[Array]:
        """Each distortion's derivative at 0, as a matrix on the Stokes parameters."""
        zeros = [jnp.zeros((), cl.dtype) for cl in self.spectra]
        return [_matrices(*pair, rows)[1] for pair in zip(self.actions, zeros, strict=True)]

    def mean_matrices(self, rows: int) -> list[Array]:
        """Each one's matrix and its derivative, averaged over the values that its field takes."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)

        def mean(action: Closure, cl: Array) -> Array:
            values = power(variance_of(cl), 0.5) * nodes.astype(cl.dtype)
            each = jax.vmap(lambda value: _matrices(action, value, rows))(values)
            return jnp.tensordot((weights / weights.sum()).astype(cl.dtype), each, 1)

        return [mean(*pair) for pair in zip(self.actions, self.spectra, strict=True)]

    def priors(self, lmax: int) -> list[Array]:
        return [cl[: lmax + 1] for cl in self.spectra]


NO_DISTORTIONS = Chain()


def _matrices(action: Closure, value: Array, rows: int) -> Array:
    def matrix(field: Array) -> Array:
        whole = jax.vmap(action, (None, 1), 1)(field, jnp.eye(3, dtype=field.dtype))
        return whole[_STOKES[rows], _STOKES[rows]]

    return jnp.stack(jax.jvp(matrix, (value,), (jnp.ones_like(value),)))


def chain_of(distortions: Any, fields: str, lmax_potential: int, dtype: Any) -> Chain:
    """From what the user gave, for these observed fields."""
    if distortions is None:
        return NO_DISTORTIONS
    if not isinstance(distortions, Mapping):
        raise TypeError(
            f"distortions is a {type(distortions).__name__}; expected a dict, such as "
            "{'rotation': jaxlens.distortions.rotation(cl)}."
        )
    checked = []
    for name, given in distortions.items():
        label = f"distortions[{name!r}]"
        if not isinstance(name, str) or name == POTENTIAL:
            raise ValueError(f"{label} has a bad name; expected any string but {POTENTIAL!r}.")
        if not isinstance(given, Distortion):
            raise TypeError(f"{label} is a {type(given).__name__}; expected a Distortion.")
        if given.cl.size <= lmax_potential:
            raise ValueError(
                f"The spectrum of {label} ends at L = {given.cl.size - 1}; expected it to reach "
                f"lmax_potential, {lmax_potential}. Pad it with zeros if the field ends there."
            )
        checked.append(action_of(given, label, fields.replace("QU", "EB"), dtype))
    return Chain(Names(tuple(distortions)), *map(tuple, zip(*checked, strict=True)))
