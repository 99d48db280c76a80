"""The values of genes that have been parsed, kept so that a file need not be parsed again."""

import contextlib
import os
import tempfile
import threading
import weakref
from collections.abc import Iterable

import numpy as np

from .._text import PathLike

IN_MEMORY = 2**27  # bytes


class Kept:
    """Rows in memory, and beyond that in a file without a name. Past ``room`` bytes, none."""

    def __init__(self, room: int, scratch: PathLike | None) -> None:
        self._room, self._width = room, 0
        self._places: dict[int, int] = {}
        folder = None if scratch is None else os.fspath(scratch)
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY, dir=folder, prefix=".jaxcorpcor-")  # noqa: SIM115
        self._lock = threading.Lock()
        self._close = weakref.finalize(self, self._file.close)

    @property
    def is_open(self) -> bool:
        """Whether it takes more rows."""
        return self._room > 0

    def add(self, genes: Iterable[int], values: np.ndarray) -> None:
        """Keep these too, or give up all if there is no room."""
        self._room, self._width = self._room - values.nbytes, values.shape[1]
        if not self.is_open:
            return self.close()
        try:
            self._file.write(values.data)
            self._file.flush()
        except OSError:
            return self.close()
        for gene in genes:
            self._places[gene] = len(self._places)

    def holds(self, genes: Iterable[int]) -> bool:
        """Whether it has them all."""
        return all(gene in self._places for gene in genes)

    def read(self, genes: np.ndarray) -> np.ndarray:
        """Their values."""
        values = np.empty((len(genes), self._width))
        with self._lock:
            for row, gene in zip(values, genes, strict=True):
                self._file.seek(self._places[gene] * row.nbytes)
                self._file.readinto(row.data)
        return values

    def close(self) -> None:
        """Free the space."""
        self._room, self._places = 0, {}
        with contextlib.suppress(OSError):  # from a last write to a full disk
            self._close()
