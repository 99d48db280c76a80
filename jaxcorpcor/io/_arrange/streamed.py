"""One text file as a source of genes. It is read anew for each use, and needs no scratch space."""

import hashlib
import heapq
import itertools
from array import array
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..._core.device.host import read_ahead
from ..._core.sampling import sample_priority
from .._formats.detect import open_expression
from .._formats.rows import Row, TextMatrix
from .._text import PathLike
from .tally import Tally, is_tallied

_KEPT_BYTES = 2**27


class Streamed:
    """Creating it checks the file, and keeps the rows of the ``sample`` that a pool needs.

    It keeps the ``chosen`` genes too, if they are few, so that the file is not unpacked again.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        negative: bool,
        totals: bool,
        sample: int,
        chosen: Callable[[str, str], bool],
        advance: Callable[[int], None],
    ) -> None:
        self._path, self._negative = path, negative
        self.labels: list[tuple[str, str]] = []
        self._checksums = array("q")
        kept: list[tuple[float, int, Row]] = []
        self._chosen: dict[int, Row] = {}
        digest, read, room = hashlib.sha256(), 0, _KEPT_BYTES
        with open_expression(path) as (matrix, position):
            assert isinstance(matrix, TextMatrix)
            self._parse = matrix.values
            self.tally = tally = Tally(len(matrix.samples))
            for rows, reached in read_ahead((rows, position()) for rows in matrix.blocks()):
                text = "\t".join(["", *(row.text for row in rows)]).encode("utf-8", "replace")
                digest.update(text)
                # Parsing is half the cost of reading, so plain digits are trusted until used.
                odd = text.translate(None, b"0123456789.eE+NA\t")
                doubtful = odd.strip(b"-") or (odd and not negative and b"\t-" in text)
                first = len(self.labels)
                tallied = is_tallied(first, len(rows))
                if totals or doubtful or tally.needs_totals(first):
                    values = matrix.values(rows, negative)
                    tally.totals += np.nansum(values, axis=0)
                    tally.add(values[tallied], first, slice(None))
                elif some := list(itertools.compress(rows, tallied)):
                    tally.add(matrix.values(some, negative), first, slice(None))
                for index, row in enumerate(rows, first):
                    self.labels.append((row.gene, row.symbol))
                    self._checksums.append(hash(row))
                    if room > 0 and chosen(row.gene, row.symbol):
                        self._chosen[index], room = row, room - len(row.text)
                    push = heapq.heappush if len(kept) < sample else heapq.heappushpop
                    push(kept, (-sample_priority(index), index, row))
                advance(reached - read)
                read = reached
        self._sample = [row for _, _, row in sorted(kept, key=lambda entry: entry[1])]
        self.summaries = matrix.summaries
        self.digest = digest.hexdigest()
        self.genes_per_sample = len(self.labels)

    def sample(self) -> np.ndarray:
        """The values of the sample."""
        return self._parse(self._sample, self._negative)

    def read(self, groups: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The values of each group of genes. Their indices must rise throughout."""
        groups = list(groups)
        kept = all(index in self._chosen for group in groups for index in group)
        held = ([self._chosen[index] for index in group] for group in groups)
        for rows in held if kept else read_ahead(self._rows(groups)):
            yield self._parse(rows, self._negative)

    def _rows(self, groups: Iterable[np.ndarray]) -> Iterator[list[Row]]:
        with open_expression(self._path) as (matrix, _):
            rows, at = iter(matrix if isinstance(matrix, TextMatrix) else ()), 0
            for group in groups:
                found = []
                for index in group:
                    row, at = next(itertools.islice(rows, index - at, None), None), index + 1
                    if row is None or hash(row) != self._checksums[index]:
                        raise ValueError(f"{self._path} changed while it was being read.")
                    found.append(row)
                yield found

    def close(self) -> None:
        """Nothing is held open between uses."""
