"""The Zarr store of per-gene results, and the resumable way it is written.

While unfinished, OUT lives at OUT.partial/store, beside a folder with one empty file per finished
block. Only a complete store is renamed to OUT, so whatever is found there is whole.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import needs_extra
from .._version import __version__
from ._genes import GeneReader
from ._text import PathLike

with needs_extra("genes"):
    import xarray as xr
    import zarr

FORMAT_VERSION = 1
_BLOCK_BYTES = 2**24


def _recorded(store: Path) -> dict[str, Any] | None:
    try:
        attributes = json.loads((store / ".zattrs").read_text())
    except (OSError, ValueError):
        return None
    return (
        attributes if isinstance(attributes, dict) and "jaxcorpcor_format" in attributes else None
    )


def check_destination(path: PathLike, options: dict[str, Any]) -> None:
    """Refuse a path that holds anything but a run of ours with these options."""
    out = Path(path)
    partial = out.with_name(out.name + ".partial")
    if not out.parent.is_dir():
        raise ValueError(f"The folder {out.parent} does not exist. Create it first.")
    for place, store in ((out, out), (partial, partial / "store")):
        if not os.path.lexists(place) or (place is partial and out.exists()):
            continue
        recorded = _recorded(store)
        if recorded is None:
            raise ValueError(f"{place} exists and is not a jaxcorpcor store. Choose another path.")
        if recorded["jaxcorpcor_format"] != FORMAT_VERSION:
            raise ValueError(
                f"{place} has format version {recorded['jaxcorpcor_format']}, and this release "
                f"writes {FORMAT_VERSION}. Upgrade jaxcorpcor, or choose another path."
            )
        old = json.loads(recorded["options"])
        # One estimator always has the same options, and the estimator itself is among them.
        for name in options:
            if old.get(name, options[name]) != options[name]:
                raise ValueError(
                    f"{place} was made with {name}={old[name]}, not {options[name]}. "
                    "Use the same options, or another path."
                )


class ResultStore:
    """The results of one run: found finished, found partly done, or newly created."""

    def __init__(
        self, path: PathLike, reader: GeneReader, options: dict[str, Any], input_name: str
    ) -> None:
        self._out = Path(path)
        self._partial = self._out.with_name(self._out.name + ".partial")
        self._genes = len(reader.genes)
        if not self._out.exists() and not self._partial.exists():
            self._create(reader, options, input_name)
        check_destination(path, options)
        recorded = _recorded(self._store) or {}
        if recorded.get("input_sha256") != reader.fingerprint:
            raise ValueError(
                f"{self._out if self.finished else self._partial} was made from other data, genes "
                f"or tissues ({recorded.get('input_name')}). Use the same input, or another path."
            )
        self.block_size: int = self._array("cor").chunks[0]

    @property
    def finished(self) -> bool:
        """Whether the store stands under its final name."""
        return self._out.exists()

    @property
    def _store(self) -> Path:
        return self._out if self.finished else self._partial / "store"

    def _array(self, name: str) -> Any:
        return zarr.open_array(
            self._store / name, mode="r" if self.finished else "r+", zarr_format=2
        )

    def _create(self, reader: GeneReader, options: dict[str, Any], input_name: str) -> None:
        def labels(dim: str, values: list[str]) -> tuple[str, np.ndarray]:
            return dim, np.array(values, dtype=object)

        coordinates = {
            "gene": labels("gene", reader.genes),
            "symbol": labels("gene", reader.symbols),
            "tissue_a": labels("tissue_a", reader.tissues),
            "tissue_b": labels("tissue_b", reader.tissues),
        }
        attributes = {
            "jaxcorpcor_format": FORMAT_VERSION,
            "jaxcorpcor_version": __version__,
            "options": json.dumps(options, sort_keys=True),
            "input_name": input_name,
            "input_sha256": reader.fingerprint,
            "complete": False,
        }
        p = len(reader.tissues)
        block = min(max(_BLOCK_BYTES // (8 * p * max(len(reader.donors), p)), 1), 1024)
        with tempfile.TemporaryDirectory(dir=self._out.parent, prefix=".jaxcorpcor-") as scratch:
            draft = Path(scratch) / "draft"
            (draft / "done").mkdir(parents=True)
            labelled = xr.Dataset(coords=coordinates, attrs=attributes)
            labelled.to_zarr(draft / "store", zarr_format=2, consolidated=False)
            # xarray cannot declare an array without holding it or needing dask.
            group = zarr.open_group(draft / "store", mode="r+", zarr_format=2)
            for name, dims, dtype, fill in (
                ("cor", ["gene", "tissue_a", "tissue_b"], options["dtype"], np.nan),
                ("converged", ["gene"], "bool", None),
            ):
                rest = (p,) * (len(dims) - 1)
                group.create_array(
                    name,
                    shape=(self._genes, *rest),
                    chunks=(block, *rest),
                    dtype=dtype,
                    fill_value=fill,
                    attributes={"_ARRAY_DIMENSIONS": dims, "coordinates": "symbol"},
                )
            try:
                draft.rename(self._partial)
            except OSError:
                if not self._partial.exists():  # else another process of this run was first
                    raise

    def pending(self) -> list[int]:
        """The first gene of each block that is not written yet."""
        if self.finished:
            return []
        done = {marker.name for marker in (self._partial / "done").iterdir()}
        return [start for start in range(0, self._genes, self.block_size) if str(start) not in done]

    def write(self, start: int, cor: np.ndarray, converged: np.ndarray) -> None:
        """Store one block, and only then mark it as done."""
        for name, values in (("cor", cor), ("converged", converged)):
            array = self._array(name).with_config({"write_empty_chunks": True})
            array[start : start + len(values)] = values
        (self._partial / "done" / str(start)).touch()

    def finish(self) -> int:
        """Move a store whose blocks are all written into place. Returns the genes that failed."""
        if pending := self.pending():
            raise ValueError(f"{len(pending)} blocks are not finished. Run the same command again.")
        if not self.finished:
            zarr.open_group(self._store, mode="r+", zarr_format=2).attrs["complete"] = True
            zarr.consolidate_metadata(self._store, zarr_format=2)
            self._store.rename(self._out)
            shutil.rmtree(self._partial)
        return int(np.sum(~self._array("converged")[:]))
