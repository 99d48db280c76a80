"""``shrinkage_regression`` beside scikit-learn's ``RidgeCV``: R² in held-out rows, and time.

The peer chooses among 15 penalties. Ours is in float32, and takes the data as they are.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxcorpcor as jc

from . import features
from .measure import describe_machine, print_table, seconds

FOLDS, ALPHAS, ROWS = 5, np.logspace(-2, 5, 15), (50, 200, 1000)


def tasks(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, list[np.ndarray]]]:
    """A name, x, y, and the rows that each fit is given."""
    x, digits = features.read(folder)
    for n in ROWS:
        drawn = [np.random.default_rng(s).permutation(len(x)) < n for s in features.SEEDS]
        yield "The digit, from ResNet features", np.float64(x), np.float64(digits), drawn
    brains, wines, mice, lipids = (
        pd.read_csv(folder / f"wide/{name}.csv").dropna()
        for name in ("lu2004", "forina1986", "nutrimouse_gene", "nutrimouse_lipid")
    )
    for name, x, y in (
        ("The age of brains", brains.iloc[:, 1:], brains.age),
        ("The alcohol of wines", wines.iloc[:, 2:], wines.Alcohol),
        ("21 lipids of mice", mice, lipids),
    ):
        folds = [np.arange(len(x)) % FOLDS != fold for fold in range(FOLDS)]
        yield name, x.to_numpy(float), y.to_numpy(float), folds


def row(name: str, x: np.ndarray, y: np.ndarray, splits: list[np.ndarray]) -> list[str]:
    raw = RidgeCV(ALPHAS, alpha_per_target=y.ndim > 1)
    scaled = make_pipeline(StandardScaler(), RidgeCV(ALPHAS, alpha_per_target=y.ndim > 1))

    def scores(given: np.ndarray) -> list[float]:
        _, coef, intercept, _ = map(np.asarray, jc.shrinkage_regression(x[given], y[given]))
        theirs = (peer.fit(x[given], y[given]).predict(x[~given]) for peer in (scaled, raw))
        errors = (v - y[~given] for v in (x[~given] @ coef + intercept, *theirs))
        return [1 - np.mean(e**2 / y.var(axis=0)) for e in errors]

    r2, a, b = np.mean([scores(given) for given in splits], axis=0), x[splits[-1]], y[splits[-1]]
    sides = (
        lambda: jc.shrinkage_regression(a, b),
        lambda: jc.sklearn.ShrinkageRegression().fit(a, b).coef_,
        lambda: scaled.fit(a, b)[1].coef_,
    )
    *ours, peer = np.min([[seconds(side, 10) for side in sides] for _ in range(3)], axis=0)
    return [name, "{} x {}".format(*a.shape), *(f"{v:.2f}" for v in (*r2, *(ours / peer)))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with wide/")
    folder = parser.parse_args().data
    print(describe_machine())
    header = ["Response", "Shape", "Our R²", "Ridge, standardised", "Ridge, raw"]
    print_table([*header, "Our time", "The adapter's time"], (row(*t) for t in tasks(folder)))


if __name__ == "__main__":
    main()
