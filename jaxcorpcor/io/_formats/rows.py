"""A genes x samples matrix in delimited text, a block of rows at a time.

The formats differ in their opening lines alone, which each describes as a :class:`Header`.
"""

import contextlib
import csv
import io
import itertools
import re
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._core.extras import needs_extra
from .._numbers import decimal_mark, is_missing, is_number, parse_numbers
from .._text import MISSING, PathLike

MAX_GENES = 1_000_000
MAX_SAMPLES = 200_000
MAX_LINE = 2**24
NEGATIVE = "is negative. For values that are already logged or normalised use --transform none."
INFINITE = "is infinite. Write NA if it is missing."
# The reads that HTSeq, STAR and featureCounts gave to no gene, and a spreadsheet's last line.
SUMMARY = re.compile(
    r"(X?__)?(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)|Unassigned_\w+|(grand )?totals?:?",
    re.I,
)
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_TAB = ord("\t")
_BLOCK_VALUES = 2**17
FIRST_GENES = 200
_NULLS = sorted({spelling for t in MISSING for spelling in (t, t.lower(), t.upper())})


class Header(NamedTuple):
    """What the opening lines say. Columns count from 0, and the ``leading`` ones are labels."""

    samples: list[str]
    delimiter: str
    leading: int
    id: int
    symbol: int | None
    genes: int | None = None  # as declared
    missing: float | None = None  # a number that stands for a missing value
    normalized: bool = False  # one tissue's final values, by donor


class Row(NamedTuple):
    """One gene, with its values still as text, separated by tabs."""

    line: int
    gene: str
    symbol: str
    text: str


class Piece(NamedTuple):
    """Values from ``column`` on. A piece at column 0 starts new rows, and names them."""

    column: int
    labels: list[tuple[str, str]]
    values: np.ndarray


def _label(field: str, unquoted: bool = False) -> str:
    """Without the spaces and, unless that has been done, the quotes around it."""
    if quoted := not unquoted and _QUOTED.fullmatch(field.strip()):
        field, unquoted = quoted[1].replace('""', '"'), True
    raw = (
        (field if unquoted else field.strip().strip('"')).strip().encode("utf-8", "surrogateescape")
    )
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def delimiter_of(*lines: str) -> str:
    """A tab if the last line has one, else the commonest mark that all have, else a space.

    A semicolon wins a tie, since the commas beside it may mark decimals.
    """
    if "\t" in lines[-1].strip("\t\n"):
        return "\t"
    found = max(
        ";,|", key=lambda mark: (min(line.count(mark) for line in lines), lines[-1].count(mark))
    )
    return found if found in lines[-1] else " "


def fields_of(line: str, delimiter: str) -> list[str]:
    """The labels in a line, without empty ones at its end."""
    line = line.rstrip(f"{delimiter} \t\n")
    # Tabs need no quoting, and a stray quote must not swallow them.
    quoting: Any = csv.QUOTE_NONE if delimiter == "\t" else csv.QUOTE_MINIMAL
    try:
        fields = next(csv.reader([line], delimiter=delimiter, quoting=quoting), [])
    except csv.Error:
        fields = line.split(delimiter)
    read = quoting == csv.QUOTE_MINIMAL
    return [_label(field, read and not field.lstrip().startswith('"')) for field in fields]


