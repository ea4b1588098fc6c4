"""The transforms, and how each varies with its geometry."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._primitives.adjoint_pair import AdjointPair
from jaxlens._primitives.geodesics import arc
from jaxlens._primitives.kernels import Kernel, Transform, split_slopes
from jaxlens._primitives.ladder import as_complex, as_rows, raised_and_lowered


def _vary_points(
    transform: Transform, alm: Array, angles: Sequence[Array], tangents: Sequence[Any]
) -> tuple[Array, Array]:
    def evaluate(which: Transform, coefficients: Array) -> Array:
        return AT_POINTS.forward(which, coefficients, *angles)

    value, (southwards, eastwards) = evaluate(transform, alm), tangents
    changes = []
    if southwards is not None:
        raised, lowered = raised_and_lowered(evaluate, transform, alm)
        changes.append(as_rows(raised + lowered, transform) * (southwards.astype(value.dtype) / 2))
    if eastwards is not None:
        m = transform.layout.multipoles()[1].astype(value.dtype)
        turned = jnp.where(m > 0, alm, 0) * (1j * m)  # the imaginary part at m = 0 may be NaN
        changes.append(evaluate(transform, turned) * eastwards.astype(value.dtype))
    return value, functools.reduce(jnp.add, changes)


def _vary_lens(
    transform: Transform, alm: Array, alpha: Sequence[Array], tangents: Sequence[Any]
) -> tuple[Array, Array]:
    """First derivatives come from the same pass of the kernel as the value."""
    if transform.with_scalar:
        fields = zip(transform.scalar_and_spin_field(), jnp.split(alm, [1], axis=-2), strict=True)
        values, motions = zip(*(_vary_lens(*x, alpha, tangents) for x in fields), strict=True)
        return jnp.concatenate(values, axis=-2), jnp.concatenate(motions, axis=-2)
    maps, *slopes = split_slopes(_LENS_WITH_SLOPES.forward(transform, alm, *alpha))
    # The transpose of this form is one loop over the slopes, which XLA then need not join.
    changes = [(pair * tangents[0].astype(maps.dtype)).sum(axis=-2) for pair in slopes]
    return maps, jnp.stack(changes, axis=-2)


def _slopes_by_ladder(transform: Transform, alm: Array, alpha: Array) -> Array:
    """What the kernel returns with slopes, from plain lensing of other spins."""

    def evaluate(which: Transform, coefficients: Array) -> Array:
        return LENS.forward(which, coefficients, alpha)

    value = evaluate(transform, alm)
    raised, lowered = raised_and_lowered(evaluate, transform, alm)
    alpha = alpha.astype(value.dtype)
    south, east = alpha[..., :1, :], alpha[..., 1:, :]
    path, is_south = arc(south, east), np.array([[True], [False]])
    swept = transform.spin * path.versine_ratio * jnp.where(is_south, -east, south)
    fields = (raised + lowered) / 2, (raised - lowered) * -0.5j, 1j * as_complex(value)
    parts = [value]
    # Selected, not stacked: XLA would redo `arc` for each row of a stack, and on one thread.
    for part in (jnp.real, jnp.imag)[: transform.map_rows]:
        southwards, eastwards, turned = (part(field)[..., None, :] for field in fields)
        # The end point moves less across the path than along it, and the swept area turns the axes.
        slopes = path.sinc * jnp.where(is_south, southwards, eastwards)
        slopes += path.sinc_defect_ratio * (south * southwards + east * eastwards) * alpha
        parts.append(slopes + swept * turned)
    return jnp.concatenate(parts, axis=-2)


def _add_by_parts(first: Array, second: Array) -> Array:
    """Lets XLA keep the parts in the kernel's separate buffers."""
    return jnp.concatenate(list(map(jnp.add, split_slopes(first), split_slopes(second))), axis=-2)


def _vary_slopes(
    transform: Transform, alm: Array, alpha: Sequence[Array], tangents: Sequence[Any]
) -> tuple[Array, Array]:
    by_ladder = functools.partial(_slopes_by_ladder, transform, alm)
    change = jax.jvp(by_ladder, tuple(alpha), tuple(tangents))[1]
    return _LENS_WITH_SLOPES.forward(transform, alm, *alpha), change


ON_RINGS = AdjointPair(("synthesis", "adjoint_synthesis"), Kernel("jaxlens_rings"))
AT_POINTS = AdjointPair(
    ("synthesis_at", "adjoint_synthesis_at"), Kernel("jaxlens_points"), _vary_points
)
LENS = AdjointPair(("lens", "lens_adjoint"), Kernel("jaxlens_lens", slopes=False), _vary_lens)
_LENS_WITH_SLOPES = AdjointPair(
    ("lens_with_slopes", "lens_with_slopes_adjoint"),
    Kernel("jaxlens_lens", slopes=True),
    _vary_slopes,
    _add_by_parts,
)
