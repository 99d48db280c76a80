"""Every promise of an error rate, on every kind of data: with no option, in float32, under jit.

It prints the cells that fail. The estimators were developed on seeds below 1000.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import signal, stats

import jaxcorpcor as jc

from .measure import print_table

Change = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def _same(x: np.ndarray, rng: Any) -> np.ndarray:
    return x


def _series(phi: float) -> Change:
    def change(x: np.ndarray, rng: Any) -> np.ndarray:
        before = phi * rng.permutation(x[:, :1])
        return signal.lfilter([np.sqrt(1 - phi**2)], [1, -phi], x, 1, before)[0]

    return change


def _recurring(period: Callable[[int], int]) -> Change:
    def change(x: np.ndarray, rng: Any) -> np.ndarray:
        rows = np.arange(x.shape[1]) % period(x.shape[1])
        return 0.8**0.5 * rng.permutation(x)[:, rows] + 0.2**0.5 * x

    return change


def _resampled(x: np.ndarray, rng: Any) -> np.ndarray:
    """The later half of the rows are copies of earlier ones, drawn at random."""
    half = -(-x.shape[1] // 2)
    return x[:, np.append(np.arange(half), rng.integers(half, size=x.shape[1] - half))]


def _gaps(share: Callable[[Any, int, int], np.ndarray]) -> Change:
    return lambda x, rng: np.where(rng.random(x.shape[1:]) < share(rng, *x.shape[1:]), np.nan, x)


def _gaps_of_gtex(rng: Any, n: int, p: int) -> np.ndarray:
    x = jc.simulate.gtex_genes(jax.random.key(0), 1).x[0]
    return np.isnan(x)[np.ix_(np.arange(n) % len(x), np.arange(p) % x.shape[1])]


def _loadings(rng: Any, count: int, p: int, strong: float, usual: float) -> np.ndarray:
    """One factor, with which 3% of the datasets have the correlation ``strong``."""
    level = np.where(np.arange(count) < 0.03 * count, strong, usual)[:, None, None]
    return np.sqrt(level) * rng.uniform(0.8, 1.1, (count, 1, p))


def _factors(noise: float) -> Callable[..., np.ndarray]:
    def loadings(rng: Any, count: int, p: int) -> np.ndarray:
        b = rng.normal(size=(3, p)) + 0.5 * rng.normal(size=(count, 3, p))
        return b / np.sqrt(np.sum(b**2, axis=1, keepdims=True) + noise**2)

    return loadings


_POISSON = stats.poisson(-np.log(0.7))
# The first of each is the ordinary case. Values are functions of a normal one, with mean 0.
KINDS: dict[str, dict[Any, Any]] = {
    "shape": dict.fromkeys(
        [(n, 54) for n in (100, 5, 12, 30, 1000)]
        + [(100, p) for p in (2, 3, 8, 300)]
        + [(12, 3), (30, 8)]
    ),
    "signal": {
        "none": lambda rng, count, p: np.zeros((count, 1, p)),
        "weak": functools.partial(_loadings, strong=0.15, usual=0.15),
        "strong in 3%": functools.partial(_loadings, strong=0.8, usual=0.15),
        **{f"3 factors, noise {noise}": _factors(noise) for noise in (1, 0.1, 0.001)},
    },
    "values": {
        "normal": lambda x: x,
        "log-normal": lambda x: np.exp(x) - np.exp(0.5),
        "t, 3 degrees": lambda x: np.interp(x, _GRID, stats.t(3).ppf(stats.norm.cdf(_GRID))),
        "5% ones": lambda x: (x > stats.norm.isf(0.05)) - 0.05,
        "counts, 70% zeros": lambda x: (
            np.digitize(x, stats.norm.isf(_POISSON.sf(range(8)))) - _POISSON.mean()
        ),
    },
    "order": {
        "none": _same,
        **{f"AR(1) of {phi}": _series(phi) for phi in (0.3, 0.6, 0.9)},
        "season of 52": _recurring(lambda n: 52),
        "3 visits, stacked": _recurring(lambda n: -(-n // 3)),
    },
    "rows": {
        "alike": _same,
        "one volatility": lambda x, rng: x * np.exp(0.5 * rng.normal(size=(*x.shape[:2], 1))),
        "each twice": lambda x, rng: x[:, np.arange(x.shape[1]) // 2],
        "resampled": _resampled,
    },
    "units": {
        "equal": _same,
        "1e-6 to 1e6": lambda x, rng: x * np.logspace(-6, 6, x.shape[2]),
        "offset of 1e9": lambda x, rng: x + 1e9,
    },
    "gaps": {
        "none": _same,
        "as in GTEx": _gaps(_gaps_of_gtex),
        "3 columns at 90%": _gaps(lambda rng, n, p: 0.9 * (np.arange(p) >= max(p - 3, 2))),
    },
}
ORDINARY = {what: next(iter(values)) for what, values in KINDS.items()}
_GRID = np.linspace(-6, 6, 1201)


def cells(seed: int, mixed: int) -> list[dict[str, Any]]:
    """One kind changed at a time, with no signal and with some; then several, drawn at random."""
    rng = np.random.default_rng(seed)
    single = [ORDINARY | {what: kind} for what in KINDS for kind in KINDS[what]]
    single += [cell | {"signal": "strong in 3%"} for cell in single]
    drawn = [
        ORDINARY
        | {
            what: list(kinds)[rng.integers(len(kinds))]
            for what, kinds in KINDS.items()
            if what == "shape" or (what != "signal" and rng.random() < 0.6)
        }
        for _ in range(mixed)
    ]
    return list({name_of(cell): cell for cell in single + drawn}.values())


def name_of(cell: dict[str, Any]) -> str:
    changed = (kind for what, kind in cell.items() if what != "shape" and kind != ORDINARY[what])
    return "; ".join(["{} x {}".format(*cell["shape"]), *changed])


def draw(cell: dict[str, Any], count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Datasets, and their true correlations."""
    rng, (n, p) = np.random.default_rng(seed), cell["shape"]
    kind = {what: KINDS[what].get(value) for what, value in cell.items()}
    b = kind["signal"](rng, count, p)
    common, own = (kind["order"](rng.normal(size=(count, n, k)), rng) for k in (b.shape[1], p))
    x = kind["values"](common @ b + np.sqrt(1 - np.sum(b**2, axis=1, keepdims=True)) * own)
    for what in ("rows", "units", "gaps"):
        x = kind[what](x, rng)
    # Mehler's formula gives the correlation of any function of two normal values.
    weights = np.sqrt(stats.norm.pdf(_GRID))
    hermite = np.linalg.qr(weights[:, None] * np.polynomial.hermite_e.hermevander(_GRID, 12))[0]
    shares = (hermite.T @ (weights * kind["values"](_GRID)))[1:] ** 2
    truth = np.polynomial.polynomial.polyval(b.mT @ b, np.append(0, shares / shares.sum()))
    return x, truth


