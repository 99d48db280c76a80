"""``jaxcorpcor genes`` from a file to a store, with the card and without it."""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxcorpcor._core.device.backend import SWITCH

CORES_ALONE = {"JAX_PLATFORMS": "cpu", SWITCH: "0"}
_GENES, _SMALL_GENES = 8000, 600
_NEEDED = "pyarrow", "xarray", "zarr", "platformdirs", "filelock"
_READ = """import sys, jaxcorpcor as jc
for _ in jc.io.GeneReader(*sys.argv[1:], transform="auto").blocks(128): pass"""
_SAME = 1e-5


def _difference(a: Path, b: Path) -> float:
    import zarr

    first, second = (zarr.open_array(path / "cor", mode="r")[:256] for path in (a, b))
    return float(np.abs(np.subtract(first, second)).max())


def rows(
    write: Callable[[Path, int], tuple[Path, Path]], small: bool, left: Callable[[], float]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each run is a new process, in float64. ``left`` gives the seconds that it may take."""
    if missing := [name for name in _NEEDED if not importlib.util.find_spec(name)]:
        yield "`genes`", {"skipped": f"it needs {', '.join(missing)}"}
        return
    with tempfile.TemporaryDirectory() as name:
        folder, count = Path(name), _SMALL_GENES if small else _GENES
        genes, samples = write(folder, count)

        def timed(*arguments: object, **env: str) -> float:
            start, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
            env = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")} | env
            subprocess.run(command, env=env, check=True, capture_output=True, timeout=left())
            return time.perf_counter() - start

        def run(out: str, *flags: str, **env: str) -> float:
            files = genes, "--samples", samples, "-o", folder / out
            return timed("-m", "jaxcorpcor", "genes", *files, *flags, **env)

        reading = timed("-c", _READ, genes, samples, **CORES_ALONE)
        for title, flags in {"pooled": (), "CorShrink": ("--estimator", "corshrink")}.items():
            ours, cores = run(title, *flags), run(f"{title}-cores", *flags, **CORES_ALONE)
            found = {"time": ours, "unit": "s", "goal": min(cores, 1.2 * reading)}
            found["peers"] = {"the cores alone": cores, "reading alone": reading}
            if not (apart := _difference(folder / title, folder / f"{title}-cores")) <= _SAME:
                found["faults"] = [f"the stores differ by {apart:.0e}"]
            yield f"`genes`, {title}, {count:,} genes, first run", found
        second = {"time": run("again"), "unit": "s", "goal": 1.2 * reading}
        yield f"`genes`, pooled, {count:,} genes, second run", second
