"""Expression files of any format as one donors x tissues matrix per gene."""

import contextlib
import hashlib
import json
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from ..._core.device.host import helpers, map_ahead
from ..._core.inputs import check_count, choose
from ..._core.sampling import sample_of
from .._formats.objects import opened
from .._text import PathLike, some_names
from .covariates import read_covariates
from .design import Design
from .kept import IN_MEMORY, Kept
from .layout import Columns, lay_out
from .prepare import Preparation
from .samples import ColumnNames
from .scale import COUNTS, LOGGED, MANY_GENES, NO_SIZES, Scale, find_scale
from .selection import Selection
from .sources import as_list, columns_of, refuse_if_transposed, sample_tables
from .staged import Staged
from .streamed import Streamed
from .transforms import AUTO, TRANSFORMS

# The scale is found from so many genes: as many as have this many values, within these bounds.
_SURVEYED_VALUES, _FEWEST_SURVEYED, _MOST_SURVEYED = 2**24, 256, 4096


class _Default(str):
    """A value that can be told from the same one given on purpose."""


DEFAULT_TRANSFORM = _Default("log2")


def _as_set(names: Collection[str] | None) -> set[str] | None:
    return None if names is None else {names} if isinstance(names, str) else set(names)


def _transform(transform: str, files: list[Columns]) -> str:
    normalized = {file.normalized for file in files}
    if len(normalized) > 1 and (transform == AUTO or isinstance(transform, _Default)):
        raise ValueError("BED files are normalised already, and the others not. Give --transform.")
    if isinstance(transform, _Default):
        return "none" if normalized.pop() else str(transform)
    return choose("transform", transform, (AUTO, *TRANSFORMS))


def _check_labels(labels: list[tuple[str, str]], chosen: np.ndarray, files: list[Columns]) -> None:
    """An id must name its gene in a store, and join it to one row of each other file."""
    for i in chosen:
        if not labels[i][0] or "\0" in "".join(labels[i]):
            problem = "has a NUL character in its label" if labels[i][0] else "has no id"
            after = f" after {labels[i - 1][0]}" if i else ""
            raise ValueError(f"Gene number {i + 1}{after} {problem}. Correct or remove that row.")
    counts = Counter(labels[i][0] for i in chosen)
    if files[1:] and (repeated := [gene for gene, count in counts.items() if count > 1]):
        raise ValueError(
            f"A file has several rows with one id ({some_names(repeated)}), so they cannot be "
            "joined to the other files' rows. Make the ids unique, or choose other genes with "
            "--gene-list."
        )


def _warn_if_mistaken(scale: Scale, genes: int, sizes: str | None, files: list[Columns]) -> None:
    """A transform that was asked for, or the reader's default, may not suit the values."""
    layers = sorted({name for file in files for name in getattr(file.path, "layers", ())})
    if scale.kind == LOGGED and "log" in scale.transform and (layers or genes >= MANY_GENES):
        other = f", or choose one of {', '.join(layers)} with --layer" if layers else ""
        warnings.warn(
            f"The values seem to be logarithms already, but {scale.transform} takes theirs. If "
            f"they are, use --transform auto{other}.",
            stacklevel=3,
        )
    undivided = sizes is None and scale.sizes is None and scale.transform != "none"
    if scale.kind == COUNTS and undivided and genes >= MANY_GENES:
        warnings.warn(
            "The values seem to be raw counts, and are not divided by size factors. For "
            'correlations pass transform="auto". To keep them so, pass size_factors="none".',
            stacklevel=3,
        )


def _quiet(*_: Any, **__: Any) -> None:
    pass


