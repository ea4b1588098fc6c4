"""A linear transform and its adjoint, as two primitives that are each other's transpose."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxlens._base.promotion import standard_promotion
from jaxlens._primitives.private import context_for_partitioning
from jaxlens._primitives.sharding import is_manual, partitioned, result_type, vary_alike


class Kernel(Protocol):
    def result(self, *operands: Any, transform: Any, adjoint: bool) -> jax.ShapeDtypeStruct: ...

    def tables(self, transform: Any) -> list[Any]:
        """The constant vectors of bytes that `call` needs."""

    def call(self, operands: Any, tables: Any, *, transform: Any, adjoint: bool) -> Array: ...


class Transform(Protocol):
    """What is static about a call. Hashable."""

    def multiplicity(self, dtype: Any) -> Array | int:
        """How often the inner product counts each coefficient."""


# From (transform, coefficients, geometry, the geometry's tangents or None for zero) to the forward
# transform and its derivative along those tangents. Both must be linear in the coefficients.
Variation = Callable[[Any, Array, Sequence[Array], Sequence[Array | None]], tuple[Array, Array]]


def _compiled(primitive: Primitive) -> Callable[..., Array]:
    def bind(*operands: Array, transform: Transform) -> Array:
        return primitive.bind(*operands, transform=transform)

    # A kernel has no other form than the compiled one, even while a user debugs without jit.
    jitted = jax.jit(bind, static_argnames="transform")

    def evaluate(*operands: Array, transform: Transform) -> Array:
        with jax.disable_jit(False):
            return jitted(*operands, transform=transform)

    return evaluate


def _refuse_accelerators(*_: Any, **__: Any) -> NoReturn:
    raise NotImplementedError(
        "jaxlens runs on the CPU alone, but this computation is placed on another device. Set "
        "JAX_PLATFORMS=cpu, or create its arrays and call it under "
        "`with jax.default_device(jax.devices('cpu')[0])`."
    )


class AdjointPair:
    """Both take the operand in which they are linear, and then the geometry: alpha, or angles.

    The rules are registered on the primitives, because `jax.custom_vjp` would forbid forward mode.
    """

    def __init__(
        self,
        names: tuple[str, str],
        kernel: Kernel,
        vary: Variation | None = None,
        add_maps: Callable[[Array, Array], Array] = jnp.add,
    ):
        self._kernel, self._vary, self._add_maps = kernel, vary, add_maps
        self._primitives = {False: Primitive(names[0]), True: Primitive(names[1])}
        for adjoint, primitive in self._primitives.items():
            primitive.def_impl(_compiled(primitive))
            primitive.def_abstract_eval(functools.partial(self._abstract_eval, adjoint))
            mlir.register_lowering(primitive, functools.partial(self._lower, adjoint), "cpu")
            mlir.register_lowering(primitive, _refuse_accelerators)
            batching.primitive_batchers[primitive] = functools.partial(self._batch, adjoint)
            ad.primitive_jvps[primitive] = functools.partial(self._jvp, adjoint)
            ad.primitive_transposes[primitive] = functools.partial(self._transpose, adjoint)

    def forward(self, transform: Transform, alm: Array, *geometry: Array) -> Array:
        return self._bind(False, transform, alm, *geometry)

    def adjoint(self, transform: Transform, maps: Array, *geometry: Array) -> Array:
        return self._bind(True, transform, maps, *geometry)

    def _bind(self, adjoint: bool, transform: Transform, *operands: Array) -> Array:
        rank = max(operand.ndim for operand in operands)
        aligned = [jax.lax.expand_dims(x, range(rank - x.ndim)) for x in operands]
        return self._primitives[adjoint].bind(*vary_alike(aligned), transform=transform)

    def _abstract_eval(self, adjoint: bool, *operands: Any, transform: Transform) -> Any:
        result = self._kernel.result(*operands, transform=transform, adjoint=adjoint)
        return result_type(operands, result)

    def _lower(self, adjoint: bool, context: Any, *values: Any, transform: Transform) -> Any:
        shared = None if is_manual(context.avals_in) else context_for_partitioning(context)

        @standard_promotion
        def call(operands: Sequence[Array], tables: Sequence[Any]) -> Array:
            return self._kernel.call(operands, tables, transform=transform, adjoint=adjoint)

        def run(*operands: Array) -> Array:
            if shared is not None:
                return partitioned(call, operands, self._kernel.tables(transform))
            return call(operands, self._kernel.tables(transform))

        return mlir.lower_fun(run, multiple_results=False)(shared or context, *values)

    def _batch(
        self, adjoint: bool, operands: Sequence[Array], axes: Sequence[Any], *, transform: Transform
    ) -> tuple[Array, int]:
        moved = [
            x[None] if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(operands, axes, strict=True)
        ]
        return self._bind(adjoint, transform, *moved), 0

    @standard_promotion
    def _transpose(
        self, adjoint: bool, cotangent: Any, operand: Any, *geometry: Array, transform: Transform
    ) -> list[Any]:
        if isinstance(cotangent, ad.Zero):
            return [None] * (1 + len(geometry))
        # JAX's transpose is bilinear and counts each stored m once.
        multiplicity = transform.multiplicity(cotangent.dtype)
        if adjoint:
            result = self.forward(transform, cotangent.conj() * (1 / multiplicity), *geometry)
        else:
            result = self.adjoint(transform, cotangent, *geometry).conj() * multiplicity
        shape = operand.aval.shape
        broadcast = tuple(axis for axis, size in enumerate(shape) if size != result.shape[axis])
        return [result.sum(broadcast, keepdims=True), *[None] * len(geometry)]

    @standard_promotion
    def _jvp(
        self, adjoint: bool, primals: Sequence[Array], given: Sequence[Any], *, transform: Transform
    ) -> tuple[Array, Array]:
        operand, *geometry = primals
        tangent, *motion = [None if isinstance(t, ad.Zero) else t for t in given]

        def apply(x: Array) -> Array:
            return self._bind(adjoint, transform, x, *geometry)

        def vary(alm: Array) -> tuple[Array, Array]:
            assert self._vary is not None
            return self._vary(transform, alm, geometry, motion)

        if all(t is None for t in motion):
            return apply(operand), apply(ad.instantiate_zeros(given[0]))
        if not adjoint:
            value, change = vary(operand)
            return value, change if tangent is None else self._add_maps(change, apply(tangent))

        # The adjoint's derivative is the adjoint of the forward derivative. Taking the value's
        # adjoint along with it lets one kernel call serve both tangents.
        value = apply(operand)
        batch = jnp.zeros_like(value[..., :1, :1].real)  # also with the value's split over devices
        maps = [x + batch for x in (tangent, operand) if x is not None]
        (change,) = jax.linear_transpose(lambda alm: list(vary(alm)[-len(maps) :]), value)(maps)
        return value, change.conj() * (1 / transform.multiplicity(value.dtype))
