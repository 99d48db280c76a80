"""Held-out likelihood of every covariance estimator on real wide data, and false edges in noise."""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import linalg

import jaxcorpcor as jc

from .measure import print_table

FOLDS = 5
MOST_ITERATED = 120  # columns, for the estimators that cross-validate
RUNS = 200
FIXED = 1 / (1 + np.exp(-np.linspace(-6, 4, 101)))

Estimator = Callable[[np.ndarray], Any]


def _penalized(estimator: Callable[..., Any], loss: str) -> Estimator:
    def estimate(x: np.ndarray) -> Any:
        penalties = np.array([0.05, 0.1, 0.2, 0.35, 0.6])
        best = jc.cross_validate_penalty(estimator, x, penalties, folds=3, loss=loss).penalty
        result = estimator(jc.cor(x), best)
        return jc.rebuild_cov(getattr(result, "cov", result), x.var(axis=0, ddof=1))

    return estimate


def _corshrink(**options: Any) -> Estimator:
    return lambda x: jc.rebuild_cov(jc.corshrink_data(x, **options).cor, x.var(axis=0, ddof=1))


CLOSED_FORM: dict[str, Estimator] = {
    "`cov_shrink`": jc.cov_shrink,
    'with `lam="likelihood"`': functools.partial(jc.cov_shrink, lam="likelihood"),
    "`gaussian_fit`, learned": lambda x: jc.gaussian_fit(x).cov(),
    "`ledoit_wolf`": lambda x: jc.ledoit_wolf(x).cov,
    "`oas`": lambda x: jc.oas(x).cov,
    "`target_shrinkage`, constant": lambda x: jc.target_shrinkage(x).cov,
    "`target_shrinkage`, factor": lambda x: jc.target_shrinkage(x, target="factor").cov,
    "`nonlinear_shrinkage`": lambda x: jc.nonlinear_shrinkage(x).cov,
}
ITERATED: dict[str, Estimator] = {
    "`cov`": jc.cov,
    "CorShrink": _corshrink(),
    "`threshold_cor`": _penalized(jc.threshold_cor, "frobenius"),
    "`pdsce`": _penalized(jc.pdsce, "frobenius"),
    "`graphical_lasso`": _penalized(jc.graphical_lasso, "likelihood"),
}


