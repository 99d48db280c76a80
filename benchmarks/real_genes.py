"""The shuffle test and the held-out test, on GTEx files of your own.

The estimators were developed on seeds below 1000; the runs here start at 1000.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

import jaxcorpcor as jc
from jaxcorpcor.io import GeneReader

from .accuracy import FIRST_SEED, INCOMPLETE, PAPER
from .counts import null_of_counts
from .measure import describe_machine, print_table, seconds
from .validation import calls, gain, shuffled, split, squared_error

METHODS = ("pearson", "spearman", "kendall")
Estimator = Callable[[np.ndarray], Any]


def _sample(path: Path, samples: Path, size: int) -> np.ndarray:
    """Evenly spaced genes of a file, as they are written."""
    reader = GeneReader(path, samples, transform="none")
    step = -(-len(reader.genes) // size)
    return np.concatenate([x for _, x in reader.blocks(1, wanted=lambda start: start % step == 0)])


def read_genes(args: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    """On the log scale: the genes whose median is at least 1, and the barely expressed rest."""
    logged, expressed = [], []
    for path in args.tpm:
        x = _sample(path, args.samples, args.genes)
        logged.append(np.log2(x + 1))
        expressed.append(np.nanmedian(x, axis=(1, 2)) >= 1)
    for path in args.counts:
        x = np.log2(_sample(path, args.samples, args.genes) + 0.5)
        # The file may be too few genes to give library sizes, so a median stands in for them.
        seen = ~np.isnan(x)
        deviation = np.where(seen, x - np.nanmean(x, axis=1, keepdims=True), 0)
        logged.append(x - np.median(deviation, axis=0))
        expressed.append(np.nanmedian(x, axis=(1, 2)) >= np.log2(1.5))
    xs, keep = np.concatenate(logged), np.concatenate(expressed)
    return xs[keep], xs[~keep]


def normal_scores(xs: np.ndarray) -> np.ndarray:
    return np.asarray(jc.batched(jc.rank_inverse_normal, xs))


@functools.cache
def corshrink(method: str = "pearson", paper: bool = False) -> Estimator:
    def one(x: Array) -> tuple[Array, Array]:
        result = jc.corshrink_data(x, method=method, **(PAPER if paper else {}))
        return result.cor, result.lfsr

    return functools.partial(jc.batched, one)


def _pooled(xs: np.ndarray, pool: jc.Pool | None = None) -> tuple[Array, Array]:
    result = jc.pooled_cor(xs, pool=pool)
    return result.cor, result.lfsr


def shuffle_test(expressed: np.ndarray, barely: np.ndarray, seeds: range) -> None:
    xs = np.concatenate([expressed, barely])
    groups = slice(len(expressed)), slice(len(expressed), None)
    estimators = {
        f"CorShrink, {method}{', as in the paper' * paper}": (corshrink(method, paper), xs)
        for method in METHODS
        for paper in (False, True)
    }
    for scale, data in (("log", xs), ("rank-normal", normal_scores(xs))):
        estimators[f"pooled, {scale}"] = _pooled, data
        real = functools.partial(_pooled, pool=jc.learn_pool(data))
        estimators[f"pooled, {scale}, with the pool of the real genes"] = real, data

    def rows() -> Iterator[list[str]]:
        for name, (estimator, data) in estimators.items():
            runs = [calls(*estimator(shuffled(data, seed))) for seed in seeds]
            large, called = np.any(runs, axis=3).transpose(1, 0, 2)
            shares = (found[:, g].mean() for g in groups for found in (large, large | called))
            yield [name, *(f"{share:.1%}" for share in shares)]

    header = ["Expressed: over 0.5", "or a call", "Barely expressed: over 0.5", "or a call"]
    print_table(["Shuffled genes with a finding", *header], rows())


def cost_of_defaults(xs: np.ndarray) -> None:
    def row(method: str) -> list[str]:
        both = corshrink(method, paper=True), corshrink(method)
        paper, ours = (calls(*estimator(xs))[1] for estimator in both)
        turns = [[seconds(functools.partial(e, xs)) for e in both] for _ in range(3)]
        before, after = np.min(turns, axis=0)
        kept = (paper & ours).sum() / paper.sum()
        return [method, f"{paper.sum() / len(xs):.0f}", f"{kept:.1%}", f"{after / before:.2f}"]

    header = ["Expressed genes", "The paper's calls per gene", "Kept by default", "Cost"]
    print_table(header, map(row, METHODS))


def _pairs(x: Array) -> tuple[Array, Array]:
    return jc.cor(x, use="pairwise"), jc.pair_counts(x, dependence="auto")


def _across(xs: np.ndarray) -> Array:
    return jc.corshrink_across(*jc.batched(_pairs, xs)).cor


def held_out_test(expressed: np.ndarray, barely: np.ndarray, seeds: range) -> None:
    xs, others = normal_scores(expressed), normal_scores(barely)
    names = ("pairwise", "soft-impute", "FLASH", "paper's", "CorShrink", "EM")
    estimators: dict[str, Estimator] = {
        **{name: functools.partial(jc.batched, INCOMPLETE[name]) for name in names},
        "`corshrink_across`": _across,
        "pooled": lambda train: jc.pooled_cor(train).cor,
    }

    def scores(estimator: Estimator, xs: np.ndarray, seed: int) -> tuple[float, float]:
        train, *halves = split(xs, seed)
        cor = np.asarray(estimator(train))[: len(expressed)]
        a, b = (half[: len(expressed)] for half in halves)
        return squared_error(cor, a, b), gain(cor, np.concatenate([a, b], axis=1))

    def score(estimator: Estimator, xs: np.ndarray) -> tuple[float, float]:
        squares, gains = np.mean([scores(estimator, xs, seed) for seed in seeds], axis=0)
        return np.sqrt(squares), gains

    results = {name: score(estimator, xs) for name, estimator in estimators.items()}
    everything = np.concatenate([xs, others])
    results["pooled, barely expressed genes included"] = score(estimators["pooled"], everything)
    reference = results["paper's"][0]

    def shown(gain: float) -> str:
        return (
            f"{gain:.2f}" if gain > -100 else "nearly singular" if gain > -np.inf else "indefinite"
        )

    rows = (
        [name, f"{e:.4f}", f"{e / reference:.3f}", shown(g)] for name, (e, g) in results.items()
    )
    print_table(["Held out", "Root mean squared error", "Of the paper's", "Gain"], rows)


def speed(xs: np.ndarray) -> None:
    xs = np.resize(xs, (max(len(xs), 512), *xs.shape[1:]))
    first = seconds(lambda: jc.learn_pool(xs))
    pool, frames = jc.learn_pool(xs), [pd.DataFrame(x) for x in xs[:128]]
    work = {
        "pandas' `corr()`": (len(frames), lambda: [frame.corr() for frame in frames]),
        "CorShrink": (len(xs), lambda: corshrink()(xs)),
        "`pooled_cor`, given its pool": (len(xs), lambda: jc.pooled_cor(xs, pool=pool)),
    }
    turns = [[seconds(run) / count for count, run in work.values()] for _ in range(4)]
    best = np.min(turns, axis=0)
    rows = (
        [name, f"{t * 1e3:.2f}", f"{t / best[0]:.2f}"] for name, t in zip(work, best, strict=True)
    )
    print_table(["Time", "ms per gene", "Of pandas'"], rows)
    print(f"\nLearning the pool: {first:.0f} s")


def add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--tpm", type=Path, nargs="+", default=[], help="files of TPM")
    add("--counts", type=Path, nargs="+", default=[], help="files of read counts")
    add("--samples", type=Path, help="the sample attributes")
    add("--genes", type=int, default=200, help="the most to take from each file")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_files(parser)
    add = parser.add_argument
    add("--splits", type=int, default=5, help="the number of splits, and of shuffles")
    add("--only", choices=("shuffle", "counts", "held-out", "speed"))
    args = parser.parse_args()
    if not args.tpm and not args.counts:
        parser.error("give --tpm or --counts")
    jax.config.update("jax_enable_x64", True)
    expressed, barely = read_genes(args)
    print(describe_machine())
    print(f"{len(expressed)} expressed and {len(barely)} barely expressed genes")
    seeds = range(FIRST_SEED, FIRST_SEED + args.splits)
    if args.only in (None, "speed"):
        speed(np.concatenate([expressed, barely]))
        cost_of_defaults(expressed)
    if args.only in (None, "shuffle"):
        shuffle_test(expressed, barely, seeds)
    if args.only in (None, "shuffle", "counts") and args.counts:
        null_of_counts(_sample(args.counts[0], args.samples, args.genes), FIRST_SEED)
    if args.only in (None, "held-out"):
        held_out_test(expressed, barely, seeds)


if __name__ == "__main__":
    main()
