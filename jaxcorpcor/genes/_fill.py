"""The work of a run, in stages that overlap: compiling, learning, reading, estimating, writing."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

import jax
import numpy as np

from .._batch.api import compile_ahead, map_datasets
from .._batch.progress import ProgressBar
from .._core.device.backend import on_cpu
from .._core.device.host import helpers, load_lapack, map_ahead, with_settings
from .._core.inputs import default_float
from .._core.numerics import power_of_two
from .._pooled.learn import pool_of, sample_size, summarize
from .._pooled.pool import Pool, vague_pool
from .._sample.worth import prepare_donors
from ..io._table.write import writing
from ._methods import POOLED, VARIABLES, describe, per_gene, uses_ranks
from ._processes import Process
from ._reader import Arrangement, RunReader

_CALL_BYTES = 2**29


def _summarize(x: Any, inflation: Any) -> Any:
    return summarize(x, prepare_donors(x, "pearson", inflation))


def learn(sample: np.ndarray, inflation: Any) -> Pool:
    """The pool of a run."""
    return pool_of(*map_datasets(_summarize, sample, inflation))


class Rehearsal:
    """Compiles the programs of a run in the background, while its files are first read.

    Nothing depends on it. If it fails, the run meets the same fault and reports it.
    """

    def __init__(self, name: str, options: dict[str, Any], extras: bool, imputed: bool) -> None:
        self._name, self._options, self._wanted = name, options, (extras, imputed)
        self.learning: list[futures.Future] = []
        self.estimating: list[futures.Future] = []

    def start(self, guess: Callable[[], Arrangement]) -> None:
        """For the arrangement that the headers suggest."""
        load_lapack()
        run = with_settings(lambda part: part(guess()))
        threads = futures.ThreadPoolExecutor(2)
        self.estimating.append(threads.submit(run, self._estimate))
        if self._name == POOLED and not on_cpu():  # It runs too, which would cost a CPU seconds.
            self.learning.append(threads.submit(run, self._learn))
        threads.shutdown(wait=False)

    def _estimate(self, arrangement: Arrangement) -> None:
        cells, places, inflation, members = arrangement
        found = describe(self._name, self._options, places.shape, *self._wanted, members)
        names = tuple(name for name in VARIABLES if name in found)
        fn = per_gene(self._name, tuple(self._options.items()), names)
        pool = vague_pool(places.shape[1]) if self._name == POOLED else None
        compile_ahead(fn, np.full(cells, np.nan, default_float()), pool, inflation, places, members)

    def _learn(self, arrangement: Arrangement) -> None:
        shape = arrangement.places.shape
        gene = np.random.default_rng(0).normal(size=shape).astype(default_float())
        learn(np.broadcast_to(gene, (sample_size(*shape), *shape)), arrangement.inflation)


def fill(
    store: Any, reader: RunReader, process: Process, name: str, options: dict[str, Any], show: bool
) -> None:
    """This process's blocks: some are estimated while the next are read and the last written."""
    size, total = store.block_size, store.genes
    starts = range(process.index * size, total, process.count * size)
    share = {start: min(size, total - start) for start in starts}
    todo = {start for start in share if not store.holds(start)}
    # From the store, so that every process and every resumption uses the very same pool.
    pool, (_, places, inflation, members) = store.pool(), reader.arrangement()
    if not todo:
        return
    fn = per_gene(name, tuple(options.items()), store.variables)
    if on_cpu():  # The pooled estimate is so quick that the pause between two calls costs 5%.
        width, calls = 2 if name == POOLED and "imputed" not in store.variables else 1, 1
    else:  # a power of two, as a chunk is
        width, calls = power_of_two(_CALL_BYTES // (8 * size * places.size)), 2

    def groups() -> Iterator[list]:
        blocks = reader.work(size, todo, uses_ranks(options))
        while group := list(itertools.islice(blocks, width)):
            process.check()
            yield group

    def estimated(group: list) -> list[tuple]:
        x = np.concatenate([x for _, x, _ in group]) if group[1:] else group[0][1]
        found = jax.tree.map(np.asarray, map_datasets(fn, x, pool, inflation, places, members))
        return [
            (start, {k: v[i * size :][: len(x)] for k, v in found.items()}, int(tied.sum()))
            for i, (start, x, tied) in enumerate(group)
        ]

    def write(block: tuple) -> None:
        with writing(store.path):
            store.write(*block)
        bar.advance(share[block[0]])

    done = sum(length for start, length in share.items() if start not in todo)
    with (
        ProgressBar(sum(share.values()), "Estimating", "gene", enabled=show, done=done) as bar,
        contextlib.closing(map_ahead(estimated, groups(), calls)) as results,
    ):
        for _ in map_ahead(write, itertools.chain.from_iterable(results), helpers()):
            pass
