"""The default run on studies that are not GTEx, and on small ones whose truth is known.

The estimator was developed on seeds below 1000; the runs here start at 1000.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import jaxcorpcor as jc
from jaxcorpcor.io import GeneReader

from . import counts
from .accuracy import FIRST_SEED
from .measure import describe_machine, print_table
from .validation import calls, relabelled, shuffled, split, squared_error, upper

STUDIES = {
    "Rat muscles": ("rat_*_counts.csv.gz", "rat_samples.csv"),
    "Ageing brains": ("brain_fpkm.csv.gz", "brain_samples.csv"),
}
SPLITS, SHUFFLES, GENES = 40, 10, 1000
SHAPES = (8, 2), (25, 2), (50, 2), (12, 4), (50, 4), (50, 10), (150, 8)
_STRONGEST = 0.003  # of the genes


def _pairs(x: Any) -> Any:
    return jc.cor(x, use="pairwise"), jc.pair_counts(x)


def _called(result: Any) -> float:
    return calls(result.cor, result.lfsr)[1].any(axis=1).mean()


def real(name: str, folder: Path) -> list[str]:
    files, samples = STUDIES[name]
    with GeneReader(folder / files, folder / samples, transform="auto") as reader:
        xs = np.concatenate([x for _, x in reader.blocks()]).astype(np.float32)
    errors, strongest = [], []
    for seed in range(FIRST_SEED, FIRST_SEED + SPLITS):
        train, a, b = split(xs, seed)
        ours, (r, n) = jc.pooled_cor(train), jc.batched(_pairs, train)
        peers = r, jc.corshrink_across(r, n).cor
        errors.append([squared_error(cor, a, b) for cor in (*peers, ours.cor)])
        means = upper(ours.cor).mean(axis=1)
        top = means >= np.quantile(means, 1 - _STRONGEST)
        held = upper(jc.batched(_pairs, np.concatenate([a, b], axis=1))[0])
        strongest.append([means[top].mean(), np.nanmean(held[top])])
    seeds = range(FIRST_SEED, FIRST_SEED + SHUFFLES)
    nulls = (
        np.mean([_called(jc.pooled_cor(f(xs, s))) for s in seeds]) for f in (shuffled, relabelled)
    )
    return [
        name,
        *(f"{e:.3f}" for e in np.sqrt(np.mean(errors, axis=0))),
        *(f"{v:.2f}" for v in np.mean(strongest, axis=0)),
        *(f"{share:.2%}" for share in (_called(jc.pooled_cor(xs)), *nulls)),
    ]


def equally_correlated(rng: np.random.Generator, rho: np.ndarray, n: int, p: int) -> np.ndarray:
    """One gene for each ρ, which all its pairs of tissues have."""
    rho, (own, shared) = rho[:, None, None], np.split(rng.normal(size=(len(rho), n, p + 1)), [p], 2)
    return (np.sqrt(1 - rho) * own + np.sqrt(rho) * shared).astype(np.float32)


def known(n: int, p: int) -> list[str]:
    rng, strong = np.random.default_rng(FIRST_SEED), np.arange(GENES) < 0.03 * GENES
    alike = jc.pooled_cor(equally_correlated(rng, np.full(GENES, 0.5), n, p))
    few = jc.pooled_cor(equally_correlated(rng, np.where(strong, 0.8, 0.15), n, p))
    cor, sd = upper(few.cor)[strong], upper(few.sd)[strong]
    nulls = (counts.null_share(rng, kind, n, p) for kind in counts.KINDS)
    return [
        f"{n} x {p}",
        f"{upper(alike.cor).mean():.2f}",
        f"{cor.mean():.2f}",
        f"{np.mean(np.abs(cor - 0.8) <= 1.96 * sd):.0%}",
        *(f"{share:.1%}" for share in nulls),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with studies/")
    folder = parser.parse_args().data
    print(describe_machine())
    if folder:
        rows = (real(name, folder / "studies") for name in STUDIES)
        errors = "Pairwise", "`corshrink_across`", "Pooled", "Strongest", "Held out"
        print_table(["Study", *errors, "Genes called", "Shuffled", "Relabelled"], rows)
    header = ["Donors x tissues", "All at 0.5", "The 3% at 0.8", "Covered", *counts.KINDS]
    print_table(header, (known(*shape) for shape in SHAPES))


if __name__ == "__main__":
    main()
