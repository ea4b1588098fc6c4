"""The transforms, and how each varies with its geometry."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens._geodesics import arc
from jaxlens._primitives.adjoint_pair import AdjointPair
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
        changes.append(evaluate(transform, alm * (1j * m)) * eastwards.astype(value.dtype))
    return value, functools.reduce(jnp.add, changes)


def _vary_lens(
    transform: Transform, alm: Array, alpha: Sequence[Array], tangents: Sequence[Any]
) -> tuple[Array, Array]:
    """First derivatives come from the same pass of the kernel as the value."""
    maps, *slopes = split_slopes(_LENS_WITH_SLOPES.forward(transform, alm, *alpha))
    # The transpose of this form is elementwise, so XLA computes it in place of the slopes.
    changes = [(pair * tangents[0].astype(maps.dtype)).sum(axis=-2) for pair in slopes]
    return maps, jnp.stack(changes, axis=-2)


def _slopes_by_ladder(transform: Transform, alm: Array, alpha: Array) -> Array:
    """What the kernel returns with slopes, from plain lensing of other spins."""

    def evaluate(which: Transform, coefficients: Array) -> Array:
        return LENS.forward(which, coefficients, alpha)

    value = evaluate(transform, alm)
    raised, lowered = raised_and_lowered(evaluate, transform, alm)
    south, east = jnp.unstack(alpha.astype(value.dtype), axis=-2)
    path = arc(south, east)
    radial = jax.lax.complex(south, east) * path.sinc_defect_ratio
    slopes = []
    for unit, along, across in ((1, south, -east), (1j, east, south)):
        # The end point moves by `step`, and the path sweeps an area that turns the basis.
        step = unit * path.sinc + radial * along
        turn = 1j * transform.spin * path.versine_ratio * across
        slope = (raised * step.conj() + lowered * step) / 2 + turn * as_complex(value)
        slopes.append(as_rows(slope, transform))
    return jnp.concatenate([value, *jnp.unstack(jnp.stack(slopes, axis=-2), axis=-3)], axis=-2)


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
)
