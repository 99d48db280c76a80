"""An accelerator's way: wide chunks, as large as its memory allows and little of them filling."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .plan import Plan, Schedule, equal_stride

_MAX_CHUNK = 4096
_ASSUMED_BYTES = 2**32
_LANES = 2  # one chunk is transferred while the other is computed


def most_at_once(plan: Plan, device: Any) -> int:
    """The datasets that fit in half of a device's memory, as a power of two."""
    limit = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
    fitting = limit // 2 // plan.peak_bytes(_LANES)
    return min(1 << max(fitting.bit_length() - 1, 0), _MAX_CHUNK)


def _rounded_up(count: int) -> int:
    """To three binary digits, so that few sizes are compiled and at most a fifth is filling."""
    step = 1 << max(count.bit_length() - 3, 0)
    return max(-(-count // step) * step, 1)


def _all_at_once(fn: Callable[[Any], Any], chunk: Any, count: Array) -> Any:
    return jax.vmap(fn)(chunk)


def schedule(plan: Plan, devices: tuple, total: int, chunk_size: int | None) -> Schedule:
    """Chunks of equal length, each split evenly between the devices."""
    most = -(-chunk_size // len(devices)) if chunk_size else most_at_once(plan, devices[0])
    stride = equal_stride(total, most * len(devices))
    slots = min(most, _rounded_up(-(-stride // len(devices))))
    return Schedule(devices, slots, stride, _LANES, _all_at_once)
