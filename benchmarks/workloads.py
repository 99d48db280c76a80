"""What the speed benchmark times: our call, its peers, and the least work that it needs."""

import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcorpcor as jc

from .measure import seconds

REPEATS = 2  # timed runs in a row, of a peer or of ours
# A peer takes datasets and returns its results and its seconds per dataset, or None if absent.
Timing = tuple[np.ndarray, float] | None


class Peer(NamedTuple):
    """``agrees`` is what we compute that the peer must equal, if not the timed call itself."""

    name: str
    run: Callable[[np.ndarray], Timing]
    datasets: int
    target: str = ""
    tolerance: float = 1e-9
    agrees: Callable[[Any], Any] | None = None


class Workload(NamedTuple):
    """``flops`` counts the matrix products of the method, per dataset."""

    title: str
    make: Callable[[int], np.ndarray]
    datasets: int
    ours: Callable[[Any], Any]
    flops: float
    peers: list[Peer]


def genes(count: int) -> np.ndarray:
    return np.asarray(jc.simulate.gtex_genes(jax.random.key(0), count).x)


def complete(n: int, p: int) -> Callable[[int], np.ndarray]:
    def make(count: int) -> np.ndarray:
        rng = np.random.default_rng(0)
        factors = rng.normal(size=(count, n, 3)) @ rng.normal(0, 0.4, (count, 3, p))
        return (factors + rng.normal(size=(count, n, p))) * rng.uniform(1, 3, p)

    return make


def r(name: str) -> Callable[[np.ndarray], Timing]:
    def run(xs: np.ndarray) -> Timing:
        needed = "corpcor,mixsqp,Matrix" if name == "corshrink" else "corpcor"
        probe = [f"--default-packages={needed}", "-e", "stopifnot(exists('cor.shrink'))"]
        if (
            not shutil.which("Rscript")
            or subprocess.run(["Rscript", *probe], capture_output=True).stderr
        ):
            return None
        with tempfile.TemporaryDirectory() as folder:
            given, result = Path(folder, "given"), Path(folder, "result")
            xs.tofile(given)
            script = Path(__file__).with_name("peers.R")
            command = ["Rscript", script, name, given, result, *map(str, (*xs.shape, REPEATS))]
            time = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
            return np.fromfile(result), float(time)

    return run


def _timed(function: Callable[[Any], Any], inputs: Any) -> Timing:
    results = np.array([function(x) for x in inputs])
    return results, seconds(lambda: [function(x) is None for x in inputs], REPEATS) / len(inputs)


def pandas_corr(method: str) -> Callable[[np.ndarray], Timing]:
    def run(xs: np.ndarray) -> Timing:
        import pandas as pd

        return _timed(lambda frame: frame.corr(method), [pd.DataFrame(x) for x in xs])

    return run


def sklearn_ledoit_wolf(xs: np.ndarray) -> Timing:
    from sklearn.covariance import ledoit_wolf

    return _timed(lambda x: ledoit_wolf(x)[0], xs)


def pairwise(method: str) -> Callable[[Any], Any]:
    return functools.partial(jc.cor, use="pairwise", method=method)


def crossprod(x: Any) -> Any:
    return jc.crossprod_powcor_shrink(x, x[0], 0.5)


GRAM = 2 * 544 * 53**2
NEWTON = 2 * 1378 * 47**2
WORKLOADS = {
    "corshrink": Workload(
        "CorShrink, 2,000 GTEx-shaped genes",
        genes,
        2000,
        jc.corshrink_data,
        4 * GRAM + 12 * NEWTON,
        [
            Peer(
                "pandas, raw `corr()` only",
                pandas_corr("pearson"),
                2000,
                "0.5",
                agrees=pairwise("pearson"),
            ),
            Peer("R: `cor`, mixsqp, `nearPD`", r("corshrink"), 8, tolerance=1e-2),
        ],
    ),
    "pcor": Workload(
        "`pcor_shrink`, 544 x 53",
        complete(544, 53),
        2000,
        jc.pcor_shrink,
        GRAM,
        [Peer("corpcor", r("pcor_shrink"), 256, "25")],
    ),
    "pcor-small": Workload(
        "`pcor_shrink`, 20 x 100",
        complete(20, 100),
        2000,
        jc.pcor_shrink,
        4 * 20**2 * 100 + 2 * 20 * 100**2,
        [Peer("corpcor", r("pcor_shrink"), 256, "25")],
    ),
    "cov": Workload(
        "`cov_shrink`, 544 x 53",
        complete(544, 53),
        2000,
        jc.cov_shrink,
        GRAM,
        [
            Peer(
                "scikit-learn `ledoit_wolf`",
                sklearn_ledoit_wolf,
                500,
                "3",
                agrees=lambda x: jc.ledoit_wolf(x).cov,
            ),
            Peer("corpcor", r("cov_shrink"), 256),
        ],
    ),
    "pcor-wide": Workload(
        "`pcor_shrink`, one 100 x 5,000",
        complete(100, 5000),
        1,
        jc.pcor_shrink,
        4 * 100**2 * 5000 + 2 * 100 * 5000**2,
        [Peer("corpcor", r("pcor_shrink"), 1, "10")],
    ),
    "crossprod": Workload(
        "`crossprod_powcor_shrink`, one 100 x 200,000",
        complete(100, 200_000),
        1,
        crossprod,
        2 * 100**2 * 200_000,
        [Peer("corpcor", r("crossprod"), 1, "20")],
    ),
    "pearson": Workload(
        "Pairwise Pearson, GTEx shape",
        genes,
        2000,
        pairwise("pearson"),
        4 * GRAM,
        [Peer("pandas", pandas_corr("pearson"), 500, "5")],
    ),
    "spearman": Workload(
        "Pairwise Spearman, GTEx shape",
        genes,
        256,
        pairwise("spearman"),
        3 * GRAM,
        [Peer("pandas", pandas_corr("spearman"), 32, "3")],
    ),
    "kendall": Workload(
        "Pairwise Kendall, GTEx shape",
        genes,
        128,
        pairwise("kendall"),
        544 * GRAM / 4,  # half the ordered pairs of rows, in float32
        [Peer("R", r("kendall"), 4, "10"), Peer("pandas", pandas_corr("kendall"), 8)],
    ),
}
