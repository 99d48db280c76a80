"""Time jaxcorpcor beside its peers, on whatever device JAX finds, and print the ratios.

Each row runs in a new process, so that its compile time and peak memory are its own. Results are
checked against the peer. Times are the best of several warm runs from NumPy input. The two
sides take turns, so that a slow spell of a shared machine does not fall on one of them alone.
"""

import argparse
import functools
import json
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcorpcor as jc

from .measure import describe_machine, in_new_process, peak_gb, print_table, seconds
from .workloads import REPEATS, WORKLOADS, Peer, Workload, complete, genes, pandas_corr, r

ROUNDS = 4
FIRST_CALLS = ("cor_shrink", "cov_shrink", "pcor_shrink", "powcor_shrink", "corshrink_data")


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
    io_bytes = (xs.nbytes + sum(a.nbytes for a in jax.tree.leaves(_run(work.ours, xs)))) / len(xs)
    result: dict[str, Any] = {"first": first, "peak": peak_gb(), "bytes": io_bytes}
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


def measure_first_call(name: str) -> tuple[float, float | None]:
    is_corshrink = name == "corshrink_data"
    xs = complete(544, 53)(100)
    if is_corshrink:
        xs[:, ~np.asarray(jc.simulate.gtex_mask(jax.random.key(0)))] = np.nan
    jnp.zeros(1).block_until_ready()  # starts the backend
    arguments = (xs[0], 0.5) if name == "powcor_shrink" else (xs[0],)
    first = seconds(lambda: getattr(jc, name)(*arguments))
    timing = (pandas_corr("pearson") if is_corshrink else r(name))(xs)
    return first, timing and timing[1]


def measure_relative() -> list[list[str]]:
    """Costs that are stated against another call of ours."""

    def log_prob(x: Any) -> Any:
        return jc.shrinkage_fit(x).log_prob(x[:10]).sum()

    def corshrink(x: Any) -> Any:
        return jnp.sum(jc.corshrink_data(x).cor ** 2)

    def em(x: Any) -> Any:
        return jc.cor_shrink(x, missing="em")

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
        ('`missing="em"` against CorShrink', em, jc.corshrink_data, genes(128), 20),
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
    return rows


def measure_machine() -> dict[str, float]:
    square, long = jnp.ones((2000, 2000)), jnp.ones(2**25)
    product = jax.jit(lambda a: jnp.matmul(a, a + 1, precision="highest"))
    in_place = jax.jit(lambda v: jax.lax.fori_loop(0, 20, lambda i, v: v * i + 1, v))
    return {
        "flops": 2 * 2000**3 / seconds(lambda: product(square), 5),
        "bytes": 20 * 2 * long.nbytes / seconds(lambda: in_place(long), 3),
    }


def measure(name: str) -> Any:
    if name in WORKLOADS:
        return measure_workload(WORKLOADS[name])
    if name in FIRST_CALLS:
        return measure_first_call(name)
    return measure_relative() if name == "relative" else measure_machine()


def report(names: list[str]) -> None:
    def run(name: str) -> Any:
        return in_new_process("speed", "--measure", name)

    machine = run("machine")
    results = {name: run(name) for name in names if name in WORKLOADS}
    print(f"{describe_machine()}, {os.cpu_count()} cores")
    print(
        f"float64 products {machine['flops'] / 1e9:.0f} GFLOP/s,",
        f"memory {machine['bytes'] / 1e9:.0f} GB/s",
    )
    rows, costs = [], []
    for name, result in results.items():
        work, ours = WORKLOADS[name], (result["float64"], result["float32"])
        for peer, time in zip(work.peers, result["peers"], strict=True):
            ratios = [f"{time / t:.2f}" if time else "not installed" for t in ours]
            rows.append(
                [work.title, peer.name, f"{time * 1e3:.3f}" if time else "", *ratios, peer.target]
            )
        floors = {
            "products": work.flops / machine["flops"],
            "memory": result["bytes"] / machine["bytes"],
        }
        limit = max(floors, key=floors.__getitem__)
        times = [f"{t * 1e3:.3f}" for t in ours]
        distance = f"{ours[0] / floors[limit]:.1f} ({limit})"
        costs.append(
            [work.title, *times, distance, f"{result['first']:.1f}", f"{result['peak']:.2f}"]
        )
    print_table(["Work", "Peer", "Peer, ms", "Times faster, float64", "float32", "Target"], rows)
    print_table(
        [
            "Work",
            "float64, ms",
            "float32, ms",
            "Times the machine's limit",
            "First call, s",
            "Peak GB",
        ],
        costs,
    )
    if "relative" in names:
        print_table(
            ["Cost, in calls of the plain estimate", "float64", "float32", "At most"],
            run("relative"),
        )
    if "first" in names:
        rows = []
        for name in FIRST_CALLS:
            firsts, peers = zip(*(run(name) for _ in range(ROUNDS)), strict=True)
            calls = f"{min(firsts) / min(peers):.0f}" if peers[0] else "not installed"
            target = "2,000 of pandas" if name == "corshrink_data" else "200 of R"
            rows.append([f"`{name}`", f"{min(firsts):.2f}", calls, target])
        print_table(["First call at 544 x 53", "Seconds", "In calls of the peer", "At most"], rows)


def main() -> None:
    everything = [*WORKLOADS, "relative", "first"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(everything)} (default: all)")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.rows) - set(everything):
        parser.error(f"unknown rows: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    # This process must leave an accelerator's memory to the one that measures.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if args.measure:
        print(json.dumps(measure(args.measure)))
    else:
        report(args.rows or everything)


if __name__ == "__main__":
    main()
