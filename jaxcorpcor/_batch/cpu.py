"""A CPU's way: each core takes one dataset at a time, which stays in its cache."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.device.backend import UNSPLIT_KERNELS
from .._core.device.host import aligned_empty, cores, single_threaded_blas
from .._core.device.memory import ALWAYS_FITS, check_program
from .chunks import read
from .plan import Plan
from .run import Program, empty_results, in_lanes, on_devices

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


@functools.lru_cache(maxsize=32)
def _program(fn: Callable[..., Any], devices: tuple, unsplit: bool) -> Program:
    def run_chunk(counted: tuple[Any, Array], shared: tuple) -> Any:
        traced = jax.jit(fn)  # which finds the trace that the plan was made from
        return _one_by_one(lambda item: traced(item, *shared), *counted)

    return on_devices(run_chunk, devices, UNSPLIT_KERNELS if unsplit and not devices[1:] else None)


def _split_evenly(count: int, each: int, devices: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The dataset in each slot, the slot of each dataset, and each device's count."""
    counts = (count + np.arange(devices)[::-1]) // devices
    slot = np.arange(each)[None, :]
    datasets = np.minimum((np.cumsum(counts) - counts)[:, None] + slot, count - 1)
    return datasets.ravel(), np.flatnonzero(slot < counts[:, None]), counts.astype(np.int32)


def _is_plain_array(x: Any) -> bool:
    return isinstance(x, Array) and not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def run(
    plan: Plan, xs: Any, shared: tuple, devices: tuple, chunk_size: int | None, advance: Callable
) -> Any:
    """One size of chunk for any number of datasets, and an equal share for each core."""
    total = jax.tree.leaves(xs)[0].shape[0]
    # A batched LAPACK call waits for XLA's thread pool from within it, and several at once can
    # wait for each other forever.
    devices = devices[:1] if plan.batches_lapack else devices
    alone = plan.batches_lapack or len(devices) > 1
    lanes = 1 if alone else max(min(cores(), _TOTAL_BYTES // plan.peak_bytes(1), total), 1)
    fitting = min(max(_CHUNK_BYTES // max(plan.io_bytes, 1), 1), _MAX_CHUNK)
    each = -(-chunk_size // len(devices)) if chunk_size else fitting
    calls = max(-(-total // (each * len(devices) * lanes)), 1) * lanes
    stride = max(-(-total // calls), 1)

    program = _program(plan.fn, devices, plan.largest_bytes < _SMALL_BYTES)
    xs = jax.tree.map(lambda x: np.asarray(x) if _is_plain_array(x) else x, xs)
    results = empty_results(plan, total, lanes * each)
    shared = jax.device_get(shared)  # so that it follows the chunks to their devices

    def run_chunk(start: int) -> None:
        count = min(stride, total - start)
        datasets, slots, counts = _split_evenly(count, each, len(devices))
        used = len(datasets) if devices[1:] else count  # the other slots are never read

        def chunk_of(x: Any) -> Any:
            if isinstance(x, Array):
                return jnp.take(x, start + datasets, axis=0, mode="clip")
            part = read(x, start, start + count, plan.ranks)
            chunk = aligned_empty((len(datasets), *part.shape[1:]), part.dtype)
            np.take(part, datasets[:used], axis=0, out=chunk[:used], mode="clip")
            return chunk

        counted = jax.device_put((jax.tree.map(chunk_of, xs), counts), program.split)
        if plan.peak_bytes(1) > ALWAYS_FITS and not start:
            check_program("fn", program.call, counted, shared, device=devices[0], at_once=lanes)
        # If memory ran out, waiting raises, but converting would never return.
        done = jax.block_until_ready(program.call(counted, shared))
        for target, part in zip(*map(jax.tree.leaves, (results, done)), strict=True):
            target[start : start + count] = np.asarray(part)[slots if devices[1:] else slice(count)]
        advance(count)

    with single_threaded_blas() if lanes * len(devices) > 1 else contextlib.nullcontext():
        in_lanes(run_chunk, range(0, total, stride), lanes)
    return jax.device_put(results)