def _of_r_and_n(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jc.cor(x, use="pairwise"), jc.pair_counts(x, dependence="auto")


def _each(fn: Callable[[jax.Array], Any]) -> Callable[[jax.Array], Any]:
    return lambda xs: jax.lax.map(fn, xs, batch_size=2)


def _vector(x: jax.Array) -> jax.Array:
    return jc.vec2sm(jc.corshrink_vector(*map(jc.sm2vec, _of_r_and_n(x))).lfsr) < 0.05


def _edges(x: jax.Array) -> jax.Array:
    r, n = _of_r_and_n(x)
    return jc.edge_test(r, n=n).lfdr < 0.2


def _across(xs: jax.Array) -> jax.Array:
    return jc.corshrink_across(*_each(_of_r_and_n)(xs)).lfsr < 0.05


def _pooled(xs: jax.Array) -> tuple[jax.Array, ...]:
    result = jc.pooled_cor(xs)
    return result.lfsr < 0.05, result.cor, result.sd


class Estimator(NamedTuple):
    """From datasets to their calls, with ``cor`` and ``sd`` if it promises an interval."""

    run: Callable[[jax.Array], Any]
    level: float = 0.05  # the share of null datasets that may have a call
    plain: Callable[[jax.Array], Any] | None = None  # the same under the errors of normal data
    columns: int = 300  # the most that it takes


ESTIMATORS = {
    "corshrink_data": Estimator(
        _each(lambda x: jc.corshrink_data(x).lfsr < 0.05),
        plain=_each(lambda x: jc.corshrink_data(x, se="normal").lfsr < 0.05),
    ),
    "corshrink_matrix": Estimator(
        _each(lambda x: jc.corshrink_matrix(*_of_r_and_n(x)).lfsr < 0.05)
    ),
    "corshrink_vector": Estimator(_each(_vector)),
    "corshrink_across": Estimator(_across),
    "edge_test": Estimator(_each(_edges)),
    "pooled_cor": Estimator(
        _pooled, 0.01, lambda xs: jc.pooled_cor(xs, dependence=1).lfsr < 0.05, 256
    ),
}
_compiled = functools.cache(jax.jit)


class Finding(NamedTuple):
    """A share that was measured on so many datasets, and the range that was promised."""

    promise: str
    share: float
    datasets: int
    low: float
    high: float

    def holds(self) -> bool:
        """Within the error of sampling: a right estimator fails one cell in 500."""
        hits, law = self.share * self.datasets, functools.partial(stats.binom, self.datasets)
        return bool(law(self.low).ppf(0.002) <= hits <= law(self.high).isf(0.002))


def judge(estimator: Estimator, cell: dict[str, Any], count: int, seed: int) -> Iterator[Finding]:
    """The promises that apply to a cell."""
    n, p = cell["shape"][0], min(cell["shape"][1], estimator.columns)
    wide = cell["units"] == "offset of 1e9"
    count = 3 * count if estimator.level < 0.05 else count
    count = max(count // 5, 30) if p > 100 else count
    xs, truth = draw(cell | {"shape": (n, p)}, count, seed)
    i, j = np.triu_indices(p, 1)

    def pairs(fn: Any) -> list[np.ndarray]:
        with jax.enable_x64(wide):
            found = _compiled(fn)(xs.astype(float if wide else np.float32))
        return [np.asarray(m)[:, i, j] for m in jax.tree.leaves(found)]

    calls, *interval = pairs(estimator.run)
    if cell["signal"] == "none":
        yield Finding(
            "null datasets with a call", calls.any(axis=1).mean(), count, 0, estimator.level
        )
        return
    clean = all(cell[what] == ORDINARY[what] for what in ("values", "order", "rows"))
    if clean and n >= 30 and estimator.plain:
        plain = pairs(estimator.plain)[0]
        yield Finding("calls kept", calls[plain].mean() if plain.any() else 1, 10 * count, 0.9, 1)
    if interval:
        covered = np.abs(interval[0] - truth[:, i, j]) <= 1.96 * interval[1]
        yield Finding("covered", covered.mean(), count, 0.9, 0.99)
        few = np.argsort(-np.abs(truth[:, i, j]).mean(axis=1))[: int(0.03 * count) or 1]
        yield Finding("strongest covered", covered[few].mean(), len(few), 0.8, 1)


def picture(found: dict[tuple[str, str], dict[str, Finding]], path: Path) -> None:
    """A dot for each cell of each promise, beside the range that it must lie in."""
    import matplotlib.pyplot as plt

    promises = list(dict.fromkeys(promise for promise, _ in found))
    rows = [sum(promise == p for p, _ in found) for promise in promises]
    figure, axes = plt.subplots(len(rows), figsize=(7, 6), height_ratios=rows, layout="constrained")
    for ax, promise in zip(np.atleast_1d(axes), promises, strict=True):
        names = [name for p, name in found if p == promise]
        for row, name in enumerate(names):
            values = list(found[promise, name].values())
            low, high = 100 * values[0].low, 100 * values[0].high
            ax.barh(row, high - low, left=low, color="#dcefdc")
            colors = ["#1f4e79" if value.holds() else "#d62728" for value in values]
            places = row + np.linspace(-0.3, 0.3, len(values))
            ax.scatter([100 * value.share for value in values], places, s=7, c=colors)
        ax.set_yticks(range(len(names)), names)
        ax.set(xlabel=f"{promise.capitalize()}, %", ylim=(len(names) - 0.5, -0.5))
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    add("--cells", default="", help="only those whose name contains this")
    add("--datasets", type=int, default=100, help="in each cell")
    add("--mixed", type=int, default=30, help="the cells with several kinds at once")
    add("--seed", type=int, default=1000)
    add("--all", action="store_true", help="print the cells that hold too")
    add("--figure", type=Path)
    args = parser.parse_args()
    found: dict[tuple[str, str], dict[str, Finding]] = {}

    def failures() -> Iterator[list[str]]:
        for name in args.only:
            jax.clear_caches()  # A process has room for only so many programs.
            for index, cell in enumerate(cells(args.seed, args.mixed)):
                estimator, label = ESTIMATORS[name], name_of(cell)
                if args.cells in label and (cell["signal"] == "none" or estimator.plain):
                    for finding in judge(estimator, cell, args.datasets, args.seed + index):
                        found.setdefault((finding.promise, name), {})[label] = finding
                        if args.all or not finding.holds():
                            yield [name, label, finding.promise, f"{finding.share:.1%}"]

    print_table(["Estimator", "Cell", "Promise", "Found"], failures())
    summary = (
        [name, promise, str(len(row)), *(f"{v:.1%}" for v in np.quantile(shares, [0, 0.5, 1]))]
        for (promise, name), row in found.items()
        if (shares := [finding.share for finding in row.values()])
    )
    print_table(["Estimator", "Promise", "Cells", "Least", "Median", "Most"], summary)
    if args.figure:
        picture(found, args.figure)


if __name__ == "__main__":
    main()
