"""Labelled tables of numbers in delimited text."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from ..._core.inputs import choose
from .._cells import ID_NAME, Line, check_widths, counts_rows, split_cells, trimmed, usual_width
from .._numbers import is_number, is_text, is_text_column, parse_numbers
from .._text import PathLike, read_text


class Table(NamedTuple):
    """The result of :func:`read_table`.

    Attributes:
        values: A float64 array of shape (n, p), with NaN for missing cells.
        columns: The name of each column.
        rows: The name of each row, or None if the file has none.
    """

    values: np.ndarray
    columns: list[str]
    rows: list[str] | None


def _without_title(lines: list[Line], width: int) -> list[Line]:
    """Drop leading lines that are too short to be the header."""

    def filled(line: Line) -> int:
        return sum(map(bool, line.cells))

    for start, line in enumerate(lines[:-1]):
        below = lines[start + 1].cells
        header_below = len(below) > 1 and all(map(is_text, below[1:]))
        words = is_text(line.cells[0]) and not any(map(is_number, line.cells[1:]))
        is_title = (
            line.cells[0].startswith("#") and len(line.cells) != width,
            words and filled(line) < max(min(width - 1, len(line.cells) - 1), 2),
            words and len(line.cells) < width - 1 and any(map(is_text, below[1:] or below)),
            header_below and is_text(line.cells[0]) and filled(line) < sum(map(bool, below)),
            header_below and is_text(line.cells[0]) and len(line.cells) < len(below),
        )
        if not any(is_title):
            return lines[start:]
    return lines[-1:]


def _has_header(lines: list[Line], width: int) -> bool:
    first, body = lines[0].cells, lines[1:]
    column = [line.cells[0] for line in body]
    named_rows = all(map(is_text, column)) or counts_rows(column)
    if len(first) == width - 1 and named_rows:
        return True
    if any(map(is_text, first[1:])) or (is_text(first[0]) and not any(map(is_text, column))):
        texts, numbers = sum(map(is_text, first[1:])), sum(map(is_number, first[1:]))
        if texts < numbers and first[0] and not ID_NAME.fullmatch(first[0]):
            raise ValueError(
                f"line {lines[0].number} mixes numbers and text, so it may be a header or data. "
                "Say which (--header or --no-header)."
            )
        return True
    if named_rows and (first[0] == "" or ID_NAME.fullmatch(first[0])):
        return True
    whole = [all(cell.isdigit() for cell in line.cells[1:]) for line in lines]
    if whole[0] and len(set(first)) == len(first) and sum(whole) == 1 and len(lines) > 3:
        raise ValueError(
            f"line {lines[0].number} alone holds whole numbers, so it may be a header or data. "
            "Say which (--header or --no-header)."
        )
    return False


def _has_row_names(corner: str | None, column: list[str]) -> bool:
    if corner is not None and (corner == "" or ID_NAME.fullmatch(corner)):
        return True
    if sum(map(is_text, column)) > sum(map(is_number, column)):
        return True
    if counts_rows(column):
        warnings.warn(
            "The first column counts the rows, and was read as data. If it names them, say so "
            "(--row-names).",
            stacklevel=4,
        )
    return False


def _is_id(name: str, cells: list[str]) -> bool:
    distinct = len(set(cells)) == len(cells)
    labels = all(cell.isdigit() or is_text(cell) for cell in cells)
    return distinct and labels and bool(ID_NAME.fullmatch(name))


def _parse(text: str, header: bool | None, row_names: bool | None, decimal: str | None) -> Table:
    lines, delimiter = split_cells(text, is_number)
    if len(lines) < 2:
        raise ValueError("there are fewer than two lines of data.")
    for line in lines:
        if line.stray_quote and delimiter != "\t":
            raise ValueError(f"line {line.number}: a quote is never closed.")
    lines = trimmed(lines)
    width = usual_width(lines)
    if width < 2:
        raise ValueError("found one column. Separate columns by commas, tabs or semicolons.")
    lines = _without_title(lines, width)
    has_header = _has_header(lines, width) if header is None else header
    body = lines[1:] if has_header else lines
    names = lines[0].cells if has_header else None
    if names is not None and len(names) == width - 1 and row_names is not False:
        names = ["", *names]
    check_widths(body if names is None else [Line(lines[0].number, names), *body], width)
    if not body:
        raise ValueError("there is a header but no data.")

    # A column with neither a name nor a value is only layout.
    kept = [j for j in range(width) if (names and names[j]) or any(line.cells[j] for line in body)]
    first = [line.cells[kept[0]] for line in body]
    forced = row_names is False
    if row_names is None:
        row_names = _has_row_names(names[kept[0]] if names else None, first)
    rows = first if row_names else None
    kept = kept[1:] if row_names else kept
    name_of = {j: names[j] if names else f"V{k + 1}" for k, j in enumerate(kept)}
    cells = {j: [line.cells[j] for line in body] for j in kept}
    ids = [j for j in kept if not forced and _is_id(name_of[j], cells[j])]
    left_out = [j for j in kept if j in ids or is_text_column(cells[j])]
    if len(left_out) == len(kept):
        raise ValueError("no column holds numbers.")
    if left_out:
        listed = ", ".join(repr(name_of[j]) for j in left_out)
        warnings.warn(f"Left out, as ids or text: {listed}.", stacklevel=3)
    rows = cells[ids[0]] if rows is None and ids else rows
    for label in [first[-1]] * bool(row_names) + [cells[j][-1] for j in left_out]:
        if re.fullmatch(r"((grand )?totals?|sum|mean|average):?", label, re.I):
            raise ValueError(
                f"line {body[-1].number} is a summary ({label!r}), not data. Remove it."
            )
    kept = [j for j in kept if j not in left_out]
    columns = [name_of[j] if names else f"V{k + 1}" for k, j in enumerate(kept)]

    def where(index: int) -> str:
        return f"line {body[index // len(kept)].number}, column {columns[index % len(kept)]!r}"

    numbers = parse_numbers(
        [line.cells[j] for line in body for j in kept],
        delimiter,
        decimal,
        where,
        "Name the decimal mark (--decimal).",
    )
    return Table(np.array(numbers).reshape(len(body), -1), columns, rows)


def read_table(
    path: PathLike,
    *,
    header: bool | None = None,
    row_names: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    r"""Read a table of numbers, detecting its encoding, delimiter, title, header and row names.

    The options settle what cannot be detected. An ambiguous file raises a ``ValueError`` with the
    line and the cause. The page on the command line and files has the rules.

    Args:
        path: A text file, plain or compressed with gzip.
        header: Whether the first line names the columns.
        row_names: Whether the first column names the rows.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The name of the encoding, such as ``"shift_jis"``.

    Returns:
        A :class:`Table`.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "x.csv")
        >>> _ = path.write_text("id;liver;lung\na;1,5;NA\nb;2;3\n")
        >>> table = jc.io.read_table(path)
        >>> print(table.columns, table.rows, table.values[0])
        ['liver', 'lung'] ['a', 'b'] [1.5 nan]
    """
    if decimal is not None:
        choose("decimal", decimal, (".", ","))
    text = read_text(path, encoding, ", or name its encoding (--encoding)")
    try:
        return _parse(text, header, row_names, decimal)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
