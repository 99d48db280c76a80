"""Whether an estimate fits in memory and on the disk, known before it starts."""

import contextlib
import math
import os
import re
import shutil
from pathlib import Path
from typing import Any

import jax

from .._catalog.estimators import ESTIMATORS, ITERATED
from ..io._table.write import labels_path

MAX_COLUMNS = 25_000
MAX_ITERATED = 5_000  # for an estimator that sorts or decomposes the whole matrix
_MAX_CSV = 10_000
_CSV_BYTES = 21  # per number

_EDGES = 15  # p x p matrices
_OVERHEAD = 5e8  # bytes, for compiling


def _free_memory() -> float:
    """The least that the device, the machine or a container allows; infinite if unknown."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    files = [Path("/sys/fs/cgroup/memory.max")]
    with contextlib.suppress(OSError):
        limits += [
            1024 * int(kb)
            for kb in re.findall(r"MemAvailable: *(\d+)", Path("/proc/meminfo").read_text())
        ]
        for controller, group in re.findall(
            r"(?m)^\d+:(memory|):/(.*)", Path("/proc/self/cgroup").read_text()
        ):
            name = "memory.limit_in_bytes" if controller else "memory.max"
            files += [
                Path("/sys/fs/cgroup", controller, g, name) for g in (group, *Path(group).parents)
            ]
    for file in files:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def _gb(size: float) -> str:
    return f"{size / 1e9:.3g} GB"


def check_memory(
    name: str, options: dict[str, Any], shape: tuple[int, int], itemsize: int, edges: bool
) -> None:
    """Refuse a table that is too wide for the estimator or for this machine."""
    n, p = shape
    estimator = ESTIMATORS[name]
    iterates = options.get("missing") == "em" or "protect" in options
    closed = not (iterates or estimator.decomposes)
    limit = MAX_COLUMNS if closed else MAX_ITERATED
    if p > limit:
        other = "" if closed else f" The *_shrink estimators of complete data take {MAX_COLUMNS}."
        raise ValueError(
            f"The table has {p} columns, past {name}'s limit of {limit}.{other} Columns are "
            "variables: transpose the table if they are samples."
        )
    matrices = max(ITERATED if iterates else estimator.matrices, _EDGES * edges)
    needed = (matrices * p * p + 8 * n * p) * itemsize + _OVERHEAD
    if needed > (free := _free_memory()):
        narrower = ", or pass --dtype float32" * (itemsize > 4)
        raise ValueError(
            f"{name}{' with --edges' * edges} of {p} columns needs about {_gb(needed)} of memory, "
            f"and {_gb(free)} are free. Keep fewer columns{narrower}."
        )


def check_disk(output: Path, p: int, itemsize: int) -> None:
    """Refuse a CSV file that would be huge, or any that the disk cannot hold."""
    binary = labels_path(output) is not None
    size = p * p * (itemsize if binary else _CSV_BYTES * itemsize / 8)
    if p > _MAX_CSV and not binary:
        raise ValueError(
            f"As CSV, {p} columns take about {_gb(size)}. Write {_gb(p * p * itemsize)} instead, "
            f"with -o {output.with_suffix('.npy')}."
        )
    if not output.is_char_device() and not output.is_fifo():
        free = shutil.disk_usage(output.resolve().parent).free
        if size > free:
            raise ValueError(
                f"{output} needs about {_gb(size)}, and its disk has {_gb(free)} free."
            )
