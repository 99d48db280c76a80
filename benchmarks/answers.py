"""Whether calls hold in other donors, and how well hidden samples are imputed, in real genes."""

import argparse
import itertools
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import jaxcorpcor as jc
from jaxcorpcor.sklearn import ShrinkageImputer

from .accuracy import FIRST_SEED
from .measure import describe_machine, print_table
from .real_genes import add_files, normal_scores, read_genes
from .validation import upper
from .workloads import PEARSON

_SHARED = (4, 8, 16, 32, 64, 128, np.inf)
_EVERY = 5  # of the genes, for the slow imputers


def replication(xs: np.ndarray, seeds: range) -> Iterator[list[str]]:
    """Calls of ``pooled_cor`` on half of the donors, against plain correlations of the others."""
    counts, same = [], []
    for seed in seeds:
        order = np.random.default_rng(seed).permutation(xs.shape[1])
        first, second = (xs[:, half] for half in np.array_split(order, 2))
        result, other = jc.pooled_cor(first), upper(jc.batched(PEARSON, second))
        called = (upper(result.lfsr) < 0.05) & ~np.isnan(other)
        counts.append(upper(jc.batched(jc.pair_counts, first))[called])
        same.append((upper(result.cor) * other)[called] > 0)
    n, same = np.concatenate(counts), np.concatenate(same)
    assert n.min() >= 4
    for low, high in itertools.pairwise(_SHARED):
        these = (n >= low) & (n < high)
        title = f"{low} to {high - 1}" if high < np.inf else f"{low} or more"
        yield [title, f"{these.sum() / len(xs) / len(seeds):.0f}", f"{same[these].mean():.1%}"]


def _by_the_command(xs: np.ndarray, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    donors, tissues = np.nonzero(~np.isnan(xs).all(axis=0))
    samples = pd.DataFrame({"donor_id": donors + 10**6, "tissue_id": tissues + 10**6})
    samples["sample_id"] = [f"s{i}" for i in range(len(samples))]
    frame = pd.DataFrame(xs[:, donors, tissues], columns=samples.sample_id)
    options |= {"samples": samples, "transform": "none", "impute": True, "progress": False}
    found = np.full((2, *xs.shape), np.nan)
    with tempfile.TemporaryDirectory() as folder:
        store = jc.genes.estimate(frame, Path(folder, "out.zarr"), **options)
        cells = np.ix_(range(2), range(len(xs)), np.unique(donors), np.unique(tissues))
        found[cells] = store.imputed, store.imputed_sd
    return found[0], found[1]


class Hidden:
    """A tenth of the samples, in every gene."""

    def __init__(self, xs: np.ndarray, seed: int) -> None:
        self.cells = ~np.isnan(xs[0]) & (np.random.default_rng(seed).random(xs.shape[1:]) < 0.1)
        self.truth, self.shown = xs, np.where(self.cells, np.nan, xs)

    def explained(self, filled: np.ndarray, every: int) -> str:
        """Beyond the tissue's mean, which a cell that is left empty counts as."""
        truth, means = self.truth[::every], np.nanmean(self.shown[::every], axis=1, keepdims=True)
        errors = np.where(np.isnan(filled), means, filled) - truth, means - truth
        after, before = (np.sum(error[:, self.cells] ** 2) for error in errors)
        return f"{1 - after / before:.1%}"

    def ours(self, **options: Any) -> list[str]:
        mean, sd = _by_the_command(self.shown, **options)
        given = self.cells & ~np.isnan(mean)
        covered = np.mean(np.abs(mean - self.truth)[given] <= 1.96 * sd[given])
        empty = 1 - given.sum() / self.cells.sum() / len(mean)
        scores = self.explained(mean, 1), self.explained(mean[::_EVERY], _EVERY)
        return [*scores, f"{covered:.1%}", f"{empty:.1%}"]

    def theirs(self, imputer: Any) -> list[str]:
        with warnings.catch_warnings(action="ignore"):
            filled = np.array([imputer.fit_transform(x) for x in self.shown[::_EVERY]])
        return [f"`{imputer}`", "", self.explained(filled, _EVERY), "", ""]


def imputation(xs: np.ndarray) -> Iterator[list[str]]:
    hidden = Hidden(xs, FIRST_SEED)
    yield ["`--estimator pooled`", *hidden.ours(estimator="pooled")]
    yield ["`--estimator cor_shrink`", *hidden.ours(estimator="cor_shrink")]
    yield ["`--estimator corshrink`", *hidden.ours(estimator="corshrink")]
    defaults = ShrinkageImputer(), IterativeImputer(), KNNImputer()
    yield from map(
        hidden.theirs, (*defaults, IterativeImputer(max_iter=1), KNNImputer(n_neighbors=40))
    )
    for seed in range(FIRST_SEED + 1, FIRST_SEED + 4):
        yield ["pooled, with another tenth hidden", *Hidden(xs, seed).ours(estimator="pooled")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_files(parser)
    args = parser.parse_args()
    if not args.tpm and not args.counts:
        parser.error("give --tpm or --counts")
    jax.config.update("jax_enable_x64", True)
    xs = normal_scores(read_genes(args)[0])
    print(describe_machine())
    rows = replication(xs, range(FIRST_SEED, FIRST_SEED + 3))
    print_table(["Shared donors", "Calls per gene", "Same sign in the other half"], rows)
    header = ["Variance explained", "In every fifth gene", "Within 1.96 sd", "Left empty"]
    print_table(["Hidden samples", *header], imputation(xs))


if __name__ == "__main__":
    main()
