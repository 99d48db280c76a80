"""A GCT file and its sample attributes as one donors x tissues matrix per gene."""

import hashlib
import itertools
import json
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from .._inputs import check_count, choose
from ._gct import GCTStream, Row, open_gct
from ._samples import read_layout
from ._text import PathLike

T = TypeVar("T")

TRANSFORMS = ("log2", "log-cpm", "none")


def read_ahead(items: Iterator[T]) -> Iterator[T]:
    """The same items, with the next one being made in the background."""
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(lambda: list(itertools.islice(items, 1)))
        while ready := pending.result():
            pending = pool.submit(lambda: list(itertools.islice(items, 1)))
            yield ready.pop()


def _as_set(names: Collection[str] | None) -> set[str] | None:
    return None if names is None else {names} if isinstance(names, str) else set(names)


class GeneReader:
    """Streams the genes of a GCT file, each arranged as donors x tissues with NaN where unsampled.

    Creating it reads the whole file once, in little memory, so that faults are found before
    work starts. Repeated aliquots of one donor and tissue are averaged after the transform.

    Args:
        path: A GCT 1.2 or 1.3 file, plain or gzip.
        samples: A table of sample attributes with the columns ``SAMPID`` and ``tissue_column``.
        transform: ``"log2"`` is log2(value + 1). ``"log-cpm"`` is
            log2((count + 0.5) / (library size + 1) · 10⁶), with sizes summed over all genes in the
            file. ``"none"`` leaves the values.
        genes: Keep only these: ids, ids without their version, or symbols.
        tissues: Keep only these.
        tissue_column: The attribute that names the tissue.

    Attributes:
        genes: The ids of the selected genes, in the order of the file.
        symbols: Their symbols.
        donors: The labels of the rows, sorted.
        tissues: The labels of the columns, sorted.
        fingerprint: A SHA-256 digest of the content, the selection and the arrangement.
    """

    def __init__(
        self,
        path: PathLike,
        samples: PathLike,
        *,
        transform: str = "log2",
        genes: Collection[str] | None = None,
        tissues: Collection[str] | None = None,
        tissue_column: str = "SMTSD",
    ) -> None:
        self._path = path
        self._transform = choose("transform", transform, TRANSFORMS)
        self.genes: list[str] = []
        self.symbols: list[str] = []
        self._checksums: dict[int, int] = {}  # by line, of the selected genes
        with open_gct(path) as stream:
            self._layout = read_layout(stream.samples, samples, tissue_column, _as_set(tissues))
            self._library_sizes = np.zeros(len(stream.samples))
            digest = self._survey(stream, _as_set(genes))
        self.donors, self.tissues = self._layout.donors, self._layout.tissues
        arrangement = [part if isinstance(part, list) else part.tolist() for part in self._layout]
        description = json.dumps([digest, self.genes, self.symbols, arrangement])
        self.fingerprint = hashlib.sha256(description.encode()).hexdigest()

    def _survey(self, stream: GCTStream, wanted: set[str] | None) -> str:
        digest, matched = hashlib.sha256(), set()
        for rows in read_ahead(stream.blocks()):
            text = "\t".join(["", *(row.text for row in rows)]).encode("utf-8", "replace")
            digest.update(text)
            # Parsing is half the cost of reading, so plain digits are taken on trust until used.
            odd = text.translate(None, b"0123456789.eE+NA\t")
            if self._transform == "log-cpm":
                self._library_sizes += np.nansum(self._values(stream, rows), axis=0)
            elif odd.strip(b"-") or (odd and self._transform != "none" and b"\t-" in text):
                self._values(stream, rows)
            for row in rows:
                names = {row.gene, re.sub(r"\.\d+", "", row.gene, count=1), row.symbol}
                if wanted is None or names & wanted:
                    matched |= names & (wanted or set())
                    self.genes.append(row.gene)
                    self.symbols.append(row.symbol)
                    self._checksums[row.line] = hash(row)
        if not self.genes:
            raise ValueError(f"None of the selected genes is in {self._path}. Use ids or symbols.")
        if wanted and (absent := sorted(wanted - matched)):
            warnings.warn(
                f"{len(absent)} selected genes, such as {absent[0]}, are not in {self._path}.",
                stacklevel=3,
            )
        return digest.hexdigest()

    def _values(self, stream: GCTStream, rows: list[Row]) -> np.ndarray:
        values = stream.values(rows)
        if self._transform != "none":
            stream.refuse(rows, values < 0, "is negative. For logged data use the transform none.")
        return values

    def _matrices(self, stream: GCTStream, rows: list[Row]) -> np.ndarray:
        values = self._values(stream, rows)
        if self._transform == "log2":
            values = np.log2(values + 1)
        elif self._transform == "log-cpm":
            values = np.log2((values + 0.5) / (self._library_sizes + 1) * 1e6)
        return self._layout.arrange(values)

    def blocks(
        self, size: int = 256, *, wanted: Callable[[int], bool] | None = None
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield ``(start, x)``, where ``x[i]`` is the float64 matrix of ``genes[start + i]``.

        Blocks hold ``size`` genes, the last perhaps fewer. Those whose ``start`` is not
        ``wanted`` are skipped without being parsed.
        """
        check_count("size", size, 1)
        with open_gct(self._path) as stream:
            selected = (row for row in stream if row.line in self._checksums)
            for start in range(0, len(self.genes), size):
                rows = list(itertools.islice(selected, size))
                changed = any(hash(row) != self._checksums[row.line] for row in rows)
                if changed or len(rows) != min(size, len(self.genes) - start):
                    raise ValueError(f"{self._path} changed while it was being read.")
                if wanted is None or wanted(start):
                    yield start, self._matrices(stream, rows)