def read(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """The tables of the R packages monomvn, sda, care, GeneNet and whitening, saved as CSV."""

    def table(name: str) -> pd.DataFrame:
        return pd.read_csv(folder / name).select_dtypes("number")

    def thinned(x: pd.DataFrame, p: int) -> np.ndarray:
        columns = np.linspace(0, x.shape[1], p, endpoint=False).astype(int)
        return x.to_numpy(float)[: len(x) // FOLDS * FOLDS, columns]

    stocks = table("wide/monomvn_returns.csv.gz")
    stocks = max((stocks[:150], stocks[-150:]), key=lambda x: x.notna().all().sum()).dropna(axis=1)
    khan = table("wide/khan2001.csv.gz")
    yield from (("Stocks", thinned(stocks, p)) for p in (300, 120))
    yield from (("Tumours", thinned(khan, p)) for p in (2308, 68))
    yield "Brains", thinned(table("wide/lu2004.csv").iloc[:, 1:], 403)
    yield "Plants", thinned(table("arth800.csv"), 800)
    yield "Mice", thinned(table("wide/nutrimouse_gene.csv"), 120)
    yield "Wines", thinned(table("wide/forina1986.csv").dropna().iloc[:, -27:], 27)


def gain(estimator: Estimator, x: np.ndarray, standardize: bool) -> str:
    """The log-likelihood per held-out cell, less that of independent columns."""
    gains = []
    for fold in range(FOLDS):
        held = np.arange(len(x)) % FOLDS == fold
        sd, centered = x[~held].std(axis=0, ddof=1), x - x[~held].mean(axis=0)
        unit = sd if standardize else np.ones_like(sd)
        cov = np.asarray(estimator(centered[~held] / unit)) * np.outer(unit / sd, unit / sd)
        try:
            factor = linalg.cholesky(cov, lower=True)
        except linalg.LinAlgError:
            return "-∞"
        z = (centered[held] / sd).T
        white = linalg.solve_triangular(factor, z, lower=True)
        gains.append(np.mean(z**2 - white**2) / 2 - np.mean(np.log(np.diag(factor))))
    return f"{np.mean(gains):.2f}" if np.mean(gains) > -100 else "< -100"


def likelihoods(folder: Path) -> None:
    tables = list(read(folder))
    header = [f"{name}, {len(x) - len(x) // FOLDS} x {x.shape[1]}" for name, x in tables]

    def rows(estimators: dict[str, Estimator], standardize: bool) -> Iterator[list[str]]:
        for name, estimator in estimators.items():
            most = MOST_ITERATED if name in ITERATED else np.inf
            scores = (
                gain(estimator, x, standardize) if x.shape[1] <= most else "" for _, x in tables
            )
            yield [name, *scores]
            jax.clear_caches()

    print_table(["In their own units", *header], rows(CLOSED_FORM, False))
    print_table(["Standardised", *header], rows(CLOSED_FORM | ITERATED, True))


def against_fixed(x: np.ndarray, repeated: bool) -> tuple[float, float, float]:
    """The gain of the default λ, of "likelihood", and of the best fixed λ in hindsight."""
    gains = []
    for fold in range(FOLDS):
        held = np.arange(len(x)) % FOLDS == fold
        train = np.vstack([x[~held], x[~held][::10]]) if repeated else x[~held]
        a, z = (
            (rows - train.mean(axis=0)) / train.std(axis=0, ddof=1) for rows in (train, x[held])
        )
        _, d, vt = np.linalg.svd(a / (len(a) - 1) ** 0.5, full_matrices=False)
        along, total = np.mean((z @ vt.T) ** 2, axis=0), np.mean(np.sum(z**2, axis=1))
        chosen = [jc.shrinkage_fit(a, lam=lam).lam for lam in (None, "likelihood")]
        lam = np.append(chosen, FIXED)
        e = lam[:, None] + (1 - lam[:, None]) * d**2
        unseen = (total - along.sum()) / lam + (x.shape[1] - len(d)) * np.log(lam)
        gains.append((total - unseen - np.sum(along / e + np.log(e), axis=1)) / 2 / x.shape[1])
    default, ours, *fixed = np.mean(gains, axis=0)
    return default, ours, max(fixed)


def learned_over_likelihood(x: np.ndarray) -> float:
    """The log-likelihood per held-out cell that the learned target adds, in the data's units."""
    gains = []
    for fold in range(FOLDS):
        held = np.arange(len(x)) % FOLDS == fold
        fits = jc.gaussian_fit(x[~held]), jc.shrinkage_fit(x[~held], lam="likelihood")
        gains.append(np.subtract(*(fit.log_prob(x[held]).mean() for fit in fits)) / x.shape[1])
    return float(np.mean(gains))


def intensities(folder: Path) -> None:
    tables = list(read(folder))
    header = [f"{name}, {len(x) - len(x) // FOLDS} x {x.shape[1]}" for name, x in tables]
    for repeated, title in ((False, "λ"), (True, "With a tenth of the rows repeated")):
        gains = np.array([against_fixed(x, repeated) for _, x in tables]).T
        names = "default", '`"likelihood"`', "the best fixed one, in hindsight"
        rows = ([name, *(f"{g:.3f}" for g in row)] for name, row in zip(names, gains, strict=True))
        print_table([title, *header], rows)
    shuffled = [np.random.default_rng(10).permutation(x) for _, x in tables]
    orders = {"every fifth row": [x for _, x in tables], "random folds": shuffled}
    rows = ([k, *(f"{learned_over_likelihood(x):.3f}" for x in xs)] for k, xs in orders.items())
    print_table(['`"learned"` over `"likelihood"`', *header], rows)


def models(folder: Path) -> None:
    """Five-fold errors of the classifier under each λ."""

    def table(name: str) -> pd.DataFrame:
        return pd.read_csv(folder / "wide" / name).dropna()

    def wrong(x: Any, y: Any, held: Any, lam: Any) -> float:
        model = jc.shrinkage_lda(x[~held], y[~held], classes=int(y.max()) + 1, lam=lam)
        return np.sum(np.argmax(x[held] @ model.coef.T + model.intercept, axis=1) != y[held])

    def cell(x: pd.DataFrame, y: Any, lam: Any) -> str:
        folds = [np.arange(len(x)) % FOLDS == fold for fold in range(FOLDS)]
        errors = sum(wrong(x.to_numpy(float), y, held, lam) for held in folds)
        return f"{100 * errors / len(x):.1f}"

    khan, wines = table("khan2001.csv.gz"), table("forina1986.csv")
    tasks = {
        "Tumours misclassified": (khan.iloc[:, 1:], pd.factorize(khan["class"])[0]),
        "Wines misclassified": (wines.iloc[:, 1:], pd.factorize(wines["type"])[0]),
    }
    rows = ([name, cell(*task, None), cell(*task, "likelihood")] for name, task in tasks.items())
    print_table(["Held out, %", "The default λ", '`"likelihood"`'], rows)


def _any_edge(x: Any) -> Any:
    return (jc.sm2vec(jc.edge_test(jc.pcor_shrink(x)).lfdr) < 0.2).any()


def _false_edges(n: int, p: int) -> str:
    noise = np.random.default_rng([2000, n, p]).normal(size=(RUNS, n, p))
    return f"{100 * np.mean(jc.batched(_any_edge, noise)):.1f}"


def false_edges() -> None:
    columns = 21, 50, 200
    rows = ([f"n = {n}", *map(functools.partial(_false_edges, n), columns)] for n in (10, 40, 400))
    print_table(["Runs with an edge, %", *(f"p = {p}" for p in columns)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with arth800.csv and wide/")
    folder = parser.parse_args().data
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "x has ")  # nonlinear_shrinkage's guards
    false_edges()
    if folder:
        intensities(folder)
        models(folder)
        likelihoods(folder)


if __name__ == "__main__":
    main()
