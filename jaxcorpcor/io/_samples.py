"""From sample ids and a table of attributes to cells of a donors x tissues matrix."""

import csv
import io
import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ._numbers import is_missing
from ._text import PathLike, read_text

MAX_TISSUES = 1_000
MAX_CELLS = 10_000_000


class Layout(NamedTuple):
    """Sample ``source[i]`` goes to the flat cell ``cell[i]``; cells are sorted and may repeat."""

    donors: list[str]
    tissues: list[str]
    source: np.ndarray
    cell: np.ndarray

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """(genes, samples) as (genes, donors, tissues), averaging the aliquots of one cell."""
        cells, starts = np.unique(self.cell, return_index=True)
        values = values[:, self.source]
        if len(cells) < len(self.cell):
            seen = ~np.isnan(values)
            with np.errstate(invalid="ignore"):
                total = np.add.reduceat(np.where(seen, values, 0), starts, axis=1)
                values = total / np.add.reduceat(seen, starts, axis=1, dtype=np.int64)
        x = np.full((len(values), len(self.donors) * len(self.tissues)), np.nan)
        x[:, cells] = values
        return x.reshape(len(values), len(self.donors), len(self.tissues))


def _canonical(sample: str) -> str:
    """R turns the dashes of a column name into dots."""
    return sample.replace(".", "-")


def _tissue_of_samples(path: PathLike, tissue_column: str) -> dict[str, str]:
    lines = io.StringIO(read_text(path), newline=None).read().split("\n")
    start = next((i for i, line in enumerate(lines) if "SAMPID" in line.upper()), 0)
    delimiter = max("\t,;", key=lines[start].count)

    def cells(line: str) -> list[str]:
        # One line at a time, and tabs without quoting: GTEx's free text has stray quotes.
        fields = (
            line.split("\t") if delimiter == "\t" else next(csv.reader([line], delimiter=delimiter))
        )
        return [field.strip().strip('"') for field in fields]

    header = [name.upper() for name in cells(lines[start])]
    for name in ("SAMPID", tissue_column):
        if name.upper() not in header:
            raise ValueError(f"{path}, line {start + 1}: the header has no column {name}.")
    ids, tissues = header.index("SAMPID"), header.index(tissue_column.upper())
    found: dict[str, str] = {}
    for number, line in enumerate(lines[start + 1 :], start + 2):
        row = cells(line)
        if len(row) <= max(ids, tissues) or not row[ids] or is_missing(row[tissues]):
            continue
        if found.setdefault(_canonical(row[ids]), row[tissues]) != row[tissues]:
            raise ValueError(f"{path}, line {number}: {row[ids]} is listed with two tissues.")
    return found


def read_layout(
    samples: list[str], path: PathLike, tissue_column: str, tissues: Collection[str] | None
) -> Layout:
    """Place each sample by its donor, the first two fields of its id, and its tissue."""
    tissue_of = _tissue_of_samples(path, tissue_column)
    placed = {
        i: ("-".join(sample.split("-")[:2]), tissue_of[sample])
        for i, sample in enumerate(map(_canonical, samples))
        if sample in tissue_of
    }
    if not placed:
        raise ValueError(
            f"No sample id of the expression file (such as {samples[0]!r}) has a tissue in {path} "
            f"(which lists {next(iter(tissue_of), 'none')!r}). Use the matching release."
        )
    if len(placed) < len(samples):
        example = next(sample for i, sample in enumerate(samples) if i not in placed)
        warnings.warn(
            f"{len(samples) - len(placed)} of {len(samples)} samples, such as {example}, have no "
            f"tissue in {path} and are left out.",
            stacklevel=3,
        )
    names = sorted({tissue for _, tissue in placed.values()}, key=lambda t: (t.casefold(), t))
    if tissues is not None:
        for tissue in tissues:
            if tissue not in names:
                raise ValueError(f"No sample has the tissue {tissue!r}. Choose from {names}.")
        names = [name for name in names if name in tissues]
    column = {name: j for j, name in enumerate(names)}
    placed = {i: place for i, place in placed.items() if place[1] in column}
    row = {donor: i for i, donor in enumerate(sorted({donor for donor, _ in placed.values()}))}
    if len(column) > MAX_TISSUES or len(row) * len(column) > MAX_CELLS:
        raise ValueError(
            f"{len(row)} donors by {len(column)} tissues is past the limit of {MAX_TISSUES} "
            f"tissues and {MAX_CELLS} cells. Select fewer tissues."
        )
    cell = np.array(
        [row[donor] * len(column) + column[tissue] for donor, tissue in placed.values()]
    )
    order = np.argsort(cell, kind="stable")
    return Layout(list(row), names, np.array(list(placed), int)[order], cell[order])
