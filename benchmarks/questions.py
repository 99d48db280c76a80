"""``cor_test``, ``strongest_pairs`` and the comparisons, beside what one would write in NumPy.

"speed" times the first two. "differences" gives the false findings and the power of the others.
"""

import argparse
import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxcorpcor as jc
from jaxcorpcor._inference.compare import of_donors, overall_p_value

from . import kinds
from .measure import describe_machine, in_new_process, peak_gb, print_table, seconds

COUNT, TILE, LEVEL = 1000, 2048, 0.05
SIZES = {"tests": [(389, 500), (60, 12), (2000, 150), (200, 1200)], "pairs": [(948, 56_200)]}
SIZES["pairs"] += [(100, 20_000)]


def tests_by_hand(x: np.ndarray, covariates: np.ndarray) -> tuple[np.ndarray, ...]:
    """q-values and intervals for normal rows, as vectors."""
    design = np.column_stack([np.ones(len(x), x.dtype), covariates])
    residuals = x - design @ np.linalg.lstsq(design, x)[0]
    r = np.corrcoef(residuals.T, dtype=x.dtype)[np.triu_indices(x.shape[1], 1)]
    freedom, z = len(x) - 1 - design.shape[1], np.arctanh(r)
    p = 2 * stats.t.sf(np.abs(r) * np.sqrt(freedom / (1 - r * r)), freedom)
    width = 1.96 / (freedom - 1) ** 0.5
    return stats.false_discovery_control(p), np.tanh(z - width), np.tanh(z + width)


def pairs_by_hand(x: np.ndarray) -> set[tuple[int, int]]:
    """Over one triangle of tiles."""
    z = np.ascontiguousarray((x - x.mean(axis=0)).T)
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    found = []
    for i, j in itertools.combinations_with_replacement(range(0, len(z), TILE), 2):
        size = np.abs(z[i : i + TILE] @ z[j : j + TILE].T)
        size = np.triu(size, 1) if i == j else size
        best = np.argpartition(size.ravel(), -COUNT)[-COUNT:]
        a, b = np.divmod(best, size.shape[1])
        found.append(np.stack([size.ravel()[best], a + i, b + j]))
    size, a, b = np.hstack(found)
    return {(int(a[k]), int(b[k])) for k in np.argsort(-size)[:COUNT]}


def _values(n: int, p: int, dtype: str) -> np.ndarray:
    """Twenty factors, each of which moves a twentieth of the columns."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, p), dtype)
    for k in range(min(20, p)):
        x[:, k::20] += rng.normal(size=(n, 1)) * rng.exponential(0.3, x[0, k::20].shape)
    return x


def time_tests(n: int, p: int, dtype: str) -> list[float]:
    x, covariates = map(np.copy, np.split(_values(n, p + 8, dtype), [p], axis=1))
    with jax.enable_x64(dtype == "float64"):
        sides = lambda: jc.cor_test(x, covariates=covariates), lambda: tests_by_hand(x, covariates)
        first = seconds(sides[0])
        return [*np.min([[seconds(side, 20) for side in sides] for _ in range(3)], axis=0), first]


def time_pairs(n: int, p: int) -> list[float]:
    x, found = _values(n, p, "float32"), []
    first, ours = (seconds(lambda: jc.strongest_pairs(x)) for _ in range(2))
    memory, peer = peak_gb(), seconds(lambda: found.append(pairs_by_hand(x)))
    pairs = jax.device_get(jc.strongest_pairs(x))
    return [ours, peer, first, memory, len(found[0] & set(zip(pairs.a, pairs.b, strict=True)))]


def speed() -> None:
    def of_tests() -> Iterator[list[str]]:
        for shape in SIZES["tests"]:
            times = [time_tests(*shape, dtype) for dtype in ("float32", "float64")]
            ratios = (f"{peer / ours:.1f}" for ours, peer, _ in times)
            yield ["{} x {}".format(*shape), *ratios, f"{times[0][2]:.1f}"]

    print_table(["`cor_test`", "Times as fast", "In float64", "First call, s"], of_tests())

    def of_pairs() -> Iterator[list[str]]:
        for n, p in SIZES["pairs"]:
            ours, peer, first, memory, same = in_new_process("questions", "--measure", f"{n},{p}")
            cells = peer / ours, ours, first, memory
            yield [f"{n} x {p}", *(f"{v:.1f}" for v in cells), f"{same} of {COUNT}"]

    header = ["`strongest_pairs`", "Times as fast", "Seconds", "First call, s", "Peak GB", "Same"]
    print_table(header, of_pairs())


def gene_tests(x: jax.Array, first: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The test of a whole gene, and the least q-value of its pairs."""
    found = of_donors(x, jax.numpy.stack([first, ~first]), None)
    return overall_p_value(found), jax.numpy.nanmin(found.result().q_value)


