"""GCT 1.2 and 1.3 expression files, a block of rows at a time."""

import contextlib
import io
import itertools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._extras import needs_extra
from ._text import MISSING, PathLike, marked_encoding, open_binary

MAX_GENES = 1_000_000
MAX_SAMPLES = 200_000
MAX_LINE = 2**24
_BLOCK_VALUES = 2**17
_NULLS = sorted({spelling for t in MISSING for spelling in (t, t.lower(), t.upper())})


class GCT(NamedTuple):
    """``values`` is (genes, samples) float64, NaN where missing. ``symbols`` may be empty text."""

    values: np.ndarray
    genes: list[str]
    symbols: list[str]
    samples: list[str]


class Row(NamedTuple):
    """One gene, with its values still as text."""

    line: int
    gene: str
    symbol: str
    text: str


def _label(field: str) -> str:
    raw = field.strip().strip('"').encode("utf-8", "surrogateescape")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


class GCTStream:
    """The header of an open GCT file, and an iterator over its rows that checks their shape."""

    def __init__(self, path: PathLike, file: io.TextIOBase) -> None:
        self._path, self._file, self._line = path, file, 0
        version = self._next_line().strip().strip('"')
        if version not in ("#1.2", "#1.3"):
            raise self._error(f"a GCT file starts with #1.2 or #1.3, not {version[:20]!r}.")
        counts = self._next_line().replace('"', "").split()
        wanted = 2 if version == "#1.2" else 4
        if len(counts) not in (2, wanted) or not all(c.isascii() and c.isdigit() for c in counts):
            raise self._error(f"expected {wanted} counts, found {' '.join(counts)[:40]!r}.")
        self.gene_count, samples, row_fields, column_fields = [*map(int, counts), 1, 0][:4]
        if not (0 < self.gene_count <= MAX_GENES and 0 < samples <= MAX_SAMPLES):
            raise self._error(
                f"{self.gene_count} genes by {samples} samples is outside the limits of "
                f"1 to {MAX_GENES} genes and 1 to {MAX_SAMPLES} samples."
            )
        header = [_label(field) for field in self._next_line().rstrip().split("\t")]
        names = [name.lower() for name in header[:3]]
        # GTEx's per-tissue files number their rows in a column before the gene id.
        self._id = int(names == ["id", "name", "description"])
        self._leading = max(1 + row_fields, 2 + self._id) if len(counts) == 2 else 1 + row_fields
        described = "description" in names[1 + self._id : min(2 + self._id, self._leading)]
        self._symbol = 1 + self._id if described else None
        self.samples = header[self._leading :]
        if len(self.samples) != samples:
            raise self._error(
                f"the counts say {samples} samples but {len(self.samples)} are named."
            )
        for _ in range(column_fields):
            if not self._next_line():
                raise self._error(f"the file ends within its {column_fields} lines of metadata.")

    def _error(self, problem: str, line: int | None = None) -> ValueError:
        return ValueError(f"{self._path}, line {line or self._line}: {problem}")

    def _next_line(self) -> str:
        """The next line that is not blank, or "" at the end."""
        while True:
            line = self._file.readline(MAX_LINE + 1)
            self._line += 1
            if len(line) > MAX_LINE:
                raise self._error(f"longer than the limit of {MAX_LINE >> 20} MiB.")
            if not line.isspace():
                return line

    def __iter__(self) -> Iterator[Row]:
        width = self._leading + len(self.samples)
        count = 0
        whole = True
        while line := self._next_line():
            line, whole = line.rstrip("\n"), line.endswith("\n")
            count += 1
            if count > self.gene_count:
                raise self._error(f"the counts say {self.gene_count} genes but there are more.")
            extra = line.count("\t") + 1 - width
            if extra > 0 and line.endswith("\t" * extra):
                line = line[:-extra]
            elif extra:
                raise self._error(f"{width + extra} fields where the header has {width}.")
            fields = line.split("\t", self._leading)
            symbol = "" if self._symbol is None else _label(fields[self._symbol])
            yield Row(self._line, _label(fields[self._id]), symbol, fields[-1])
        short = f"the counts say {self.gene_count} genes but the file ends at {count}"
        if count < self.gene_count and not (whole and count):
            raise self._error(f"{short}, unfinished. Download it again.")
        if count < self.gene_count:
            warnings.warn(f"{self._path}: {short}. Those genes are read.", stacklevel=2)

    def blocks(self) -> Iterator[list[Row]]:
        """The rows in groups that are quick to parse and small to hold."""
        rows = iter(self)
        while block := list(itertools.islice(rows, max(_BLOCK_VALUES // len(self.samples), 1))):
            yield block

    def values(self, rows: list[Row]) -> np.ndarray:
        """The numbers of some rows, as (rows, samples)."""
        with needs_extra("genes"):
            import pyarrow as pa
            from pyarrow import csv

        # As one long column: Arrow's cost per column would dwarf the parsing of so wide a table.
        text = "\t".join([*(row.text for row in rows), ""]).encode("utf-8", "replace")
        try:
            table = csv.read_csv(
                pa.BufferReader(text.replace(b"\t", b"\n")),
                csv.ReadOptions(column_names=["value"], use_threads=False),
                csv.ParseOptions(delimiter="\t", ignore_empty_lines=False),
                csv.ConvertOptions(column_types={"value": pa.float64()}, null_values=_NULLS),
            )
            values = table["value"].to_numpy().reshape(len(rows), len(self.samples))
        except ValueError:
            values = np.array([self._values_slowly(row) for row in rows])
        self.refuse(rows, np.isinf(values), "is infinite. Write NA if it is missing.")
        return values

    def _values_slowly(self, row: Row) -> list[float]:
        values = []
        for sample, field in zip(self.samples, row.text.split("\t"), strict=True):
            cell = _label(field)
            try:
                values.append(np.nan if cell in _NULLS else float(cell.replace("_", "?")))
            except ValueError:
                problem = f"{cell[:40]!r} in sample {sample} is not a number. Write NA if missing."
                raise self._error(problem, row.line) from None
        return values

    def refuse(self, rows: list[Row], bad: np.ndarray, problem: str) -> None:
        """Raise for the first cell that is ``bad``, if any."""
        if bad.any():
            i, j = np.argwhere(bad)[0]
            raise self._error(f"the value of sample {self.samples[j]} {problem}", rows[i].line)


@contextlib.contextmanager
def open_gct(path: PathLike) -> Iterator[GCTStream]:
    """Open a plain or gzip GCT file."""
    with open_binary(path) as file:
        encoding = marked_encoding(file.peek(1024)[:1024])  # type: ignore[attr-defined]
        with io.TextIOWrapper(file, encoding, "surrogateescape") as text:
            yield GCTStream(path, text)


def read_gct(path: PathLike) -> GCT:
    """Read a whole GCT 1.2 or 1.3 file, plain or gzip. :class:`GeneReader` streams a large one."""
    values, genes, symbols = [], [], []
    with open_gct(path) as stream:
        for rows in stream.blocks():
            values.append(stream.values(rows))
            genes += [row.gene for row in rows]
            symbols += [row.symbol for row in rows]
    return GCT(np.concatenate(values), genes, symbols, stream.samples)
