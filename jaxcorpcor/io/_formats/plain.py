"""The opening lines of a plain table: a gene id, perhaps a symbol, then one column per sample."""

from .._numbers import is_number, is_text
from .rows import Header, Lines, delimiter_of, fields_of
from .tidy import ID_NAMES, LOOKED_AT, POSITION_NAMES, SYMBOL_NAMES, column_key, count_labels

_ROW_NUMBER_NAMES = ("", "x", "id", "index", "unnamed:_0")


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
    coming = lines.peek(LOOKED_AT)
    delimiter = delimiter_of(line, *coming[:1])
    columns, rows = fields_of(line, delimiter), [fields_of(row, delimiter) for row in coming]
    if all(map(is_number, columns[2:])) and any("." in name for name in columns[2:]):
        raise lines.error("expected a header that names the samples, but found numbers.")
    if rows and max(map(len, rows)) == len(columns) + 1:  # R names no column of row names
        columns = ["", *columns]

    corner, numbers = column_key(columns[0]), all(row[0].isdigit() for row in rows if row)
    numbered = corner in _ROW_NUMBER_NAMES and numbers and count_labels(columns, rows, 1) > 1
    ids_follow = any(column_key(name) in ID_NAMES for name in columns[1:LOOKED_AT])
    first = int(numbered and (ids_follow or column_key(columns[1]) not in SYMBOL_NAMES))
    leading = count_labels(columns, rows, first + 1)
    named = [j for j in range(first, leading) if column_key(columns[j]) not in POSITION_NAMES]
    named = [j for j in named if any(any(row[j : j + 1]) for row in rows)] or named
    keys = {j: column_key(columns[j]) for j in named}
    gene = named[0] if named else first
    if keys.get(gene) in SYMBOL_NAMES or len({row[gene] for row in rows if row[gene:]}) < len(rows):
        gene = next((j for j in named if keys[j] in ID_NAMES), gene)
    others = sorted((j for j in named if j != gene), key=lambda j: keys[j] not in SYMBOL_NAMES)
    return Header(columns[leading:], delimiter, leading, gene, next(iter(others), None))
