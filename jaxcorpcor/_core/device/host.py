"""The host's side of running on a CPU: buffers that JAX need not copy, and threads."""

import contextlib
import ctypes
import functools
import importlib
import itertools
import math
import os
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_ALIGNMENT = 64  # JAX takes a host buffer that is aligned like this without copying it
_LARGE_BYTES = 2**23
_blas_lock = threading.Lock()
_blas_threads: list[int] = []  # what each running single_threaded_blas found


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def thread_pool(threads: int) -> ThreadPoolExecutor:
    """Threads that are kept, since the allocator holds on to memory for each new one."""
    return ThreadPoolExecutor(threads, "jaxcorpcor")


def read_ahead(items: Iterator[T]) -> Generator[T, None, None]:
    """The same items, with the next one being made in the background."""
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(lambda: list(itertools.islice(items, 1)))
        while ready := pending.result():
            pending = pool.submit(lambda: list(itertools.islice(items, 1)))
            yield ready.pop()


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """``np.empty``, aligned for JAX."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def staged(array: Any) -> Any:
    """A large NumPy array as a JAX array, copied into huge pages, unlike JAX's own copy."""
    if not isinstance(array, np.ndarray) or array.nbytes < _LARGE_BYTES:
        return array
    copy = aligned_empty(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
    with np.errstate(over="ignore"):
        copy[...] = array
    return jax.device_put(copy)


@functools.cache
def _openblas() -> tuple[Any, Any] | None:
    """The getter and setter of the thread count of the OpenBLAS that jaxlib takes from SciPy."""
    with contextlib.suppress(ImportError, OSError):
        library = ctypes.CDLL(importlib.import_module("scipy.linalg.cython_lapack").__file__)
        for prefix in ("scipy_openblas", "openblas"):
            if hasattr(library, f"{prefix}_set_num_threads"):
                return library[f"{prefix}_get_num_threads"], library[f"{prefix}_set_num_threads"]
    return None


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """For when every core has a dataset of its own, and OpenBLAS's threads would only spin."""
    controls = _openblas()
    if controls is None:
        yield
        return
    get_threads, set_threads = controls
    with _blas_lock:
        _blas_threads.append(get_threads())
        set_threads(1)
    try:
        yield
    finally:
        # The last to leave restores what the first found.
        with _blas_lock:
            set_threads(_blas_threads.pop())
