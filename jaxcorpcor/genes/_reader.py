"""The reader, with what a run needs beyond its public face."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from .._catalog.advice import count_tiny_overlaps
from .._core.inputs import default_float
from .._pooled.learn import sample_size
from ..io import GeneReader
from ..io._arrange.depth import Corrections
from ._noise import Noise


def as_once_read(label: str) -> str:
    """Releases up to 0.3 left a quote within a label of a CSV file doubled."""
    return label.replace('"', '""').strip('"')


class RunReader(GeneReader):
    """It reports its first pass, and keeps a sample of all genes if a pool is to be learnt."""

    def __init__(
        self,
        advance: Callable[[int], None],
        for_pool: bool,
        guarded: bool,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        self._guarded, self._compact = guarded, default_float() == np.float64
        self._advance, self._for_pool = advance, for_pool  # type: ignore[assignment]
        super().__init__(*args, adjust_tied=not guarded, **kwargs)

    def _sample_size(self) -> int:
        return sample_size(len(self.donors), len(self.tissues)) if self._for_pool else 0

    def sample(self) -> np.ndarray:
        """The same genes whichever are selected, so that a gene's result is the same too."""
        return self._preparation.matrices(self._preparation.cells(self._source.sample())[0])

    def work(self, size: int, starts: Collection[int]) -> Iterator[tuple[int, Any, Any]]:
        """Of each block: its start, its genes, and which of them are mostly tied somewhere."""
        for start, cells, tied in self._prepared(size, starts.__contains__):
            yield start, self._preparation.matrices(cells) if self.places() is None else cells, tied

    def places(self) -> np.ndarray | None:
        """Each donor's and tissue's place among the cells that :meth:`work` gives for a gene.

        Most of a matrix is NaN, and filling it is left to the device. None stands for whole
        matrices, whose columns can be checked for what narrowing them to float32 would lose.
        """
        return self._preparation.places if self._compact else None

    def noise(self) -> Noise:
        """What widens the null distribution of each pair, for an estimator that allows for it."""
        inflation = self._preparation.inflation() if self._guarded else None
        return Noise(inflation, self._preparation.depths())

    def corrections(self) -> str:
        """What is corrected in these data that releases up to 0.3 left as it was."""
        return ", ".join(self._preparation.corrections.names())

    def leave_uncorrected(self) -> None:
        """Read as those releases did, for a store that one of them began."""
        self._preparation = self._prepare(Corrections())

    def fingerprints(self) -> set[str]:
        """Today's, and that of those releases."""
        labels = [list(map(as_once_read, names)) for names in (self.genes, self.symbols)]
        return {self.fingerprint, self._digest(*labels)}

    def tiny_overlaps(self) -> int:
        """The pairs of tissues that share few donors."""
        return count_tiny_overlaps(self._preparation.shared_donors())
