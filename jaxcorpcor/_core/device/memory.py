"""How much memory is free, and the refusal of a call that needs more."""

import contextlib
import ctypes
import math
import os
import re
import sys
from pathlib import Path
from typing import Any

import jax
from jax import Array

from ..inputs import is_traced
from .backend import is_outermost, local_devices

# A call is checked if its arguments have an axis this long, or it is asked for so many of a thing.
_LONG_AXIS = 1_000
ALWAYS_FITS = 2**27  # bytes
_WIDE_ADVICE = (
    "Columns are variables: transpose the data if they are samples. Otherwise keep fewer, or use "
    "the methods of shrinkage_fit or gaussian_fit, such as solve and whiten, which take O(np)."
)
_known_to_be_small: set[int] = set()


def _kilobytes(file: str, field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path(file).read_text())[0])


def _container_limits() -> list[int]:
    files, limits = [Path("/sys/fs/cgroup/memory.max")], []
    with contextlib.suppress(OSError):
        groups = re.findall(r"(?m)^\d+:(memory|):/(.*)", Path("/proc/self/cgroup").read_text())
        for controller, group in groups:
            name = "memory.limit_in_bytes" if controller else "memory.max"
            files += [
                Path("/sys/fs/cgroup", controller, g, name) for g in (group, *Path(group).parents)
            ]
    for file in files:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return limits


def host_memory() -> float:
    """The bytes that the machine, a container and ``ulimit`` all allow; infinite if unknown."""
    if sys.platform == "win32":
        # MEMORYSTATUSEX starts with its own size, and its third word is the free memory.
        status = (ctypes.c_uint64 * 8)(64)
        found = ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[2] if found else math.inf
    import resource

    limits: list[float] = [*_container_limits(), math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, IndexError):
        limits.append(_kilobytes("/proc/meminfo", "MemAvailable"))
        for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(cap - _kilobytes("/proc/self/status", field), 0))
    return min(limits)


def free_memory(device: Any) -> float:
    """The same for a device, whose memory may be the host's."""
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def gigabytes(size: float) -> str:
    """Bytes, for a message."""
    return f"{size / 1e9:.3g} GB" if size < 999e9 else f"{size / 1e9:,.0f} GB"


def check_fits(what: str, needed: float, free: float, advice: str = _WIDE_ADVICE) -> None:
    """Refuse ``what`` unless it fits."""
    if needed > free:
        raise ValueError(
            f"{what} needs about {gigabytes(needed)} of memory, and {gigabytes(free)} are free. "
            + advice
        )


def nbytes(tree: Any) -> int:
    """Of all the arrays, or types of arrays, in a pytree."""
    return sum(math.prod(v.shape) * v.dtype.itemsize for v in jax.tree.leaves(tree))


def check_program(name: str, program: Any, *arguments: Any, device: Any, at_once: int = 1) -> bool:
    """Refuse a jitted ``program`` that cannot fit, on which XLA would hang or be killed.

    Returns whether it is too small to need the check again. JAX still compiles it only once.
    """
    traced = program.trace(*arguments)
    whole = all(len(v.devices()) == 1 for v in jax.tree.leaves(arguments) if isinstance(v, Array))
    # The compiler may fail, or take long, on a result that cannot exist.
    if whole and (result := nbytes(traced.out_info)) > ALWAYS_FITS:
        check_fits(f"The result of {name}", result, free_memory(device))
    if found := traced.lower().compile().memory_analysis():
        needed = at_once * (found.temp_size_in_bytes + found.output_size_in_bytes)
        if needed <= ALWAYS_FITS:
            return True
        check_fits(f"Computing {name}", needed, free_memory(device))
    return False


def check_call(program: Any, arrays: Any, static: Any) -> None:
    """The same for a direct call of a public function, at next to no cost for a small one."""
    leaves = jax.tree.leaves(arrays)
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    sizes = [*(value for _, value in static), *(n for shape in shapes for n in shape)]
    if not any(type(n) is int and n >= _LONG_AXIS for n in sizes):
        return
    key = hash((program, static, *arrays, shapes))
    # Inside jit the result may never be stored whole.
    if key in _known_to_be_small or not is_outermost():
        return
    name = "the estimate" if program.__name__.startswith("_") else program.__name__
    if is_traced(leaves):  # by vmap or grad, under which it needs at least this
        if (result := nbytes(program.trace(arrays, static).out_info)) > ALWAYS_FITS:
            check_fits(f"The result of {name}", result, free_memory(local_devices()[0]))
        return
    placed = [d for v in leaves if isinstance(v, Array) for d in v.sharding.addressable_devices]
    if check_program(name, program, arrays, static, device=(placed or local_devices())[0]):
        _known_to_be_small.add(key)
