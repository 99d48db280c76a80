"""Many datasets through one estimator: in bounded memory, on every local device."""

import contextlib
import functools
import operator
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._core.control import map_blocks
from .._core.device.host import aligned_empty, cores, single_threaded_blas, thread_pool
from .._core.inputs import check_count, is_traced
from .._core.requirements import isolated
from .chunks import as_batch, chunk_of, converted, item_type, split_evenly
from .plan import Plan, make_plan
from .progress import ProgressBar

T = TypeVar("T")

# Long enough to hide the cost of a call.
_CPU_CHUNK_BYTES = 2**25
_MAX_CHUNK = 4096
_ASSUMED_DEVICE_BYTES = 2**32
# Each core has datasets of its own, so splitting a small kernel over cores only makes them wait.
_SMALL_BYTES = 2**22
_UNSPLIT_KERNELS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def _is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def _default_chunk(plan: Plan, device: Any) -> int:
    """The most datasets per device and call."""
    if _is_cpu(device):
        return min(max(_CPU_CHUNK_BYTES // max(plan.io_bytes, 1), 1), 256)
    limit = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES)
    # Two chunks are in flight, and a dozen temporaries of the largest size may be alive at once.
    fitting = limit // 2 // max(2 * plan.io_bytes + 12 * plan.largest_bytes, 1)
    return min(1 << max(fitting.bit_length() - 1, 0), _MAX_CHUNK)


def _one_by_one(fn: Callable[[Any], Any], chunk: Any, count: Array) -> Any:
    """The first ``count`` datasets of a chunk in turn, which is what suits a CPU."""
    size = len(jax.tree.leaves(chunk)[0])

    def item(i: Any) -> Any:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False), chunk)

    def step(i: Array, results: Any) -> Any:
        return jax.tree.map(lambda all_, one: all_.at[i].set(one), results, fn(item(i)))

    shapes = jax.eval_shape(fn, item(0))
    empty = jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), shapes)
    return lax.fori_loop(0, count[0], step, empty)


