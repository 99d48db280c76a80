"""Estimate one tissue-by-tissue matrix per gene of expression files. Run it again to resume."""

import argparse
from pathlib import Path

from .. import genes
from ..genes._methods import NAMES
from ..io._arrange.transforms import AUTO, TRANSFORMS
from ._options import add_estimator_arguments, given_options

_PASSED_ON = (
    *("samples", "estimator", "transform", "covariates", "tissues", "extras", "impute"),
    *("size_factors", "dtype", "scratch", "layer", "donors", "adjust", "compare"),
    *("sample_column", "donor_column", "tissue_column"),
    *("distributed", "coordinator", "num_processes", "process_id"),
)


def _condition(text: str) -> tuple[str, str]:
    column, _, value = map(str.strip, text.replace("==", "=", 1).partition("="))
    if not value or not column or column[-1] in "<>!":
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form COLUMN=VALUE, as sex=F is")
    return column, value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="GCT, parquet, eQTL BED, h5ad or a table",
    )
    add("-o", "--output", type=Path, required=True, help="the Zarr store to write")
    add(
        "--transform",
        choices=(AUTO, *TRANSFORMS),
        metavar="NAME",
        help=f"one of {', '.join(TRANSFORMS)} (default: auto, which ends in normal scores)",
    )
    add(
        "--size-factors",
        default=AUTO,
        metavar="NAME",
        help="what each sample is divided by: auto (the default), none, or a column of --samples",
    )
    add(
        "--covariates",
        type=Path,
        nargs="+",
        action="extend",
        metavar="FILE",
        help="covariates to remove, in files named TISSUE.covariates.txt or all.covariates.txt",
    )
    add("--layer", metavar="NAME", help="the layer of an .h5ad file to read in place of X")
    add("--gene", action="append", help="keep this id or symbol (repeatable)")
    add("--gene-list", type=Path, metavar="FILE", help="keep the ids or symbols in this file")
    add("--tissue", action="append", dest="tissues", help="keep this tissue (repeatable)")
    add("--no-extras", action="store_false", dest="extras", help="store only cor and converged")
    add("--impute", action="store_true", help="also store each donor's unmeasured tissues")
    add("--scratch", type=Path, metavar="DIR", help="for a copy of the values (default: by -o)")
    add = parser.add_argument_group(
        "sample table (not needed for one file per tissue)"
    ).add_argument
    add("--samples", type=Path, metavar="TABLE", help="each sample's tissue")
    add("--sample-column", metavar="NAME", help="default: the column that has the ids")
    add(
        "--tissue-column",
        metavar="NAME",
        default="SMTSD",
        help="default: SMTSD, tissue, cell_type...",
    )
    add("--donor-column", metavar="NAME", help="default: donor, subject..., or as in GTEx")
    add = parser.add_argument_group("columns of the donors' or the samples' table").add_argument
    add("--donors", type=Path, metavar="TABLE", help="a table with a row for each donor")
    add("--adjust", nargs="+", action="extend", metavar="COLUMN", help="covariates to remove")
    add(
        "--where",
        nargs="+",
        action="extend",
        type=_condition,
        metavar="COLUMN=VALUE",
        help="keep these samples; name a column twice to allow two values",
    )
    add(
        "--compare",
        metavar="COLUMN",
        help="also test each gene for a difference between two groups",
    )
    add_estimator_arguments(parser, NAMES, None)
    add = parser.add_argument_group("several processes, sharing a file system").add_argument
    add("--distributed", action="store_true", help="take the three below from Slurm or MPI")
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--num-processes", type=int)
    add("--process-id", type=int)


def run(args: argparse.Namespace) -> None:
    options = {name: getattr(args, name) for name in _PASSED_ON} | given_options(args)
    selected = [*(args.gene or []), *filter(None, [args.gene_list])] or None
    where: dict[str, list[str]] = {}
    for column, value in args.where or ():
        where.setdefault(column, []).append(value)
    genes.estimate(args.files, args.output, genes=selected, where=where, **options)