class GeneReader:
    """Read the genes of expression files in blocks, each gene as a matrix of donors by tissues.

    Creating a reader goes through the files once, in little memory, so that faults are found before
    any work starts. A sample that is 0 in all or nearly all of 200 or more genes is left out,
    with a warning. The page on the command line and files has the formats and the rules.

    Args:
        path: One file or several, which are joined on their gene ids. GCT, parquet, eQTL BED, h5ad
            and plain tables are told apart by their content. It may also be a DataFrame of genes
            by samples, or an AnnData.
        samples: A file or a DataFrame with the tissue of each sample. For an AnnData the default
            is its ``obs``. Otherwise, without it, each file is one tissue, which its name gives.
        transform: What is done to the values.

            - ``"auto"`` is what :func:`jaxcorpcor.genes.estimate` does, and the best start for
              correlations: size factors and logarithms where they apply, and normal scores.
            - ``"log2"`` is log2(value + 1). It is the default, except for BED files.
            - ``"log-cpm"`` is log2((count + 0.5) / (library size + 1) · 10⁶). The counts are first
              brought to the tissue's usual library size, so that all zeros get one value.
            - ``"none"`` leaves the values as they are.
            - ``"rank-normal"``, ``"log2+rank-normal"`` and ``"log-cpm+rank-normal"`` end with
              normal scores within each tissue, after any covariates are removed.
        size_factors: What each sample is divided by first. ``"auto"`` finds that from the genes, if
            the values are counts or else unlogged. ``"none"`` divides by nothing, and any other
            name is that of a column of ``samples``. The default is ``"auto"`` under the
            transforms ``"auto"`` and ``"log-cpm"``, and for raw counts of 200 or more genes if no
            transform is named. Otherwise it is ``"none"``.
        genes: The genes to keep, as ids, ids without their version, or symbols. A ``Path`` is a
            file that lists them. By default all are kept.
        tissues: The tissues to keep. By default all are kept.
        tissue_column: The column of ``samples`` that has the tissue, if it has no usual name.
        sample_column: The column of ``samples`` that has the sample's id. By default it is found.
        donor_column: The column of ``samples`` that has the donor. By default that is one with
            a usual name, or else the first two fields of the sample's id, as in GTEx.
        covariates: Files of covariates to remove by least squares, each named after its tissue.
        adjust_tied: If false, covariates stay in where a gene is mostly one value in a tissue.
            Removing them there would give the tied values the covariates' own pattern.
        scratch: The folder for a temporary copy of the values of several files, or of parquet.
        layer: The layer of an AnnData to read in place of ``X``.
        donors: A file or a DataFrame with a row for each donor. ``adjust`` and ``where`` name
            columns of this table, or else of ``samples``.
        adjust: The columns to remove as covariates. Text is taken as categories. A sample that
            lacks a value is left out, with a warning.
        where: The samples to keep, as a dict from columns to a value or a list of values, such as
            ``{"sex": "F"}``.

    Attributes:
        genes: The ids of the selected genes, in the order of the files.
        symbols: Their symbols.
        donors: The labels of the rows, sorted with a dot counting as a dash.
        tissues: The labels of the columns, sorted.
        transform: The transform in use.
        fingerprint: A SHA-256 digest of the content, the selection and the arrangement.

    Example:
        >>> import pandas as pd
        >>> ids = [f"GTEX-{i // 2}-{i}" for i in range(20)]
        >>> samples = pd.DataFrame({"SAMPID": ids, "SMTSD": ["Liver", "Lung"] * 10})
        >>> tpm = pd.DataFrame(np.random.default_rng(0).random((3, 20)), list("ABC"), ids)
        >>> reader = jc.io.GeneReader(tpm, samples)
        >>> print(reader.genes, reader.tissues, len(reader.donors))
        ['A', 'B', 'C'] ['Liver', 'Lung'] 10
    """

    _ranked = True  # whether the auto transform ends in normal scores
    _compare: str | None = None  # a column, by which the donors are put in two groups

    def __init__(
        self,
        path: Any,
        samples: Any = None,
        *,
        transform: str = DEFAULT_TRANSFORM,
        size_factors: str | None = None,
        genes: Collection[str | PathLike] | PathLike | None = None,
        tissues: Collection[str] | None = None,
        tissue_column: str = "SMTSD",
        sample_column: str | None = None,
        donor_column: str | None = None,
        covariates: PathLike | Sequence[PathLike] | None = None,
        adjust_tied: bool = True,
        scratch: PathLike | None = None,
        layer: str | None = None,
        donors: Any = None,
        adjust: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> None:
        design = Design(donors, adjust, where, self._compare)
        with contextlib.ExitStack() as stack:
            sources = [opened(source, sample_column, layer, stack) for source in as_list(path)]
            # Files with symbols come first, so that a gene chosen by symbol is known to the rest.
            files = sorted(map(columns_of, sources), key=lambda file: not file.has_symbols)
            if not files:
                raise ValueError("No expression file was given. Does the pattern match any?")
            unnamed, transform = isinstance(transform, _Default), _transform(transform, files)
            scales = transform == AUTO or "cpm" in transform
            sizes = size_factors or (AUTO if scales else None)
            column = None if sizes in (AUTO, NO_SIZES) else sizes
            names = ColumnNames(
                sample_column, tissue_column, donor_column, column, bool(design.names)
            )
            selection = None if genes is None else Selection(genes)
            try:
                tables = sample_tables(samples, names, files)
                layout, columns, spelling = lay_out(files, tables, _as_set(tissues), design)
            except ValueError:
                refuse_if_transposed(samples, names, files[0])
                raise
            self.donors, self.tissues = [spelling[donor] for donor in layout.donors], layout.tissues
            removed: list[np.ndarray | None] = [None] * len(self.tissues)
            if covariates := as_list(covariates):
                removed = read_covariates(covariates, layout.donors, self.tissues)
            shape = len(self.donors), len(self.tissues)
            if design.adjust:
                own = design.covariates(layout.traits, layout.cell, shape).swapaxes(0, 1)
                removed = [
                    b if a is None else np.hstack([a, b]) for a, b in zip(removed, own, strict=True)
                ]
            self._groups = design.groups(layout.traits, layout.cell, self.donors, shape[1])
            self._laid_out(files, lambda: Preparation(layout, Scale(), removed, True, _quiet))
            self._source = self._first_pass(files, columns, transform, selection, scratch)

        labels, survey = self._source.labels, self._source.survey()
        self._indices = np.array(
            selection.among(labels, files[0].path) if selection else range(len(labels)), int
        )
        _check_labels(labels, self._indices, files)
        self.genes, self.symbols = ([labels[i][k] for i in self._indices] for k in (0, 1))
        ids = np.empty(survey.values.shape[1], object)
        for file, placed in zip(files, columns, strict=True):
            ids[placed] = file.samples
        normalized = all(file.normalized for file in files)
        scale = find_scale(
            survey,
            layout,
            list(ids),
            transform,
            sizes,
            normalized=normalized,
            ranked=self._ranked,
            divide_counts=unnamed,
        )
        _warn_if_mistaken(scale, survey.genes, size_factors, files)
        self.transform = scale.transform
        self._preparation = Preparation(layout, scale, removed, adjust_tied, warnings.warn)
        surveyed, wanted = (sample_of(survey.genes, n) for n in (len(survey.values), self._kept()))
        self._sample = survey.values[np.searchsorted(surveyed, wanted)]

        # Stores are recognised by this digest, so for one file it must never change.
        arrangement = [layout.donors, layout.tissues, layout.source.tolist(), layout.cell.tolist()]
        rest = (
            [[None if c is None else c.tolist() for c in removed]]
            if covariates or design.adjust
            else []
        )
        rest += [self._groups.members.tolist()] if self._groups else []
        rest += [layout.sizes.tolist()] if column else []
        description = [self._source.digest, self.genes, self.symbols, arrangement, *rest]
        self.fingerprint = hashlib.sha256(json.dumps(description).encode()).hexdigest()

    def _laid_out(self, files: list[Columns], unscaled: Callable[[], Preparation]) -> None:
        """Called before the first pass."""

    def _advance(self, size: int) -> None:
        """Called as the first pass goes through the bytes of the files."""

    def _kept(self) -> int:
        """How many genes are to be kept as a sample of all, whichever are selected."""
        return 0

    def _room(self, scratch: PathLike | None) -> int:
        """The bytes of scratch space that may be spent on not parsing a text file twice."""
        return 0

    def _first_pass(
        self,
        files: list[Columns],
        columns: list[np.ndarray],
        transform: str,
        selection: Selection | None,
        scratch: PathLike | None,
    ) -> Streamed | Staged:
        negative = transform == AUTO or TRANSFORMS[transform][0] == "none"
        fitting = _SURVEYED_VALUES // (1 + max(placed.max() for placed in columns))
        sample = max(min(fitting, _MOST_SURVEYED), _FEWEST_SURVEYED, self._kept())
        chosen = selection.may_hold if selection else lambda *_: True
        source: Streamed | Staged
        if len(files) == 1 and files[0].is_text:
            room = max(self._room(scratch), IN_MEMORY if selection else 0)
            source = Streamed(
                files[0].path,
                negative=negative,
                totals="cpm" in transform,
                sample=sample,
                chosen=chosen,
                kept=Kept(room, scratch),
                advance=self._advance,
            )
        else:
            source = Staged(
                [(file.path, placed) for file, placed in zip(files, columns, strict=True)],
                negative=negative,
                keep=chosen,
                sample=sample,
                scratch=scratch,
                advance=self._advance,
            )
        if source.summaries:
            listed = some_names(sorted(source.summaries))
            warnings.warn(f"Left out, as summaries and not genes: {listed}.", stacklevel=3)
        return source

    def _prepared(
        self, size: int, wanted: Callable[[int], bool] | None
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        starts = [s for s in range(0, len(self.genes), size) if wanted is None or wanted(s)]
        groups = self._source.read(self._indices[start : start + size] for start in starts)
        prepared = map_ahead(self._preparation.cells, groups, helpers())
        for start, (cells, tied) in zip(starts, prepared, strict=True):
            yield start, cells, tied

    def blocks(
        self, size: int = 256, *, wanted: Callable[[int], bool] | None = None
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Go through the genes a block at a time.

        Args:
            size: The number of genes in a block. The last block may have fewer.
            wanted: A function of a block's ``start``. Blocks for which it is false are skipped
                without being parsed.

        Returns:
            An iterator of pairs ``(start, x)``, where ``x[i]`` is the float64 matrix of the gene
            ``genes[start + i]``. It has NaN where a donor has no sample of a tissue.

        Example:
            >>> import pandas as pd
            >>> ids = [f"GTEX-{i // 2}-{i}" for i in range(20)]
            >>> samples = pd.DataFrame({"SAMPID": ids, "SMTSD": ["Liver", "Lung"] * 10})
            >>> tpm = pd.DataFrame(np.random.default_rng(0).random((3, 20)), list("ABC"), ids)
            >>> [(start, x.shape) for start, x in jc.io.GeneReader(tpm, samples).blocks(2)]
            [(0, (2, 10, 2)), (2, (1, 10, 2))]
        """
        check_count("size", size, 1)
        prepared = self._prepared(size, wanted)
        return ((start, self._preparation.matrices(cells)) for start, cells, _ in prepared)

    def close(self) -> None:
        """Free any scratch space now. So does leaving a ``with`` block, or dropping the reader.

        Example:
            >>> import pandas as pd
            >>> ids = [f"GTEX-{i // 2}-{i}" for i in range(20)]
            >>> samples = pd.DataFrame({"SAMPID": ids, "SMTSD": ["Liver", "Lung"] * 10})
            >>> tpm = pd.DataFrame(np.random.default_rng(0).random((3, 20)), list("ABC"), ids)
            >>> jc.io.GeneReader(tpm, samples).close()
        """
        self._source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
