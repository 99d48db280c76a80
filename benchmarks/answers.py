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


def imputation(xs: np.ndarray) -> Iterator[list[str]]:
    """A tenth of the samples are hidden, in every gene."""
    hidden = ~np.isnan(xs[0]) & (np.random.default_rng(FIRST_SEED).random(xs.shape[1:]) < 0.1)
    shown = np.where(hidden, np.nan, xs)
    # A cell that is left empty counts as its tissue's mean.
    baseline = np.nanmean(shown, axis=1, keepdims=True) - xs

    def explained(filled: np.ndarray, every: int) -> str:
        errors = np.where(np.isnan(filled), baseline[::every], filled - xs[::every])
        return f"{1 - np.sum(errors[:, hidden] ** 2) / np.sum(baseline[::every, hidden] ** 2):.1%}"

    for name, options in {
        "`--estimator pooled`": {"estimator": "pooled"},
        "`--estimator cor_shrink`": {"estimator": "cor_shrink"},
        "`--min-eigenvalue auto`": {"min_eigenvalue": "auto"},
    }.items():
        mean, sd = _by_the_command(shown, **options)
        given = hidden & ~np.isnan(mean)
        covered = np.mean(np.abs(mean - xs)[given] <= 1.96 * sd[given])
        empty = 1 - given.sum() / hidden.sum() / len(xs)
        scores = explained(mean, 1), explained(mean[::_EVERY], _EVERY)
        yield [name, *scores, f"{covered:.1%}", f"{empty:.1%}"]
    for imputer in ShrinkageImputer, IterativeImputer, KNNImputer:
        with warnings.catch_warnings(action="ignore"):
            filled = [imputer(keep_empty_features=True).fit_transform(x) for x in shown[::_EVERY]]
        yield [f"`{imputer.__name__}`", "", explained(np.array(filled), _EVERY), "", ""]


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
