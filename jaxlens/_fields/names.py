"""Between the rows that the estimators work on and the fields that users know by name.

The rows are the potential, then the curl if there is one, and then each distortion's field.
"""

import dataclasses

import jax
from jax import Array

POTENTIAL = "potential"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Names:
    distortions: tuple[str, ...] = ()

    def lensing(self, rows: Array) -> Array:
        """The rows of the potential and of the curl."""
        return rows[..., : rows.shape[-2] - len(self.distortions), :]

    def potential(self, rows: Array) -> Array:
        """Those, without their axis if there is no curl."""
        lensing = self.lensing(rows)
        return lensing[..., 0, :] if lensing.shape[-2] == 1 else lensing

    def fields(self, rows: Array) -> dict[str, Array]:
        first = rows.shape[-2] - len(self.distortions)
        return {name: rows[..., row, :] for row, name in enumerate(self.distortions, first)}
