"""Telling the formats of expression files apart, by their content."""

import contextlib
import io
import os
from collections.abc import Callable, Iterator
from typing import IO

from .._text import PathLike, decompressed, marked_encoding
from .bed import bed_header, is_bed
from .columns import ColumnMatrix
from .gct import GCT, gct_header, skip_to_gct
from .objects import Opened
from .plain import plain_header, skip_preamble
from .rows import Header, Lines, TextMatrix
from .tidy import tidy


def _any_header(lines: Lines) -> Header:
    if skip_to_gct(lines):
        return gct_header(lines)
    skip_preamble(lines)
    tidy(lines)
    return bed_header(lines) if any(map(is_bed, lines.peek(1))) else plain_header(lines)


@contextlib.contextmanager
def _open_text(
    path: PathLike, file: IO[bytes], header: Callable[[Lines], Header], trusted: bool = False
) -> Iterator[TextMatrix]:
    with decompressed(path, file) as content:
        encoding = marked_encoding(content.peek(1024)[:1024])
        text = io.TextIOWrapper(content, encoding, "surrogateescape")
        text._CHUNK_SIZE = 2**17  # type: ignore[attr-defined]  # lines are about this long
        with text:
            lines = Lines(path, text)
            # A gzip stream that was cut short is found out by its checksum.
            yield TextMatrix(lines, header(lines), trusted or content is not file)


@contextlib.contextmanager
def open_expression(
    path: PathLike | Opened,
) -> Iterator[tuple[TextMatrix | ColumnMatrix, Callable[[], int]]]:
    """A file's matrix, and a function that tells how many of its bytes have been read."""
    if isinstance(path, Opened):
        yield path.matrix, lambda: 0
        return
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"{path} is a folder or a pipe. Name files, which can be read twice.")
    with open(path, "rb") as file:
        if file.peek(4)[:4] == b"PAR1":
            from .parquet import open_parquet

            with open_parquet(path, file) as table:
                yield table, file.tell
        else:
            with _open_text(path, file, _any_header) as matrix:
                yield matrix, file.tell


def read_gct(path: PathLike) -> GCT:
    r"""Read a whole GCT file into memory. For a large one, use :class:`GeneReader`.

    Args:
        path: A file in GCT 1.2 or 1.3, plain or compressed with gzip.

    Returns:
        A :class:`GCT`.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "x.gct")
        >>> _ = path.write_text("#1.2\n1\t2\nName\tDescription\ta\tb\ng1\tTP53\t1\t2\n")
        >>> gct = jc.io.read_gct(path)
        >>> print(gct.symbols, gct.samples, gct.values)
        ['TP53'] ['a', 'b'] [[1. 2.]]
    """
    with open(path, "rb") as file, _open_text(path, file, gct_header, trusted=True) as matrix:
        rows = list(matrix.rows())
    genes, symbols = [row.gene for row in rows], [row.symbol for row in rows]
    return GCT(matrix.values(rows), genes, symbols, matrix.samples)


def size_of(source: object) -> int:
    """The bytes that the first pass goes through; 0 for data that are not a file."""
    return os.path.getsize(source) if isinstance(source, str | os.PathLike) else 0
