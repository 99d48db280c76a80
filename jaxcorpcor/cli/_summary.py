"""Write a table with a row for each gene of a store."""

import argparse
import sys
from pathlib import Path

from ..genes._summary import summarize_store
from ..io._table.write import check_outputs, write_columns, writing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("store", type=Path, help="a Zarr store")
    add("-o", "--output", type=Path, required=True, help="the CSV file to write")
    add("--tissue", nargs="+", action="extend", metavar="NAME", help="keep the pairs among these")
    add("--max-lfsr", type=float, default=0.05, help="the limit of a call (default: 0.05)")
    add("--plot", type=Path, metavar="FILE", help="also draw an overview of all genes")


def run(args: argparse.Namespace) -> None:
    check_outputs(args.store, [args.output, *filter(None, [args.plot])])
    if args.plot:
        from .. import plot
    table, usual = summarize_store(args.store, args.tissue, args.max_lfsr, progress=True)
    cells = table.reset_index().astype(object)
    write_columns(args.output, dict(cells.where(cells.notna(), None).items()))
    print(f"{len(table)} genes over {len(usual)} tissues: wrote {args.output}", file=sys.stderr)
    if args.plot:
        with writing(args.plot):
            plot.all_genes(table, usual).savefig(args.plot, dpi=150)
