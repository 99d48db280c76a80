"""The largest jobs that we promise, in float64, each in a new process: time and peak memory.

Needs Linux and about 5 GB of temporary disk.
"""

import argparse
import functools
import json
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcorpcor as jc
from jaxcorpcor import cli

from .measure import describe_machine, in_new_process, peak_gb, print_table, seconds, status_gb
from .workloads import PEARSON, complete, crossprod, genes


def warm(work: Callable[[], Any]) -> str:
    return f"first call {seconds(work):.1f} s, then {seconds(work):.1f} s; {peak_gb():.2f} GB"


def memory_map() -> str:
    some = genes(500)
    with tempfile.TemporaryDirectory() as folder:
        with open(Path(folder, "x"), "wb") as file:
            for i in range(40):
                np.roll(some, i, axis=2).tofile(file)
        xs = np.memmap(Path(folder, "x"), np.float64, "r", shape=(20_000, 544, 53))
        # Only anonymous memory counts: the kernel drops pages of the map when it needs to.
        samples, done = [], threading.Event()

        def watch() -> None:
            while not done.wait(0.02):
                samples.append(status_gb("RssAnon"))

        threading.Thread(target=watch, daemon=True).start()
        start = time.perf_counter()
        result = jax.block_until_ready(jc.batched(jc.corshrink_data, xs))
        elapsed = time.perf_counter() - start
        done.set()
    output = sum(leaf.nbytes for leaf in jax.tree.leaves(result)) / 1e9
    beyond = max(*samples, status_gb("RssAnon")) - output
    assert result.converged.all()
    return f"{elapsed:.0f} s; {beyond:.2f} GB beyond the map and the {output:.2f} GB of output"


def wide(fn: Callable[[Any], Any]) -> str:
    both = jax.jit(jax.value_and_grad(lambda x: sum((v**2).sum() for v in jax.tree.leaves(fn(x)))))
    rng = np.random.default_rng(0)
    xs = [
        jax.device_put(rng.normal(size=(100, 1)) + rng.normal(size=(100, p)))
        for p in (20_000, 200_000)
    ]
    small, large = (seconds(functools.partial(both, x), 3) for x in xs)
    return f"{large:.2f} s, {large / small:.1f} times p = 20,000; {peak_gb():.2f} GB"


def lda(x: Any) -> Any:
    return jc.shrinkage_lda(x, np.arange(len(x)) % 3, classes=3)


def divergence(x: Any) -> Any:
    return jc.kl_divergence(jc.shrinkage_fit(x), jc.shrinkage_fit(1.1 * x[::-1] + 0.1))


def conditioned(x: Any) -> Any:
    rows = jax.numpy.where(np.arange(x.shape[1]) % np.arange(2, 6)[:, None] == 0, np.nan, 2 * x[:4])
    fit = jc.shrinkage_fit(x)
    return fit.condition(rows), fit.log_prob(rows, missing="marginalize")


def gaussian(use: Callable[[Any, Any], Any]) -> str:
    return wide(lambda x: use(jc.gaussian_fit(x), x))


def columns(g: Any, x: Any) -> Any:
    rows = jax.numpy.where(np.arange(x.shape[1]) % 3 == 0, np.nan, 2 * x[:2])
    return g.add_diagonal(1).solve(x[0]), g.matvec(x[0]), g.condition(rows)


def likelihood() -> str:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 1)) + rng.normal(size=(100, 200_000))
    ratios = []
    for dtype in (np.float64, np.float32):
        given = jax.device_put(x.astype(dtype))
        fits = [functools.partial(jc.shrinkage_fit, given, lam=v) for v in (None, "likelihood")]
        default, ours = np.min([[seconds(fit) for fit in fits] for _ in range(12)], axis=0)
        ratios.append(ours / default)
    return "{:.2f} times the default fit; {:.2f} in float32".format(*ratios)


def stream() -> str:
    state, rng, peaks = jc.running_init(100), np.random.default_rng(0), []
    start = time.perf_counter()
    for _ in range(1000):
        state = jc.running_update(state, rng.random((10_000, 100)) + rng.random((10_000, 1)))
        peaks.append(peak_gb())
    assert abs(jc.running_fit(state).cor()[0, 1] - 0.5) < 2e-3
    elapsed = time.perf_counter() - start
    return f"{elapsed:.0f} s; {peaks[99]:.2f} GB after a million, {peaks[-1]:.2f} GB at the end"


def lda_beside_sklearn() -> str:
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    x, labels = complete(100, 5000)(1)[0], np.arange(100) % 3
    first, *later = (seconds(lambda: jc.sklearn.ShrinkageLDA().fit(x, labels)) for _ in range(5))
    theirs = seconds(lambda: LinearDiscriminantAnalysis("lsqr", "auto").fit(x, labels))
    return f"{theirs / min(later):.0f} times as fast; {theirs / first:.0f} with compiling"


def edges() -> str:
    rs = [jc.pcor_shrink(complete(100, p)(1)[0]) for p in (1000, 3000)]
    small, large = (seconds(functools.partial(jc.edge_test, r), 3) for r in rs)
    return f"{large:.1f} s, {large / small:.1f} times p = 1,000; {peak_gb():.2f} GB"


