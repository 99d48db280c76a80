"""Several files, a parquet file or a Python object as a source of genes.

They cannot be walked gene by gene, so their values are copied once to a scratch file. That file
has no name, so it is gone when the process ends, however it ends.
"""

import errno
import hashlib
import itertools
import tempfile
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.device.host import read_ahead
from ..._core.sampling import sample_of, sample_priority
from .._formats.detect import open_expression, size_of
from .._formats.objects import Opened
from .._formats.rows import Piece
from .._text import PathLike
from .scale import Survey


class _Strip(NamedTuple):
    """Some columns of a file in the scratch file, row after row."""

    offset: int
    dtype: np.dtype
    columns: np.ndarray  # among the samples of all files


class _Copy(NamedTuple):
    path: PathLike | Opened
    columns: np.ndarray
    row_of_gene: np.ndarray  # -1 where absent
    strips: list[_Strip]


class Staged:
    """The files joined on their gene ids. ``columns`` places each file's samples among all."""

    def __init__(
        self,
        files: Sequence[tuple[PathLike | Opened, np.ndarray]],
        *,
        negative: bool,
        keep: Callable[[str, str], bool],
        sample: int,
        scratch: PathLike | None,
        advance: Callable[[int], None],
    ) -> None:
        self.labels: list[tuple[str, str]] = []
        self.summaries: set[str] = set()
        self.digest: list[str] = []
        self._totals = np.zeros(1 + max(columns.max() for _, columns in files))
        self._met_negative, self._needed = False, set[int]()
        self._index: dict[tuple[str, int], int] = {}  # by id, and how often its file had it before
        self._negative, self._keep, self._sample, self._advance = negative, keep, sample, advance
        self._file = tempfile.TemporaryFile(dir=scratch, prefix=".jaxcorpcor-")  # noqa: SIM115
        self._lock = threading.Lock()
        self.close = weakref.finalize(self, self._file.close)
        try:
            self._copies = [self._copy(*file) for file in files]
            self._file.flush()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise OSError(
                f"{scratch or tempfile.gettempdir()} has no room for a copy of the values, at up "
                "to 8 bytes each. Name another folder with --scratch."
            ) from None
        self._check_join()

    def _copy(self, path: PathLike | Opened, columns: np.ndarray) -> _Copy:
        strips: dict[int, _Strip] = {}
        genes: list[int] = []
        met: Counter[str] = Counter()
        size, read = size_of(path), 0
        digest = hashlib.sha256()
        with open_expression(path) as (matrix, position):
            for piece, reached in read_ahead(
                (p, position()) for p in matrix.pieces(self._negative)
            ):
                placed = columns[piece.column : piece.column + piece.values.shape[1]]
                self._totals[placed] += np.nansum(piece.values, axis=0, dtype=float)
                self._met_negative |= bool((piece.values < 0).any())
                if isinstance(path, Opened):
                    digest.update(np.ascontiguousarray(piece.values).data)
                if piece.column == 0:
                    indices = self._enter(piece, met)
                    genes += indices[indices >= 0].tolist()
                strip = _Strip(self._file.tell(), piece.values.dtype, placed)
                strips.setdefault(piece.column, strip)
                self._file.write(np.ascontiguousarray(piece.values[indices >= 0]).data)
                # Row groups make a parquet file's position jump about, but its columns do not.
                reached = min(reached, size * (piece.column + len(placed)) // len(columns))
                self._advance(max(reached - read, 0))
                read = max(reached, read)
        self._advance(size - read)
        self.digest.append(digest.hexdigest() if isinstance(path, Opened) else _digest(path))
        self.summaries |= matrix.summaries
        row_of_gene = np.full(len(self.labels), -1, np.int32)
        row_of_gene[genes] = np.arange(len(genes))
        return _Copy(path, columns, row_of_gene, list(strips.values()))

    def _enter(self, piece: Piece, met: Counter[str]) -> np.ndarray:
        """Each row's index among the genes of all files, or -1 if it is not needed."""
        indices = []
        for gene, symbol in piece.labels:
            key = gene, met[gene]
            met[gene] += 1
            index = self._index.setdefault(key, len(self.labels))
            if index == len(self.labels):
                self.labels.append((gene, symbol))
                # The sample is known only at the end. This bound on its priorities only falls.
                if self._keep(gene, symbol) or sample_priority(index) * index <= 2 * self._sample:
                    self._needed.add(index)
            indices.append(index if index in self._needed else -1)
        return np.array(indices)

    def _check_join(self) -> None:
        joined, split_by_sample = False, False
        for a, b in itertools.combinations(self._copies, 2):
            both = np.flatnonzero((a.row_of_gene >= 0) & (b.row_of_gene[: len(a.row_of_gene)] >= 0))
            same_samples = np.isin(a.columns, b.columns).any()
            if len(both) and same_samples:
                raise ValueError(
                    f"{a.path} and {b.path} both hold {self.labels[both[0]][0]} for the same "
                    "samples. Give each value once: TPM or counts, not both."
                )
            joined, split_by_sample = joined or bool(len(both)), split_by_sample or not same_samples
        if self.labels and split_by_sample and not joined:
            raise ValueError(
                "No gene id is in two of the files, so their tissues cannot be correlated. Give "
                "files that have the same kind of id, from one release."
            )

    def _rows(self, strip: _Strip, rows: np.ndarray) -> np.ndarray:
        values = np.empty((len(rows), len(strip.columns)), strip.dtype)
        breaks = np.flatnonzero(np.diff(rows) != 1) + 1
        with self._lock:
            for start, stop in itertools.pairwise([0, *breaks, len(rows)]):
                self._file.seek(strip.offset + int(rows[start]) * values[0].nbytes)
                self._file.readinto(values[start:stop].data)
        return values

    def _values(self, genes: np.ndarray) -> np.ndarray:
        values = np.full((len(genes), len(self._totals)), np.nan)
        for copy in self._copies:
            rows = np.concatenate([copy.row_of_gene, [-1]]).take(genes, mode="clip")
            present = np.flatnonzero(rows >= 0)
            for strip in copy.strips if len(present) else ():
                values[np.ix_(present, strip.columns)] = self._rows(strip, rows[present])
        return values

    def survey(self) -> Survey:
        """With the values of the sample."""
        values = self._values(sample_of(len(self.labels), self._sample))
        return Survey(values, len(self.labels), self._met_negative, self._totals)

    def read(self, groups: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The values of each group of genes."""
        return map(self._values, groups)


def _digest(path: PathLike) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
