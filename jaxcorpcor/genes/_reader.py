"""The reader, with what a run needs beyond its public face."""

import copy
import functools
import shutil
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._catalog.advice import count_tiny_overlaps
from .._core.inputs import default_float
from .._core.narrowing import warn_if_falsely_tied, warn_if_narrowed
from .._pooled.learn import sample_size
from ..io import GeneReader
from ..io._arrange.depth import Corrections
from ..io._arrange.prepare import Preparation
from ..io._arrange.streamed import Streamed
from ..io._text import PathLike
from ._noise import Noise


def as_once_read(label: str) -> str:
    """Releases up to 0.3 left a quote within a label of a CSV file doubled."""
    return label.replace('"', '""').strip('"')


class Arrangement(NamedTuple):
    """What the programs of a run depend on.

    Attributes:
        cells: How many values :meth:`RunReader.work` gives for a gene.
        places: Each donor's and tissue's place among them. Most of a matrix is NaN, and filling it
            is left to the device.
        noise: What widens the null distribution of each pair, for an estimator that allows for it.
    """

    cells: int
    places: np.ndarray
    noise: Noise


class RunReader(GeneReader):
    """It reports its first pass, and keeps a sample of all genes if a pool is to be learnt.

    Once it has seen enough genes it calls any ``opened``, with a function that guesses the
    :class:`Arrangement`. With ``parse_once`` it keeps their values, if the disk has room.
    """

    def __init__(
        self,
        *args: Any,
        advance: Callable[[int], None],
        opened: Callable[[Callable[[], Arrangement]], None] | None,
        for_pool: bool,
        guarded: bool,
        parse_once: bool,
        **kwargs: Any,
    ) -> None:
        self._report, self._opened, self._for_pool = advance, opened, for_pool
        self._guarded, self._parse_once = guarded, parse_once
        super().__init__(*args, adjust_tied=not guarded, **kwargs)

    def _advance(self, size: int) -> None:
        self._report(size)
        if self._opened and self._tally.has_opening:
            guess = functools.partial(self._prepare, copy.deepcopy(self._tally), lambda *_, **__: 0)
            self._opened(lambda: self._arrangement(guess()))
            self._opened = None

    def _room(self, scratch: PathLike | None) -> int:
        return shutil.disk_usage(scratch or ".").free // 2 if self._parse_once else 0

    def free_space(self) -> None:
        """Give up any scratch space that the reader can do without."""
        if isinstance(self._source, Streamed):
            self._source.close()

    def _sample_size(self) -> int:
        return sample_size(len(self.donors), len(self.tissues)) if self._for_pool else 0

    def sample(self) -> np.ndarray:
        """The same genes whichever are selected, so that a gene's result is the same too."""
        return self._preparation.matrices(self._preparation.cells(self._source.sample())[0])

    def work(
        self, size: int, starts: Collection[int], ranks: bool
    ) -> Iterator[tuple[int, Any, Any]]:
        """Of each block: its start, its genes' cells, and which genes are mostly tied somewhere."""
        for start, cells, tied in self._prepared(size, starts.__contains__):
            for tissue in self._preparation.by_tissue(cells):
                warn_if_narrowed("The input", tissue, axis=1)
                if ranks:
                    warn_if_falsely_tied("The input", tissue, axis=1)
            with np.errstate(over="ignore"):
                cells = cells.astype(default_float(), copy=False)
            yield start, cells, tied

    def _arrangement(self, preparation: Preparation) -> Arrangement:
        inflation = preparation.inflation() if self._guarded else None
        noise = Noise(inflation, preparation.depths())
        return Arrangement(preparation.width, preparation.places, noise)

    def arrangement(self) -> Arrangement:
        """That of the whole input."""
        return self._arrangement(self._preparation)

    def corrections(self) -> str:
        """What is corrected in these data that releases up to 0.3 left as it was."""
        return ", ".join(self._preparation.corrections.names())

    def leave_uncorrected(self) -> None:
        """Read as those releases did, for a store that one of them began."""
        self._preparation = self._prepare(self._tally, warnings.warn, Corrections())

    def fingerprints(self) -> set[str]:
        """Today's, and that of those releases."""
        labels = [list(map(as_once_read, names)) for names in (self.genes, self.symbols)]
        return {self.fingerprint, self._digest(*labels)}

    def tiny_overlaps(self) -> int:
        """The pairs of tissues that share few donors."""
        return count_tiny_overlaps(self._preparation.shared_donors())
