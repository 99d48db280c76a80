"""The reader, with what a run needs beyond its public face."""

import shutil
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core.inputs import default_float
from .._core.narrowing import check_narrowed, check_ties
from .._pooled.learn import sample_size
from ..io import GeneReader
from ..io._arrange.design import Groups
from ..io._arrange.layout import Columns
from ..io._arrange.prepare import Preparation
from ..io._arrange.scale import Scale
from ..io._arrange.streamed import Streamed
from ..io._formats.rows import FIRST_GENES
from ..io._text import PathLike


class Arrangement(NamedTuple):
    """What the programs of a run depend on.

    Attributes:
        cells: How many values :meth:`RunReader.work` gives for a gene.
        places: Each donor's and tissue's place among them. Most of a matrix is NaN, and filling it
            is left to the device.
        inflation: The factor by which removing covariates raises each pair's variance, for an
            estimator that allows for it. It is None if they raise none.
        members: A mask of the donors for each of two groups, or None if none are compared.
    """

    cells: int
    places: np.ndarray
    inflation: np.ndarray | None
    members: np.ndarray | None


class RunReader(GeneReader):
    """It reports its first pass, and keeps a sample of all genes if a pool is to be learnt.

    Before the first pass through many genes it calls any ``opened``, with a function that gives the
    likely :class:`Arrangement`. With ``parse_once`` it keeps their values, if the disk has room.
    """

    def __init__(
        self,
        *args: Any,
        advance: Callable[[int], None],
        opened: Callable[[Callable[[], Arrangement]], None] | None,
        for_pool: bool,
        guarded: bool,
        ranked: bool,
        parse_once: bool,
        compare: str | None = None,
        **kwargs: Any,
    ) -> None:
        self._report, self._opened, self._for_pool = advance, opened, for_pool
        self._guarded, self._ranked, self._parse_once = guarded, ranked, parse_once
        self._compare = compare
        super().__init__(*args, adjust_tied=not guarded, **kwargs)

    def _laid_out(self, files: list[Columns], unscaled: Callable[[], Preparation]) -> None:
        if self._opened and len(files[0].first_genes) >= FIRST_GENES // 2:
            self._opened(lambda: self._arrangement(unscaled()))

    def _advance(self, size: int) -> None:
        self._report(size)

    def _room(self, scratch: PathLike | None) -> int:
        return shutil.disk_usage(scratch or ".").free // 2 if self._parse_once else 0

    def free_space(self) -> None:
        """Give up any scratch space that the reader can do without."""
        if isinstance(self._source, Streamed):
            self._source.close()

    def _kept(self) -> int:
        return sample_size(len(self.donors), len(self.tissues)) if self._for_pool else 0

    def sample(self) -> np.ndarray:
        """The same genes whichever are selected, so that a gene's result is the same too."""
        return self._preparation.matrices(self._preparation.cells(self._sample)[0])

    def work(
        self, size: int, starts: Collection[int], ranks: bool
    ) -> Iterator[tuple[int, Any, Any]]:
        """Of each block: its start, its genes' cells, and which genes are mostly tied somewhere."""
        for start, cells, tied in self._prepared(size, starts.__contains__):
            for tissue in self._preparation.by_tissue(cells):
                check_narrowed("The input", tissue, axis=1)
                if ranks:
                    check_ties("The input", tissue, axis=1)
            with np.errstate(over="ignore"):
                cells = cells.astype(default_float(), copy=False)
            yield start, cells, tied

    def _arrangement(self, preparation: Preparation) -> Arrangement:
        inflation = preparation.inflation() if self._guarded or self._groups else None
        members = self._groups.members if self._groups else None
        return Arrangement(preparation.width, preparation.places, inflation, members)

    def arrangement(self) -> Arrangement:
        """That of the whole input."""
        return self._arrangement(self._preparation)

    def groups(self) -> Groups | None:
        """Those that are compared."""
        return self._groups

    def genes_in_all(self) -> int:
        """How many the files have, whichever are selected."""
        return len(self._source.labels)

    def scale(self) -> Scale:
        """What is done to the values."""
        return self._preparation.scale
