"""Estimate one matrix from one table, whose rows are observations."""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np

from .._catalog import ESTIMATORS, TINY_OVERLAP, Estimator, check_options, count_tiny_overlaps
from ..io._table import Table, read_table, write_matrix
from ..io._transforms import mostly_tied, rank_normal
from ._options import add_estimator_arguments, given_options

MAX_COLUMNS = 5_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", type=Path, help="a delimited text file, plain or gzip")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the CSV file to write")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the result")
    parser.add_argument(
        "--transform",
        choices=("none", "rank-normal"),
        default="none",
        help="rank-normal replaces each column by normal scores (default: none)",
    )
    group = parser.add_argument_group("reading the table (detected unless given)")
    group.add_argument("--header", action=argparse.BooleanOptionalAction)
    group.add_argument("--row-names", action=argparse.BooleanOptionalAction)
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", help="such as cp1250")
    add_estimator_arguments(parser, list(ESTIMATORS))


def _check_outputs(table: Path, outputs: list[Path]) -> None:
    if len({path.resolve() for path in (table, *outputs)}) <= len(outputs):
        raise ValueError("The table and each output must be different files.")
    for path in outputs:
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{path} cannot be written: name a file in a folder that exists.")


def _check_table(table: Table, name: str, estimator: Estimator, options: dict) -> None:
    if table.values.shape[1] > MAX_COLUMNS:
        raise ValueError(
            f"The table has {table.values.shape[1]} columns, past the limit of {MAX_COLUMNS}. "
            "Columns are variables: transpose it, or use the library from Python."
        )
    gaps = np.argwhere(np.isnan(table.values))
    needs_em = estimator.accepts("missing") and options.get("missing") != "em"
    if len(gaps) and (estimator.for_missing is None or needs_em):
        raise ValueError(
            f"{name} needs complete data, but {len(gaps)} cells are missing, the first in row "
            f"{gaps[0, 0] + 1} of column {table.columns[gaps[0, 1]]!r}. "
            f"Use {'--missing em or ' if needs_em else ''}--estimator corshrink."
        )


def _advise(x: np.ndarray, shared: np.ndarray) -> None:
    tied, tiny = int(mostly_tied(x.T).sum()), count_tiny_overlaps(shared)
    counts = [f"{tied} columns are mostly one value"] * bool(tied)
    counts += [f"{tiny} pairs share only 3 to {TINY_OVERLAP} rows"] * bool(tiny)
    if counts:
        advice = "There the default finds false correlations: use --se permutation."
        print(f"{', and '.join(counts)}. {advice}", file=sys.stderr)


def is_one_call(args: argparse.Namespace) -> bool:
    """Whether the estimate is one public function of arrays and plain options."""
    return not ESTIMATORS[args.estimator].accepts("penalty")


def run(args: argparse.Namespace) -> None:
    estimator = ESTIMATORS[args.estimator]
    options = check_options(args.estimator, estimator, given_options(args))
    _check_outputs(args.table, [path for path in (args.output, args.plot) if path])
    if args.plot:
        from .. import plot
    table = read_table(
        args.table,
        header=args.header,
        row_names=args.row_names,
        decimal=args.decimal,
        encoding=args.encoding,
    )
    _check_table(table, args.estimator, estimator, options)
    x = rank_normal(table.values.T).T if args.transform == "rank-normal" else table.values
    result = jax.device_get(estimator.function(x, **options))
    matrix, converged = estimator.matrix(result)
    if not converged:
        raise ValueError(
            f"{args.estimator} did not converge, or gave only NaN; nothing was written."
        )
    write_matrix(args.output, np.asarray(matrix), table.columns)
    n, p = table.values.shape
    summary = (
        f"{args.estimator} of {n} rows x {p} columns, {np.isnan(table.values).mean():.0%} missing"
    )
    if hasattr(result, "prior"):
        summary += f", prior null mass {result.prior.null_mass:.4f}"
    print(f"{summary}: wrote {args.output}", file=sys.stderr)
    if args.estimator == "corshrink" and "se" not in options:
        _advise(x, np.asarray(result.n))
    if args.plot:
        shown = result if hasattr(result, "prior") else matrix
        plot.overview(shown, labels=table.columns).savefig(args.plot, dpi=150)
