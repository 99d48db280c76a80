"""Starting a store: whether its path is free, and its labels, pool and empty arrays."""

import contextlib
import json
import math
import os
import shutil
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .._core.extras import needs_extra
from .._core.numerics import power_of_two
from .._pooled.pool import Pool
from .._version import __version__
from ..io import GeneReader
from ..io._table.write import check_writable
from ._durable import sync, sync_folders
from ._integrity import read_json, record_fixed
from ._methods import CELLS, PAIRS, Variable
from ._processes import Process
from ._reader import RunReader
from ._store import FORMAT_VERSION, checked_attributes, local, partial

with needs_extra("genes"):
    import xarray as xr
    import zarr

_BLOCK_BYTES = 2**26
# A value per donor and tissue is most of a store. The default packs those no smaller, and slowly.
_QUICK_PACKING: Any = {"id": "zstd", "level": -5}
_POOL_DIMS = PAIRS, PAIRS, (), ("spread",), ("part",)


def _is_outdated(out: Path) -> bool:
    """Whether an earlier release left a run half done. Its blocks followed other rules."""
    with contextlib.suppress(ValueError):
        version = read_json(partial(out) / "store/.zattrs").get("jaxcorpcor_format")
        return version in range(1, FORMAT_VERSION) and not os.path.lexists(out)
    return False


def discard_outdated(out: Path, process: Process) -> None:
    """The first process does it, in one step, and the others wait for that."""
    while _is_outdated(out):
        if process.index:
            process.check()
            time.sleep(0.1)
        else:
            shutil.rmtree(_draft(out, 0), ignore_errors=True)
            shutil.rmtree(partial(out).rename(_draft(out, 0)))


def _draft(out: Path, process: int) -> Path:
    return out.with_name(f".{out.name}.draft-{process}")


def check_destination(out: Path, options: dict[str, Any], fingerprint: str | None = None) -> bool:
    """Refuse a path that holds anything but this same run. Returns whether it holds that."""
    if not out.parent.is_dir():
        raise ValueError(f"The folder {out.parent} does not exist. Create it first.")
    if not os.path.lexists(out):
        check_writable(out)
    place, store = (out, out) if os.path.lexists(out) else (partial(out), partial(out) / "store")
    if not os.path.lexists(place) or _is_outdated(out):
        return False
    recorded = checked_attributes(place, store)
    unstated = {"impute": False, "extras": options["extras"], "size_factors": "none"}
    old = unstated | json.loads(recorded["options"])
    options = {"impute": False, "compare": None} | options
    for name in options:
        if old.get(name) != options[name]:
            raise ValueError(
                f"{place} was made with {name}={old.get(name)}, not {options[name]}, says "
                f"{store / '.zattrs'}. Use the same options, or another path."
            )
    if fingerprint and recorded.get("input_sha256") != fingerprint:
        raise ValueError(
            f"{place} was made from other data, genes, tissues, donors or covariates "
            f"({recorded.get('input_name')}), says {store / '.zattrs'}. Use the same input, or "
            "another path."
        )
    return True


def create_store(
    out: Path,
    process: int,
    reader: GeneReader,
    variables: dict[str, Variable],
    pool: Pool | None,
    attributes: dict[str, Any],
) -> None:
    """Put an empty store in place, whole or not at all. Of several processes the first wins."""

    def labels(dim: str, values: list[str]) -> tuple[str, np.ndarray]:
        # Of fixed width, since xarray cannot write any other kind back in this Zarr format.
        return dim, np.array(values, dtype=str)

    tissues = {dim: labels(dim, reader.tissues) for dim in PAIRS}
    genes = {"gene": labels("gene", reader.genes), "symbol": labels("gene", reader.symbols)}
    if "imputed" in variables:
        genes |= {
            d: labels(d, v) for d, v in zip(CELLS, (reader.donors, reader.tissues), strict=True)
        }
    attributes = {
        "jaxcorpcor_format": FORMAT_VERSION,
        "jaxcorpcor_version": __version__,
        **attributes,
        "input_sha256": reader.fingerprint,
        "complete": 0,  # netCDF has no truth values
    }
    p = len(reader.tissues)
    fitting = _BLOCK_BYTES // (8 * p * max(len(reader.donors), 4 * p))
    block = min(power_of_two(fitting), 1024)
    draft = _draft(out, process)
    shutil.rmtree(draft, ignore_errors=True)
    try:
        (draft / "done").mkdir(parents=True)
        store = draft / "store"
        layout: dict[str, Any] = {"zarr_format": 2, "consolidated": False}
        with zarr.config.set({"array.write_empty_chunks": True}):  # older xarray cannot pass it on
            xr.Dataset(coords=genes | tissues, attrs=attributes).to_zarr(local(store), **layout)
            if pool is not None:
                parts = zip(_POOL_DIMS, map(np.asarray, pool), strict=True)
                arrays = dict(zip(Pool._fields, parts, strict=True))
                xr.Dataset(arrays, tissues).to_zarr(local(store), group="pool", **layout)
                # Older xarray looks there.
                zarr.consolidate_metadata(local(store / "pool"), zarr_format=2)
        # xarray cannot declare an array without holding it or needing dask.
        group = zarr.open_group(local(store), mode="r+", zarr_format=2)
        for name, (dims, shape, dtype, described) in variables.items():
            group.create_array(
                name,
                shape=(len(reader.genes), *shape),
                chunks=(block, *shape),
                dtype=dtype,
                compressors=_QUICK_PACKING if dims == CELLS else "auto",
                fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
                attributes={
                    "_ARRAY_DIMENSIONS": ["gene", *dims],
                    "coordinates": "symbol",
                    **described,
                },
            )
        record_fixed(store)
        sync(*(path for path in draft.rglob("*") if path.is_file()))
        try:
            draft.rename(partial(out))
        except OSError:
            if not partial(out).exists():
                raise
        sync_folders(partial(out), out.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def check_room(out: Path, reader: RunReader, variables: dict[str, Variable], say: bool) -> None:
    """Refuse a store that the disk cannot hold. Estimates hardly compress, but counts do."""
    floats = [v for v in variables.values() if np.dtype(v.dtype).kind == "f"]
    size = len(reader.genes) * sum(math.prod(v.shape) * np.dtype(v.dtype).itemsize for v in floats)
    if 2 * size > shutil.disk_usage(out.parent).free:
        reader.free_space()
    amount, free = tqdm.format_sizeof(size, "B"), shutil.disk_usage(out.parent).free
    if size > free:
        raise ValueError(
            f"{out} needs about {amount}, and its disk has {tqdm.format_sizeof(free, 'B')} free. "
            "Select genes or tissues, pass --dtype float32, or write to another disk."
        )
    if say:
        print(f"{out} will take about {amount}", file=sys.stderr, flush=True)
