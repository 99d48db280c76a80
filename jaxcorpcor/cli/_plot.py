"""Draw one gene of a store that the genes command wrote."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from ..genes._methods import ESTIMATES
from ..genes._summary import by_gene
from ..io._arrange.selection import gene_names
from ..io._table.write import writing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", type=Path, help="a Zarr store")
    parser.add_argument("--gene", required=True, help="an id, with or without version, or a symbol")
    parser.add_argument("-o", "--output", type=Path, required=True, help="a PNG, PDF or SVG file")
    parser.add_argument(
        "--order",
        choices=("store", "cluster"),
        default="store",
        help="of the tissues; cluster puts correlated ones together",
    )


def _position(results: Any, name: str, store: Path) -> int:
    genes = results.gene.values.tolist()
    labels = list(
        zip(genes, np.broadcast_to(results.get("symbol", ""), len(genes)).tolist(), strict=True)
    )
    found = [i for i, gene in enumerate(genes) if gene == name] or [
        i for i, label in enumerate(labels) if name.upper() in map(str.upper, gene_names(*label))
    ]
    if not found:
        example = " or ".join(filter(None, labels[0]))
        raise ValueError(f"{store} has no gene {name}. Give an id or a symbol, such as {example}.")
    if len(found) > 1:
        ids = ", ".join(genes[i] for i in found[:9])
        raise ValueError(f"{name} names {len(found)} genes. Give one of their ids: {ids}.")
    return found[0]


def run(args: argparse.Namespace) -> None:
    from .. import plot
    from ..genes._store import open_finished

    store, results = open_finished(args.store)
    results = by_gene(results)
    position = _position(results, args.gene, args.store)
    if store and (lost := store.damage(position - position % store.block_size, ESTIMATES)):
        raise ValueError(
            f"{args.store} has lost the part with {args.gene}: {lost}. Run genes again."
        )
    gene = results.isel(gene=position)
    if np.isnan(gene.cor).all():
        raise ValueError(f"{args.gene} has no estimate: its matrix is all NaN.")
    with writing(args.output):
        plot.gene(gene, order=args.order).savefig(args.output, dpi=150)
