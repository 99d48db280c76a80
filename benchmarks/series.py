"""Rows as they come, in float32: brain scans, residuals, and stock returns with bad days.

The estimators were designed on the subjects and years of even number. These figures are for the
odd ones, unless ``--all`` is given.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import signal
from sklearn import covariance

import jaxcorpcor as jc
from jaxcorpcor.sklearn import ShrinkageCovariance

from .measure import describe_machine, print_table, seconds

SEED, DATASETS, YEAR = 1000, 200, 250
Scans = list[np.ndarray]


def read(folder: Path) -> Scans:
    with np.load(folder / "series/fmri_40_subjects.npz") as file:
        return [x[:n] for x, n in zip(file["x"], file["rows"], strict=True)]


def daily_returns() -> np.ndarray:
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().pct_change().dropna().to_numpy(np.float32)


def autoregression(rng: np.random.Generator, phi: float, *shape: int) -> np.ndarray:
    """Independent columns of variance 1, with time on the last axis but one."""
    noise = rng.normal(size=shape)
    noise[..., 1:, :] *= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise, axis=-2).astype(np.float32)


def real_null(rng: np.random.Generator, scans: Scans, count: int) -> np.ndarray:
    """Datasets in which each column is another region of another subject."""
    n, regions = min(map(len, scans)), scans[0].shape[1]
    picks = (rng.choice(regions, len(scans), replace=False) for _ in range(count))
    return np.array([[scan[:n, k] for scan, k in zip(scans, ks, strict=True)] for ks in picks]).mT


def pairs(m: Any) -> np.ndarray:
    return np.asarray(m)[..., *np.triu_indices(m.shape[-1], 1)]


def _each(**options: Any) -> Callable[..., Any]:
    def run(xs: np.ndarray, **given: Any) -> Any:
        return jc.batched(lambda x: jc.corshrink_data(x, repair=False, **options, **given), xs)

    return run


METHODS = {"The paper's": _each(se="normal"), "CorShrink": _each(), "`pooled_cor`": jc.pooled_cor}


def calls(xs: np.ndarray, method: str, **options: Any) -> np.ndarray:
    """The number of pairs with an lfsr below 0.05, in each dataset."""
    return np.sum(pairs(METHODS[method](xs, **options).lfsr) < 0.05, axis=1)


def false_calls(scans: Scans) -> None:
    rng, returns = np.random.default_rng(SEED), daily_returns()
    starts = rng.integers(len(returns) - YEAR, size=DATASETS)
    signs = rng.choice([-1, 1], (DATASETS, YEAR, returns.shape[1]))
    noise, covariates = autoregression(rng, 0, DATASETS, 150, 58), rng.normal(size=(150, 68))
    nulls = {
        "Scans": real_null(rng, scans, DATASETS),
        "Returns with random signs": np.stack([returns[i : i + YEAR] for i in starts]) * signs,
        "AR(1) of 0.97": autoregression(rng, 0.97, DATASETS, 150, 58),
        "Random walks": noise.cumsum(axis=1),
        "Trends": noise + np.linspace(0, 3, 150)[:, None] * rng.normal(size=(DATASETS, 1, 58)),
        "Runs of ten rows": noise + np.repeat(rng.normal(size=(DATASETS, 15, 58)), 10, axis=1),
        "68 covariates": noise + covariates @ rng.normal(size=(DATASETS, 68, 58)),
    }

    def row(name: str, xs: np.ndarray) -> list[str]:
        given = {"covariates": covariates} if name.endswith("covariates") else {}
        shares = (np.mean(calls(np.float32(xs), method, **given) > 0) for method in METHODS)
        return [name, *(f"{share:.1%}" for share in shares)]

    print_table(["Null datasets with a call", *METHODS], map(row, nulls, nulls.values()))


def halves(scan: np.ndarray, n: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Two stretches of n rows, by default half of them, in the standard units of the first."""
    n = n or len(scan) // 2
    z = (scan - scan[:n].mean(axis=0)) / scan[:n].std(axis=0, ddof=1)
    return z[:n], z[n : 2 * n]


def gain(cov: Any, rows: np.ndarray) -> float:
    """The log-likelihood per cell, less that of independent columns."""
    cov, rows = np.asarray(cov, float), rows.astype(float)
    distance = np.mean(np.sum(rows * (np.linalg.solve(cov, rows.T).T - rows), axis=1))
    return -(np.linalg.slogdet(cov)[1] + distance) / 2 / len(cov)


def _towards_the_group(x: np.ndarray, group: np.ndarray) -> np.ndarray:
    return (np.corrcoef(x.T) + group) / 2


FITS: dict[str, Callable[[np.ndarray, np.ndarray], Any]] = {
    "scikit-learn's Ledoit-Wolf": lambda x, _: covariance.ledoit_wolf(x)[0],
    "`cor_shrink`": lambda x, _: jc.cor_shrink(x, dependence="serial"),
    'With `lam="likelihood"`': lambda x, _: jc.cor_shrink(x, lam="likelihood", dependence="serial"),
    "`gaussian_fit`, learned": lambda x, _: jc.gaussian_fit(x, dependence="serial").cov(),
    "NumPy: halfway to the group's mean": _towards_the_group,
    "`gaussian_fit`, the group's mean as target": lambda x, group: jc.gaussian_fit(
        x, target=group, dependence="serial"
    ).cov(),
}


