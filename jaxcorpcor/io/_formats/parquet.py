"""A genes x samples matrix in parquet, a group of columns at a time.

The file may be one row group, and then no gene can be read without reading them all.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._core.extras import needs_extra
from .._text import PathLike
from .columns import ColumnMatrix, sort_columns

with needs_extra("genes"):
    import pyarrow as pa
    from pyarrow import parquet


def _is_numeric(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_null(kind)


def _matrix(path: PathLike, file: Any) -> ColumnMatrix:
    schema = file.schema_arrow
    types = dict(zip(schema.names, schema.types, strict=True))
    text = [name for name in types if not _is_numeric(types[name])]

    def labels(name: str) -> list[str]:
        cells = file.read([name]).column(0).to_pylist()
        return ["" if cell is None else str(cell) for cell in cells]

    genes, symbols, samples = sort_columns(path, schema.names, text, labels)
    dtype = np.float32 if all(types[name] == pa.float32() for name in samples) else np.float64

    def read(some: slice) -> np.ndarray:
        table = file.read(samples[some])
        return np.array([table[name].to_numpy() for name in samples[some]], dtype)

    return ColumnMatrix(path, labels(genes), labels(symbols) if symbols else None, samples, read)


@contextlib.contextmanager
def open_parquet(path: PathLike, file: Any) -> Iterator[ColumnMatrix]:
    """The matrix in an open binary file."""
    try:
        yield _matrix(path, parquet.ParquetFile(file))
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise ValueError(
            f"{path} is a truncated or damaged parquet file ({error}). Download it again."
        ) from None
