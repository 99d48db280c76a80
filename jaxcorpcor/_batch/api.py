"""The public function: trace one dataset, schedule them all, run."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.control import map_blocks
from .._core.device.backend import is_outermost, known_cpu, local_devices, on_cpu, per_platform
from .._core.inputs import check_count, is_traced
from .._core.requirements import isolated
from .._core.sharding import on_any_mesh, placed, split_like, varying, varying_axes
from . import accelerator, cpu
from .chunks import as_batch, converted, item_type
from .plan import make_plan
from .progress import ProgressBar

T = TypeVar("T")


def batched(
    fn: Callable[[Any], T], xs: Any, *, chunk_size: int | None = None, progress: bool = False
) -> T:
    """Apply a function to many datasets, in bounded memory and on every local core or device.

    The result is that of ``jax.vmap(fn)(xs)``, computed a chunk at a time. A dataset with bad
    values gets NaN, and harms no other. Under ``jit`` or ``grad`` the chunks become a loop on one
    device, without a progress bar.

    Args:
        fn: Any JAX function of one dataset. As with ``jax.jit``, it is compiled once for each
            function object and shape of dataset, whatever the number of datasets.
            Return only the fields that you need, and the rest is neither computed nor stored.
        xs: An array with one dataset per index of the first axis, or a tuple or dict of such
            arrays. NumPy arrays, memory maps and Zarr arrays are read a chunk at a time.
        chunk_size: The most datasets per call. By default it is chosen for the device. An
            accelerator fills up each chunk, so for a few costly datasets pass their number.
        progress: Whether to show a progress bar on standard error.

    Returns:
        What ``fn`` returns, with a leading axis for the datasets. On an accelerator, input from
        the host gives NumPy arrays, since the results may not fit on the device.

    Example:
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
    devices, total, cpu_way = local_devices(), jax.tree.leaves(xs)[0].shape[0], on_cpu()
    planned = functools.partial(isolated(make_plan), fn, jax.tree.map(item_type, xs), shared)
    if not is_traced((xs, shared)) and is_outermost():
        with known_cpu(cpu_way):
            if not (plan := planned(cpu=cpu_way)).closes_over_tracers:
                run = cpu.run if cpu_way else accelerator.run
                with ProgressBar(total, enabled=progress) as bar:
                    return split_like(run(plan, xs, shared, devices, chunk_size, bar.advance), xs)
    width = accelerator.most_at_once(planned(cpu=False), devices[0])
    arrays = jax.tree.map(lambda x: x if isinstance(x, Array) else jnp.asarray(converted(x[:])), xs)

    def mapped(arguments: Any) -> T:
        arrays, shared = varying(arguments, varying_axes(arguments))
        one = jax.jit(isolated(lambda x: fn(x, *shared)))
        if chunk_size:
            return map_blocks(one, arrays, chunk_size)
        return per_platform(lambda cpu: map_blocks(one, arrays, 1 if cpu else width))

    return placed(on_any_mesh(mapped, (arrays, shared)), arrays, arrays)


def compile_ahead(fn: Callable[..., Any], example: np.ndarray, *shared: Any) -> None:
    """Have the program ready for datasets like this one. On a CPU that takes running it."""
    map_datasets(fn, example[None][: int(on_cpu())], *shared)
