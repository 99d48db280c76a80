"""Files of covariates: one per tissue, with the donors along either side."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._cells import (
    ID_NAME,
    NO_LABEL,
    UNNAMED,
    Line,
    check_widths,
    counts_rows,
    split_cells,
    trimmed,
    usual_width,
)
from .._numbers import is_number, is_text, is_text_column, parse_numbers
from .._text import PathLike, read_text, some_names
from .names import match_ids, tissue_in_name, tissue_key

_FOR_ALL = ("all", "covariates")
_PLINK_MISSING = "-9"
_OPENING = 10  # the lines, and the columns, among which the donors' are looked for


def _grid(lines: list[Line]) -> list[list[str]]:
    """Equally long rows, without titles and comments."""
    width = usual_width(lines)
    while len(lines) > 1 and sum(map(bool, lines[0].cells)) < max(width - 1, 1):
        lines = lines[1:]
    if len(lines[0].cells) == width - 1:  # R names no column of row names
        lines = [lines[0]._replace(cells=["", *lines[0].cells]), *lines[1:]]
    check_widths(lines, width)
    return [line.cells for line in lines]


def _donors_down(grid: list[list[str]], donors: list[str]) -> tuple[list[list[str]], int]:
    """The grid with a row per donor, and the column that names them."""

    def fit(choice: tuple[list[list[str]], int]) -> tuple[float, bool, bool]:
        column = [row[choice[1]] for row in choice[0]]
        found, name = set(match_ids(column, donors)) - {None}, column[0].upper()
        # Row numbers match any donors that are numbered, so they yield to a column of ids.
        counter = UNNAMED.fullmatch(name) and counts_rows(column[1:])
        return (
            len(found) / (2 if counter else 1),
            name == "IID" or bool(ID_NAME.fullmatch(name)),
            bool(name),
        )

    sides = [list(column) for column in zip(*grid, strict=True)], grid
    choices = [(sides[0], j) for j in range(min(len(grid), _OPENING))]
    best = max([*choices, *((grid, j) for j in range(min(len(grid[0]), 100 * _OPENING)))], key=fit)
    if not fit(best)[0]:
        found = f"{grid[0][-1]!r} and {grid[-1][0]!r}"
        raise ValueError(f"names no donor: it has {found}, where the data have {donors[0]!r}.")
    return best


def dummies(cells: list[str]) -> np.ndarray:
    """A column for each level but the first."""
    levels = np.unique([cell.casefold() for cell in cells if cell not in NO_LABEL])
    codes = np.array([cell.casefold() for cell in cells])[:, None] == levels[None, 1:]
    missing = np.isin(cells, NO_LABEL)[:, None]
    return np.where(missing, np.nan, codes)


def columns_by_donor(
    lines: list[Line], donors: list[str]
) -> tuple[list[str], list[tuple[str, list[str]]], int]:
    """The donors that a table lists; its columns, named, for those; and which one has their ids."""
    if len(lines) < 2:
        raise ValueError("has fewer than two lines.")
    grid, at = _donors_down(_grid(trimmed(lines)), donors)
    found = match_ids([row[at] for row in grid], donors)
    listed = [donor for donor in found if donor]
    if len(set(listed)) < len(listed):
        raise ValueError(f"lists {max(listed, key=listed.count)} twice.")
    above = grid[: found.index(listed[0])]
    header = next((row for row in above if not any(map(is_number, row))), above[0] if above else [])
    rows, start = (
        [row for row, donor in zip(grid, found, strict=True) if donor],
        0 if header else at,
    )
    columns = [
        (header[j] if header else f"{j + 1}", [row[j] for row in rows])
        for j in range(start, len(grid[0]))
    ]
    return listed, columns, at - start


def by_donor(path: PathLike, donors: list[str]) -> np.ndarray:
    """(donors, covariates), with NaN for any of these sorted donors that the file lacks."""
    lines, delimiter = split_cells(read_text(path), is_number)
    listed, columns, at = columns_by_donor(lines, donors)
    plink = "IID" in (name.upper().lstrip("#") for name, _ in columns)
    numbers, factors, ids = [], [], []
    for j, (name, cells) in enumerate(columns):
        distinct = len(set(cells)) == len(cells)
        counter = j < at and distinct and UNNAMED.fullmatch(name) and all(map(str.isdigit, cells))
        if j == at or counter or (plink and name.upper().lstrip("#") == "FID"):
            continue
        if distinct and all(is_text(c) or (c.isdigit() and ID_NAME.fullmatch(name)) for c in cells):
            ids.append(name)
        elif is_text_column(cells):
            factors.append((name, dummies(cells)))
        else:
            numbers.append((name, ["" if plink and c == _PLINK_MISSING else c for c in cells]))
    if ids:
        warnings.warn(f"{path}: left out as ids: {some_names(ids)}.", stacklevel=2)
    if factors:
        named = some_names([f"{name} ({codes.shape[1] + 1} levels)" for name, codes in factors])
        warnings.warn(f"{path}: taken as categories: {named}.", stacklevel=2)
    if not numbers and not factors:
        raise ValueError("holds no covariate beside the donors.")

    def where(index: int) -> str:
        return f"has a bad {numbers[index // len(listed)][0]!r} for {listed[index % len(listed)]}"

    cells = [cell for _, column in numbers for cell in column]
    values = parse_numbers(cells, delimiter, None, where, "Save it with decimal points.")
    own = np.hstack([np.reshape(values, (-1, len(listed))).T, *(codes for _, codes in factors)])
    result = np.full((len(donors), own.shape[1]), np.nan)
    result[np.searchsorted(donors, listed)] = own
    return result


def _tissues_of(path: PathLike, tissues: list[str]) -> list[int]:
    """Those that a file's name gives."""
    first = tissue_in_name(path)[0]
    for name in map(tissue_key, [first, *Path(path).name.split(".")[1:-1]]):
        keys = {name, name.removeprefix("covariates"), name.removesuffix("covariates")}
        if chosen := [j for j, tissue in enumerate(tissues) if tissue_key(tissue) in keys]:
            return chosen
    general = tissue_key(first) in _FOR_ALL or ".all." in Path(path).name.lower()
    return list(range(len(tissues))) if general else []


def read_covariates(
    paths: Sequence[PathLike], donors: list[str], tissues: list[str]
) -> list[np.ndarray | None]:
    """Per tissue, its covariates side by side as (donors, k), or None if it has none."""
    parts: list[list[np.ndarray]] = [[] for _ in tissues]
    unused = []
    for path in paths:
        if not (chosen := _tissues_of(path, tissues)):
            unused.append(path)
            continue
        try:
            covariates = by_donor(path, donors)
        except ValueError as error:
            whom = "all tissues" if chosen[1:] else tissues[chosen[0]]
            raise ValueError(f"{path}, the covariates of {whom}, {error}") from None
        for j in chosen:
            parts[j].append(covariates)
    if len(unused) == len(paths):
        raise ValueError(
            f"The name of {unused[0]} gives none of the tissues ({some_names(tissues)}). Call it "
            "TISSUE.covariates.txt, or all.covariates.txt if it is for every tissue."
        )
    if unused:
        message = f"These covariates are for no tissue of this run: {some_names(unused)}."
        warnings.warn(message, stacklevel=3)
    if bare := [tissue for tissue, part in zip(tissues, parts, strict=True) if not part]:
        message = f"{len(bare)} tissues have no covariates and are not adjusted"
        warnings.warn(f"{message}: {some_names(bare)}.", stacklevel=3)
    return [np.hstack(part) if part else None for part in parts]
