"""Choosing genes by the names, or the lists, that people have."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Sequence

from .._cells import counts_rows, split_cells
from .._numbers import is_number
from .._text import PathLike, read_text, some_names

_SEPARATORS = re.compile(r"[\s,;|]+")
_HEADING = re.compile(r"|x|v\d|\d|.*(gene|symbol|name|ensembl).*|(.*[ _.])?ids?|description", re.I)


def gene_names(gene: str, symbol: str) -> set[str]:
    """What selects a gene: its id, that without its version, and its symbol."""
    return {gene, re.sub(r"\.\d+", "", gene, count=1), symbol} - {""}


def _loose(name: str) -> str:
    """In any case and any release. In symbols such as AL627309.1 the number is no version."""
    return re.sub(r"^(ENS[A-Z]*\d+|[NX][MR]_\d+)\.\d+", r"\1", name.upper())


def _read_list(path: PathLike) -> list[list[str]]:
    text = re.sub(r"(?m)^#.*", "", read_text(path))
    lines = [line.cells for line in split_cells(text, lambda c: not _SEPARATORS.search(c))[0]]
    first = [cells[0] for cells in lines if len(cells) > 1]
    numbers = first[1:] if first and not first[0].isdigit() else first
    if numbers and (counts_rows(numbers) or (not first[0] and all(map(str.isdigit, numbers)))):
        lines = [cells[len(cells) > 1 :] for cells in lines]
    if not lines:
        raise ValueError(f"{path} lists no gene.")
    return lines


class Selection:
    """Names, and the paths of lists. A line of a list may name one gene in two ways, or many."""

    def __init__(self, genes: str | PathLike | Collection[str | PathLike]) -> None:
        items = [genes] if isinstance(genes, str | os.PathLike) else list(genes)
        self._lists = [_read_list(g) if isinstance(g, os.PathLike) else [[str(g)]] for g in items]
        cells = [
            cell for lines in self._lists for line in lines for cell in [*line, " ".join(line)]
        ]
        self._keys = {_loose(name) for cell in cells for name in [cell, *_SEPARATORS.split(cell)]}

    def may_hold(self, gene: str, symbol: str) -> bool:
        """True of every gene that :meth:`among` would give."""
        return any(_loose(name) in self._keys for name in gene_names(gene, symbol))

    def among(self, labels: Sequence[tuple[str, str]], source: object) -> list[int]:
        """The positions of the chosen genes, with a word on loose matches and on absent names."""
        exact, loose = defaultdict(set), defaultdict(set)
        for i, label in enumerate(labels):
            for name in gene_names(*label) if self.may_hold(*label) else ():
                exact[name].add(i)
                loose[_loose(name)].add(i)

        def find(name: str) -> set[int]:
            return exact.get(name) or loose.get(_loose(name), set())

        def is_id(name: str) -> bool:
            return any(
                _loose(name) in map(_loose, gene_names(labels[i][0], "")) for i in find(name)
            )

        def names_in(line: list[str]) -> list[str]:
            cells = [" ".join(line)] if find(" ".join(line)) else line
            parts = {cell: _SEPARATORS.split(cell) for cell in cells if not find(cell)}
            split = {cell: names for cell, names in parts.items() if any(map(find, names))}
            return [name for cell in cells for name in split.get(cell, [cell]) if name]

        wanted: list[str] = []
        for lines in self._lists:
            heading = lines[1:] and not any(c in exact for c in lines[0])
            heading = heading and any(_HEADING.fullmatch(cell) for cell in lines[0])
            rows = [names_in(line) for line in lines[bool(heading) :]]
            # In a table, the columns that name no gene at all say something else.
            naming = {j for row in rows for j, name in enumerate(row) if find(name)}
            for row in rows:
                names = [n for j, n in enumerate(row) if j in naming or not rows[1:]] or row[:1]
                ids = list(filter(is_id, names))
                # A symbol beside an id may be that of other genes too, or of another release.
                alone = len(ids) == 1 and (
                    rows[1:] or find(ids[0]) <= find(names[-1]) & find(names[0])
                )
                found = [name for name in names if find(name) or not is_number(name)]
                wanted += ids if alone else found or names
        chosen = sorted(set().union(*map(find, wanted)))
        if not chosen:
            example = " or ".join(filter(None, labels[0])) if labels else "an id or a symbol"
            raise ValueError(
                f"None of the selected genes ({some_names(wanted)}) is in {source}. Give {example}"
                f"{', or the like' * bool(labels)}."
            )
        if alike := sorted({name for name in wanted if name not in exact and find(name)}):
            pairs = [f"{name} as {' '.join(labels[min(find(name))]).strip()}" for name in alike]
            message = f"{len(alike)} genes matched loosely, in another case or version"
            warnings.warn(f"{message}: {some_names(pairs)}.", stacklevel=3)
        if absent := sorted({name for name in wanted if not find(name)}):
            message = f"{len(absent)} selected genes are not in {source}: {some_names(absent)}."
            warnings.warn(message, stacklevel=3)
        return chosen
