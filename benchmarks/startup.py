"""First and later calls, and repeated commands, in new processes and beside another version.

The versions take turns, and each counts its best. The calls are in float32.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .measure import describe_machine, print_table

SCRIPT = """
import json, time, jax, numpy as np, jaxcorpcor as jc
rng = np.random.default_rng(0)
*batch, n, p = {shape}
loadings = rng.normal(size=(4, p)) + 0.4 * rng.normal(size=(*batch, 4, p))
x = rng.normal(size=(*batch, n, 4)) @ loadings + 1.5 * rng.normal(size=(*batch, n, p))
x = np.where(rng.random(x.shape) < {missing}, np.nan, x).astype(np.float32)
f = {function}
jax.jit(jax.grad(lambda m: jax.numpy.linalg.cholesky(m @ m).sum()))(np.eye(2))  # a warm compiler
times = []
while len(times) < 3 or (len(times) < 100 and sum(times[1:]) < 2):
    start = time.perf_counter()
    jax.block_until_ready(f(x))
    times.append(time.perf_counter() - start)
print(json.dumps([times[0], min(times[1:])]))
"""


class Call(NamedTuple):
    title: str
    function: str
    shape: tuple[int, ...]
    missing: float = 0


_DENSITY = """jax.jit(jax.grad(
    lambda x: jc.shrinkage_fit(x[8:], lam="likelihood", eps=1e-5).log_prob(x[:8]).sum()
))"""
_GRADIENT = 'The gradient of `log_prob` with `lam="likelihood"` and `eps`'
CALLS = {
    "pcor": Call("`pcor_shrink`, 40 x 200", "jc.pcor_shrink", (40, 200)),
    "cor": Call("`cor_shrink`, 544 x 53", "jc.cor_shrink", (544, 53)),
    "likelihood": Call(f"{_GRADIENT}, 40 x 200", _DENSITY, (48, 200)),
    "tall": Call("The same, 200 x 40", _DENSITY, (208, 40)),
    "pooled": Call("`pooled_cor` with learning, 40 x 70 x 58", "jc.pooled_cor", (40, 70, 58)),
    "em": Call(
        '`missing="em"`, 50 x 300 with a tenth missing',
        'lambda x: jc.cor_shrink(x, missing="em")',
        (50, 300),
        0.1,
    ),
    "corshrink": Call(
        "`corshrink_data`, 544 x 53 with 70% missing", "jc.corshrink_data", (544, 53), 0.7
    ),
}


def _run(checkout: Path, arguments: list[str]) -> tuple[str, float]:
    """What a process prints, and how long it takes."""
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
        return done.stdout, time.perf_counter() - start


def _cells(best: np.ndarray) -> list[str]:
    ours, *other = best
    return [f"{ours:.3g}", *(cell for t in other for cell in (f"{t:.3g}", f"{ours / t:.2f}"))]


def rows(args: argparse.Namespace) -> Iterator[list[str]]:
    checkouts = [Path(__file__).parents[1], *filter(None, [args.against])]

    def turns(arguments: list[str]) -> list[list[tuple[str, float]]]:
        return [[_run(checkout, arguments) for checkout in checkouts] for _ in range(args.rounds)]

    for call in map(CALLS.__getitem__, args.only):
        found = turns(["-c", SCRIPT.format(**call._asdict())])
        first, warm = np.min([[json.loads(text) for text, _ in turn] for turn in found], axis=0).T
        yield [f"{call.title}: first call", *_cells(first)]
        yield ["Later calls", *_cells(warm)]
    command, commands = ["-m", "jaxcorpcor"], {}
    if args.table:
        commands["Importing JAX alone"] = ["-c", "import jax; jax.devices()"]
        commands["A repeated `estimate`"] = [*command, "estimate", args.table, "-o", "out.csv"]
    if args.genes:
        files = args.genes[0], "--samples", args.genes[1]
        commands["A repeated `genes`"] = [*command, "genes", *files, "-o", "out.zarr"]
    for title, arguments in commands.items():
        yield [title, *_cells(np.min([[t for _, t in turn] for turn in turns(arguments)], axis=0))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="a folder with another jaxcorpcor/ in it")
    parser.add_argument("--only", nargs="*", choices=CALLS, default=CALLS)
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--table", type=os.path.abspath, help="a table for `estimate`")
    parser.add_argument("--genes", type=os.path.abspath, nargs=2, metavar=("GCT", "SAMPLES"))
    args = parser.parse_args()
    print(describe_machine())
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        header = ["Work", "Seconds", *["The other version", "Ratio"] * bool(args.against)]
        print_table(header, rows(args))


if __name__ == "__main__":
    main()
