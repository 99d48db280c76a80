"""Estimate one matrix from one table, whose rows are observations."""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np

from .._catalog.estimators import ESTIMATORS, Estimator, check_options
from .._inference.tables import check_max_lfdr, edge_list
from ..io._arrange.transforms import rank_normal
from ..io._table.read import Table, read_table
from ..io._table.write import check_outputs, labels_path, write_columns, write_matrix, writing
from ._edges import TESTABLE, edges_of
from ._options import (
    add_estimator_arguments,
    add_table_arguments,
    given_options,
    number_flag,
    table_options,
)
from ._room import check_disk, check_memory

_MAX_DRAWN = 5_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", type=Path, help="a delimited text file, plain or gzip")
    parser.add_argument("-o", "--output", type=Path, help="the matrix to write, as CSV or .npy")
    parser.add_argument("--edges", type=Path, help="a CSV of the significant pairs to write")
    parser.add_argument("--max-lfdr", type=float, help="for --edges (default: 0.2; 1 keeps all)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the result")
    parser.add_argument(
        "--transform",
        choices=("none", "rank-normal"),
        default="none",
        help="rank-normal replaces each column by normal scores (default: none)",
    )
    parser.add_argument(
        "--dependence",
        type=number_flag("dependence"),
        help="'auto' (the default of corshrink and --edges), 'serial' for a time series, or "
        "the factor by which the variance of a correlation exceeds that of independent rows",
    )
    add_table_arguments(parser)
    add_estimator_arguments(parser, list(ESTIMATORS))


def _check_edges(args: argparse.Namespace) -> None:
    if not args.output and not args.edges:
        raise ValueError("Name what to write: -o, --edges or both.")
    if args.max_lfdr is not None:
        check_max_lfdr(args.max_lfdr)
        if not args.edges:
            raise ValueError("--max-lfdr does not apply without --edges.")
    if args.edges and args.estimator not in TESTABLE:
        raise ValueError(
            f"--edges cannot test {args.estimator}. Use --estimator {' or '.join(TESTABLE)}."
        )


def _check_room(args: argparse.Namespace, options: dict, shape: tuple[int, ...]) -> None:
    (n, p), itemsize = shape, np.dtype(args.dtype).itemsize
    check_memory(args.estimator, options, (n, p), itemsize, bool(args.edges))
    if args.output:
        check_disk(args.output, p, itemsize)
    if args.plot and p > _MAX_DRAWN:
        raise ValueError(f"--plot draws at most {_MAX_DRAWN} columns, and the table has {p}.")


def _check_table(table: Table, name: str, estimator: Estimator, options: dict) -> None:
    gaps = np.argwhere(np.isnan(table.values))
    needs_em = estimator.accepts("missing") and options.get("missing") != "em"
    if len(gaps) and (estimator.for_missing is None or needs_em):
        raise ValueError(
            f"{name} needs complete data, but {len(gaps)} cells are missing, the first in row "
            f"{gaps[0, 0] + 1} of column {table.columns[gaps[0, 1]]!r}. "
            f"Use {'--missing em or ' if needs_em else ''}--estimator corshrink."
        )


def _with_dependence(args: argparse.Namespace, estimator: Estimator, options: dict) -> dict:
    if args.dependence is not None and estimator.accepts("dependence"):
        return options | {"dependence": args.dependence}
    if args.dependence is not None and not args.edges:
        raise ValueError(f"--dependence does not apply to {args.estimator}.")
    return options


def run(args: argparse.Namespace) -> None:
    estimator = ESTIMATORS[args.estimator]
    options = check_options(args.estimator, estimator, given_options(args))
    _check_edges(args)
    options = _with_dependence(args, estimator, options)
    written = [
        path for path in (args.output, args.output and labels_path(args.output), args.edges) if path
    ]
    check_outputs(args.table, [*written, *filter(None, [args.plot])])
    if args.plot:
        from .. import plot
    table = read_table(args.table, **table_options(args))
    _check_room(args, options, table.values.shape)
    _check_table(table, args.estimator, estimator, options)
    x = rank_normal(table.values.T).T if args.transform == "rank-normal" else table.values
    result = jax.device_get(estimator.function(x, **options))
    matrix, converged = estimator.matrix(result)
    if not converged:
        raise ValueError(
            f"{args.estimator} did not converge, or gave only NaN; nothing was written."
        )
    if args.edges:
        max_lfdr = 0.2 if args.max_lfdr is None else args.max_lfdr
        test = edges_of(args.estimator, x, matrix, options, args.dependence)
        edges = edge_list(matrix, test, np.array(table.columns, object), max_lfdr)
        write_columns(args.edges, edges)
    if args.output:
        write_matrix(args.output, np.asarray(matrix), table.columns)
    n, p = table.values.shape
    summary = (
        f"{args.estimator} of {n} rows x {p} columns, {np.isnan(table.values).mean():.0%} missing"
    )
    if hasattr(result, "prior"):
        summary += f", prior null mass {result.prior.null_mass:.4f}"
    if args.edges:
        summary += f", {len(edges['r'])} edges"
    print(f"{summary}: wrote {', '.join(map(str, written))}", file=sys.stderr)
    if args.plot:
        shown = result if hasattr(result, "prior") else matrix
        with writing(args.plot):
            plot.overview(shown, labels=table.columns).savefig(args.plot, dpi=150)
