"""The opening lines of a plain table: a gene id, perhaps a symbol, then one column per sample."""

import re

from .._numbers import is_number, is_text
from .rows import Header, Lines, delimiter_of, fields_of

ID_NAMES = ("name", "gene_id", "geneid", "id", "gene", "feature_id", "phenotype_id")
SYMBOL_NAMES = ("description", "symbol", "gene_symbol", "gene_name", "hgnc_symbol")
POSITION_NAMES = (
    *("chr", "#chr", "chrom", "chromosome", "seqnames", "start", "end", "strand", "strd"),
    *("length", "width", "tss", "score", "gid", "entrezid"),
)
_MOST_LABELS = 16
_ROW_NUMBER_NAMES = ("", "x", "id", "index", "unnamed:_0")


def column_key(name: str) -> str:
    """A column's name as the lists above spell it."""
    return re.sub("[ .]", "_", name.lower())


def count_labels(columns: list[str], rows: list[list[str]], known: int) -> int:
    """The ``known`` first columns, those up to the last early one of text, and named labels."""
    for j in range(known, min(len(columns) - 1, _MOST_LABELS)):
        cells = [row[j] for row in rows if j < len(row)]
        texts = sum(cell == "." or is_text(cell) for cell in cells)
        # A sample may hold one bad value, which must be refused rather than make it a label.
        if 2 * texts > len(rows) and (j == known or (texts > 1 and not any(map(is_number, cells)))):
            known = j + 1
        elif j == known and column_key(columns[j]) in ID_NAMES + SYMBOL_NAMES + POSITION_NAMES:
            known += 1
    return known


def skip_preamble(lines: Lines) -> None:
    """Take comments and titles. A header may start with one #, as a BED file's does."""
    while len(coming := lines.peek(2)) == 2:
        line, below = coming
        delimiter = delimiter_of(below)
        width = len(fields_of(line, delimiter))
        comment = line.lstrip('"').startswith("#")
        fits = width >= len(fields_of(below, delimiter)) and not below.startswith("#")
        title = width < 2 and sum(map(is_text, fields_of(below, delimiter)[:9])) > 1
        if not (title or line.startswith("##") or (comment and not fits)):
            return
        lines.take()


def plain_header(lines: Lines) -> Header:
    """Take the header, and tell the label columns by their names and their first cells."""
    line = lines.take()
    if not line or "\0" in line:
        raise ValueError(
            f"{lines.path} is {'not text' if line else 'empty'}. An expression file is GCT, BED, "
            "parquet, or a table with one row per gene."
        )
    coming = lines.peek(20)
    delimiter = delimiter_of(coming[0] if coming else line)
    columns, rows = fields_of(line, delimiter), [fields_of(row, delimiter) for row in coming]
    if all(map(is_number, columns[2:])) and any("." in name for name in columns[2:]):
        raise lines.error("expected a header that names the samples, but found numbers.")
    if rows and max(map(len, rows)) == len(columns) + 1:  # R names no column of row names
        columns = ["", *columns]

    corner, numbers = column_key(columns[0]), all(row[0].isdigit() for row in rows if row)
    numbered = corner in _ROW_NUMBER_NAMES and numbers and count_labels(columns, rows, 1) > 1
    first = int(numbered and column_key(columns[1]) not in SYMBOL_NAMES)
    leading = count_labels(columns, rows, first + 1)
    named = [j for j in range(first, leading) if column_key(columns[j]) not in POSITION_NAMES]
    gene, *others = named or [first]
    return Header(columns[leading:], delimiter, leading, gene, next(iter(others), None))
