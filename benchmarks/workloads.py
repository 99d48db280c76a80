"""What the speed benchmark times: our call and its peers."""

import functools
import importlib.util
import os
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

REAL_GENES = "JAXCORPCOR_BENCHMARK_GENES"  # names a .npy file of (genes, donors, tissues)
REPEATS = 2  # timed runs in a row, of a peer or of ours
_R_PACKAGES = {"corshrink": ",mixsqp,Matrix", "cor.fk": ",pcaPP", "glasso": ",glasso"}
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
    title: str
    make: Callable[[int], np.ndarray]
    datasets: int
    ours: Callable[[Any], Any]
    peers: list[Peer]


def genes(count: int) -> np.ndarray:
    return np.asarray(jc.simulate.gtex_genes(jax.random.key(0), count).x)


def real_genes(count: int) -> np.ndarray:
    """The genes that the benchmark was given, evenly thinned or repeated."""
    xs = np.load(os.environ[REAL_GENES])
    return (
        xs[np.linspace(0, len(xs), count, endpoint=False).astype(int)]
        if count < len(xs)
        else np.resize(xs, (count, *xs.shape[1:]))
    )


def real_scores(count: int) -> np.ndarray:
    return np.asarray(jc.batched(jc.rank_inverse_normal, real_genes(count)))


def correlations(n: int, p: int) -> Callable[[int], np.ndarray]:
    return lambda count: np.stack([np.corrcoef(x.T) for x in complete(n, p)(count)])


def complete(n: int, p: int) -> Callable[[int], np.ndarray]:
    def make(count: int) -> np.ndarray:
        rng = np.random.default_rng(0)
        factors = rng.normal(size=(count, n, 3)) @ rng.normal(0, 0.4, (count, 3, p))
        return (factors + rng.normal(size=(count, n, p))) * rng.uniform(1, 3, p)

    return make


def r(name: str, number: float = 0) -> Callable[[np.ndarray], Timing]:
    def run(xs: np.ndarray) -> Timing:
        probe = [
            f"--default-packages=corpcor{_R_PACKAGES.get(name, '')}",
            "-e",
            "stopifnot(exists('cor.shrink'))",
        ]
        if (
            not shutil.which("Rscript")
            or subprocess.run(["Rscript", *probe], capture_output=True).stderr
        ):
            return None
        with tempfile.TemporaryDirectory() as folder:
            given, result = Path(folder, "given"), Path(folder, "result")
            xs.tofile(given)
            script = Path(__file__).with_name("peers.R")
            numbers = map(str, (*xs.shape, REPEATS, number))
            command = ["Rscript", script, name, given, result, *numbers]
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


def numbagg_corr(xs: np.ndarray) -> Timing:
    if not importlib.util.find_spec("numbagg"):
        return None
    from numbagg import nancorrmatrix

    rows = np.ascontiguousarray(xs.mT)
    # It gives rounding errors for a pair that is constant, where pandas, R and we have NaN.
    undefined = np.isnan(jc.batched(PEARSON, xs))
    return np.where(undefined, np.nan, nancorrmatrix(rows)), seconds(
        lambda: nancorrmatrix(rows), REPEATS
    ) / len(xs)


def sklearn_ledoit_wolf(xs: np.ndarray) -> Timing:
    from sklearn.covariance import ledoit_wolf

    return _timed(lambda x: ledoit_wolf(x)[0], xs)


def pairwise(method: str) -> Callable[[Any], Any]:
    return functools.partial(jc.cor, use="pairwise", method=method)


PEARSON = pairwise("pearson")


def crossprod(x: Any) -> Any:
    return jc.crossprod_powcor_shrink(x, x[0], 0.5)


def em(x: Any) -> Any:
    return jc.cor_shrink(x, missing="em")


def lasso(penalty: float) -> Workload:
    return Workload(
        f"`graphical_lasso`, one p = 400, penalty {penalty}",
        correlations(200, 400),
        1,
        lambda s: jc.graphical_lasso(s, penalty).precision,
        [Peer("R's glasso", r("glasso", penalty), 1, "1", tolerance=1e-7)],
    )


def raw_pandas(datasets: int, target: str) -> Peer:
    """What people run instead of any estimate."""
    name = "pandas' raw `corr()`"
    return Peer(name, pandas_corr("pearson"), datasets, target, 1e-6, PEARSON)


WORKLOADS = {
    "corshrink": Workload(
        "CorShrink, real genes", real_genes, 540, jc.corshrink_data, [raw_pandas(108, "1.67")]
    ),
    "em": Workload('`missing="em"`, real genes', real_genes, 54, em, [raw_pandas(54, "0.067")]),
    "em-scores": Workload(
        "The same, as normal scores", real_scores, 54, em, [raw_pandas(54, "0.067")]
    ),
    "pearson": Workload(
        "Pairwise Pearson, real genes",
        real_genes,
        1080,
        PEARSON,
        [
            Peer("numbagg", numbagg_corr, 1080, "2.5", tolerance=1e-6),
            Peer("pandas", pandas_corr("pearson"), 108, tolerance=1e-6),
        ],
    ),
    "spearman": Workload(
        "Pairwise Spearman, real genes",
        real_genes,
        108,
        pairwise("spearman"),
        [Peer("pandas", pandas_corr("spearman"), 12, "5")],
    ),
    "kendall": Workload(
        "Pairwise Kendall, real genes",
        real_genes,
        108,
        pairwise("kendall"),
        [Peer("pandas", pandas_corr("kendall"), 12, "1.5")],
    ),
    "corshrink-v6": Workload(
        "The paper's CorShrink, simulated 544 x 53",
        genes,
        512,
        functools.partial(jc.corshrink_data, se="normal", min_eigenvalue=0),
        [
            raw_pandas(256, "1"),
            Peer("R: `cor`, mixsqp, `nearPD`", r("corshrink"), 8, tolerance=1e-2),
        ],
    ),
    "kendall-long": Workload(
        "Kendall, one 20,000 x 10",
        complete(20_000, 10),
        1,
        functools.partial(jc.cor, method="kendall"),
        [Peer("R's `cor.fk`", r("cor.fk"), 1, "0.5")],
    ),
    "lasso": lasso(0.1),
    "lasso-sparse": lasso(0.3),
    "pcor": Workload(
        "`pcor_shrink`, 544 x 53",
        complete(544, 53),
        2000,
        jc.pcor_shrink,
        [Peer("corpcor", r("pcor_shrink"), 128, "25")],
    ),
    "pcor-small": Workload(
        "`pcor_shrink`, 20 x 100",
        complete(20, 100),
        2000,
        jc.pcor_shrink,
        [Peer("corpcor", r("pcor_shrink"), 256, "25")],
    ),
    "cov": Workload(
        "`cov_shrink`, 544 x 53",
        complete(544, 53),
        2000,
        jc.cov_shrink,
        [
            Peer(
                "scikit-learn `ledoit_wolf`",
                sklearn_ledoit_wolf,
                500,
                "3",
                agrees=lambda x: jc.ledoit_wolf(x).cov,
            ),
            Peer("corpcor", r("cov_shrink"), 128),
        ],
    ),
    "pcor-wide": Workload(
        "`pcor_shrink`, one 100 x 5,000",
        complete(100, 5000),
        1,
        jc.pcor_shrink,
        [Peer("corpcor", r("pcor_shrink"), 1, "10")],
    ),
    "crossprod": Workload(
        "`crossprod_powcor_shrink`, one 100 x 200,000",
        complete(100, 200_000),
        1,
        crossprod,
        [Peer("corpcor", r("crossprod"), 1, "20")],
    ),
}
