"""Time first calls and repeated commands in new processes, beside another version if given."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from .measure import describe_machine, print_table

ROUNDS = 4
FIRST_CALL = """
import time, jax, numpy as np, jaxcorpcor as jc
jax.config.update("jax_enable_x64", True)
x = np.random.default_rng(0).normal(size=(544, 53))
jax.numpy.zeros(1).block_until_ready()
start = time.perf_counter()
jax.block_until_ready(jc.{}(x))
print(time.perf_counter() - start)
"""


def _seconds(checkout: Path, arguments: list[str]) -> float:
    """What a script prints, or else how long its process takes."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
            check=True,
            capture_output=True,
            text=True,
        )
        elapsed = time.perf_counter() - start
    return float(done.stdout) if "perf_counter" in arguments[1] else elapsed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="a folder with another jaxcorpcor/ in it")
    parser.add_argument("--table", type=os.path.abspath, help="a table for `estimate`")
    parser.add_argument("--genes", type=os.path.abspath, nargs=2, metavar=("GCT", "SAMPLES"))
    args = parser.parse_args()
    checkouts = [Path(__file__).parents[1], *filter(None, [args.against])]
    work = {"Importing JAX alone": ["-c", "import jax; jax.devices()"]}
    for name in ("cor_shrink", "pcor_shrink", "corshrink_data"):
        work[f"First call of `{name}`"] = ["-c", FIRST_CALL.format(name)]
    command = ["-m", "jaxcorpcor"]
    if args.table:
        work["A repeated `estimate`"] = [*command, "estimate", args.table, "-o", "out.csv"]
    if args.genes:
        gct, samples = args.genes
        work["A repeated `genes`"] = [
            *command,
            "genes",
            gct,
            "--samples",
            samples,
            "-o",
            "out.zarr",
        ]

    def row(title: str) -> list[str]:
        turns = [[_seconds(checkout, work[title]) for checkout in checkouts] for _ in range(ROUNDS)]
        ours, *other = np.min(turns, axis=0)
        return [title, f"{ours:.2f}", *(f"{v:.2f}" for t in other for v in (t, ours / t))]

    print(describe_machine())
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        header = ["Work", "Seconds", *["The other version", "Ratio"] * bool(args.against)]
        print_table(header, map(row, work))


if __name__ == "__main__":
    main()
