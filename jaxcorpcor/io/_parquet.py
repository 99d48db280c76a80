"""A genes x samples matrix in parquet, a group of columns at a time.

The file may be one row group, and then no gene can be read without reading them all.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core.extras import needs_extra
from ._plain import ID_NAMES, POSITION_NAMES, SYMBOL_NAMES, column_key
from ._rows import INFINITE, MAX_GENES, MAX_SAMPLES, NEGATIVE, Piece
from ._text import PathLike

with needs_extra("genes"):
    import pyarrow as pa
    from pyarrow import parquet

_PIECE_VALUES = 2**22


def _is_numeric(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_null(kind)


class ParquetMatrix:
    """Its labels are found by name, wherever they stand. Other numeric columns are samples."""

    normalized = False

    def __init__(self, path: PathLike, file: Any) -> None:
        self._path, self._file, self._rows = path, file, file.metadata.num_rows
        schema = file.schema_arrow
        types = dict(zip(schema.names, schema.types, strict=True))
        if len(types) < len(schema):
            raise ValueError(f"{path} has two columns of one name. Rename or remove one.")
        by_key = {column_key(name): name for name in reversed(types)}
        symbols = [by_key[key] for key in SYMBOL_NAMES if key in by_key]
        text = [name for name in types if not _is_numeric(types[name]) and name not in symbols]
        index = [name for name in text if name.startswith("__index_level_")]
        ids = [by_key[key] for key in ID_NAMES if key in by_key] + index + text[:1] + symbols
        if not ids:
            raise ValueError(f"{path} has no column of gene ids. Call that column Name or gene_id.")
        self._labels = ids[0], symbols[0] if symbols else None
        self.has_symbols = bool(symbols)
        labels = {*ids, *(by_key.get(key) for key in POSITION_NAMES), "__index_level_0__"}
        self.samples = [name for name in types if name not in labels]
        for name in text:
            if name not in labels:
                raise ValueError(
                    f"{path}: the column {name} holds {types[name]}, not numbers. Convert or "
                    "remove it."
                )
        if not (0 < self._rows <= MAX_GENES and 0 < len(self.samples) <= MAX_SAMPLES):
            raise ValueError(
                f"{path}: {self._rows} genes by {len(self.samples)} samples is outside the limits "
                f"of 1 to {MAX_GENES} genes and 1 to {MAX_SAMPLES} samples."
            )
        single = all(types[name] == pa.float32() for name in self.samples)
        self._dtype: Any = np.float32 if single else np.float64

    def _text(self, name: str | None) -> list[str]:
        if name is None:
            return [""] * self._rows
        cells = self._file.read([name]).column(0).to_pylist()
        return ["" if cell is None else str(cell) for cell in cells]

    def pieces(self, negative: bool) -> Iterator[Piece]:
        """All values. ``negative`` allows those below 0."""
        labels = list(zip(*map(self._text, self._labels), strict=True))
        width = max(_PIECE_VALUES // self._rows, 1)
        for start in range(0, len(self.samples), width):
            names = self.samples[start : start + width]
            table = self._file.read(names)
            columns = np.array([table[name].to_numpy() for name in names], self._dtype)
            bad = np.isinf(columns) if negative else np.isinf(columns) | (columns < 0)
            if bad.any():
                j, i = np.argwhere(bad)[0]
                raise ValueError(
                    f"{self._path}, gene {labels[i][0]}: the value of sample {names[j]} "
                    f"{INFINITE if np.isinf(columns[j, i]) else NEGATIVE}"
                )
            yield Piece(start, labels, columns.T)


@contextlib.contextmanager
def open_parquet(path: PathLike, file: Any) -> Iterator[ParquetMatrix]:
    """The matrix in an open binary file."""
    try:
        yield ParquetMatrix(path, parquet.ParquetFile(file))
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise ValueError(
            f"{path} is a truncated or damaged parquet file ({error}). Download it again."
        ) from None
