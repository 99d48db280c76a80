"""A genes x samples matrix that is read a group of samples at a time."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._numbers import is_text_column
from .rows import FIRST_GENES, INFINITE, MAX_GENES, MAX_SAMPLES, NEGATIVE, SUMMARY, Piece
from .tidy import ID_NAMES, POSITION_NAMES, SYMBOL_NAMES, column_key

_PIECE_VALUES = 2**22


def sort_columns(
    source: object, names: Sequence[str], text: Sequence[str], cells: Callable[[str], list[str]]
) -> tuple[str, str | None, list[str]]:
    """The columns of gene ids, of symbols and of samples, wherever they stand.

    Other columns of ``text`` are remarks, unless their ``cells`` are numbers that were spoilt.
    """
    if len(set(names)) < len(names):
        raise ValueError(f"{source} has two columns of one name. Rename or remove one.")
    by_key = {column_key(name): name for name in reversed(names)}
    symbols = [by_key[key] for key in SYMBOL_NAMES if key in by_key]
    text = [name for name in text if name not in symbols]
    index = [name for name in text if name.startswith("__index_level_")]
    ids = [by_key[key] for key in ID_NAMES if key in by_key] + index + text[:1] + symbols
    if not ids:
        raise ValueError(f"{source} has no column of gene ids. Call that column Name or gene_id.")
    labels = {*ids, *(by_key.get(key) for key in POSITION_NAMES), "__index_level_0__"}
    for name in text:
        if name not in labels and not is_text_column(cells(name)):
            raise ValueError(f"{source}: the column {name} is not numbers. Convert or remove it.")
    labels.update(text)
    return ids[0], symbols[0] if symbols else None, [name for name in names if name not in labels]


class ColumnMatrix:
    """``read`` gives the values of a slice of the samples, as (samples, genes)."""

    normalized = False

    def __init__(
        self,
        source: object,
        genes: list[str],
        symbols: list[str] | None,
        samples: list[str],
        read: Callable[[slice], np.ndarray],
    ) -> None:
        if not (0 < len(genes) <= MAX_GENES and 0 < len(samples) <= MAX_SAMPLES):
            raise ValueError(
                f"{source}: {len(genes)} genes by {len(samples)} samples is outside the limits "
                f"of 1 to {MAX_GENES} genes and 1 to {MAX_SAMPLES} samples."
            )
        self._source, self._read, self.samples = source, read, samples
        self.has_symbols = symbols is not None
        self.summaries = set(filter(SUMMARY.fullmatch, genes))
        self._kept = [i for i, gene in enumerate(genes) if gene not in self.summaries]
        self._labels = [(genes[i], symbols[i] if symbols else "") for i in self._kept]

    def first_genes(self) -> frozenset[str]:
        """Enough ids to tell whether two files are about the same genes."""
        return frozenset(gene for gene, _ in self._labels[:FIRST_GENES])

    def pieces(self, negative: bool) -> Iterator[Piece]:
        """All values. ``negative`` allows those below 0."""
        width = max(_PIECE_VALUES // max(len(self._labels), 1), 1)
        for start in range(0, len(self.samples), width):
            columns = self._read(slice(start, start + width))
            columns = columns[:, self._kept] if self.summaries else columns
            bad = np.isinf(columns) if negative else np.isinf(columns) | (columns < 0)
            if bad.any():
                j, i = np.argwhere(bad)[0]
                raise ValueError(
                    f"{self._source}, gene {self._labels[i][0]}: the value of sample "
                    f"{self.samples[start + j]} {INFINITE if np.isinf(columns[j, i]) else NEGATIVE}"
                )
            yield Piece(start, self._labels, columns.T)