@functools.lru_cache(maxsize=32)
def _program(fn: Callable[..., Any], devices: tuple, wide: bool, small: bool) -> tuple[Any, Any]:
    """The compiled function of a chunk and each device's count, and where its input goes."""

    def run_chunk(chunk: Any, count: Array, shared: tuple = ()) -> Any:
        def one(item: Any) -> Any:
            return fn(item, *shared)

        return jax.vmap(one)(chunk) if wide else _one_by_one(one, chunk, count)

    if len(devices) == 1:
        options = _UNSPLIT_KERNELS if small and not wide else None
        return jax.jit(run_chunk, compiler_options=options), devices[0]
    mesh, split = Mesh(np.array(devices), ("datasets",)), PartitionSpec("datasets")
    specs = split, split, PartitionSpec()
    sharded = jax.shard_map(run_chunk, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.jit(sharded), NamedSharding(mesh, split)


def _rounded_up(count: int) -> int:
    """To three binary digits, so that few sizes are compiled and at most a fifth is filling."""
    step = 1 << max(count.bit_length() - 3, 0)
    return max(-(-count // step) * step, 1)


def _lanes(plan: Plan, devices: tuple) -> int:
    """How many chunks are under way at once."""
    if not _is_cpu(devices[0]):
        return 2  # one is transferred while the other is computed
    # A batched LAPACK call waits for XLA's thread pool from within it, and several at once can
    # wait for each other forever.
    if plan.batches_lapack or len(devices) > 1:
        return 1
    return max(min(cores(), 2**31 // max(plan.io_bytes + 12 * plan.largest_bytes, 1)), 1)


def _local_devices(plan: Plan) -> tuple:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is not None and not isinstance(chosen, str):
        return (chosen,)
    devices = tuple(jax.local_devices(backend=chosen))
    return devices[:1] if _is_cpu(devices[0]) and plan.batches_lapack else devices


def _run(
    fn: Callable[..., Any],
    xs: Any,
    shared: tuple,
    plan: Plan,
    chunk_size: int | None,
    advance: Callable,
) -> Any:
    devices = _local_devices(plan)
    on_cpu = _is_cpu(devices[0])
    total = len(jax.tree.leaves(xs)[0])
    each = -(-chunk_size // len(devices)) if chunk_size else _default_chunk(plan, devices[0])
    lanes = max(min(_lanes(plan, devices), total), 1)
    # Chunks are of equal length, and on a CPU, which skips their filling, so are the lanes' shares.
    together = lanes if on_cpu else 1
    calls = max(-(-total // (each * len(devices) * together)), 1) * together
    stride = max(-(-total // calls), 1)
    if not on_cpu:
        each = min(each, _rounded_up(-(-stride // len(devices))))
    program, placement = _program(fn, devices, not on_cpu, plan.largest_bytes < _SMALL_BYTES)
    if on_cpu:
        xs = jax.tree.map(lambda x: np.asarray(x) if _is_plain_array(x) else x, xs)
    resident = not on_cpu and all(isinstance(x, Array) for x in jax.tree.leaves(xs))
    stored = 0 if resident else total
    results = jax.tree.map(lambda s: aligned_empty((stored, *s.shape), s.dtype), plan.result)
    shared = jax.device_get(shared)  # so that it follows the chunks to their devices
    double, chosen = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]
    launch = contextlib.nullcontext() if len(devices) == 1 else threading.Lock()

    def run_chunk(start: int) -> Any:
        count = min(stride, total - start)
        datasets, slots, counts = split_evenly(count, each, len(devices))
        # A context manager's setting does not reach other threads by itself.
        with jax.enable_x64(double), jax.default_device(chosen):
            chunk = jax.tree.map(lambda x: chunk_of(x, start, datasets, plan.ranks), xs)
            arguments = jax.device_put((chunk, counts), placement)
            with launch:
                done = program(*arguments, shared)
        if not resident:
            real = slice(count) if len(devices) == 1 else slots
            for target, part in zip(*map(jax.tree.leaves, (results, done)), strict=True):
                target[start : start + count] = np.asarray(part)[real]
        kept = (jax.block_until_ready(done), slots) if resident else None
        advance(count)
        return kept

    shares_cores = on_cpu and lanes * len(devices) > 1
    with single_threaded_blas() if shares_cores else contextlib.nullcontext():
        parts = list(thread_pool(lanes).map(run_chunk, range(0, total, stride)))
    if resident and parts:
        real = [jax.tree.map(operator.itemgetter(slots), done) for done, slots in parts]
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *real)
    return jax.device_put(results) if on_cpu or resident else results


def _is_plain_array(x: Any) -> bool:
    return isinstance(x, Array) and not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def batched(
    fn: Callable[[Any], T], xs: Any, *, chunk_size: int | None = None, progress: bool = False
) -> T:
    """``jax.vmap(fn)(xs)``, a chunk at a time, on every local device and CPU core.

    Args:
        fn: Any JAX function of one dataset. As with ``jax.jit``, it is compiled once per function
            object and dataset shape; on an accelerator, also per size of chunk. Return only the
            fields that you need: the rest is then neither computed nor stored.
        xs: An array with one dataset per index of the first axis, or a tuple or dict of them.
            NumPy arrays, memory maps and Zarr arrays are read a chunk at a time.
        chunk_size: The most datasets per call. By default it is chosen for the device.
        progress: Show a progress bar on standard error.

    A dataset with bad values gets NaN and a false ``converged``, and harms no other. On an
    accelerator, host input gives NumPy results, since they may not fit on the device. Under
    ``jit`` or ``grad`` the chunks become a loop on one device, without a progress bar.

    >>> genes = jc.simulate.gtex_genes(jax.random.key(0), 5)
    >>> jc.batched(lambda x: jc.corshrink_data(x).cor, genes.x).shape
    (5, 53, 53)
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, not a {type(fn).__name__}: batched(fn, xs).")
    if chunk_size is not None:
        check_count("chunk_size", chunk_size, 1)
    return map_datasets(fn, as_batch(xs), chunk_size=chunk_size, progress=progress)


def map_datasets(
    fn: Callable[..., T],
    xs: Any,
    *shared: Any,
    chunk_size: int | None = None,
    progress: bool = False,
) -> T:
    """:func:`batched` of ``fn(x, *shared)``. New values of ``shared`` do not recompile it."""
    plan = isolated(make_plan)(fn, jax.tree.map(item_type, xs), shared)
    if plan.closes_over_tracers or is_traced((xs, shared, lax.add(0, 0))):
        device = _local_devices(plan)[0]
        width = chunk_size or (1 if _is_cpu(device) else _default_chunk(plan, device))
        arrays = jax.tree.map(
            lambda x: x if isinstance(x, Array) else jnp.asarray(converted(x[:])), xs
        )
        return isolated(map_blocks)(lambda x: fn(x, *shared), arrays, width)
    with ProgressBar(len(jax.tree.leaves(xs)[0]), enabled=progress) as bar:
        return _run(fn, xs, shared, plan, chunk_size, bar.advance)
