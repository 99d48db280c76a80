"""Bringing the lines of a table into the usual form: labels first, and one delimiter between cells.

Only the files that need it pay, since the others' lines are never split into cells.
"""

import re

from .._numbers import is_number, is_text, is_text_column
from .rows import Lines, delimiter_of, fields_of

ID_NAMES = ("name", "gene_id", "geneid", "id", "gene", "feature_id", "phenotype_id")
SYMBOL_NAMES = ("description", "symbol", "gene_symbol", "gene_name", "hgnc_symbol")
POSITION_NAMES = (
    *("chr", "#chr", "chrom", "chromosome", "seqnames", "start", "end", "strand", "strd"),
    *("length", "width", "tss", "score", "gid", "entrezid"),
)
LOOKED_AT = 20  # rows
_MOST_LABELS = 16


def column_key(name: str) -> str:
    """A column's name as the lists above spell it."""
    return re.sub("[ .]", "_", name.lower())


def count_labels(columns: list[str], rows: list[list[str]], known: int) -> int:
    """The ``known`` first columns, named labels, and those up to the last early one of text.

    Numbers before such a column are samples, unless their names lack the digits of later ones.
    """
    numbered = [any(map(str.isdigit, name)) for name in columns[: 2 * _MOST_LABELS]]
    for j in range(known, min(len(columns) - 1, _MOST_LABELS)):
        cells = [row[j] for row in rows if j < len(row)]
        texts = sum(cell == "." or is_text(cell) for cell in cells)
        # A sample may hold one bad value, which must be refused rather than make it a label.
        after_labels = texts > 1 and numbered[-1] and not any(numbered[known:j])
        if 2 * texts > len(rows) and (
            j == known or (after_labels and not any(map(is_number, cells)))
        ):
            known = j + 1
        elif j == known and column_key(columns[j]) in ID_NAMES + SYMBOL_NAMES + POSITION_NAMES:
            known += 1
    return known


def _split(line: str, delimiter: str) -> list[str]:
    """The cells as they are written, quotes included."""
    line, d = line.removesuffix("\n"), re.escape(delimiter)
    if delimiter == "\t" or '"' not in line:
        return line.split(delimiter)
    return re.findall(f'((?:"[^"]*"|[^{d}])*){d}', line + delimiter)


def _unaligned(line: str) -> str:
    return " ".join(filter(None, _split(line, " "))) + "\n" * line.endswith("\n")


def tidy(lines: Lines, *, skipped: int = 0, labels: int = 1) -> None:
    """The next line is the header. So many lines follow it before the genes."""
    coming = lines.peek(1 + skipped + LOOKED_AT)
    if len(coming) < 2 + skipped:
        return
    delimiter = delimiter_of(coming[0], coming[1 + skipped])
    if delimiter == " " and (single := list(map(_unaligned, coming))) != coming:
        header_width, *widths = (len(_split(line, " ")) for line in single)
        if set(widths) in ({header_width}, {header_width + 1}):  # Else the gaps are empty cells.
            lines.rewrite(_unaligned)
            coming = single
    rows = [_split(line, delimiter) for line in coming[1 + skipped :]]
    columns = fields_of(coming[0], delimiter)
    unnamed = max(len(fields_of(coming[1 + skipped], delimiter)) - len(columns), 0)
    columns = [""] * unnamed + columns

    def is_label(j: int) -> bool:
        cells = [row[j].strip(' "') for row in rows if j < len(row)]
        return sum(map(is_text, cells)) > 1 and is_text_column(cells)

    opening = [[cell.strip(' "') for cell in row[:_MOST_LABELS]] for row in rows]
    first = count_labels(columns, opening, 1)
    odd = {j for row in rows for j, cell in enumerate(row) if not cell[-1:].isdigit()}
    odd |= {j for j, cell in enumerate(rows[0]) if not cell[:1].isdigit()}
    moved = [j for j in sorted(odd) if max(first, labels) <= j < len(columns) and is_label(j)]
    if unnamed > 1 or not moved:
        return
    named = (column_key(columns[j]) in ID_NAMES for j in (0, *moved))
    if not next(named) and any(named) and not is_label(0) and columns[0]:
        first = 0  # The ids are not in the first column, which is a sample.
    order = [*range(first), *moved, *(j for j in range(first, len(columns)) if j not in moved)]

    def labels_first(line: str) -> str:
        cells = [""] * unnamed * (line is coming[0]) + _split(line, delimiter)
        if len(cells) < len(order):
            return line  # and is refused for its width
        whole = line.endswith("\n") or moved[-1] == len(order) - 1
        return delimiter.join([*(cells[j] for j in order), *cells[len(order) :]]) + "\n" * whole

    coming = lines.peek(1)
    lines.rewrite(labels_first)
