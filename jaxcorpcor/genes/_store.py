"""The Zarr store of per-gene results, and the resumable way it is written.

While unfinished, OUT lives at OUT.partial/store, beside a folder with one small file per finished
block. Only a complete store is renamed to OUT. One of an earlier format is only read.
"""

import contextlib
import itertools
import json
import os
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._core.extras import needs_extra
from .._pooled.pool import Pool
from ..io import GeneReader
from . import _integrity as integrity
from ._durable import sync, sync_folders, write_whole
from ._integrity import damaged, is_whole
from ._methods import CELLS, PAIRS, POOLED, VARIABLES

with needs_extra("genes"):
    import xarray as xr
    import zarr

FORMAT_VERSION = 4
_LABELS = ("gene", "symbol", *PAIRS)
_POOL = [f"pool/{name}" for name in Pool._fields]


def partial(out: Path) -> Path:
    """The folder of an unfinished run."""
    return out.with_name(out.name + ".partial")


def local(path: Path, *, read_only: bool = False) -> Any:
    """A folder for Zarr, which would take a # or a ? in a plain path for part of a URL."""
    return zarr.storage.LocalStore(path, read_only=read_only)


def checked_attributes(place: Path, store: Path, *, to_read: bool = False) -> dict[str, Any]:
    """Those of a store that is ours, in a known format, and whose metadata are whole.

    xarray wipes them when it adds a variable. From format 3 there is a copy, and a store that is
    only ``to_read`` does without.
    """
    path = store / ".zattrs"
    if not (store / "cor").is_dir() and not (store / "converged").is_dir():
        raise ValueError(f"{place} exists and is not a jaxcorpcor store. Choose another path.")
    recorded = integrity.read_json(path) | integrity.recorded_attributes(store)
    if to_read and "jaxcorpcor_format" not in recorded:
        options = {"estimator": POOLED if (store / "pool").is_dir() else "corshrink"}
        recorded |= {"jaxcorpcor_format": 2, "options": json.dumps(options)}
    if "jaxcorpcor_format" not in recorded:
        raise ValueError(f"{place} is not a jaxcorpcor store, or {path} is damaged.")
    if recorded["jaxcorpcor_format"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} gives the format version {recorded['jaxcorpcor_format']}, and this release "
            f"knows 1 to {FORMAT_VERSION}. Upgrade jaxcorpcor, or choose another path."
        )
    try:
        json.loads(recorded["options"])["estimator"]
    except (ValueError, KeyError, TypeError):
        raise damaged(path) from None
    if not set(recorded.get("variables", ())) <= set(VARIABLES):
        raise damaged(path)
    present = [
        name
        for name in (*VARIABLES, *CELLS, *_POOL, *(f"pool/{d}" for d in PAIRS))
        if (store / name).is_dir()
    ]
    arrays = [*_LABELS, "cor", "converged", *recorded.get("variables", ()), *present]
    integrity.check_metadata(store, arrays)
    return recorded


