"""The one private interface of JAX that we use."""

from jax._src import dispatch
from jax.extend.core import Primitive


def give_devices_to_lowering(primitive: Primitive) -> bool:
    """Lets the primitive's lowering use `custom_partitioning`. False if this JAX cannot."""
    registry = getattr(dispatch, "prim_requires_devices_during_lowering", None)
    if registry is not None:
        registry.add(primitive)
    return registry is not None
