"""The reader, with what a run needs beyond its public face."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from .._catalog.advice import count_tiny_overlaps
from .._pooled.learn import sample_size
from ..io import GeneReader


class RunReader(GeneReader):
    """It reports its first pass, and keeps a sample of all genes if a pool is to be learnt."""

    def __init__(
        self, advance: Callable[[int], None], for_pool: bool, *args: Any, **kwargs: Any
    ) -> None:
        self._advance, self._for_pool = advance, for_pool  # type: ignore[assignment]
        super().__init__(*args, **kwargs)

    def _sample_size(self) -> int:
        return sample_size(len(self.donors), len(self.tissues)) if self._for_pool else 0

    def sample(self) -> np.ndarray:
        """The same genes whichever are selected, so that a gene's result is the same too."""
        return self._preparation.matrices(self._source.sample(), self._source.totals)[0]

    def work(self, size: int, starts: Collection[int]) -> Iterator[tuple[int, Any, Any]]:
        """Of each block: its start, its matrices, and which genes are mostly tied somewhere."""
        return self._prepared(size, starts.__contains__)

    def inflation(self) -> np.ndarray | None:
        """The factors by which removing the covariates raises the variance of each pair."""
        return self._preparation.inflation()

    def tiny_overlaps(self) -> int:
        """The pairs of tissues that share few donors."""
        return count_tiny_overlaps(self._preparation.shared_donors())
