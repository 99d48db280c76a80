"""Time jaxcorpcor beside its peers, on whatever device JAX finds, and print the ratios.

Each row runs in a new process, so that its compile time and peak memory are its own. Results are
checked against the peer. Times are the best of several warm runs from NumPy input. The two
sides take turns, so that a slow spell of a shared machine does not fall on one of them alone.
"""

import argparse
import functools
import json
import os
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcorpcor as jc

from .measure import describe_machine, in_new_process, peak_gb, print_table, seconds
from .real_genes import add_files, read_genes
from .workloads import (
    REAL_GENES,
    REPEATS,
    WORKLOADS,
    Peer,
    Workload,
    complete,
    genes,
    real_genes,
    real_scores,
)

ROUNDS = 4


def _run(fn: Callable[[Any], Any], xs: np.ndarray) -> Any:
    return jc.batched(fn, xs) if len(xs) > 1 else fn(xs[0])


def _difference(ours: Any, theirs: np.ndarray) -> float:
    ours = np.ravel(getattr(ours, "cor", ours))
    theirs = np.ravel(theirs)
    # pandas puts 1 on the diagonal of a rank correlation even where R, and we, have NaN.
    if np.any((np.isnan(ours) != np.isnan(theirs)) & (theirs != 1)):
        return np.inf
    return float(np.nanmax(np.abs(ours - theirs)) / np.nanmax(np.abs(theirs)))


def measure_workload(work: Workload) -> dict[str, Any]:
    xs = work.make(work.datasets)
    first = seconds(lambda: _run(work.ours, xs[:2]))
    jax.block_until_ready(_run(work.ours, xs))
    result: dict[str, Any] = {"first": first, "peak": peak_gb()}
    single = xs.astype("float32")
    jax.block_until_ready(_run(work.ours, single[:2]))

    def theirs(peer: Peer) -> float:
        timing = peer.run(xs[: peer.datasets])
        if timing is None:
            return np.nan
        difference = _difference(_run(peer.agrees or work.ours, xs[: peer.datasets]), timing[0])
        if not difference <= peer.tolerance:
            raise SystemExit(f"{work.title} differs from {peer.name} by {difference:.1e}")
        return timing[1]

    def ours(xs: np.ndarray) -> float:
        return seconds(lambda: _run(work.ours, xs), REPEATS) / len(xs)

    rounds = [[*map(theirs, work.peers), ours(xs), ours(single)] for _ in range(ROUNDS)]
    *peers, result["float64"], result["float32"] = np.min(rounds, axis=0).tolist()
    return result | {"peers": [None if np.isnan(time) else time for time in peers]}


def measure_relative() -> list[list[str]]:
    """Costs that are stated against another call of ours."""

    def log_prob(x: Any) -> Any:
        return jc.shrinkage_fit(x).log_prob(x[:10]).sum()

    def corshrink(x: Any) -> Any:
        return jnp.sum(jc.corshrink_data(x).cor ** 2)

    both = jax.value_and_grad
    rows = []
    for title, fn, base, xs, target in (
        (
            "Value and gradient of `log_prob`, 544 x 53",
            both(log_prob),
            log_prob,
            complete(544, 53)(500),
            4,
        ),
        ("The same, one 100 x 200,000", both(log_prob), log_prob, complete(100, 200_000)(1), 4),
        ("Value and gradient of CorShrink", both(corshrink), corshrink, genes(256), 4),
    ):
        ratios = []
        for typed in (xs, xs.astype("float32")):
            pair = [jax.jit(fn), jax.jit(base)]
            turns = [
                [seconds(functools.partial(_run, f, typed)) for f in pair]
                for _ in range(1 + ROUNDS)
            ]
            times = np.min(turns, axis=0)
            ratios.append(f"{times[0] / times[1]:.1f}")
        rows.append([title, *ratios, str(target)])
    kendall = functools.partial(jc.cor, method="kendall")
    for n in (2_000, 20_000):
        pair = [complete(rows, 10)(1)[0] for rows in (10 * n, n)]
        ratios = [
            np.divide(*(seconds(functools.partial(kendall, x.astype(dtype)), 4) for x in pair))
            for dtype in ("float64", "float32")
        ]
        title = f"Kendall of 10 columns, {10 * n:,} rows against {n:,}"
        rows.append([title, *(f"{ratio:.1f}" for ratio in ratios), "20"])
    return rows


def _rows(name: str) -> Iterator[list[str]]:
    work, result = WORKLOADS[name], in_new_process("speed", "--measure", name)
    ours = result["float64"], result["float32"]
    for peer, time in zip(work.peers, result["peers"], strict=True):
        ratios = [f"{time / t:.3g}" if time else "not installed" for t in ours]
        costs = f"{ours[0] * 1e3:.3g}", f"{result['first']:.1f}", f"{result['peak']:.2f}"
        yield [work.title, peer.name, *ratios, peer.target, *costs]


def report(names: list[str]) -> None:
    print(f"{describe_machine()}, {os.cpu_count()} cores")
    header = ["Work", "Peer", "Times as fast", "In float32", "Aim", "Ours, ms", "First call, s"]
    print_table(
        [*header, "Peak GB"], (r for name in names if name in WORKLOADS for r in _rows(name))
    )
    if "relative" in names:
        rows = in_new_process("speed", "--measure", "relative")
        print_table(["Relative cost", "float64", "float32", "At most"], rows)


def main() -> None:
    everything = [*WORKLOADS, "relative"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(everything)} (default: all)")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    add_files(parser)
    args = parser.parse_args()
    if unknown := set(args.rows) - set(everything):
        parser.error(f"unknown rows: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    # This process must leave an accelerator's memory to the one that measures.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if args.measure:
        work = WORKLOADS.get(args.measure)
        return print(json.dumps(measure_workload(work) if work else measure_relative()))
    names = args.rows or everything
    with tempfile.TemporaryDirectory() as folder:
        if args.tpm or args.counts:
            os.environ[REAL_GENES] = os.path.join(folder, "genes.npy")
            np.save(os.environ[REAL_GENES], np.concatenate(read_genes(args)))
        else:
            print("Without --tpm or --counts, the rows on real genes are left out.")
            on_real = real_genes, real_scores
            names = [n for n in names if n == "relative" or WORKLOADS[n].make not in on_real]
        report(names)


if __name__ == "__main__":
    main()
