"""`jax.jit` for the estimators' programs. They compile sooner, and take less memory."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxlens._base import control

_WANTED: dict[str, Any] = {
    # This pass would expand each factor in l to the size of the coefficients, and keep them all.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_use_fusion_emitters": False,  # they take longer to compile, and gain nothing here
}


@functools.cache
def _is_known(name: str) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: 0).lower().compile({name: _WANTED[name]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def frugal_jit(**settings: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, **settings)  # which may have no options

        @functools.cache  # at the first call, since asking XLA starts JAX's runtime
        def jitted() -> Any:
            options = {name: value for name, value in _WANTED.items() if _is_known(name)}
            return jax.jit(function, compiler_options=options, **settings)

        @functools.wraps(function, updated=())
        def call(*arguments: Any, **named: Any) -> Any:
            return (jitted() if control.is_eager(arguments, named) else nested)(*arguments, **named)

        call.clear_cache = lambda: (jitted().clear_cache(), nested.clear_cache())  # type: ignore[attr-defined]
        return call

    return decorate
