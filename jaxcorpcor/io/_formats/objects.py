"""Expression data and sample tables that are Python objects: DataFrames and AnnData."""

import contextlib
import dataclasses
import os
import re
from typing import Any

import numpy as np

from ..._core.extras import needs_extra
from .._cells import Line
from .columns import ColumnMatrix, sort_columns
from .rows import MAX_SAMPLES
from .tidy import SYMBOL_NAMES, column_key

SUM_CELLS = (
    "Sum the counts by donor and cell type first, as scanpy.get.aggregate(adata, "
    "['donor', 'cell_type'], 'sum') does."
)
OBS_NAMES = "obs_names"
_BARCODE = re.compile(r"[ACGT]{12}")
_HDF5 = b"\x89HDF\r\n\x1a\n"


@dataclasses.dataclass(frozen=True)
class Opened:
    """It stands where the path of an expression file would. ``obs`` is its own sample table."""

    name: str
    matrix: ColumnMatrix
    obs: Any = None
    layers: tuple[str, ...] = ()  # of an AnnData, if none of them was chosen

    def __str__(self) -> str:
        return self.name


def _texts(values: Any) -> list[str]:
    """A pandas column or index as labels, of which missing ones are empty."""
    pairs = zip(values.tolist(), np.asarray(values.isna()), strict=True)
    return ["" if missing else str(value).strip() for value, missing in pairs]


def table_lines(frame: Any, tissue_column: str) -> list[Line]:
    """A DataFrame as if it were saved with its index. A Series gives the tissue of each id."""
    if not hasattr(frame, "iloc"):
        raise TypeError(f"samples must be a path or a DataFrame, not a {type(frame).__name__}.")
    frame = frame.to_frame(tissue_column) if frame.ndim == 1 else frame
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    columns = [*map(_texts, levels), *(_texts(column) for _, column in frame.items())]
    header = ["" if n is None else str(n) for n in (*frame.index.names, *frame.columns)]
    return [Line(i + 1, list(row)) for i, row in enumerate([header, *zip(*columns, strict=True)])]


def _floats(values: Any) -> np.ndarray:
    values = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    return values if values.dtype == np.float32 else values.astype(float)


def _from_frame(frame: Any) -> Opened:
    name = "the DataFrame"
    columns = {str(n): column for n, column in frame.items()}
    names = [str(n) for n in frame.columns]
    text = [n for n in names if columns[n].dtype.kind not in "fiu"]
    # Numbers in the index are gene ids only if nothing else can be.
    if frame.index.dtype.kind not in "iu" or frame.index.name or not text:
        for k, level in enumerate(frame.index.names):
            key = f"__index_level_{k}__" if level is None or str(level) in names else str(level)
            columns[key], names = frame.index.get_level_values(k), [key, *names]
            text.insert(k, key)
    genes, symbols, samples = sort_columns(name, names, text, lambda n: _texts(columns[n]))

    def read(some: slice) -> np.ndarray:
        return np.array([columns[n].to_numpy(float, na_value=np.nan) for n in samples[some]])

    labels = _texts(columns[genes]), _texts(columns[symbols]) if symbols else None
    return Opened(name, ColumnMatrix(name, *labels, samples, read))


def _from_anndata(
    obs: Any, var: Any, matrices: dict, name: str, sample_column: str | None, layer: str | None
) -> Opened:
    """``matrices`` has the layers, and X under None. Only the one that is chosen is read."""
    if len(obs) > MAX_SAMPLES or all(map(_BARCODE.search, _texts(obs.index[:100]) or [""])):
        raise ValueError(f"{name} holds single cells. {SUM_CELLS}")
    layers = [key for key in matrices if key is not None]
    if layer is None and matrices.get(None) is None and len(layers) == 1:
        layer = layers[0]
    if (x := matrices.get(layer)) is None:
        lacks = "X" if layer is None else f"layer {layer!r}"
        raise ValueError(f"{name} has no {lacks}. Choose one of its layers with --layer: {layers}.")
    if (column := sample_column or "SAMPID") in obs:
        obs = obs.set_index(column)
    keys = {column_key(str(n)): n for n in var.columns}
    symbols = [keys[key] for key in (*SYMBOL_NAMES, "gene_symbols", "feature_name") if key in keys]
    labels = _texts(var.index), _texts(var[symbols[0]]) if symbols else None
    matrix = ColumnMatrix(name, *labels, _texts(obs.index), lambda some: _floats(x[some]))
    return Opened(name, matrix, obs.rename_axis(OBS_NAMES), () if layer else tuple(layers))


def _is_hdf5(path: Any) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(_HDF5)) == _HDF5


def _from_h5ad(
    path: Any, sample_column: str | None, layer: str | None, stack: contextlib.ExitStack
) -> Opened:
    """Its matrices stay on the disk. ``read_h5ad`` would load every layer, even when backed."""
    with needs_extra("anndata"):
        import h5py
        from anndata import io
    try:
        file = stack.enter_context(h5py.File(path, "r"))
        obs, var = io.read_elem(file["obs"]), io.read_elem(file["var"])
        stored = {None: file.get("X"), **file.get("layers", {})}
        matrices = {
            key: io.sparse_dataset(m) if isinstance(m, h5py.Group) else m
            for key, m in stored.items()
        }
    except Exception as error:  # h5py and anndata raise many kinds
        raise ValueError(f"{path} is damaged, or is no .h5ad file ({error}).") from None
    return _from_anndata(obs, var, matrices, str(path), sample_column, layer)


def opened(
    source: Any, sample_column: str | None, layer: str | None, stack: contextlib.ExitStack
) -> Any:
    """A path as it is; else :class:`Opened`, as is an ``.h5ad`` file while the stack lasts."""
    if hasattr(source, "obs_names"):
        matrices = {**source.layers, None: source.X}
        return _from_anndata(source.obs, source.var, matrices, "the AnnData", sample_column, layer)
    if layer is not None and not (isinstance(source, str | os.PathLike) and _is_hdf5(source)):
        raise ValueError("--layer applies only to an AnnData or an .h5ad file.")
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return _from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"Expression data are paths, a DataFrame or an AnnData, not a {type(source).__name__}."
        )
    return _from_h5ad(source, sample_column, layer, stack) if _is_hdf5(source) else source
