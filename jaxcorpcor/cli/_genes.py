"""Estimate one tissue-by-tissue matrix per gene of a GCT file. Run it again to resume."""

import argparse
import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcorpcor as jc

from .._progress import ProgressBar
from ..io._genes import TRANSFORMS, GeneReader, read_ahead
from ..io._text import read_text
from ._estimators import ESTIMATORS, add_estimator_arguments, chosen_estimator

# How long a process that has finished its genes waits for the slowest.
_WAIT_SECONDS = 7 * 24 * 3600


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("expression", type=Path, help="a GCT 1.2 or 1.3 file, plain or gzip")
    add("--samples", type=Path, required=True, help="the sample attributes, with SAMPID and SMTSD")
    add("-o", "--output", type=Path, required=True, help="the Zarr store to write")
    add("--transform", choices=TRANSFORMS, default="log2", help="default: log2(value + 1)")
    add("--gene", action="append", help="keep this id or symbol (repeatable)")
    add("--gene-list", type=Path, metavar="FILE", help="keep these ids or symbols, one per line")
    add("--tissue", action="append", help="keep this tissue (repeatable)")
    add("--tissue-column", default="SMTSD", help="the attribute with the tissue (default: SMTSD)")
    add_estimator_arguments(parser, [k for k, v in ESTIMATORS.items() if v.for_missing is not None])
    add = parser.add_argument_group("several processes, sharing a file system").add_argument
    add("--distributed", action="store_true", help="take the three below from Slurm or Open MPI")
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--num-processes", type=int)
    add("--process-id", type=int)


@contextlib.contextmanager
def _processes(args: argparse.Namespace) -> Iterator[tuple[int, int]]:
    """This process's index and their number. Leaving waits until all of them leave."""
    given = (args.coordinator, args.num_processes, args.process_id)
    if not args.distributed and given == (None, None, None):
        yield 0, 1
        return
    if not args.distributed and (None in given or not 0 <= args.process_id < args.num_processes):
        raise ValueError("Give --coordinator, --num-processes N and --process-id from 0 to N - 1.")
    # JAX would listen on every interface, which a run on one machine does not need.
    local = args.coordinator and args.coordinator.startswith(("localhost:", "127.", "[::1]"))
    jax.distributed.initialize(
        *given,
        coordinator_bind_address=args.coordinator if local else None,
        shutdown_timeout_seconds=_WAIT_SECONDS,
    )
    yield jax.process_index(), jax.process_count()
    jax.distributed.shutdown()


def _selected_genes(args: argparse.Namespace) -> list[str] | None:
    if args.gene_list is None:
        return args.gene
    listed = (line.strip().strip('"') for line in read_text(args.gene_list).splitlines())
    return [*(args.gene or []), *filter(None, listed)]


def _estimate_blocks(
    estimate: Callable[[Any], Any], blocks: Iterator[Any], store: Any, bar: ProgressBar
) -> None:
    """Estimate each block while the next is read and the one before is written."""

    def write(start: int, cor: np.ndarray, converged: np.ndarray) -> None:
        store.write(start, cor, converged)
        bar.advance(len(cor))

    with ThreadPoolExecutor(1) as writer:
        written = writer.submit(lambda: None)
        for start, x in read_ahead(blocks):
            cor, converged = map(np.asarray, jc.batched(estimate, x))
            written.result()
            written = writer.submit(write, start, cor, converged)
        written.result()


def run(args: argparse.Namespace) -> None:
    from ..io._store import ResultStore, check_destination

    estimator, options = chosen_estimator(args)
    options = estimator.defaults() | (estimator.for_missing or {}) | options
    recorded = {"estimator": args.estimator, "transform": args.transform, "dtype": args.dtype}
    check_destination(args.output, recorded | options)

    def estimate(x: Any) -> Any:
        return estimator.matrix(estimator.function(x, **options))

    with _processes(args) as (index, count):
        reader = GeneReader(
            args.expression,
            args.samples,
            transform=args.transform,
            genes=_selected_genes(args),
            tissues=args.tissue,
            tissue_column=args.tissue_column,
        )
        # Options and shapes that cannot work must fail before a store is made for them.
        jax.eval_shape(estimate, np.empty((len(reader.donors), len(reader.tissues))))
        store = ResultStore(args.output, reader, recorded | options, args.expression.name)
        size, total = store.block_size, len(reader.genes)
        share = {s: min(size, total - s) for s in range(index * size, total, count * size)}
        todo = set(store.pending()) & set(share)
        done = sum(length for start, length in share.items() if start not in todo)
        if todo:
            with ProgressBar(sum(share.values()), done=done) as bar:
                _estimate_blocks(
                    estimate, reader.blocks(size, wanted=todo.__contains__), store, bar
                )
    if index == 0:
        failed = store.finish()
        print(
            f"{args.output}: {total} genes, {len(reader.donors)} donors x {len(reader.tissues)} "
            f"tissues; {failed} did not converge"
        )
