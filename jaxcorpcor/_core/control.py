"""Branches and loops that stay cheap under ``vmap``, arranged for the device."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .device.host import cores
from .inputs import is_traced

T = TypeVar("T")

_SMALL_CALL = 2**16  # values


@jax.custom_batching.custom_vmap
def batch_max(index: Array) -> Array:
    """An integer, or under ``vmap`` its maximum over the batch, which can steer a real branch."""
    return index


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: Any, index: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(index, axis=0, initial=0)), False


def rarely(needed: Array, repair: Callable[[T], T], value: T) -> T:
    """``repair(value)`` where ``needed``, else ``value``.

    ``lax.cond`` runs both branches under ``vmap``. Here the repair runs only when some member
    of the batch needs it, so it must be safe, gradient included, for those that do not.
    """

    def repaired() -> T:
        return select(needed, repair(value), value)

    return lax.cond(batch_max(needed.astype(jnp.int32)) > 0, repaired, lambda: value)


def stored(make: Callable[[], Array]) -> Array:
    """``make()``, written to memory once.

    On a CPU, XLA would repeat a transposition or an index calculation inside every kernel that
    uses it, and those would not vectorise. It fuses through a barrier, but not through a branch.
    """
    if not on_cpu():
        return make()
    shape = jax.eval_shape(make)
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, make, lambda: jnp.zeros(shape.shape, shape.dtype))


def transposed(x: Array) -> Array:
    """``x.T``, laid out as that. A flat array leaves XLA no choice of layout."""
    return stored(lambda: x.T.ravel()).reshape(x.shape[::-1])


def select(condition: Array, if_true: T, if_false: T) -> T:
    """``jnp.where`` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def to_blocks(x: Array, size: int, fill: Any) -> Array:
    """Split the first axis into blocks of ``size``, filling up the last block."""
    padding = [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1)
    return jnp.pad(x, padding, constant_values=fill).reshape(-1, size, *x.shape[1:])


def map_blocks(fn: Callable[[Any], T], xs: Any, size: int) -> T:
    """``jax.vmap(fn)(xs)`` on ``size`` items at a time.

    Unlike ``lax.map(batch_size=)`` it compiles ``fn`` once, with no second copy for a remainder,
    and its reverse derivative recomputes each block instead of storing them all.
    """
    count = len(jax.tree.leaves(xs)[0])
    if size >= count:
        return jax.vmap(fn)(xs)
    if size <= 1:
        return lax.map(jax.checkpoint(fn), xs)
    steps = -(-count // size)
    size = -(-count // steps)
    # The last block is filled with copies of the last item, which is as safe as any.
    index = jnp.minimum(jnp.arange(steps * size), count - 1).reshape(steps, size)
    block = jax.checkpoint(lambda i: jax.vmap(fn)(jax.tree.map(lambda x: x[i], xs)))
    return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], lax.map(block, index))


def on_cpu() -> bool:
    """Whether to arrange work for a CPU. This changes the speed and rounding of a result only."""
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
