"""Sums over l of Wigner's d(l, a, b), and their transpose."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlens._base import quadrature
from jaxlens._primitives.adjoint_pair import AdjointPair


@dataclasses.dataclass(frozen=True)
class WignerSums:
    """On the northern half of 2 * `pairs` Gauss-Legendre nodes, and then on their mirror images."""

    lmax: int
    indices: tuple[tuple[int, int], ...]  # a and b of each row
    pairs: int

    def multiplicity(self, dtype: Any) -> int:
        return 1


class _Kernel:
    def result(self, *operands: Any, transform: WignerSums, adjoint: bool) -> jax.ShapeDtypeStruct:
        length = transform.lmax + 1 if adjoint else 2 * transform.pairs
        return jax.ShapeDtypeStruct((*operands[0].shape[:-1], length), operands[0].dtype)

    def tables(self, transform: WignerSums) -> list[np.ndarray]:
        theta = quadrature.gauss_legendre(2 * transform.pairs)[0][: transform.pairs]
        return [x.ravel().view(np.uint8) for x in (np.array(transform.indices, np.int32), theta)]

    def call(self, operands: Any, tables: Any, *, transform: WignerSums, adjoint: bool) -> Array:
        result = self.result(*operands, transform=transform, adjoint=adjoint)
        return jax.ffi.ffi_call("jaxlens_wigner", result)(*operands, *tables, adjoint=adjoint)


WIGNER_SUMS = AdjointPair(("wigner_sums", "wigner_integrals"), _Kernel())
