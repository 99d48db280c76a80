"""What both kinds of device share: a chunk's program, the results, and the calls under way."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._core.device.host import aligned_empty, thread_pool, with_settings
from .._core.device.memory import ALWAYS_FITS, check_fits, host_memory, nbytes
from .plan import Plan

T = TypeVar("T")


class Program(NamedTuple):
    """A compiled function of a chunk and of what is shared; and where each of those goes."""

    call: Any
    split: Any
    whole: Any


def on_devices(fn: Callable, devices: tuple, options: Any, result_axis: int = 0) -> Program:
    """``fn(chunk, shared)``, of which each device takes a part of the chunk's first axis."""
    if len(devices) == 1:
        return Program(jax.jit(fn, compiler_options=options), devices[0], devices[0])
    mesh, specs = (
        Mesh(np.array(devices), ("datasets",)),
        (PartitionSpec("datasets"), PartitionSpec()),
    )
    results = PartitionSpec(*[None] * result_axis, "datasets")
    sharded = jax.shard_map(fn, mesh=mesh, in_specs=specs, out_specs=results, check_vma=False)
    places = (NamedSharding(mesh, spec) for spec in specs)
    return Program(jax.jit(sharded, compiler_options=options), *places)


def empty_results(plan: Plan, total: int, in_flight: int = 0) -> Any:
    """On the host, unless they would not fit there beside so many more."""
    if (needed := (total + in_flight) * nbytes(plan.result)) > ALWAYS_FITS:
        advice = "Return only the fields that you need, or take fewer datasets or columns at once."
        check_fits(f"The result for {total} datasets", needed, host_memory(), advice)
    return jax.tree.map(lambda s: aligned_empty((total, *s.shape), s.dtype), plan.result)


def in_lanes(run_chunk: Callable[[int], T], starts: Iterable[int], lanes: int) -> list[T]:
    """So many chunks at a time, under the caller's JAX settings."""
    return list(thread_pool(lanes).map(with_settings(run_chunk), starts))
