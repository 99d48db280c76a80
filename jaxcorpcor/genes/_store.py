"""The Zarr store of per-gene results, and the resumable way it is written.

While unfinished, OUT lives at OUT.partial/store, beside a folder with one small file per finished
block. Only a complete store is renamed to OUT. A store of format 1 is resumed in that format.
"""

import json
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from .._core.extras import needs_extra
from .._pooled.pool import Pool
from .._version import __version__
from ..io import GeneReader
from ._durable import is_whole, sync, sync_folders

with needs_extra("genes"):
    import xarray as xr
    import zarr

FORMAT_VERSION = 2
_BLOCK_BYTES = 2**26
_PAIRS = ("tissue_a", "tissue_b")
_POOL_DIMS = _PAIRS, _PAIRS, (), ("spread",), ("part",)


def _partial(out: Path) -> Path:
    return out.with_name(out.name + ".partial")


def _recorded(store: Path) -> dict[str, Any] | None:
    try:
        attributes = json.loads((store / ".zattrs").read_text())
    except (OSError, ValueError):
        return None
    return (
        attributes if isinstance(attributes, dict) and "jaxcorpcor_format" in attributes else None
    )


def _checked(place: Path, store: Path) -> dict[str, Any]:
    recorded = _recorded(store)
    if recorded is None:
        raise ValueError(f"{place} exists and is not a jaxcorpcor store. Choose another path.")
    if recorded["jaxcorpcor_format"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{place} has format version {recorded['jaxcorpcor_format']}, and this release "
            f"knows 1 to {FORMAT_VERSION}. Upgrade jaxcorpcor, or choose another path."
        )
    return recorded


def check_destination(out: Path, options: dict[str, Any], fingerprint: str | None = None) -> bool:
    """Refuse a path that holds anything but this same run. Returns whether it holds that."""
    if not out.parent.is_dir():
        raise ValueError(f"The folder {out.parent} does not exist. Create it first.")
    place, store = (out, out) if os.path.lexists(out) else (_partial(out), _partial(out) / "store")
    if not os.path.lexists(place):
        return False
    recorded = _checked(place, store)
    old = json.loads(recorded["options"])
    if recorded["jaxcorpcor_format"] == 1:
        old["extras"] = options["extras"]
    for name in options:
        if old.get(name) != options[name]:
            raise ValueError(
                f"{place} was made with {name}={old.get(name)}, not {options[name]}. "
                "Use the same options, or another path."
            )
    if fingerprint not in (None, recorded.get("input_sha256")):
        raise ValueError(
            f"{place} was made from other data, genes, tissues or covariates "
            f"({recorded.get('input_name')}). Use the same input, or another path."
        )
    return True


