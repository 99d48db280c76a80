"""From the columns of expression files to the cells of a donors x tissues matrix."""

import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ._samples import Place, canonical, donor_in_id, match_ids, tissue_in_name, tissue_key
from ._text import PathLike

MAX_TISSUES = 1_000
MAX_CELLS = 10_000_000


class Columns(NamedTuple):
    """What the header of an expression file says."""

    path: PathLike
    samples: list[str]
    normalized: bool
    has_symbols: bool
    is_text: bool


class Layout(NamedTuple):
    """Sample ``source[i]`` goes to the flat cell ``cell[i]``; cells are sorted and may repeat."""

    donors: list[str]
    tissues: list[str]
    source: np.ndarray
    cell: np.ndarray


def _by_file_name(file: Columns, spelling: dict[str, str]) -> list[Place | None]:
    name, is_gtex = tissue_in_name(file.path)
    tissue = spelling.setdefault(tissue_key(name), name)
    donors = [donor_in_id(s) if s.startswith("GTEX") else canonical(s) for s in file.samples]
    if not is_gtex and len(donors) > 1.5 * len(set(donors)):
        raise ValueError(
            f"{file.path} has {len(donors)} samples of {len(set(donors))} donors, so it holds "
            "several tissues. Name the table of sample attributes with --samples."
        )
    return [Place(donor, tissue) for donor in donors]


def _places(
    file: Columns, table: dict[str, Place] | None, spelling: dict[str, str]
) -> list[Place | None]:
    if table is None:
        return _by_file_name(file, spelling)
    if any(found := match_ids(file.samples, table)):
        return [None if sample is None else table[sample] for sample in found]
    if file.normalized or any(match_ids(file.samples, {place.donor for place in table.values()})):
        return _by_file_name(file, spelling)
    raise ValueError(
        f"No sample id of {file.path} (such as {file.samples[0]!r}) has a tissue in the sample "
        f"table (which lists {next(iter(table), 'none')!r}). Use the matching release."
    )


def _chosen(present: set[str], wanted: Collection[str] | None) -> list[str]:
    names = sorted(present, key=lambda name: (name.casefold(), name))
    chosen = set(names) if wanted is None else set()
    for tissue in wanted or ():
        alike = {name for name in names if tissue_key(name) == tissue_key(tissue)}
        if not alike:
            raise ValueError(f"No sample has the tissue {tissue!r}. Choose from {names}.")
        chosen |= {tissue} if tissue in alike else alike
    if not chosen:
        raise ValueError("No tissue is selected. Name some, or leave the selection out.")
    return [name for name in names if name in chosen]


def lay_out(
    files: Sequence[Columns], table: dict[str, Place] | None, tissues: Collection[str] | None
) -> tuple[Layout, list[np.ndarray]]:
    """The layout of all files' samples, and where each file's columns stand among those."""
    spelling = {tissue_key(place.tissue): place.tissue for place in (table or {}).values()}
    # Files that are split by gene have the same samples. One file's repeats are aliquots.
    samples: dict[tuple[str, Place | None, int], int] = {}
    columns = []
    for file in files:
        met: Counter[str] = Counter()
        indices = []
        for name, place in zip(file.samples, _places(file, table, spelling), strict=True):
            sample = canonical(name)
            indices.append(samples.setdefault((sample, place, met[sample]), len(samples)))
            met[sample] += 1
        columns.append(np.array(indices))
    if unplaced := [sample for sample, place, _ in samples if place is None]:
        warnings.warn(
            f"{len(unplaced)} of {len(samples)} samples, such as {unplaced[0]}, have no tissue "
            "in the sample table and are left out.",
            stacklevel=3,
        )
    placed = {i: place for (_, place, _), i in samples.items() if place is not None}
    column = {t: j for j, t in enumerate(_chosen({p.tissue for p in placed.values()}, tissues))}
    placed = {i: place for i, place in placed.items() if place.tissue in column}
    row = {donor: i for i, donor in enumerate(sorted({place.donor for place in placed.values()}))}
    if len(column) > MAX_TISSUES or len(row) * len(column) > MAX_CELLS:
        raise ValueError(
            f"{len(row)} donors by {len(column)} tissues is past the limit of {MAX_TISSUES} "
            f"tissues and {MAX_CELLS} cells. Select fewer tissues."
        )
    if len(column) > 1 and len(set(placed.values())) == len(row):
        warnings.warn(
            "No donor has two tissues, so nothing can be correlated. If the sample ids do not "
            "start with the donor, name its column with --donor-column.",
            stacklevel=3,
        )
    cell = np.array([row[donor] * len(column) + column[t] for donor, t in placed.values()])
    order = np.argsort(cell, kind="stable")
    return Layout(list(row), list(column), np.array(list(placed), int)[order], cell[order]), columns
