"""One text file as a source of genes. It needs no scratch space, since it can be read again."""

import contextlib
import functools
import hashlib
import heapq
import itertools
from array import array
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..._core.device.host import helpers, map_ahead, read_ahead
from ..._core.sampling import sample_priority
from .._formats.detect import open_expression
from .._formats.rows import Row, TextMatrix
from .._text import PathLike
from .kept import Kept
from .scale import Survey


class Streamed:
    """Creating it checks the file, and keeps the rows of a ``sample`` of so many genes.

    The values of the ``chosen`` genes go to ``kept``. If that has room for them all, the file is
    not read again.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        negative: bool,
        totals: bool,
        sample: int,
        chosen: Callable[[str, str], bool],
        kept: Kept,
        advance: Callable[[int], None],
    ) -> None:
        self._path, self._negative, self._kept = path, negative, kept
        self.labels: list[tuple[str, str]] = []
        self._checksums = array("q")
        sampled: list[tuple[float, int, Row]] = []
        digest, read, self._met_negative = hashlib.sha256(), 0, False

        def parsed(block: tuple[list[Row], int]) -> tuple:
            own = [kept.is_open and chosen(row.gene, row.symbol) for row in block[0]]
            return *block, own, self._parse(list(itertools.compress(block[0], own)), negative)

        with contextlib.ExitStack() as stack:
            matrix, position = stack.enter_context(open_expression(path))
            assert isinstance(matrix, TextMatrix)
            self._parse, self._totals = matrix.values, np.zeros(len(matrix.samples))
            blocks = read_ahead((rows, position()) for rows in matrix.blocks())
            stack.callback(blocks.close)
            for rows, reached, own, values in map_ahead(parsed, blocks, helpers()):
                text = "\t".join(["", *(row.text for row in rows)]).encode("utf-8", "replace")
                digest.update(text)
                first = len(self.labels)
                if any(own):
                    kept.add(itertools.compress(itertools.count(first), own), values)
                if totals or all(own) or self._is_doubtful(text):
                    values = values if all(own) else matrix.values(rows, negative)
                    self._met_negative |= bool((values < 0).any())
                    if totals:
                        self._totals += np.nansum(values, axis=0)
                for index, row in enumerate(rows, first):
                    self.labels.append((row.gene, row.symbol))
                    self._checksums.append(hash(row))
                    push = heapq.heappush if len(sampled) < sample else heapq.heappushpop
                    push(sampled, (-sample_priority(index), index, row))
                advance(reached - read)
                read = reached
        self._sample = [row for _, _, row in sorted(sampled, key=lambda entry: entry[1])]
        self.summaries = matrix.summaries
        self.digest = digest.hexdigest()

    def _is_doubtful(self, text: bytes) -> bool:
        """Parsing is half the cost of reading, so plain digits are trusted until they are used."""
        odd = text.translate(None, b"0123456789.eE+NA\t")
        return bool(odd.strip(b"-") or (odd and not self._met_negative and b"\t-" in text))

    def survey(self) -> Survey:
        """With the values of the sample, whose text is then given up."""
        values, self._sample = self._parse(self._sample, self._negative), []
        return Survey(
            values, len(self.labels), self._met_negative or bool((values < 0).any()), self._totals
        )

    def read(self, groups: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The values of each group of genes. Their indices must rise throughout."""
        groups = list(groups)
        if all(map(self._kept.holds, groups)):
            return map(self._kept.read, groups)
        parse = functools.partial(self._parse, negative=self._negative)
        return map_ahead(parse, read_ahead(self._rows(groups)), helpers())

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
        """Give up the values that were kept."""
        self._kept.close()
