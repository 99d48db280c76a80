"""The expression files that a user names, their headers, and the sample table of each."""

import glob
import os
import warnings
from typing import Any

from .._formats.detect import open_expression
from .._formats.objects import OBS_NAMES, Opened, table_lines
from .._formats.rows import TextMatrix
from .._text import PathLike
from .layout import Columns
from .names import match_ids, tissue_in_name
from .samples import TISSUE_COLUMNS, ColumnNames, Place, places_in, read_places


def as_list(items: Any) -> list[Any]:
    """One path, pattern or table, several or none, as a list."""
    one = isinstance(items, str | os.PathLike) or hasattr(items, "shape")
    items = [items] if one else [] if items is None else list(items)
    return [found for item in items for found in _matching(item) or [item]]


def _matching(item: Any) -> list[str]:
    """The files of a pattern such as ``*.bed.gz``, which Windows' shells do not expand."""
    is_pattern = isinstance(item, str | os.PathLike) and not os.path.lexists(item)
    return sorted(glob.glob(os.fspath(item).replace("[", "[[]"))) if is_pattern else []


def sample_tables(
    samples: Any, names: ColumnNames, files: list[Columns]
) -> list[dict[str, Place] | None]:
    """One for each file. Each AnnData has its own, so their ids need not differ."""
    ids = [sample for file in files for sample in file.samples]
    if isinstance(samples, str | os.PathLike):
        return [read_places(samples, names, ids)] * len(files)
    if samples is not None:
        header, *rows = table_lines(samples, names.tissue)
        return [places_in("the sample table", header, rows, names, ids)] * len(files)

    def own(file: Columns) -> dict[str, Place] | None:
        if not isinstance(source := file.path, Opened):
            return None
        if source.obs is None:
            raise ValueError("A DataFrame has no name to give its tissue. Pass samples, a table.")
        header, *rows = table_lines(source.obs, names.tissue)
        named = files[1:] and os.path.isfile(source.name) and not names.finds_tissues(header.cells)
        if named and names.tissue == TISSUE_COLUMNS[0]:
            tissue = tissue_in_name(source.name)[0]
            header, *rows = table_lines(source.obs.assign(**{names.tissue: tissue}), names.tissue)
        own_names = names._replace(sample=OBS_NAMES)
        return places_in(f"obs of {source}", header, rows, own_names, file.samples)

    tables = list(map(own, files))
    if not any(tables) and (names.sample or names.donor or names.size):
        raise ValueError("Columns of a sample table are named, but no table: give --samples.")
    shared = {sample: place for table in tables for sample, place in (table or {}).items()}
    return [table or shared or None for table in tables]


def refuse_if_transposed(samples: Any, names: ColumnNames, file: Columns) -> None:
    """When the table names the rows of a file, and not its columns."""
    rows = file._replace(samples=sorted(file.first_genes))
    try:
        with warnings.catch_warnings(action="ignore"):
            table = sample_tables(samples, names, [rows])[0] or {}
    except ValueError:
        return
    if any(match_ids(rows.samples, table)) and not any(match_ids(file.samples, table)):
        raise ValueError(
            f"The rows of {file.path} are the samples of the sample table, but they must be genes. "
            "Transpose it."
        ) from None


def columns_of(path: PathLike | Opened) -> Columns:
    """What its header says."""
    with open_expression(path) as (m, _):
        return Columns(
            path, m.samples, m.normalized, m.has_symbols, isinstance(m, TextMatrix), m.first_genes()
        )
