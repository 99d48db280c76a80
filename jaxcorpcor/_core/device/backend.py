"""Which kind of device work is arranged for, and the options that XLA gets."""

import functools
from typing import Any

import jax
import numpy as np

from ..inputs import is_traced
from .host import cores

_SMALL_CALL = 2**16  # values
# For when each core has datasets of its own, and splitting a small kernel only makes them wait.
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


def on_cpu() -> bool:
    """Whether to arrange work for a CPU."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def vmap_width(elements: int) -> int:
    """How many items with temporaries of this size to take at once.

    A CPU is fastest on one at a time, which stays in its cache; an accelerator needs many.
    """
    return 1 if on_cpu() else max(2**25 // max(elements, 1), 1)


def is_small_direct_call(arrays: Any) -> bool:
    """Whether a CPU is to run this now, outside any transformation, on one small dataset."""
    # Inside jit even a constant is traced.
    leaves = jax.tree.leaves((arrays, jax.device_put(0)))
    return on_cpu() and not is_traced(leaves) and sum(map(np.size, leaves)) <= _SMALL_CALL


@functools.cache
def quick_options() -> dict[str, Any] | None:
    """XLA's plainer CPU code generator, where it has one: half the time to compile."""
    options: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": 2 * cores(),
    }
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return None
    return options
