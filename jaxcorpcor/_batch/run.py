"""Carrying out a schedule: chunks go to the devices, and their results are gathered."""

import contextlib
import functools
import operator
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._core.device.backend import UNSPLIT_KERNELS, is_cpu
from .._core.device.host import aligned_empty, single_threaded_blas, thread_pool, thread_settings
from .._core.device.memory import ALWAYS_FITS, check_fits, check_program, host_memory, nbytes
from .chunks import chunk_of, split_evenly
from .plan import Plan, Schedule


@functools.lru_cache(maxsize=32)
def _program(
    fn: Callable[..., Any], devices: tuple, map_chunk: Callable[..., Any], unsplit: bool
) -> tuple[Any, Any]:
    """The compiled function of a chunk and each device's count, and where its input goes."""

    def run_chunk(chunk: Any, count: Array, shared: tuple = ()) -> Any:
        traced = jax.jit(fn)  # which finds the trace that the plan was made from
        return map_chunk(lambda item: traced(item, *shared), chunk, count)

    if len(devices) == 1:
        return jax.jit(run_chunk, compiler_options=UNSPLIT_KERNELS if unsplit else None), devices[0]
    mesh, split = Mesh(np.array(devices), ("datasets",)), PartitionSpec("datasets")
    specs = split, split, PartitionSpec()
    sharded = jax.shard_map(run_chunk, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.jit(sharded), NamedSharding(mesh, split)


def _is_plain_array(x: Any) -> bool:
    return isinstance(x, Array) and not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def run(
    fn: Callable[..., Any],
    xs: Any,
    shared: tuple,
    plan: Plan,
    schedule: Schedule,
    advance: Callable[[int], None],
) -> Any:
    """``fn(x, *shared)`` of every dataset. Input that is on an accelerator stays there."""
    devices, each, stride, lanes, map_chunk, unsplit = schedule
    on_cpu, total = is_cpu(devices[0]), jax.tree.leaves(xs)[0].shape[0]
    program, placement = _program(fn, devices, map_chunk, unsplit)
    if on_cpu:
        xs = jax.tree.map(lambda x: np.asarray(x) if _is_plain_array(x) else x, xs)
    resident = not on_cpu and all(isinstance(x, Array) for x in jax.tree.leaves(xs))
    stored = 0 if resident else total
    chunk_bytes = lanes * each * nbytes(plan.result) if on_cpu else 0
    if (needed := stored * nbytes(plan.result) + chunk_bytes) > ALWAYS_FITS:
        advice = "Return only the fields that you need, or take fewer datasets or columns at once."
        check_fits(f"The result for {total} datasets", needed, host_memory(), advice)
    results = jax.tree.map(lambda s: aligned_empty((stored, *s.shape), s.dtype), plan.result)
    shared = jax.device_get(shared)  # so that it follows the chunks to their devices
    settings = thread_settings()
    launch = contextlib.nullcontext() if len(devices) == 1 else threading.Lock()

    def run_chunk(start: int) -> Any:
        count = min(stride, total - start)
        datasets, slots, counts = split_evenly(count, each, len(devices))
        read = count if on_cpu and len(devices) == 1 else len(datasets)
        with settings():
            chunk = jax.tree.map(lambda x: chunk_of(x, start, datasets, plan.ranks, read), xs)
            arguments = jax.device_put((chunk, counts), placement)
            if plan.peak_bytes(1) > ALWAYS_FITS and not start:
                check_program("fn", program, *arguments, shared, device=devices[0], at_once=lanes)
            with launch:
                done = program(*arguments, shared)
        # If memory ran out, waiting raises, but converting would never return.
        jax.block_until_ready(done)
        if not resident:
            real = slice(count) if len(devices) == 1 else slots
            for target, part in zip(*map(jax.tree.leaves, (results, done)), strict=True):
                target[start : start + count] = np.asarray(part)[real]
        kept = (done, slots) if resident else None
        advance(count)
        return kept

    shares_cores = on_cpu and lanes * len(devices) > 1
    with single_threaded_blas() if shares_cores else contextlib.nullcontext():
        parts = list(thread_pool(lanes).map(run_chunk, range(0, total, stride)))
    if resident and parts:
        real = [jax.tree.map(operator.itemgetter(slots), done) for done, slots in parts]
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *real)
    return jax.device_put(results) if on_cpu or resident else results
