"""List the most strongly correlated pairs of columns, within one table or between two."""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

import jaxcorpcor as jc

from .._inference.tables import tidy
from ..io._arrange.covariates import by_donor
from ..io._arrange.names import canonical, match_ids
from ..io._table.read import Table, read_table
from ..io._table.write import check_outputs, write_columns
from ._options import add_table_arguments, table_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", type=Path, help="a delimited text file, plain or gzip, with a row per sample")
    add("other", type=Path, nargs="?", help="a second table of the same samples")
    add("-o", "--output", type=Path, required=True, help="the CSV file to write")
    add("--count", type=int, metavar="N", help="how many pairs (default: 1000, or 10 per column)")
    add("--per-column", action="store_true", help="give each column of the first its own partners")
    add("--transpose", action="store_true", help="the table has a column per sample instead")
    add("--covariates", type=Path, metavar="FILE", help="a table of covariates to remove")
    add("--method", choices=("pearson", "spearman"), default="pearson", help="default: pearson")
    add("--min-rows", type=int, default=4, metavar="N", help="that a pair must share (default: 4)")
    add_table_arguments(parser)


def _transposed(table: Table) -> Table:
    numbers = [str(i + 1) for i in range(len(table.values))]
    return Table(table.values.T, table.rows or numbers, table.columns)


def _ids(table: Table, path: Path) -> list[str]:
    ids = [canonical(name) for name in table.rows or ()]
    if len(set(ids)) < len(ids):
        raise ValueError(f"{path} lists the sample {max(ids, key=ids.count)} twice.")
    return ids


def _beside(first: Table, other: Table, args: argparse.Namespace, path: Path) -> Table:
    """``other`` in the rows of the first table: by their names, or else by position."""
    ids, sides = _ids(first, args.table), (other, _transposed(other))
    own = sides[args.transpose]
    if not ids or not own.rows:
        if len(own.values) != len(first.values):
            raise ValueError(
                f"{args.table} has {len(first.values)} samples and {path} has {len(own.values)}. "
                "Name the samples in both, so that they can be matched."
            )
        return own
    other = max((own, *sides), key=lambda t: len(set(match_ids(t.rows or [], ids)) - {None}))
    places = {name: i for i, name in enumerate(match_ids(_ids(other, path), ids)) if name}
    if not places:
        raise ValueError(f"{path} has none of the samples of {args.table}, such as {ids[0]!r}.")
    values = np.vstack([other.values, np.full(len(other.columns), np.nan)])
    return other._replace(values=values[[places.get(name, -1) for name in ids]])


def _covariates(first: Table, args: argparse.Namespace) -> np.ndarray:
    if not (ids := _ids(first, args.table)):
        return _beside(first, read_table(args.covariates), args, args.covariates).values
    try:
        return by_donor(args.covariates, sorted(ids))[np.searchsorted(sorted(ids), ids)]
    except ValueError as error:
        raise ValueError(f"{args.covariates} {str(error).replace('donor', 'sample')}") from None


def _warn_of(lacking: np.ndarray, path: Path) -> None:
    if lacking.any():
        message = f"{lacking.sum()} of {len(lacking)} samples lack values in {path}"
        warnings.warn(f"{message}, and are left out.", stacklevel=2)


def run(args: argparse.Namespace) -> None:
    for source in filter(None, (args.table, args.other, args.covariates)):
        check_outputs(source, [args.output])
    x = read_table(args.table, **table_options(args))
    x, y, covariates = _transposed(x) if args.transpose else x, None, None
    left_out = np.zeros(len(x.values), bool)
    if args.other:
        y = _beside(x, read_table(args.other, **table_options(args)), args, args.other)
        _warn_of(left_out := np.isnan(y.values).all(axis=1), args.other)
    if args.covariates:
        covariates = _covariates(x, args)[~left_out]
        _warn_of(np.isnan(covariates).any(axis=1), args.covariates)
    options = {name: getattr(args, name) for name in ("count", "per_column", "method", "min_rows")}
    tables = (table.values[~left_out] for table in (x, y) if table)
    pairs = jc.strongest_pairs(*tables, covariates=covariates, **options)
    columns = tidy(pairs, x.columns, y and y.columns)
    if not len(columns["cor"]):
        raise ValueError(f"No pair has a correlation of {args.min_rows} or more samples.")
    write_columns(args.output, columns)
    print(
        f"{len(columns['cor'])} pairs of {len(x.columns)} columns in {np.sum(~left_out)} samples, "
        f"{np.sum(columns['q_value'] < 0.05)} with a q-value below 0.05: wrote {args.output}",
        file=sys.stderr,
    )