def transcriptome() -> str:
    with tempfile.TemporaryDirectory() as folder:
        table, output = f"{folder}/x.csv", f"{folder}/r.npy"
        np.savetxt(table, complete(100, 25_000)(1)[0], "%.6g", ",")
        arguments = ["estimate", table, "-o", output, "--estimator", "pcor_shrink"]
        elapsed = seconds(lambda: cli.main(arguments))
        assert np.load(output, mmap_mode="r")[-1, -1] == 1
    return f"{elapsed:.0f} s; {peak_gb():.2f} GB"


def many_pairs() -> str:
    x = jc.simulate.gtex_genes(jax.random.key(0), 1, tissues=1000).x[0]

    def work() -> None:
        assert jc.corshrink_data(x).converged

    return warm(work)


def across() -> str:
    r, n = np.empty((2, 16_000, 53, 53))
    mask = jc.simulate.gtex_mask(jax.random.key(0))
    for start in range(0, 16_000, 250):
        x = jc.simulate.gtex_genes(jax.random.key(start), 250, mask=mask).x
        r[start : start + 250] = jc.batched(PEARSON, x)
        n[start : start + 250] = jc.batched(jc.pair_counts, x)

    def work() -> None:
        assert jc.corshrink_across(r, n).converged.all()

    return f"{seconds(work):.0f} s; {peak_gb():.2f} GB, input included"


def varied_genes() -> str:
    rng = np.random.default_rng(0)
    base = genes(400)
    missing = 0 * base
    noise = rng.normal(size=base.shape)
    common = rng.normal(size=(400, 544, 1)) * rng.uniform(1, 20, (400, 1, 1))
    x = np.concatenate(
        [
            noise + missing,
            noise + common + missing,
            (base - np.nanmean(base, axis=1, keepdims=True))
            / np.abs(rng.normal(size=(400, 544, 1))),
            base * (rng.random(base.shape) < rng.uniform(0.01, 0.2, (400, 1, 1))),
            np.where(rng.random(base.shape) < rng.uniform(0.1, 0.4, (400, 1, 1)), base, np.nan),
        ]
    )
    double = jc.batched(jc.corshrink_data, x)
    with jax.enable_x64(False):
        single = jc.batched(jc.corshrink_data, x.astype(np.float32))
    difference = np.max(np.abs(np.asarray(double.cor) - np.asarray(single.cor)))
    return (
        f"converged: {double.converged.sum()} in float64, {single.converged.sum()} in float32; "
        f"largest difference {difference:.1e}"
    )


JOBS: dict[str, tuple[str, Callable[[], str]]] = {
    "memmap": ("CorShrink of 20,000 genes from a memory map", memory_map),
    "crossprod": (
        "`crossprod_powcor_shrink` and its gradient, 100 x 200,000",
        lambda: wide(crossprod),
    ),
    "log_prob": (
        "`log_prob` of 100 rows and its gradient, 100 x 200,000",
        lambda: wide(lambda x: jc.shrinkage_fit(x).log_prob(x)),
    ),
    "lda": ("`shrinkage_lda`, likewise", lambda: wide(lda)),
    "regression": (
        "`shrinkage_regression`, likewise",
        lambda: wide(lambda x: jc.shrinkage_regression(x[:, 1:], x[:, 0])),
    ),
    "cca": (
        "`shrinkage_cca` against 20 columns, likewise",
        lambda: wide(lambda x: jc.shrinkage_cca(x[:, 20:], x[:, :20])),
    ),
    "condition": (
        "`condition` and the marginal `log_prob` of 4 rows, likewise",
        lambda: wide(conditioned),
    ),
    "kl": ("`kl_divergence` with both fits, likewise", lambda: wide(divergence)),
    "gaussian": (
        "`gaussian_fit` with `log_prob` of 100 rows, likewise",
        lambda: gaussian(jc.Gaussian.log_prob),
    ),
    "whiten": ("The same with `whiten`", lambda: gaussian(jc.Gaussian.whiten)),
    "columns": (
        "The same with `add_diagonal`, `solve`, `matvec` and `condition`",
        lambda: gaussian(columns),
    ),
    "likelihood": ('`lam="likelihood"`, 100 x 200,000', likelihood),
    "stream": ("`running_update` of ten million rows of 100 columns", stream),
    "sklearn": ("`ShrinkageLDA` against scikit-learn's, 100 x 5,000", lda_beside_sklearn),
    "edges": ("`edge_test`, p = 3,000", edges),
    "estimate": ("`jaxcorpcor estimate` of 100 x 25,000, to 5 GB of `.npy`", transcriptome),
    "pairs": ("CorShrink, 544 x 1,000", many_pairs),
    "across": ("`corshrink_across`, 16,000 genes x 53 tissues", across),
    "varied": (
        "2,000 null, strong, heavy-tailed, mostly zero and barely overlapping genes",
        varied_genes,
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)} (default: all)")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.measure:
        print(json.dumps(JOBS[args.measure][1]()))
        return
    print(describe_machine())
    rows = ([JOBS[job][0], in_new_process("scale", "--measure", job)] for job in args.jobs or JOBS)
    print_table(["Job", "Result"], rows)


if __name__ == "__main__":
    main()
