"""The accuracy study: the simulations of Dey and Stephens (2018), and GTEx's missing cells.

Prints tables of medians, and draws the paper's Figures 4, 5, S3 and S4 with our estimators added.
The estimators were developed on seeds below 1000; the runs here start at 1000.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcorpcor as jc
from jaxcorpcor.io import read_table

from .accuracy_figures import draw_boxes, draw_eigenvalues
from .flash import flash_cor
from .measure import print_table
from .soft_impute import soft_impute_cor

FIRST_SEED = 1000
STRUCTURES = ("hub", "toeplitz", "banded_precision")
SIZES = (30, 50, 100, 1000)
GLASSO_RUNS = 10  # it is the slowest by far
GLASSO_PENALTIES = (0.01, 0.1, 0.5, 1.0)
PAPER: dict[str, Any] = {"se": "normal", "min_eigenvalue": 0}
PENALTIES = np.arange(1, 15) * 0.025 * np.linspace(0.4, 1.6, 14)


def _converged(result: Any, field: str) -> Array:
    return jnp.where(result.converged, getattr(result, field), jnp.nan)


def _corshrink(x: Array, **options: Any) -> Array:
    return _converged(jc.corshrink_data(x, **options), "cor")


def _tuned(estimator: Callable, x: Array) -> Any:
    return estimator(jc.cor(x), jc.cross_validate_penalty(estimator, x, PENALTIES).penalty)


def _pdsce(x: Array) -> Array:
    # Its best penalty is close to that of soft thresholding, which is far cheaper to search for.
    start = jc.cross_validate_penalty(jc.threshold_cor, x, PENALTIES).penalty
    penalty = jc.cross_validate_penalty(jc.pdsce, x, start * np.array([0.8, 1, 1.25])).penalty
    return jc.cov2cor(_converged(jc.pdsce(jc.cor(x), penalty), "cov"))


def _glasso(penalty: float, x: Array) -> Array:
    # The paper calls R's glasso, which penalises the diagonal.
    return jc.cov2cor(
        _converged(jc.graphical_lasso(jc.cor(x), penalty, penalize_diagonal=True), "cov")
    )


def _weighted_repair(x: Array) -> Array:
    result = jc.corshrink_data(x, repair=False)
    precision = 1 / (result.z_sd**2 + jnp.eye(x.shape[1]) + 1e-6)
    return _converged(jc.nearest_correlation(result.cor, weights=precision), "cor")


COMPLETE: dict[str, Callable[[Array], Array]] = {
    "sample": jc.cor,
    "corpcor": jc.cor_shrink,
    "Ledoit-Wolf": lambda x: jc.cov2cor(jc.ledoit_wolf(x).cov),
    "OAS": lambda x: jc.cov2cor(jc.oas(x).cov),
    "paper's": functools.partial(_corshrink, prior="normal", **PAPER),
    "CorShrink": functools.partial(_corshrink, prior="normal"),
    "soft": functools.partial(_tuned, jc.threshold_cor),
    "hard": functools.partial(_tuned, functools.partial(jc.threshold_cor, rule="hard")),
    "PDSCE": _pdsce,
    **{f"glasso {p:g}": functools.partial(_glasso, p) for p in GLASSO_PENALTIES},
}
INCOMPLETE: dict[str, Callable[[Array], Array]] = {
    "pairwise": lambda x: jnp.nan_to_num(jc.cor(x, use="pairwise")),
    "soft-impute": soft_impute_cor,
    "FLASH": flash_cor,
    "paper's": functools.partial(_corshrink, **PAPER),
    "CorShrink": _corshrink,
    "weighted repair": _weighted_repair,
    "EM": functools.partial(jc.cor_shrink, missing="em"),
}


def scores(estimates: np.ndarray, truths: np.ndarray) -> dict[str, np.ndarray]:
    """Per run; the partial correlation error is NaN where an estimate is indefinite."""
    if not np.isfinite(estimates).all():
        raise SystemExit("An estimator did not converge.")
    partial = jc.batched(jc.cor2pcor, estimates) - jc.batched(jc.cor2pcor, truths)
    values = np.linalg.eigvalsh(estimates)[:, ::-1]
    return {
        "CMD": np.asarray(jax.vmap(jc.correlation_matrix_distance)(estimates, truths)),
        "Frobenius": np.linalg.norm(estimates - truths, axis=(1, 2)),
        "partial": np.where(values[:, -1] > -1e-9, np.linalg.norm(partial, axis=(1, 2)), np.nan),
        "eigenvalues": values,
    }


def compare(estimators: dict[str, Callable], xs: Any, truths: Any) -> dict[str, Any]:
    results = {}
    for name, fn in estimators.items():
        runs = slice(GLASSO_RUNS if name.startswith("glasso") else None)
        results[name] = scores(np.asarray(jc.batched(fn, xs[runs])), np.asarray(truths[runs]))
    return results


def print_medians(results: dict[str, Any], metric: str) -> None:
    def median(values: np.ndarray) -> str:
        return "indefinite" if np.isnan(values).any() else f"{np.median(values):.3g}"

    names = list(next(iter(results.values())))
    rows = ([cell, *(median(by[name][metric]) for name in names)] for cell, by in results.items())
    print_table([metric, *names], rows)


def paper(runs: int, figures: Path | None) -> None:
    results, truths = {}, {}
    for n in SIZES:
        for structure in STRUCTURES:
            truth = truths[structure] = jc.simulate.correlation_structure(structure)
            keys = (jax.random.fold_in(jax.random.key(FIRST_SEED + run), n) for run in range(runs))
            xs = np.stack([jc.simulate.multivariate_normal(key, truth, n) for key in keys])
            results[structure, n] = compare(COMPLETE, xs, np.broadcast_to(truth, (runs, 100, 100)))
        jax.clear_caches()
    named = {f"{s}, n = {n}": results[s, n] for s in STRUCTURES for n in SIZES}
    for metric in ("CMD", "Frobenius", "partial"):
        print_medians(named, metric)
    if figures:
        for metric in ("CMD", "Frobenius", "partial"):
            draw_boxes(results, metric).savefig(figures / f"{metric.lower()}.png", dpi=70)
        draw_eigenvalues(results, truths).savefig(figures / "eigenvalues.png", dpi=70)


def _factor_genes(seed: int, runs: int, mask: np.ndarray, draw: Callable) -> tuple[Any, Any]:
    rng = np.random.default_rng(seed)
    loadings = draw(rng, (runs, mask.shape[1], 4))
    truths = np.asarray(jax.vmap(jc.cov2cor)(loadings @ loadings.mT + np.eye(mask.shape[1])))
    x = rng.normal(size=(runs, *mask.shape)) @ np.linalg.cholesky(truths).mT
    return np.where(mask, x, np.nan), truths


def missing(runs: int, mask: np.ndarray) -> None:
    hub = np.asarray(jc.simulate.correlation_structure("hub", mask.shape[1]))
    noise = np.random.default_rng(FIRST_SEED).normal(size=(runs, *mask.shape))
    scenarios = {
        "`gtex_genes`": jc.simulate.gtex_genes(jax.random.key(FIRST_SEED), runs, mask=mask),
        "four factors, N(0, 1) loadings": _factor_genes(
            FIRST_SEED, runs, mask, lambda r, s: r.normal(size=s)
        ),
        "four factors, U(0, 1) loadings": _factor_genes(
            FIRST_SEED, runs, mask, lambda r, s: r.random(s)
        ),
        "hub": (
            np.where(mask, noise @ np.linalg.cholesky(hub).T, np.nan),
            np.tile(hub, (runs, 1, 1)),
        ),
    }
    results = {name: compare(INCOMPLETE, *genes) for name, genes in scenarios.items()}
    for metric in ("CMD", "partial"):
        print_medians(results, metric)


def held_out(x: np.ndarray) -> None:
    """Five-fold log-likelihood of donors; all estimates share the training means and variances."""
    from scipy.stats import norm

    def log_density(z: np.ndarray, cor: np.ndarray) -> float:
        seen = ~np.isnan(z)
        values, vectors = np.linalg.eigh(cor[seen][:, seen])
        if np.any(values <= 0):
            return -np.inf
        return float(norm.logpdf(z[seen] @ vectors, scale=np.sqrt(values)).sum())

    estimators = {"independence": lambda x: np.eye(x.shape[1])} | INCOMPLETE
    totals = dict.fromkeys(estimators, 0.0)
    for fold in range(5):
        held = np.arange(len(x)) % 5 == fold
        train = np.where(held[:, None], np.nan, x)
        sd = np.nanstd(train, axis=0, ddof=1)
        z = (x[held] - np.nanmean(train, axis=0)) / sd
        for name, estimator in estimators.items():
            cor = np.asarray(estimator(train))
            totals[name] += sum(log_density(row, cor) for row in z) - np.nansum(0 * z + np.log(sd))
    print_table(
        ["Held-out log-likelihood", *totals],
        [["per donor", *(f"{t / len(x):.2f}" for t in totals.values())]],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--only", choices=("paper", "missing"))
    parser.add_argument("--figures", type=Path, help="a folder for the pictures")
    parser.add_argument(
        "--gene", type=Path, help="a real donors x tissues table, for its gaps and donors"
    )
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.only != "missing":
        paper(args.runs, args.figures)
    if args.only != "paper":
        x = read_table(args.gene).values if args.gene else None
        mask = jc.simulate.gtex_mask(jax.random.key(FIRST_SEED)) if x is None else ~np.isnan(x)
        missing(args.runs, np.asarray(mask))
        if x is not None:
            held_out(x)


if __name__ == "__main__":
    main()
