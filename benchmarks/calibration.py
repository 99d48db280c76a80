"""Every promise of an error rate or a prediction, with no option, in float32 and under jit.

It prints the cells that fail. The estimators were developed on seeds below 1000.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import jaxcorpcor as jc

from .held_out import MODELS, judge_model
from .kinds import ORDINARY, cells, draw, name_of
from .measure import print_table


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


def _tested(x: jax.Array) -> tuple[jax.Array, ...]:
    test = jc.cor_test(x)
    return test.q_value < 0.05, (test.low + test.high) / 2, (test.high - test.low) / (2 * 1.96)


def _differs(x: jax.Array) -> jax.Array:
    """The first fifth of the rows against the rest."""
    return jc.compare_cor(x, np.arange(len(x)) < max(len(x) // 5, 4)).q_value < 0.05


def _strongest(x: jax.Array) -> jax.Array:
    pairs = jc.strongest_pairs(x, count=20)
    return jax.numpy.zeros((x.shape[1],) * 2, bool).at[pairs.a, pairs.b].set(pairs.q_value < 0.05)


class Estimator(NamedTuple):
    """From datasets to their calls, with ``cor`` and ``sd`` if it promises an interval."""

    run: Callable[[jax.Array], Any]
    level: float = 0.05  # the share of null datasets that may have a call
    plain: Callable[[jax.Array], Any] | None = None  # the same under the errors of normal data
    columns: int = 300  # the most that it takes
    compares: bool = False  # two groups, so that any signal which they share is null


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
    "cor_test": Estimator(
        _each(_tested),
        plain=_each(lambda x: jc.cor_test(x, dependence=1, se="normal").q_value < 0.05),
    ),
    "compare_cor": Estimator(_each(_differs), compares=True),
    "strongest_pairs": Estimator(_each(_strongest)),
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
    null = cell["signal"] == "none" or estimator.compares
    if cell["weights"] != "none" or not (null or estimator.plain) or (estimator.compares and n < 8):
        return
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
    if null:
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
        covered = np.ma.masked_where(np.isnan(interval[0]), covered)  # pairs with no interval
        yield Finding("covered", covered.mean(), count, 0.9, 0.99)
        few = np.argsort(-np.abs(truth[:, i, j]).mean(axis=1))[: int(0.03 * count) or 1]
        yield Finding("strongest covered", covered[few].mean(), len(few), 0.8, 1)


def picture(found: dict[tuple[str, str], dict[str, Any]], path: Path) -> None:
    """A dot for each cell of each promise, beside the range that it must lie in."""
    import matplotlib.pyplot as plt

    promises = list(dict.fromkeys(promise for promise, _ in found))
    rows = [sum(promise == p for p, _ in found) for promise in promises]
    figure, axes = plt.subplots(len(rows), figsize=(7, 9), height_ratios=rows, layout="constrained")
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
    add("--only", nargs="+", choices=[*ESTIMATORS, *MODELS], default=[*ESTIMATORS, *MODELS])
    add("--cells", default="", help="only those whose name contains this")
    add("--datasets", type=int, default=100, help="in each cell")
    add("--mixed", type=int, default=30, help="the cells with several kinds at once")
    add("--seed", type=int, default=1000)
    add("--all", action="store_true", help="print the cells that hold too")
    add("--figure", type=Path)
    args = parser.parse_args()
    found: dict[tuple[str, str], dict[str, Any]] = {}

    def failures() -> Iterator[list[str]]:
        for name in args.only:
            jax.clear_caches()  # A process has room for only so many programs.
            for index, cell in enumerate(cells(args.seed, args.mixed)):
                if args.cells not in (label := name_of(cell)):
                    continue
                how = (judge_model, MODELS[name]) if name in MODELS else (judge, ESTIMATORS[name])
                for finding in how[0](how[1], cell, args.datasets, args.seed + index):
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
