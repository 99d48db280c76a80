"""Which kind of device work is arranged for, and the options that XLA gets."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from ..control import alike, map_blocks
from ..inputs import is_traced

T = TypeVar("T")

# If this environment variable is 1, a CPU runs the code that is meant for an accelerator.
SWITCH = "JAXCORPCOR_AS_ACCELERATOR"
_ELEMENTS_AT_ONCE = 2**25
_SMALL_CALL = 2**16  # values
_MANY_COLUMNS = 1024
# For when each core has datasets of its own, and splitting a small kernel only makes them wait.
# Pairwise Pearson gains up to 30%.
UNSPLIT_KERNELS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
AUTOTUNED: set[str] = set()  # the names of the functions that gain from it
# A context for a program that runs at once: whether that is on a CPU. It is part of the key of
# JAX's caches. Tracing one arrangement and not both saves up to a third of a first call.
known_cpu = jax.make_user_context(None)


def local_devices() -> tuple:
    """This process's devices, or the one that ``jax.default_device`` picks."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is not None and not isinstance(chosen, str):
        return (chosen,)
    return tuple(jax.local_devices(backend=chosen))


def _is_switched() -> bool:
    return os.environ.get(SWITCH) == "1"


@contextlib.contextmanager
def as_accelerator() -> Iterator[None]:
    """Set the switch for a while, in all threads and new processes. JAX forgets what it traced."""
    before = os.environ.get(SWITCH, "0")
    try:
        os.environ[SWITCH] = "1"
        jax.clear_caches()
        yield
    finally:
        os.environ[SWITCH] = before
        jax.clear_caches()


def on_cpu(arrays: Any = ()) -> bool:
    """Whether work that starts now, on any of these concrete arrays, is to suit a CPU."""
    placed = (v for v in jax.tree.leaves(arrays) if isinstance(v, Array) and v.committed)
    device = next((d for v in placed for d in v.sharding.device_set), None) or local_devices()[0]
    return device.platform == "cpu" and not _is_switched()


def per_platform(arranged: Callable[[bool], T]) -> T:
    """``arranged(True)`` in a program that is lowered for a CPU, else ``arranged(False)``.

    Unless the platform is known both are traced, so they must agree in their shapes.
    """
    if _is_switched() or known_cpu.value is not None:
        return arranged(bool(known_cpu.value) and not _is_switched())
    cpu, other = alike([functools.partial(arranged, True), functools.partial(arranged, False)])
    return lax.platform_dependent(cpu=cpu, default=other)


def map_items(fn: Callable[[Any], T], xs: Any, elements: int, *, cpu_width: int = 1) -> T:
    """``jax.vmap(fn)(xs)``, for items whose temporaries have this many elements.

    A CPU is fastest on one at a time, which stays in its cache (up to 14% on Spearman's rho, and
    the least memory); an accelerator needs many.
    """
    width, traced_once = _ELEMENTS_AT_ONCE // max(elements, 1), jax.jit(fn)
    return per_platform(lambda cpu: map_blocks(traced_once, xs, cpu_width if cpu else width))


def is_outermost() -> bool:
    """Whether no ``jit`` is tracing. Only then may a program have options of its own."""
    return not is_traced(jax.device_put(0))  # inside jit even a constant is traced


def is_small(arrays: Any) -> bool:
    """Whether they are no more than one small dataset."""
    return sum(map(np.size, jax.tree.leaves(arrays))) <= _SMALL_CALL


def autotuning_options(arrays: Any) -> dict[str, Any] | None:
    """For a program of ours that has not declared that it gains from autotuning.

    On an H100 that was most of each first call (``rank_inverse_normal`` 32 s for 0.8,
    ``pooled_cor`` 15 s for 5), and gained nothing. Products of many columns keep it.
    """
    wide = any(max(np.shape(v)[-1:], default=0) >= _MANY_COLUMNS for v in jax.tree.leaves(arrays))
    return None if wide else {"xla_gpu_autotune_level": 0}


@functools.cache
def quick_options() -> dict[str, Any] | None:
    """The first of these that XLA knows. Either saves over a third of CorShrink's first call."""
    plainer_generator = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    for options in (plainer_generator, {"xla_backend_optimization_level": 0}):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile(options)  # type: ignore[arg-type]
            return options
    return None
