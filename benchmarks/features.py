"""Gaussians of a network's features, in float32: as densities, as classifiers and as detectors.

The features are ResNet-18's of scikit-learn's digits, and 74% of them are 0.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn import covariance
from sklearn.metrics import roc_auc_score

import jaxcorpcor as jc

from .measure import print_table

SEEDS = range(10, 20)  # the learned target was designed on 0 to 2
KNOWN, EPS = 6, 1e-5

Fit = Callable[[np.ndarray], Any]


def read(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    with np.load(folder / "wide/resnet18_digits.npz") as file:
        return file["x"].astype(np.float32), file["digit"]


def ledoit_wolf(x: np.ndarray) -> jc.Gaussian:
    return jc.gaussian(np.float32(covariance.ledoit_wolf(x)[0]), mean=x.mean(axis=0))


FITS: dict[str, Fit] = {
    "scikit-learn's Ledoit-Wolf": ledoit_wolf,
    '`"identity"`': functools.partial(jc.gaussian_fit, target="identity"),
    '`"learned"`': jc.gaussian_fit,
    '`"diagonal"`, `eps=1e-5`': functools.partial(jc.gaussian_fit, target="diagonal", eps=EPS),
    '`shrinkage_fit`, `"likelihood"`, `eps=1e-5`': functools.partial(
        jc.shrinkage_fit, lam="likelihood", eps=EPS
    ),
}


def density_splits(x: np.ndarray, digits: np.ndarray, n: int) -> list[np.ndarray]:
    """For each seed, n rows and 100 others: of one digit, or if n is too large for that of all."""
    pools = (x if n > 70 else x[digits == seed % 10] for seed in SEEDS)
    rows = [
        np.random.default_rng(seed).permutation(v)[: n + 100]
        for seed, v in zip(SEEDS, pools, strict=True)
    ]
    return np.split(np.stack(rows), [n], axis=1)


def density(fit: Fit, train: np.ndarray, test: np.ndarray) -> float:
    """The log-likelihood per held-out cell."""
    scores = [fit(a).log_prob(b).mean() for a, b in zip(train, test, strict=True)]
    return float(np.mean(scores)) / train.shape[-1]


def detection(x: np.ndarray, digits: np.ndarray, n: int, seed: int) -> dict[str, tuple]:
    """The accuracy of the nearest distance to six digits, and its AUROC for the other four."""
    rng = np.random.default_rng(seed)
    known = rng.permutation(10)[:KNOWN]
    examples = np.stack([rng.permutation(np.flatnonzero(digits == k))[:n] for k in known])
    held = np.delete(np.arange(len(x)), examples)
    novel = ~np.isin(digits[held], known)

    def scores(distances: Any) -> tuple:
        assert np.isfinite(distances).all()
        right = known[np.argmin(distances, axis=0)] == digits[held]
        return 100 * right[~novel].mean(), roc_auc_score(novel, np.min(distances, axis=0))

    theirs = (covariance.LedoitWolf().fit(x[rows]) for rows in examples)
    found = {next(iter(FITS)): scores([fit.mahalanobis(x[held]) for fit in theirs])}
    for name, fit in list(FITS.items())[1:]:
        found[name] = scores([fit(x[rows]).mahalanobis(x[held]) for rows in examples])
    pooled = jc.gaussian_fit(
        np.vstack(x[examples] - x[examples].mean(1)[:, None]), target="identity"
    )
    shared = jax.vmap(functools.partial(jc.gaussian_fit, target=pooled.cov()))(x[examples])
    found["The classes' pooled covariance"] = scores(shared[:, None].mahalanobis(x[held]))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with wide/")
    x, digits = read(parser.parse_args().data)
    splits = [density_splits(x, digits, n) for n in (12, 48, 160)]
    scores = np.array([[density(fit, *split) for split in splits] for fit in FITS.values()])
    rows = (
        [name, *(f"{v:.2f}" for v in row)]
        for name, row in zip(FITS, scores - scores[0], strict=True)
    )
    print_table(["Per cell, over Ledoit-Wolf", "12 of one digit", "48 of one", "160 of all"], rows)

    runs = [[detection(x, digits, n, seed) for seed in SEEDS] for n in (10, 50)]

    def row(name: str) -> list[str]:
        means = (np.mean([run[name] for run in some], axis=0) for some in runs)
        return [name, *(cell for right, area in means for cell in (f"{right:.1f}", f"{area:.3f}"))]

    header = [f"{kind}, {n} examples" for n in (10, 50) for kind in ("Accuracy in %", "AUROC")]
    print_table(["Target", *header], map(row, runs[0][0]))


if __name__ == "__main__":
    main()
