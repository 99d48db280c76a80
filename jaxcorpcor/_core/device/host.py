"""The host's side of a computation: its buffers, the copies to a device and back, and threads."""

import contextlib
import functools
import importlib
import itertools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

from .backend import known_cpu, on_cpu

T = TypeVar("T")

_ALIGNMENT = 64  # JAX takes a host buffer that is aligned like this without copying it
_LARGE_BYTES = 2**23
# Copies to an H100 ran at 24 GB/s in pieces of about this size, and at 5 to 8 in one.
PIECE_BYTES = 2**26
_MOST_HELPERS = 8
_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def thread_pool(threads: int) -> ThreadPoolExecutor:
    """Threads that are kept, since the allocator holds on to memory for each new one."""
    return ThreadPoolExecutor(threads, "jaxcorpcor")


def thread_settings() -> Callable[[], contextlib.ExitStack]:
    """A context that gives another thread the JAX settings that this one has now.

    Those that a ``with`` block made do not reach it by themselves. Guards on transfers are left
    behind, since moving chunks is the very job.
    """
    kind = type(jax.default_matmul_precision)
    states = [v for k, v in vars(jax).items() if isinstance(v, kind) and "guard" not in k]
    states.append(known_cpu)
    values = [state.value for state in states]

    def entered() -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        for state, value in zip(states, values, strict=True):
            if state.value != value:
                stack.enter_context(state(value))
        return stack

    return entered


def with_settings(fn: Callable[[Any], T]) -> Callable[[Any], T]:
    """``fn``, for another thread to run under the settings that this one has now."""
    settings = thread_settings()

    def call(item: Any) -> T:
        with settings():
            return fn(item)

    return call


def read_ahead(items: Iterator[T]) -> Generator[T, None, None]:
    """The same items, with the next one being made in the background."""
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(lambda: list(itertools.islice(items, 1)))
        while ready := pending.result():
            pending = pool.submit(lambda: list(itertools.islice(items, 1)))
            yield ready.pop()


def helpers() -> int:
    """Threads for one stage of the host's work. A CPU needs its other cores for the estimates."""
    return 1 if on_cpu() else min(max(cores() // 2, 2), _MOST_HELPERS)


def map_ahead(fn: Callable[[Any], T], items: Iterable, threads: int) -> Generator[T, None, None]:
    """``map(fn, items)``, with so many of the next results being made in the background."""
    one = with_settings(fn)
    with ThreadPoolExecutor(threads) as pool:
        pending: deque = deque()
        for item in items:
            pending.append(pool.submit(one, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """``np.empty``, aligned for JAX. Batches gain up to 30%."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def staged(array: Any) -> Any:
    """A large NumPy array as a JAX array. It goes to an accelerator in pieces.

    For a CPU it is copied into huge pages, unlike JAX's own copy: a fit of 100 x 200,000 gains 25%.
    """
    if not isinstance(array, np.ndarray) or array.nbytes < _LARGE_BYTES:
        return array
    if not on_cpu():
        count = min(array.nbytes // PIECE_BYTES, len(array))
        return jnp.concatenate(jax.device_put(np.array_split(array, count))) if count > 1 else array
    copy = aligned_empty(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
    with np.errstate(over="ignore"):
        copy[...] = array
    return jax.device_put(copy)


def fetched(arrays: list[jax.Array]) -> list[np.ndarray]:
    """To be read once. From an H100 pinned memory is filled at 49 GB/s, and any other at 1.4."""

    def pinned(array: jax.Array) -> jax.Array:
        kinds = {
            memory.kind for device in array.devices() for memory in device.addressable_memories()
        }
        if "pinned_host" not in kinds:
            return array
        return jax.device_put(array, array.sharding.with_memory_kind("pinned_host"))

    return [np.asarray(array) for array in list(map(pinned, arrays))]


def load_lapack() -> None:
    """jaxlib loads it only on use, and two threads that both do so can deadlock in the import."""
    importlib.import_module("scipy.linalg.cython_lapack")


@functools.cache
def _blas() -> ThreadpoolController:
    load_lapack()
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """For when every core has a dataset of its own, and BLAS's threads would only spin.

    Batched ``pcor_shrink`` takes twice as long without.
    """
    with _blas_lock:
        _blas_limits.append(_blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:  # the last to leave restores what the first found
            _blas_limits.pop().restore_original_limits()