def create_store(
    out: Path,
    process: int,
    reader: GeneReader,
    variables: dict[str, tuple[tuple[int, ...], Any, dict[str, str]]],
    pool: Pool | None,
    attributes: dict[str, Any],
) -> None:
    """Put an empty store in place, whole or not at all. Of several processes the first wins."""

    def labels(dim: str, values: list[str]) -> tuple[str, np.ndarray]:
        return dim, np.array(values, dtype=object)

    tissues = {dim: labels(dim, reader.tissues) for dim in _PAIRS}
    genes = {"gene": labels("gene", reader.genes), "symbol": labels("gene", reader.symbols)}
    attributes = {
        "jaxcorpcor_format": FORMAT_VERSION,
        "jaxcorpcor_version": __version__,
        **attributes,
        "input_sha256": reader.fingerprint,
        "complete": False,
    }
    p = len(reader.tissues)
    fitting = _BLOCK_BYTES // (8 * p * max(len(reader.donors), 4 * p))
    block = min(1 << max(fitting.bit_length() - 1, 0), 1024)
    draft = out.with_name(f".{out.name}.draft-{process}")
    shutil.rmtree(draft, ignore_errors=True)
    try:
        (draft / "done").mkdir(parents=True)
        store = draft / "store"
        layout: dict[str, Any] = {"zarr_format": 2, "consolidated": False}
        xr.Dataset(coords=genes | tissues, attrs=attributes).to_zarr(store, **layout)
        if pool is not None:
            arrays = dict(
                zip(Pool._fields, zip(_POOL_DIMS, map(np.asarray, pool), strict=True), strict=True)
            )
            xr.Dataset(arrays, tissues).to_zarr(store, group="pool", **layout)
            zarr.consolidate_metadata(store / "pool", zarr_format=2)  # older xarray looks there
        # xarray cannot declare an array without holding it or needing dask.
        group = zarr.open_group(store, mode="r+", zarr_format=2)
        for name, (shape, dtype, described) in variables.items():
            dims = ["gene", *_PAIRS[: len(shape)]]
            group.create_array(
                name,
                shape=(len(reader.genes), *shape),
                chunks=(block, *shape),
                dtype=dtype,
                fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
                attributes={"_ARRAY_DIMENSIONS": dims, "coordinates": "symbol", **described},
            )
        sync(*(path for path in draft.rglob("*") if path.is_file()))
        try:
            draft.rename(_partial(out))
        except OSError:
            if not _partial(out).exists():
                raise
        sync_folders(_partial(out), out.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


class ResultStore:
    """The results of one run, finished or partly done."""

    def __init__(self, out: Path) -> None:
        self._out, self._done = out, _partial(out) / "done"
        self.finished = out.exists()
        self._path = out if self.finished else _partial(out) / "store"
        self.version: int = _checked(out, self._path)["jaxcorpcor_format"]
        mode = "r+" if os.access(self._path, os.W_OK) else "r"
        self._group = zarr.open_group(self._path, mode=mode, zarr_format=2, use_consolidated=False)  # type: ignore[arg-type]
        self._arrays: dict[str, Any] = {
            name: array.with_config({"write_empty_chunks": True})
            for name, array in self._group.arrays()
            if name not in ("gene", "symbol", *_PAIRS)
        }
        lost = {"cor", "converged", *self._group.attrs.get("variables", ())} - set(self._arrays)  # type: ignore[misc]
        if lost:
            raise ValueError(f"{self._path} has lost its {min(lost)}. Delete it, and run again.")
        self.variables = tuple(sorted(self._arrays))
        self.genes, self.block_size = (
            getattr(self._arrays["cor"], k)[0] for k in ("shape", "chunks")
        )

    def _chunks(self, start: int) -> dict[str, Path]:
        return {
            name: self._path / name / (str(start // self.block_size) + ".0" * (array.ndim - 1))
            for name, array in self._arrays.items()
        }

    def holds(self, start: int) -> bool:
        """Whether the block that starts at this gene is written, and none of it was lost."""
        return (self.finished or (self._done / str(start)).exists()) and all(
            is_whole(path, "Blosc" in str(self._arrays[name].compressors))
            for name, path in self._chunks(start).items()
        )

    def pending(self) -> list[int]:
        """The first gene of each block that has to be written."""
        return [start for start in range(0, self.genes, self.block_size) if not self.holds(start)]

    def pool(self) -> Pool:
        """The pool that the store was created with."""
        arrays: Any = self._group.get("pool", {})
        if not all(
            name in arrays and np.isfinite(arrays[name][...]).all() for name in Pool._fields
        ):
            raise ValueError(f"{self._path} has lost its pool. Delete it, and run again.")
        return Pool(*(arrays[name][...] for name in Pool._fields))

    def write(self, start: int, results: dict[str, np.ndarray], tied: int) -> None:
        """Store one block, and mark it as done once it is on the disk."""
        marker = self._done / str(start)
        marker.unlink(missing_ok=True)
        for name, path in self._chunks(start).items():
            path.unlink(missing_ok=True)  # or Zarr would read a short last block before writing it
            self._arrays[name][start : start + len(results[name])] = results[name]
        sync(*self._chunks(start).values())
        if not self.finished:
            draft = marker.with_suffix(".new")
            draft.write_text(str(tied))
            sync(draft)
            draft.replace(marker)

    def finish(self) -> None:
        """Move a store whose blocks are all written into place."""
        if pending := self.pending():
            raise ValueError(f"{len(pending)} blocks are not finished. Run the same command again.")
        if not self.finished:
            for leftover in self._path.glob("*/*.partial"):  # of a write that was killed
                leftover.unlink()
            markers = (self._done / str(start) for start in range(0, self.genes, self.block_size))
            if self.version > 1:
                self._group.attrs["tied_genes"] = sum(int(m.read_text() or 0) for m in markers)
            self._group.attrs["complete"] = True
            zarr.consolidate_metadata(self._path, zarr_format=2)
            sync(*(path for path in self._path.rglob(".z*")))
            self._path.rename(self._out)
            sync_folders(self._out.parent)
        if self._done.is_dir() and not self._done.with_name("store").exists():
            shutil.rmtree(self._done.parent)


def open_results(out: Path) -> xr.Dataset:
    """A finished store, which is read only as far as it is used."""
    return xr.open_zarr(out, chunks=None, zarr_format=2)
