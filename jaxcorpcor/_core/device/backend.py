"""Which kind of device work is arranged for, and the options that XLA gets."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from ..control import alike, map_blocks
from ..inputs import is_traced

T = TypeVar("T")

_ELEMENTS_AT_ONCE = 2**25
_SMALL_CALL = 2**16  # values
# For when each core has datasets of its own, and splitting a small kernel only makes them wait.
# Pairwise Pearson gains up to 30%.
UNSPLIT_KERNELS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def local_devices() -> tuple:
    """This process's devices, or the one that ``jax.default_device`` picks."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is not None and not isinstance(chosen, str):
        return (chosen,)
    return tuple(jax.local_devices(backend=chosen))


def is_cpu(device: Any) -> bool:
    """Whether a device shares the host's memory and cores."""
    return device.platform == "cpu"


def per_platform(arranged: Callable[[bool], T]) -> T:
    """``arranged(True)`` in a program that is lowered for a CPU, else ``arranged(False)``.

    Both are traced, and must agree in their shapes.
    """
    cpu, other = alike([functools.partial(arranged, True), functools.partial(arranged, False)])
    return lax.platform_dependent(cpu=cpu, default=other)


def map_items(fn: Callable[[Any], T], xs: Any, elements: int, *, on_cpu: int = 1) -> T:
    """``jax.vmap(fn)(xs)``, for items whose temporaries have this many elements.

    A CPU is fastest on one at a time, which stays in its cache (up to 14% on Spearman's rho, and
    the least memory); an accelerator needs many.
    """
    width, traced_once = _ELEMENTS_AT_ONCE // max(elements, 1), jax.jit(fn)
    return per_platform(lambda cpu: map_blocks(traced_once, xs, on_cpu if cpu else width))


def is_small_direct_call(arrays: Any) -> bool:
    """Whether a CPU is to run this now, outside any transformation, on one small dataset."""
    # Inside jit even a constant is traced.
    leaves = jax.tree.leaves((arrays, jax.device_put(0)))
    small = sum(map(np.size, leaves)) <= _SMALL_CALL
    return is_cpu(local_devices()[0]) and small and not is_traced(leaves)


@functools.cache
def quick_options() -> dict[str, Any] | None:
    """The first of these that XLA knows. Either saves over a third of CorShrink's first call."""
    plainer_generator = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    for options in (plainer_generator, {"xla_backend_optimization_level": 0}):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile(options)  # type: ignore[arg-type]
            return options
    return None
