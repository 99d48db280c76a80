"""Whether an estimate fits in memory and on the disk, known before it starts."""

import shutil
from pathlib import Path
from typing import Any

from .._catalog.estimators import ESTIMATORS, ITERATED
from .._core import limits
from .._core.device.backend import local_devices
from .._core.device.memory import check_fits, free_memory, gigabytes
from ..io._table.write import labels_path

MAX_COLUMNS = 25_000
_MAX_CSV = 10_000
_CSV_BYTES = 21  # per number

_EDGES = 15  # p x p matrices
_OVERHEAD = 5e8  # bytes, for compiling


def check_memory(
    name: str, options: dict[str, Any], shape: tuple[int, int], itemsize: int, edges: bool
) -> None:
    """Refuse a table that is too wide for the estimator or for this machine."""
    n, p = shape
    estimator = ESTIMATORS[name]
    iterates = options.get("missing") == "em" or "protect" in options
    closed = not (iterates or estimator.decomposes)
    limit = MAX_COLUMNS if closed else limits.ITERATED.columns
    if p > limit:
        other = "" if closed else f" The *_shrink estimators of complete data take {MAX_COLUMNS}."
        raise ValueError(
            f"The table has {p} columns, past {name}'s limit of {limit}.{other} Columns are "
            "variables: transpose the table if they are samples."
        )
    matrices = max(ITERATED if iterates else estimator.matrices, _EDGES * edges)
    needed = (matrices * p * p + 8 * n * p) * itemsize + _OVERHEAD
    advice = f"Keep fewer columns{', or pass --dtype float32' * (itemsize > 4)}."
    what = f"{name}{' with --edges' * edges} of {p} columns"
    check_fits(what, needed, free_memory(local_devices()[0]), advice)


def check_disk(output: Path, p: int, itemsize: int) -> None:
    """Refuse a CSV file that would be huge, or any that the disk cannot hold."""
    binary = labels_path(output) is not None
    size = p * p * (itemsize if binary else _CSV_BYTES * itemsize / 8)
    if p > _MAX_CSV and not binary:
        raise ValueError(
            f"As CSV, {p} columns take about {gigabytes(size)}. Write "
            f"{gigabytes(p * p * itemsize)} instead, with -o {output.with_suffix('.npy')}."
        )
    if not output.is_char_device() and not output.is_fifo():
        free = shutil.disk_usage(output.resolve().parent).free
        if size > free:
            raise ValueError(
                f"{output} needs about {gigabytes(size)}, and its disk has {gigabytes(free)} free."
            )
