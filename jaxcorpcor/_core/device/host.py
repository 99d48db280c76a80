"""The host's side of running on a CPU: buffers that JAX need not copy, and threads."""

import contextlib
import functools
import importlib
import itertools
import math
import os
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_ALIGNMENT = 64  # JAX takes a host buffer that is aligned like this without copying it
_LARGE_BYTES = 2**23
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
    values = [state.value for state in states]

    def entered() -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        for state, value in zip(states, values, strict=True):
            if state.value != value:
                stack.enter_context(state(value))
        return stack

    return entered


def read_ahead(items: Iterator[T]) -> Generator[T, None, None]:
    """The same items, with the next one being made in the background."""
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(lambda: list(itertools.islice(items, 1)))
        while ready := pending.result():
            pending = pool.submit(lambda: list(itertools.islice(items, 1)))
            yield ready.pop()


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """``np.empty``, aligned for JAX. Batches gain up to 30%."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def staged(array: Any) -> Any:
    """A large NumPy array as a JAX array, copied into huge pages, unlike JAX's own copy.

    A fit of 100 x 200,000 gains 25%.
    """
    if not isinstance(array, np.ndarray) or array.nbytes < _LARGE_BYTES:
        return array
    copy = aligned_empty(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
    with np.errstate(over="ignore"):
        copy[...] = array
    return jax.device_put(copy)


@functools.cache
def _blas() -> ThreadpoolController:
    importlib.import_module("scipy.linalg.cython_lapack")  # jaxlib's, which it loads only on use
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