@functools.partial(jax.jit, static_argnums=0)
def each(fn: Any, xs: jax.Array, first: jax.Array) -> Any:
    return jax.lax.map(lambda x: fn(x, first), xs, batch_size=4)


def least_q(x: jax.Array, first: jax.Array) -> jax.Array:
    return jax.numpy.nanmin(jc.compare_cor(x, first).q_value)


def rows(values: str, level: float, count: int, n: int, p: int, rng: Any) -> np.ndarray:
    loadings = np.full((count, 1, p), level**0.5)
    return np.float32(kinds.rows_of(kinds.ORDINARY | {"values": values}, loadings, n, rng))


def unequal_groups(count: int) -> None:
    """Datasets with a finding, where 20 and 200 rows of 20 columns have one correlation."""
    rng, first, levels = np.random.default_rng(1000), np.arange(220) < 20, (0, 0.3, 0.8)

    def row(values: str) -> list[str]:
        found = (each(least_q, rows(values, v, count, 220, 20, rng), first) for v in levels)
        return [values, *(f"{np.mean(q < LEVEL):.1%}" for q in found)]

    print_table(["20 against 200", *map(str, levels)], map(row, kinds.KINDS["values"]))


def power(count: int) -> None:
    """Genes of 100 donors in each group, in which every correlation is 0.2 in the second."""
    rng, first = np.random.default_rng(1001), np.arange(200) < 100

    def row(p: int, level: float) -> list[str]:
        xs = np.hstack([rows("normal", v, count, 100, p, rng) for v in (level, 0.2)])
        i, j = np.triu_indices(p, 1)
        a, b = (np.array([np.corrcoef(x.T)[i, j] for x in part]) for part in np.split(xs, 2, 1))
        fisher = 2 * stats.norm.sf(np.abs(np.arctanh(a) - np.arctanh(b)) / (2 / 97) ** 0.5)
        found = (
            *each(gene_tests, xs, first),
            stats.false_discovery_control(fisher, axis=1).min(axis=1),
        )
        return [str(p), str(level), *(f"{np.mean(v < LEVEL):.0%}" for v in found)]

    cases = (2, 0.55), (4, 0.4), (12, 0.35), (54, 0.3), (54, 0.2)
    header = ["Tissues", "In the first", "The gene's test", "Its best pair", "That by Fisher's z"]
    print_table(header, itertools.starmap(row, cases))


def studies(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    files = {
        "Brains": (["studies/brain_fpkm.csv.gz"], "studies/brain_samples.csv"),
        "Rats": (
            [f"studies/rat_{m}_counts.csv.gz" for m in ("GN", "VL")],
            "studies/rat_samples.csv",
        ),
        "GTEx": (["gtex_v8/tpm_49_genes.gct.gz"], "gtex_v8/sample_attributes.tsv"),
    }
    for name, (paths, samples) in files.items():
        reader = jc.io.GeneReader([folder / v for v in paths], folder / samples, transform="auto")
        yield name, np.float32(np.concatenate([x for _, x in reader.blocks()]))


def random_splits(folder: Path, splits: int) -> None:
    """Real donors in two groups at random: the runs in which any gene has a q-value below 5%."""
    rng = np.random.default_rng(1002)

    def lines() -> Iterator[list[str]]:
        for (name, xs), share in itertools.product(studies(folder), (0.5, 0.2)):
            n = xs.shape[1]
            runs = [each(gene_tests, xs, rng.permutation(n) < share * n)[0] for _ in range(splits)]
            runs = [p[~np.isnan(p)] for p in map(np.asarray, runs)]
            found = np.mean([stats.false_discovery_control(p).min() < LEVEL for p in runs])
            cells = found, np.mean(np.concatenate(runs) < LEVEL)
            yield [name, str(len(xs)), f"{share:.0%}", *(f"{v:.1%}" for v in cells)]

    print_table(["Study", "Genes", "First group", "Runs with a finding", "p < 5%"], lines())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", choices=("speed", "differences"))
    add("--data", type=Path, help="the folder with studies/ and gtex_v8/")
    add("--datasets", type=int, default=1000)
    add("--splits", type=int, default=100)
    add("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        return print(time_pairs(*map(int, args.measure.split(","))))
    print(describe_machine())
    if args.only != "differences":
        speed()
    if args.only != "speed":
        unequal_groups(args.datasets)
        power(args.datasets)
        if args.data:
            random_splits(args.data, args.splits)


if __name__ == "__main__":
    main()
