"""Columns of the donors' and the samples' tables: who is kept, adjusted for what, and compared."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._cells import NO_LABEL, split_cells
from .._formats.objects import table_lines
from .._numbers import is_number, is_text_column, parse_numbers
from .._text import read_text, some_names
from .covariates import columns_by_donor, dummies
from .samples import Place, column_key

FEWEST_IN_A_GROUP = 4

Traits = dict[str, np.ndarray]  # by the name that the user gave: a cell for each sample


class Groups(NamedTuple):
    """The column that is compared, its two labels, and for each a mask of the donors."""

    column: str
    labels: list[str]
    members: np.ndarray


def _level(cell: Any) -> str:
    """What the spellings of one value share: M and m, or 1 and 1.0. It is empty if missing."""
    text = str(cell).strip()
    text = text.removesuffix(".0") if is_number(text) else text
    return "" if text in NO_LABEL else text.casefold()


def _spellings(cells: np.ndarray) -> dict[str, str]:
    """Each level that is present, in order, as it is most often written."""
    written = {_level(cell): cell for cell, _ in reversed(Counter(cells).most_common())}
    levels = sorted(filter(None, written), key=lambda v: v.zfill(20) if v.isdigit() else v)
    return {level: written[level] for level in levels}


def _of_donors(table: Any, donors: list[str]) -> dict[str, dict[str, str]]:
    """Each donor's cells, by column."""
    is_file = isinstance(table, str | os.PathLike)
    # Any cell may be text, so the delimiter is the one that splits the lines most evenly.
    lines = (
        split_cells(read_text(table), lambda _: 0)[0] if is_file else table_lines(table, "value")
    )
    name = table if is_file else "The table of donors"
    try:
        listed, columns, _ = columns_by_donor(lines, donors)
    except ValueError as error:
        raise ValueError(f"{name} {error}") from None
    if absent := sorted(set(donors) - set(listed)):
        warnings.warn(f"{name} lacks {len(absent)} donors: {some_names(absent)}.", stacklevel=2)
    return {donor: {k: cells[i] for k, cells in columns} for i, donor in enumerate(listed)}


def _as_names(names: Any) -> list[Any]:
    return [] if names is None else [names] if np.isscalar(names) else list(names)


class Design:
    """The options that name columns, and the table of donors in which some of those may be."""

    def __init__(self, donors: Any, adjust: Any, where: Any, compare: str | None) -> None:
        if where is not None and not isinstance(where, Mapping):
            raise TypeError(f"where must be a dict such as {{'sex': 'F'}}, not {where!r}.")
        self._donors, self.adjust, self._compare = donors, _as_names(adjust), compare
        self._where = {name: _as_names(values) for name, values in (where or {}).items()}
        self.names = [*self._where, *self.adjust, *_as_names(compare)]
        if donors is not None and not self.names:
            raise ValueError("--donors needs columns to use: give --adjust, --where or --compare.")

    def _traits(self, places: Sequence[Place]) -> Traits:
        """From the table of donors if it has the column, and else from that of the samples."""
        tables = [[place.cells or {} for place in places]]
        if self._donors is not None:
            by_donor = _of_donors(self._donors, sorted({place.donor for place in places}))
            tables.insert(0, [by_donor.get(place.donor, {}) for place in places])
        known = [
            (k, rows) for rows in tables for k in dict.fromkeys(k for r in rows for k in r) if k
        ]

        def cells(name: str) -> np.ndarray:
            alike = [(k, rows) for k, rows in known if column_key(k) == column_key(name)]
            if not alike:
                listed = ", ".join(dict.fromkeys(k for k, _ in known))
                raise ValueError(
                    f"No table has the column {name!r}. {f'They have {listed}. ' * bool(listed)}"
                    "Give any table with a row for each donor as --donors."
                )
            key, rows = max(alike, key=lambda found: found[0] == name)
            values = np.array([row.get(key, "") for row in rows], object)
            if not _spellings(values):
                raise ValueError(f"The column {name!r} has no value for any sample of this run.")
            return values

        return {name: cells(name) for name in self.names}

    def select(self, places: Sequence[Place]) -> tuple[np.ndarray, Traits]:
        """Which samples are kept, and the columns that were named."""
        traits, kept = self._traits(places) if self.names else {}, np.ones(len(places), bool)
        for name, values in self._where.items():
            levels = _spellings(traits[name])
            if unknown := [value for value in values if _level(value) not in levels]:
                present = some_names(list(levels.values()))
                raise ValueError(f"No sample has {name}={unknown[0]}. Its values are {present}.")
            kept &= np.isin(list(map(_level, traits[name])), list(map(_level, values)))
        if self._where and not kept.any():
            raise ValueError("No sample meets all the conditions of --where.")
        return kept, traits

    def covariates(self, traits: Traits, cell: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """(donors, tissues, k), from the samples in these flat cells. Aliquots are averaged."""
        values = np.hstack([_coded(name, traits[name].tolist()) for name in self.adjust])
        sums, counts = np.zeros((2, shape[0] * shape[1], values.shape[1]))
        np.add.at(sums, cell, np.nan_to_num(values))
        np.add.at(counts, cell, ~np.isnan(values))
        return (sums / np.where(counts > 0, counts, np.nan)).reshape(*shape, -1)

    def groups(self, traits: Traits, cell: np.ndarray, donors: list[str], p: int) -> Groups | None:
        """Those of a comparison, if there is one."""
        if (name := self._compare) is None:
            return None
        levels, own = _spellings(traits[name]), np.array(list(map(_level, traits[name])))
        labels = list(levels.values())
        if len(levels) != 2:
            advice = f" Choose two with --where {name}=A {name}=B." * (len(levels) > 2)
            raise ValueError(
                f"--compare needs a column with two values, but among the chosen samples {name} "
                f"has {len(levels)}: {some_names(labels)}.{advice}"
            )
        seen = np.zeros((2, len(donors), p))
        for group, level in zip(seen, levels, strict=True):
            group.flat[cell[own == level]] = 1
        members = seen.sum(axis=2) > 0
        if both := [donors[i] for i in np.flatnonzero(members.all(axis=0))]:
            raise ValueError(
                f"--compare needs one value for each donor, but {name} differs between the "
                f"samples of {some_names(both)}."
            )
        if np.triu((seen.mT @ seen).min(axis=0), 1).max() < FEWEST_IN_A_GROUP:
            sizes = " and ".join(
                f"{label} has {m.sum()}" for label, m in zip(labels, members, strict=True)
            )
            raise ValueError(
                f"To compare by {name}, two tissues must share at least {FEWEST_IN_A_GROUP} donors "
                f"in each group. In all tissues, {sizes}."
            )
        if neither := [donors[i] for i in np.flatnonzero(~members.any(axis=0))]:
            message = f"{len(neither)} donors have no {name}, and are left out of the comparison"
            warnings.warn(f"{message}: {some_names(neither)}.", stacklevel=3)
        return Groups(name, labels, members)


def _coded(name: str, cells: list[str]) -> np.ndarray:
    """A covariate as numbers, or as a column for each level but the first."""
    if (levels := len(_spellings(np.array(cells, object)))) < 2:
        warnings.warn(f"{name} is the same in all samples, so it removes nothing.", stacklevel=4)
        return np.zeros((len(cells), 1))
    if is_text_column(cells):
        if levels > 2:
            warnings.warn(f"{name} is taken as a category with {levels} levels.", stacklevel=4)
        return dummies(cells)
    remedy = "Save it with decimal points."
    return np.array(parse_numbers(cells, "", None, lambda _: f"The column {name}", remedy))[:, None]
