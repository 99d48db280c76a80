"""GCT 1.2 and 1.3: their opening lines, and what a whole file is read as."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from .._numbers import is_text_column
from .rows import MAX_GENES, MAX_SAMPLES, Header, Lines, delimiter_of, fields_of
from .tidy import LOOKED_AT, tidy

_CMAP_MISSING = -666
_MOST_TITLES = 10


class GCT(NamedTuple):
    """The result of :func:`read_gct`.

    Attributes:
        values: A float64 array of shape (genes, samples), with NaN for missing cells.
        genes: The id of each row.
        symbols: The symbol of each row, which may be empty.
        samples: The id of each column.
    """

    values: np.ndarray
    genes: list[str]
    symbols: list[str]
    samples: list[str]


def skip_to_gct(lines: Lines) -> bool:
    """Whether a GCT's version comes in the first lines. Titles above it are taken."""
    for count in range(1, _MOST_TITLES + 2):
        if re.fullmatch(r'\s*"?#1[.,]\d"?[\s,;"]*', "".join(lines.peek(count)[count - 1 :])):
            for _ in range(count - 1):
                lines.take()
            return True
    return False


def _counts_rows(lines: Lines, delimiter: str) -> bool:
    ids = [fields_of(line[:100], delimiter)[:1] for line in lines.peek(5)]
    return any(ids == [[str(first + i)] for i in range(len(ids))] for first in (0, 1))


def gct_header(lines: Lines) -> Header:
    """Take the version, the counts, the column names and any lines of column metadata."""
    skip_to_gct(lines)
    first = lines.take()
    version = first.strip(' \t\n",;').replace(",", ".")
    if version not in ("#1.2", "#1.3"):
        raise lines.error(f"a GCT file starts with #1.2 or #1.3, not {first.strip()[:20]!r}.")
    counts = re.sub('[",;|]', " ", lines.take()).split()
    wanted = 2 if version == "#1.2" else 4
    if len(counts) not in (2, wanted) or not all(c.isascii() and c.isdigit() for c in counts):
        raise lines.error(f"expected {wanted} counts, found {' '.join(counts)[:40]!r}.")
    genes, samples, row_fields, column_fields = [*map(int, counts), 1, 0][:4]
    if not (0 < genes <= MAX_GENES and 0 < samples <= MAX_SAMPLES):
        raise lines.error(
            f"{genes} genes by {samples} samples is outside the limits of "
            f"1 to {MAX_GENES} genes and 1 to {MAX_SAMPLES} samples."
        )
    tidy(lines, skipped=column_fields, labels=1 + row_fields)
    line = lines.take()
    delimiter = delimiter_of(line)
    columns = fields_of(line, delimiter)
    names = [name.lower() for name in columns[:3]]
    # GTEx's per-tissue files put a row number before the gene id without declaring that column,
    # and v8's count their two label columns as samples.
    three = names == ["id", "name", "description"]
    undeclared = three and row_fields < 2
    leading = 3 if undeclared else 1 + row_fields
    named = max(len(columns) - leading, 0)
    rows = [fields_of(row[:4096], delimiter) for row in lines.peek(LOOKED_AT)[column_fields:]]
    later = list(zip(*rows, strict=False))[leading:-1] if rows[1:] else []
    more = len(list(itertools.takewhile(lambda cells: is_text_column(list(cells)), later)))
    leading += more  # Columns of text were added, and may or may not be counted.
    if samples not in (named, named - more, named + 2 * undeclared):
        raise lines.error(f"the counts say {samples} samples but {named} are named.")
    for _ in range(column_fields):
        if not lines.take():
            raise lines.error(f"the file ends within its {column_fields} lines of metadata.")
    numbered = undeclared or (three and _counts_rows(lines, delimiter))
    symbol = 2 if three else 1 if "description" in names[1 : min(2, leading)] else None
    return Header(
        columns[leading:], delimiter, leading, int(numbered), symbol, genes, _CMAP_MISSING
    )