class ResultStore:
    """The results of one run, finished or partly done. Nothing in it is trusted unchecked."""

    def __init__(self, out: Path, *, to_read: bool = False) -> None:
        self._out, self._done = out, partial(out) / "done"
        self.finished = out.exists()
        self.path = out if self.finished else partial(out) / "store"
        self.attributes = checked_attributes(out, self.path, to_read=to_read)
        self._summed = integrity.has_checksums(self.path)
        ours = self._summed and self.attributes["jaxcorpcor_format"] == FORMAT_VERSION
        self._writable = ours and os.access(self.path, os.W_OK)
        self.variables = tuple(name for name in VARIABLES if (self.path / name).is_dir())
        self._arrays = {name: self._open(name) for name in self.variables}
        self.genes, self.block_size = self._arrays["cor"].shape[0], self._arrays["cor"].chunks[0]
        self._labels = {name: self._fixed(name) for name in _LABELS}
        self._checked: set[int] = set()

    def _open(self, name: str) -> Any:
        try:
            mode: Any = "r+" if self._writable else "r"
            array = zarr.open_array(
                local(self.path / name, read_only=not self._writable), mode=mode, zarr_format=2
            )
        except Exception:  # whatever Zarr makes of nonsense
            raise damaged(self.path / name / ".zarray") from None
        return array.with_config({"write_empty_chunks": True})

    def _fixed(self, name: str) -> np.ndarray:
        """Labels, or a part of the pool."""
        array = self._open(name)
        grid = itertools.product(*map(range, array.cdata_shape))
        chunks = [self.path / name / (".".join(map(str, index)) or "0") for index in grid]
        for chunk in chunks:
            # Formats 1 and 2 have no chunk for symbols that are all empty.
            if not is_whole(chunk) and (name != "symbol" or chunk.exists()):
                raise damaged(chunk, f"is lost or damaged, or so is {chunk.with_name('.zarray')}")
        with contextlib.suppress(Exception):  # whatever a codec makes of nonsense
            values = np.asarray(array[...])
            if name not in _POOL or (np.isfinite(values).all() and _is_symmetric(values[None])):
                return values
        raise damaged(chunks[0])

    def check_labels(self, reader: GeneReader) -> None:
        """Without checksums, only the input can show that a label has changed."""
        expected = reader.genes, reader.symbols, reader.tissues, reader.tissues
        for name, labels in zip(_LABELS, expected, strict=True):
            pairs = itertools.zip_longest(self._labels[name].tolist(), labels)
            if not all(same := [(a or "") == b for a, b in pairs]):
                chunk = same.index(False) // self._open(name).chunks[0]
                raise damaged(self.path / name / str(chunk))

    def pool(self) -> Pool | None:
        """The pool that a pooled store was created with."""
        pooled = json.loads(self.attributes["options"])["estimator"] == POOLED
        for dim in PAIRS * pooled:
            self._fixed(f"pool/{dim}")
        return Pool(*map(self._fixed, _POOL)) if pooled else None  # type: ignore[arg-type]

    def _chunks(self, start: int) -> dict[str, Path]:
        return {
            name: self.path / name / (str(start // self.block_size) + ".0" * (array.ndim - 1))
            for name, array in self._arrays.items()
        }

    def _is_sound(self, name: str, start: int) -> bool:
        try:
            block = self._arrays[name][start : start + self.block_size]
            return PAIRS[0] not in self._arrays[name].attrs["_ARRAY_DIMENSIONS"] or _is_symmetric(
                block
            )
        except Exception:  # whatever a codec makes of nonsense
            return False

    def damage(self, start: int, names: tuple[str, ...] = VARIABLES) -> str | None:
        """Names a file of the block at this gene that is lost or has changed."""
        chunks = {name: path for name, path in self._chunks(start).items() if name in names}
        if self._summed:
            return integrity.changed_in_block(self.path, start, chunks.values())
        for name, path in chunks.items():
            if not is_whole(path) or not self._is_sound(name, start):
                return str(path)
        return None

    def _tied(self, start: int) -> int | None:
        """The block's count of tied genes, or None if it is not marked as done."""
        done = (self._done / str(start)).exists()
        return integrity.tied_in_block(self.path, start) if done else None

    def holds(self, start: int) -> bool:
        """Whether the block that starts at this gene is written, and none of it was lost."""
        if start not in self._checked:
            if (lost := self.damage(start)) and not self._writable:
                raise damaged(Path(lost))
            if lost or not (self.finished or self._tied(start) is not None):
                return False
            self._checked.add(start)
        return True

    def write(self, start: int, results: dict[str, np.ndarray], tied: int) -> None:
        """Store one block, and mark it as done once it is on the disk."""
        marker, chunks = self._done / str(start), self._chunks(start)
        marker.unlink(missing_ok=True)
        for name, path in chunks.items():
            path.unlink(missing_ok=True)  # or Zarr would read a short last block before writing it
            self._arrays[name][start : start + len(results[name])] = results[name]
        sync(*chunks.values())
        integrity.record_block(self.path, start, chunks.values(), tied)
        if not self.finished:
            write_whole(marker, str(tied))
        self._checked.add(start)

    def finish(self) -> None:
        """Move a store whose blocks are all written into place."""
        starts = range(0, self.genes, self.block_size)
        if pending := [start for start in starts if not self.holds(start)]:
            raise ValueError(f"{len(pending)} blocks are not finished. Run the same command again.")
        if not self.finished:
            for leftover in list(self.path.rglob("*.partial")):  # of a write that was killed
                leftover.unlink()
            group = zarr.open_group(
                local(self.path), mode="r+", zarr_format=2, use_consolidated=False
            )
            group.attrs["tied_genes"] = sum(self._tied(start) or 0 for start in starts)
            group.attrs["complete"] = 1
        if self._writable:
            (self.path / ".zmetadata").unlink(missing_ok=True)  # Zarr would read a damaged one
            zarr.consolidate_metadata(local(self.path), zarr_format=2)
        if not self.finished:
            sync(*(path for path in self.path.rglob(".z*")))
            self.path.rename(self._out)
            sync_folders(self._out.parent)
        if self._done.is_dir() and not self._done.with_name("store").exists():
            shutil.rmtree(self._done.parent)


def _is_symmetric(stack: np.ndarray) -> bool:
    """A changed byte seldom changes both of a pair's entries."""
    if stack.ndim < 3 or stack.shape[1] != stack.shape[2]:
        return True
    rounding = 16 * np.finfo(stack.dtype).eps if stack.dtype.kind == "f" else 0
    with np.errstate(all="ignore"):
        return np.array_equal(stack, stack.mT, True) or np.allclose(
            stack, stack.mT, rounding, 0, True
        )


def open_results(out: Path, zarr_format: int = 2) -> xr.Dataset:
    """A finished store, which is read only as far as it is used."""
    store = local(out, read_only=True)
    results = xr.open_zarr(store, chunks=None, zarr_format=zarr_format, consolidated=False)
    results.encoding["source"] = str(out.absolute())
    return results


def open_finished(out: Path) -> tuple[ResultStore | None, xr.Dataset]:
    """Ask the first for any ``damage`` to a block before reading it from the second.

    A copy in Zarr's format 3 was made by another program, and has nothing to be checked against.
    """
    if not out.exists():
        state = "is not finished. Run genes again" if partial(out).exists() else "does not exist"
        raise ValueError(f"{out} {state}.")
    if (out / "cor/zarr.json").exists():
        return None, open_results(out, 3)
    store, results = ResultStore(out, to_read=True), open_results(out)
    results.attrs = store.attributes
    scaled = {"corrections", "scale"} & set(store.attributes)
    if "log-cpm" in store.attributes["options"] and not scaled:
        warnings.warn(
            f"{out} was made with log-cpm by an earlier release, which found false correlations in "
            "genes with few reads. Run genes again with a new output.",
            stacklevel=3,
        )
    return store, results