def held_out(scans: Scans, chosen: range, name: str, n: int | None) -> tuple[float, float]:
    """The mean gain in the second stretch, and the distance to its correlations."""
    split = [halves(scan, n) for scan in scans]
    own = np.array([np.corrcoef(first.T) for first, _ in split])
    scores = []
    for i in chosen:
        cov = FITS[name](split[i][0], np.delete(own, i, axis=0).mean(axis=0))
        apart = pairs(jc.cov2cor(cov)) - pairs(np.corrcoef(split[i][1].T))
        scores.append((gain(cov, split[i][1]), np.sqrt(np.mean(apart**2))))
    return tuple(np.mean(scores, axis=0))


def pooled_errors(scans: Scans, dependence: Any) -> tuple[float, float]:
    """The root mean square of ``sd``, and of the true error, in every second region.

    The second half is as noisy as the first, so half of their squared difference is its noise.
    """
    first, second = zip(*(halves(scan[:, ::2], None) for scan in scans), strict=True)
    a, b = (np.array([pairs(np.corrcoef(x.T)) for x in half]) for half in (first, second))
    result = jc.pooled_cor(jc.pad_rows(first).x, dependence=dependence)
    error = np.mean((pairs(result.cor) - b) ** 2) - np.mean((a - b) ** 2) / 2
    return np.sqrt(np.mean(pairs(result.sd) ** 2)), np.sqrt(error)


def bad_days(bad: int, years: slice) -> np.ndarray:
    """The distance to next year's correlations: plain, with our weights, and Tyler's."""
    from pyriemann.geometry.covariance import covariance_mest

    returns = daily_returns()
    by_year = returns[: len(returns) // YEAR * YEAR].reshape(-1, YEAR, returns.shape[1])
    rng = np.random.default_rng(SEED)

    def errors(year: int) -> list[float]:
        x, truth = by_year[year].copy(), pairs(np.corrcoef(by_year[year + 1].T))
        x[rng.choice(YEAR, bad, replace=False)] = 10 * x.std(0) * rng.normal(size=x[:bad].shape)
        tyler = jc.cov2cor(covariance_mest(np.float64(x.T), "tyl", n_iter_max=200))
        estimates = jc.cor_shrink(x), jc.cor_shrink(x, w=jc.outlier_weights(x)), tyler
        return [np.sqrt(np.mean((pairs(r) - truth) ** 2)) for r in estimates]

    return np.mean([errors(year) for year in range(len(by_year) - 1)[years]], axis=0)


def clean_rows() -> None:
    rng = np.random.default_rng(SEED)

    def row(shape: tuple[int, int]) -> list[str]:
        noise, factor = (rng.normal(size=(10_000 // shape[0], shape[0], p)) for p in (shape[1], 1))
        sets = (np.float32(noise * (1 - r) ** 0.5 + factor * r**0.5) for r in (0, 0.5, 0.95))
        kept = (np.mean(np.asarray(jc.batched(jc.outlier_weights, xs)) == 1) for xs in sets)
        return [" x ".join(map(str, shape)), *(f"{share:.1%}" for share in kept)]

    shapes = (20, 2), (250, 20), (50, 50), (20, 500)
    print_table(["Rows at weight 1", "Independent", "All 0.5", "All 0.95"], map(row, shapes))


def in_nilearn(scans: Scans) -> None:
    from nilearn.connectome import ConnectivityMeasure

    subjects = [np.float64(scan[: len(scan) - i]) for i, scan in enumerate(scans[-20:])]
    subjects[0] = subjects[0][:100]
    programs: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, _, **__: programs.append(name)
    )
    estimators = {
        "scikit-learn's Ledoit-Wolf": covariance.LedoitWolf(store_precision=False),
        "`ShrinkageCovariance`": ShrinkageCovariance(),
        'With `dependence="serial"`': ShrinkageCovariance(dependence="serial"),
        'And `lam="likelihood"`': ShrinkageCovariance(dependence="serial", lam="likelihood"),
    }

    def rows() -> Iterator[list[str]]:
        peer = None
        for name, estimator in estimators.items():
            measure = ConnectivityMeasure(estimator, kind="correlation")
            programs.clear()
            first = seconds(functools.partial(measure.fit_transform, subjects))
            warm = seconds(functools.partial(measure.fit_transform, subjects), 20)
            compiled, peer = sum("backend_compile" in event for event in programs), peer or warm
            yield [name, str(compiled), f"{first / peer:.0f}", f"{warm / peer:.1f}"]

    print_table(["Twenty subjects", "Programs", "First run", "Warm"], rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with series/")
    parser.add_argument("--all", action="store_true", help="use every subject and year")
    args = parser.parse_args()
    scans, which = read(args.data), slice(None) if args.all else slice(1, None, 2)
    print(describe_machine())
    in_nilearn(scans)

    def row(name: str) -> list[str]:
        scores = [held_out(scans, range(len(scans))[which], name, n) for n in (64, None)]
        return [name, *(f"{value:.3f}" for value in np.ravel(scores, "F"))]

    print_table(
        ["", "Gain, 64 rows", "Gain, half", "Distance, 64", "Distance, half"], map(row, FITS)
    )
    errors = ([str(d), *(f"{v:.3f}" for v in pooled_errors(scans[which], d))] for d in (1, "auto"))
    print_table(["`dependence`", "Pooled `sd`", "True error"], errors)
    false_calls(scans[which])
    header = ["Bad days in 250", "`cor_shrink`", "With `outlier_weights`", "Tyler's"]
    print_table(header, ([str(k), *(f"{v:.3f}" for v in bad_days(k, which))] for k in (0, 3, 25)))
    clean_rows()


if __name__ == "__main__":
    main()
