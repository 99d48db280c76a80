"""Cells of a table as numbers, with a point or a comma as the decimal mark."""

import math
import re
from collections.abc import Callable, Iterable

from ._text import MISSING

_MISSING = {token.lower() for token in MISSING} | {"."}
_SPACES = " \u00a0\u202f'’"


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+−]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}


def is_missing(cell: str) -> bool:
    """Whether a cell marks a missing value."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_text(cell: str) -> bool:
    """Whether a cell is neither a number nor missing."""
    return not is_missing(cell) and not is_number(cell)


def is_text_column(cells: list[str]) -> bool:
    """Whether a column is remarks or labels, rather than numbers of which some are spoilt."""
    texts = [cell for cell in cells if is_text(cell)]
    # Such as 12%, <0.1, $5 or inf.
    spoilt = sum(bool(re.fullmatch(r"\W*(\d[\d.,]*\W*|inf(inity)?)", t, re.I)) for t in texts)
    return len(texts) - spoilt > 3 * (sum(map(is_number, cells)) + spoilt)


def decimal_mark(
    cells: Iterable[str], delimiter: str, where: Callable[[int], str], remedy: str
) -> str:
    """The mark that the first unambiguous cell shows."""
    doubtful = None
    for index, cell in enumerate(cells):
        if "." not in cell and "," not in cell:
            continue
        marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
        if marks and "," in cell and doubtful is None:
            doubtful = index, cell
    if doubtful is None:
        return "."
    if delimiter == ";":
        return ","
    raise ValueError(
        f"{where(doubtful[0])}: the comma in {doubtful[1]!r} may mark decimals or thousands. "
        + remedy
    )


def parse_numbers(
    cells: list[str], delimiter: str, decimal: str | None, where: Callable[[int], str], remedy: str
) -> list[float]:
    """All cells under one decimal mark. ``where`` describes the place of a cell by its index."""
    decimal = decimal or decimal_mark(cells, delimiter, where, remedy)
    values = []
    for index, cell in enumerate(cells):
        if is_missing(cell):
            values.append(math.nan)
        elif _PATTERNS[decimal].fullmatch(cell):
            values.append(float(cell.translate(_TO_PLAIN[decimal])))
        elif is_number(cell):
            raise ValueError(
                f"{where(index)}: {cell!r} does not use the decimal mark {decimal!r} of the rest. "
                "Use one mark throughout."
            )
        else:
            kind = "infinite" if cell.lower().lstrip("+-") in ("inf", "infinity") else "text"
            raise ValueError(
                f"{where(index)}: {cell[:40]!r} is {kind}, not a finite number. Correct it, write "
                "NA if it is missing, or remove the column."
            )
    return values
