"""An accelerator's way: wide chunks, as large as its memory allows and little of them filling."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .plan import Plan, Schedule, equal_stride

_MAX_CHUNK = 4096
_ASSUMED_BYTES = 2**32
_LANES = 2  # one chunk is transferred while the other is computed
_PROBE = 16  # datasets
_MARGIN = 1.5  # since a larger batch may be fused otherwise


def on_device(device: Any) -> Any:
    """The sharding of one device, which older JAX makes by another name."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


@functools.lru_cache(maxsize=32)
def _temporary_bytes(fn: Callable[..., Any], tree: Any, types: tuple, device: Any) -> int:
    """Per dataset, as the compiler lays out a small batch."""
    place = on_device(device)

    def placed(*leading: int) -> Callable[[Any], Any]:
        return lambda t: jax.ShapeDtypeStruct((*leading, *t.shape), t.dtype, sharding=place)

    item, *shared = jax.tree.unflatten(tree, types)
    program = jax.jit(jax.vmap(fn, (0, *[None] * len(shared))))
    arguments = jax.tree.map(placed(_PROBE), item), *jax.tree.map(placed(), shared)
    memory: Any = program.lower(*arguments).compile().memory_analysis()
    return memory.temp_size_in_bytes // _PROBE


def compiled_bytes(plan: Plan, device: Any) -> int:
    """What each dataset of a chunk needs, by the compiler's own account."""
    types, tree = jax.tree.flatten(plan.arguments)
    temporary = _temporary_bytes(plan.fn, tree, tuple(types), device)
    return max(_LANES * plan.io_bytes + int(_MARGIN * temporary), 1)


def most_at_once(plan: Plan, device: Any, wanted: int = 0) -> int:
    """The datasets that fit in half of a device's memory, as a power of two.

    The compiler is asked only if the plan's own bound would split the ``wanted`` ones.
    """
    room = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES) // 2
    fitting = room // plan.peak_bytes(_LANES)
    if fitting < min(wanted, _MAX_CHUNK):
        fitting = room // compiled_bytes(plan, device)
    return min(1 << max(fitting.bit_length() - 1, 0), _MAX_CHUNK)


def _rounded_up(count: int) -> int:
    """To three binary digits, so that few sizes are compiled and at most a fifth is filling."""
    step = 1 << max(count.bit_length() - 3, 0)
    return max(-(-count // step) * step, 1)


def _all_at_once(fn: Callable[[Any], Any], chunk: Any, count: Array) -> Any:
    return jax.vmap(fn)(chunk)


def schedule(plan: Plan, devices: tuple, total: int, chunk_size: int | None) -> Schedule:
    """Chunks of equal length, each split evenly between the devices."""
    share = -(-(chunk_size or total) // len(devices))
    most = share if chunk_size else most_at_once(plan, devices[0], share)
    stride = equal_stride(total, most * len(devices))
    slots = min(most, _rounded_up(-(-stride // len(devices))))
    return Schedule(devices, slots, stride, _LANES, _all_at_once)
