"""A CPU's way: each core takes one dataset at a time, which stays in its cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.device.host import cores
from .plan import Plan, Schedule, equal_stride

_CHUNK_BYTES = 2**25  # long enough to hide the cost of a call
_MAX_CHUNK = 256
_TOTAL_BYTES = 2**31
_SMALL_BYTES = 2**22


def _one_by_one(fn: Callable[[Any], Any], chunk: Any, count: Array) -> Any:
    """The first ``count`` datasets of a chunk in turn. Its filling is skipped."""
    size = len(jax.tree.leaves(chunk)[0])

    at: Any = {"axis": 0, "allow_negative_indices": False}

    def item(i: Any) -> Any:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False, **at), chunk)

    def step(i: Array, results: Any) -> Any:
        def put(all_: Array, one: Array) -> Array:
            return lax.dynamic_update_index_in_dim(all_, one, i, **at)

        return jax.tree.map(put, results, fn(item(i)))

    shapes = jax.eval_shape(fn, item(0))
    empty = jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), shapes)
    return lax.fori_loop(0, count[0], step, empty)


def schedule(plan: Plan, devices: tuple, total: int, chunk_size: int | None) -> Schedule:
    """One size of chunk for any number of datasets, and an equal share for each core."""
    # A batched LAPACK call waits for XLA's thread pool from within it, and several at once can
    # wait for each other forever.
    devices = devices[:1] if plan.batches_lapack else devices
    alone = plan.batches_lapack or len(devices) > 1
    lanes = 1 if alone else max(min(cores(), _TOTAL_BYTES // plan.peak_bytes(1), total), 1)
    fitting = min(max(_CHUNK_BYTES // max(plan.io_bytes, 1), 1), _MAX_CHUNK)
    slots = -(-chunk_size // len(devices)) if chunk_size else fitting
    stride = equal_stride(total, slots * len(devices), lanes)
    return Schedule(devices, slots, stride, lanes, _one_by_one, plan.largest_bytes < _SMALL_BYTES)