def _parse(text: str) -> np.ndarray:
    """Cells that each end in a tab. Arrow casts them twice as fast as it reads them as CSV."""
    with needs_extra("genes"):
        import pyarrow as pa
        from pyarrow import compute

    raw = text.encode("utf-8", "replace")
    tabs = np.flatnonzero(np.frombuffer(raw, np.uint8) == _TAB)
    # Each tab is a cell of its own that is marked as null, so that no text has to be moved.
    offsets = np.zeros(2 * len(tabs) + 1, np.int64)
    offsets[1::2], offsets[2::2] = tabs, tabs + 1
    buffers = map(pa.py_buffer, (offsets, raw, b"\x55" * (len(tabs) // 4 + 1)))
    cells = pa.LargeStringArray.from_buffers(2 * len(tabs), *buffers)
    if b"N" not in raw and b'"' not in raw:
        with contextlib.suppress(ValueError):
            return np.frombuffer(cells.cast(pa.float64()).buffers()[1], float, len(cells))[::2]
    cells = compute.ascii_trim(cells.drop_null(), ' "')
    cells = compute.if_else(compute.is_in(cells, pa.array(_NULLS, cells.type)), None, cells)
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _is_whole(text: str) -> bool:
    """Whether the last of these cells is closed, or the others show that it has lost no digit.

    It then has as many decimals as any of them, and no exponent. Or all are whole numbers, and with
    one more digit it would be over twice the largest.
    """
    *others, last = text.split("\t")
    if last.endswith(('"', " ", "\x1a")) or is_missing(last):
        return True
    others = [cell for cell in others if not is_missing(cell)]
    if others and all(map(str.isdecimal, [*others, last])):
        return last == "0" or 5 * int(last) > max(map(int, others))
    *decimals, own = (len(re.split("[.,]", cell + ".")[1]) for cell in [*others, last])
    return bool(others) and own >= max(1, *decimals) and "e" not in last.lower()


class Lines:
    """The lines of an open file that are not blank, with their numbers."""

    def __init__(self, path: PathLike, file: io.TextIOBase) -> None:
        self.path, self.number = path, 0
        self._file, self._count = file, 0
        self._ahead: deque[tuple[int, str]] = deque()
        self._rewrites: list[Callable[[str], str]] = []

    def error(self, problem: str, line: int | None = None) -> ValueError:
        """An error at a line, by default the last one taken."""
        return ValueError(f"{self.path}, line {line or self.number}: {problem}")

    def _read(self) -> tuple[int, str]:
        while True:
            line = self._file.readline(MAX_LINE + 1)
            self._count += 1
            if len(line) > MAX_LINE:
                raise self.error(f"longer than the limit of {MAX_LINE >> 20} MiB.", self._count)
            if not line or line.lstrip(" \t\n,;\x1a\ufeff"):
                line = line.lstrip("\ufeff")
                for change in self._rewrites:
                    line = line and change(line)
                return self._count, line

    def rewrite(self, change: Callable[[str], str]) -> None:
        """Pass every coming line through this."""
        self._rewrites.append(change)
        self._ahead = deque((number, line and change(line)) for number, line in self._ahead)

    def peek(self, count: int) -> list[str]:
        """Up to ``count`` coming lines."""
        while len(self._ahead) < count and (not self._ahead or self._ahead[-1][1]):
            self._ahead.append(self._read())
        return [line for _, line in itertools.islice(self._ahead, count) if line]

    def take(self) -> str:
        """The next line, or "" at the end."""
        self.number, line = self._ahead.popleft() if self._ahead else self._read()
        return line


class TextMatrix:
    """The rows that follow a header. Iterating checks their shape, and :meth:`values` parses.

    Unless its end is ``trusted``, the last number must be seen to be whole.
    """

    def __init__(self, lines: Lines, header: Header, trusted: bool) -> None:
        if not 0 < len(header.samples) <= MAX_SAMPLES:
            raise lines.error(
                f"the header names {len(header.samples)} samples, outside the limits of 1 to "
                f"{MAX_SAMPLES}. Rows are genes, and columns are samples."
            )
        self._lines, self._header, self._trusted = lines, header, trusted
        self.samples, self.normalized = header.samples, header.normalized
        self.has_symbols = header.symbol is not None
        self.summaries: set[str] = set()  # the rows that were met and left out
        self._block = max(_BLOCK_VALUES // len(self.samples), 1)
        self._decimal: str | None = None  # until a value shows it
        d = re.escape(header.delimiter)
        quoted = "" if header.delimiter == "\t" else '"(?:[^"]|"")*"|'
        self._labels = re.compile(f"({quoted}[^{d}]*){d}" * header.leading)

    def _row(self, line: str) -> Row:
        h, labels = self._header, self._labels.match(line)
        text = line[labels.end() : len(line) - line.endswith("\n")] if labels else ""
        if h.delimiter != "\t":
            text = text.replace(h.delimiter, "\t")
        # NumPy counts several times as fast as a string does.
        tabs = np.count_nonzero(np.frombuffer(text.encode("utf-8", "replace"), np.uint8) == _TAB)
        extra = int(tabs) + 1 - len(h.samples)
        unfinished = not line.endswith("\n")
        if labels and extra > 0 and text.endswith("\t" * extra):
            text = text[:-extra]
        elif extra or not labels:
            width = h.leading + len(h.samples)
            found = width + extra if labels else line.count(h.delimiter) + 1
            advice = " The last line is half written: download the file again." * unfinished
            raise self._lines.error(f"{found} fields where the header has {width}.{advice}")
        elif unfinished and (line.endswith(h.delimiter) or not (self._trusted or _is_whole(text))):
            raise self._lines.error(
                "the file ends without a line break, so its last value may be half written. If it "
                "is whole, end it with a line break."
            )
        symbol = "" if h.symbol is None else _label(labels[1 + h.symbol])
        gene = _label(labels[1 + h.id])
        if not gene and SUMMARY.fullmatch(first := _label(labels[1])):
            gene = first
        return Row(self._lines.number, gene, symbol, self._with_points(text))

    def _with_points(self, text: str) -> str:
        """The values with a decimal point, by the rule for every table."""
        d, has_comma = self._header.delimiter, "," in text
        if self._decimal is None and (has_comma or "." in text):
            coming = self._lines.peek(FIRST_GENES)
            found = (self._labels.match(line) for line in coming)
            below = (m.string[m.end() :].replace(d, "\t") for m in found if m)
            cells = (
                c.strip(' "\n') for row in itertools.chain([text], below) for c in row.split("\t")
            )
            self._decimal = decimal_mark(cells, d, self._place, "Save it with decimal points.")
        if not (has_comma if self._decimal == "." else self._decimal and "." in text):
            return text.replace(",", ".") if has_comma else text
        cells_ = [cell.strip(' "') for cell in text.split("\t")]
        return "\t".join(map(repr, parse_numbers(cells_, d, self._decimal, self._place, "")))

    def _place(self, index: int) -> str:
        below, column = divmod(index, len(self.samples))
        return (
            f"{self._lines.path}, line {self._lines.number + below}, sample {self.samples[column]}"
        )

    def first_genes(self) -> frozenset[str]:
        """Enough ids to tell whether two files are about the same genes."""
        found = map(self._labels.match, self._lines.peek(FIRST_GENES))
        return frozenset(_label(labels[1 + self._header.id]) for labels in found if labels)

    def rows(self) -> Iterator[Row]:
        """Every row, summaries included."""
        count, whole, declared = 0, True, self._header.genes
        while line := self._lines.take():
            count, whole = count + 1, line.endswith("\n")
            if count > (declared or MAX_GENES):
                source = "the counts say" if declared else "the limit is"
                raise self._lines.error(f"{source} {count - 1} genes but there are more.")
            yield self._row(line)
        if not count:
            raise self._lines.error("there is a header but no gene.")
        if declared and count < declared:
            doubt = f"the counts say {declared} genes but the file ends at {count}"
            if not whole:
                raise self._lines.error(f"{doubt}, unfinished. Download it again.")
            warnings.warn(f"{self._lines.path}: {doubt}. Those genes are read.", stacklevel=2)

    def __iter__(self) -> Iterator[Row]:
        for row in self.rows():
            if SUMMARY.fullmatch(row.gene):
                self.summaries.add(row.gene)
            else:
                yield row

    def blocks(self) -> Iterator[list[Row]]:
        """The rows in groups that are quick to parse and small to hold."""
        rows = iter(self)
        while block := list(itertools.islice(rows, self._block)):
            yield block

    def pieces(self, negative: bool) -> Iterator[Piece]:
        """All values, in order."""
        for rows in self.blocks():
            yield Piece(0, [(row.gene, row.symbol) for row in rows], self.values(rows, negative))

    def values(self, rows: list[Row], negative: bool = True) -> np.ndarray:
        """The numbers of some rows, as (rows, samples). ``negative`` allows values below 0."""
        values = np.empty((len(rows), len(self.samples)))
        for start in range(0, len(rows), self._block):
            some = rows[start : start + self._block]
            try:
                numbers = _parse("\t".join([*(row.text for row in some), ""]))
            except ValueError:
                numbers = np.array([self._values_slowly(row) for row in some])
            values[start : start + len(some)] = numbers.reshape(len(some), -1)
        if self._header.missing is not None:
            values[values == self._header.missing] = np.nan
        self._refuse(rows, np.isinf(values), INFINITE)
        if not negative:
            self._refuse(rows, values < 0, NEGATIVE)
        return values

    def _values_slowly(self, row: Row) -> list[float]:
        values = []
        for sample, field in zip(self.samples, row.text.split("\t"), strict=True):
            cell = _label(field).replace("−", "-")
            try:
                if is_number(cell):  # perhaps with spaces between its thousands
                    cell = repr(parse_numbers([cell], "", ".", self._place, "")[0])
                values.append(np.nan if is_missing(cell) else float(cell.replace("_", "?")))
            except ValueError:
                problem = f"{cell[:40]!r} in sample {sample} is not a number. Write NA if missing."
                raise self._lines.error(problem, row.line) from None
        return values

    def _refuse(self, rows: list[Row], bad: np.ndarray, problem: str) -> None:
        if bad.any():
            i, j = np.argwhere(bad)[0]
            message = f"the value of sample {self.samples[j]} {problem}"
            raise self._lines.error(message, rows[i].line)
