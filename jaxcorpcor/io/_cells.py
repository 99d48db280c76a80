"""Delimited text as lines of cells: the one reader behind every small table and list."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

_DELIMITERS = ("\t", ";", ",", "|", " ")
# Words such as None and null name conditions and genotypes, so they are labels.
NO_LABEL = ("", ".", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL")
UNNAMED = re.compile(r"|x|row.?names?|index|unnamed: 0|\.\.\.1", re.I)
ID_NAME = re.compile(
    r"(row|row.?names?|index|names?|sample|donor|subject|patient|unnamed: 0|(.*[ _.])?id)", re.I
)


class Line(NamedTuple):
    """A record, without the spaces and quotes around its cells."""

    number: int
    cells: list[str]
    stray_quote: bool = False


def usual_width(lines: list[Line]) -> int:
    """The commonest number of cells."""
    return Counter(len(line.cells) for line in reversed(lines)).most_common(1)[0][0]


def counts_rows(cells: list[str]) -> bool:
    """Whether cells are 0, 1, 2... or 1, 2, 3..."""
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _record(texts: list[str], start: int, delimiter: str, width: int) -> tuple[list[str], int]:
    """The cells of the record at a line, and the lines that it spans; 0 if a quote is stray."""
    options: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": True}
    reader = csv.reader((texts[i] + "\n" for i in range(start, len(texts))), strict=True, **options)
    try:
        cells = next(reader)
    except csv.Error as error:
        if reader.line_num > 1 or "expected after" not in str(error):
            return [], 0
        cells = next(csv.reader([texts[start]], **options))
    # Two stray quotes can pass for a pair. Then the lines between them are whole by themselves.
    own = [text.count(delimiter) + 1 for text in texts[start : start + reader.line_num]]
    whole = own[0] == width and (width in own[1:] if own[1:] else len(cells) < width)
    return cells, 0 if whole and (own[1:] or delimiter == "\t") else reader.line_num


def _split(texts: list[str], delimiter: str) -> list[Line]:
    widths = Counter(text.count(delimiter) + 1 for text in texts if text.strip())
    width = max(widths, key=widths.__getitem__, default=1)
    lines, i = [], 0
    while i < len(texts):
        quoted = '"' in texts[i]
        cells, span = _record(texts, i, delimiter, width) if quoted else ([], 0)
        if not span:
            bare = texts[i].split(None if delimiter == " " else delimiter)
            cells = [cell.strip().strip('"') for cell in bare]
        lines.append(Line(i + 1, [cell.strip() for cell in cells], quoted and not span))
        i += span or 1
    return [line for line in lines if any(line.cells)]


def split_cells(text: str, expected: Callable[[str], object]) -> tuple[list[Line], str]:
    """The lines that are not blank, and their delimiter.

    That is the one of a ``sep=`` line, or else that under which most opening cells are
    ``expected``, or else that which splits them most evenly.
    """
    texts = re.split(r"\r\n?|\n", text)
    if declared := re.fullmatch(r'"?sep=(.)"?[\t;,]*', texts[0]):
        return _split(["", *texts[1:]], declared[1]), declared[1]
    opening = [line for line in re.split(r"\r\n?|\n", text[: 2**20]) if line.strip()][:100]

    def score(delimiter: str) -> tuple[int, int]:
        lines = [line.cells for line in _split(opening, delimiter) if len(line.cells) > 1]
        even = max(Counter(map(len, lines)).values(), default=0)
        return sum(bool(expected(cell)) for cells in lines for cell in cells), even

    delimiter = max(_DELIMITERS, key=score)
    return _split(texts, delimiter), delimiter


def trimmed(lines: list[Line]) -> list[Line]:
    """Delimiters at the end of a line add nothing beyond the widest line's last cell."""
    used = max(max(i for i, cell in enumerate(line.cells) if cell) for line in lines) + 1
    return [line._replace(cells=line.cells[:used]) for line in lines]


def check_widths(lines: list[Line], width: int) -> None:
    """Refuse a line whose cells would land in other columns."""
    for line in lines:
        if len(line.cells) != width:
            raise ValueError(
                f"line {line.number} has {len(line.cells)} fields but most lines have {width}. "
                "Write NA for a missing value, and quote labels that hold the delimiter."
            )
