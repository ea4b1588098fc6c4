"""Where each (l, m) lies in healpy's order."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlens._base import checks


class Layout(NamedTuple):
    lmax: int
    mmax: int

    @classmethod
    def checked(cls, lmax: Any, mmax: Any = None, prefix: str = "") -> "Layout":
        return cls(*checks.band_limits(lmax, mmax, prefix))

    @classmethod
    def of_size(cls, size: int, mmax: Any = None, name: str = "alm") -> "Layout":
        if mmax is None:
            lmax = (math.isqrt(8 * size + 1) - 3) // 2
            layout, rule = (
                cls(lmax, lmax),
                "(lmax + 1)(lmax + 2) / 2. Pass mmax if it is below lmax",
            )
        else:
            mmax = checks.integer(mmax, "mmax")
            layout = cls((size + mmax * (mmax + 1) // 2) // (mmax + 1) - 1, mmax)
            rule = f"(mmax + 1)(lmax + 1 - mmax / 2) for mmax = {mmax} and some lmax >= mmax"
        if size == 0 or layout.size != size or layout.lmax < layout.mmax:
            raise ValueError(f"{name} has {size} coefficients on its last axis; expected {rule}.")
        return cls.checked(*layout)

    @property
    def size(self) -> int:
        return self.index(self.lmax, self.mmax) + 1

    def index(self, ell: Any, m: Any) -> Any:  # type: ignore[override]
        return m * (2 * self.lmax + 1 - m) // 2 + ell

    def columns(self) -> Iterator[tuple[int, slice]]:
        """Each m, and where its entries for l = m to lmax lie."""
        for m in range(self.mmax + 1):
            yield m, slice(self.index(m, m), self.index(self.lmax, m) + 1)

    def multipoles(self, xp: Any = jnp) -> tuple[Array, Array]:
        """l and m of each entry. Computed, because a table would be a huge constant under jit."""
        # Counted from the end of the full triangle, the columns have 1, 2, 3, ... entries.
        from_end = self.index(self.lmax, self.lmax) - xp.arange(self.size, dtype=xp.int32)
        column = xp.sqrt(2 * from_end.astype(xp.float32) + 0.25).astype(xp.int32)
        column = column - (column * (column + 1) >> 1 > from_end)
        return self.lmax - from_end + (column * (column + 1) >> 1), self.lmax - column

    def multiplicity(self, dtype: Any) -> Array:
        """1 at m = 0, and 2 elsewhere, where an entry stands for -m as well."""
        return jnp.where(jnp.arange(self.size) > self.lmax, 2, 1).astype(jnp.finfo(dtype).dtype)
