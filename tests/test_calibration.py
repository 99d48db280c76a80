"""Error rates with no option: a seeded sample of the grid, and inputs that once broke them."""

import functools

import jax
import numpy as np
import pytest

import jaxcorpcor as jc
from benchmarks import calibration
from jaxcorpcor.io import read_table
from tests.helpers import assert_close

pytestmark = pytest.mark.slow

CELLS = [
    cell
    for cell in calibration.cells(seed=7, mixed=150)
    if cell["shape"] == calibration.ORDINARY["shape"] and cell["units"] != "offset of 1e9"
]


@pytest.mark.parametrize("name", calibration.ESTIMATORS)
def test_a_sample_of_the_grid(name):
    rng = np.random.default_rng(list(name.encode()))
    null = [cell for cell in CELLS if cell["signal"] == cell["weights"] == "none"]
    cells = [null[i] for i in rng.choice(len(null), 8, replace=False)]
    estimator = calibration.ESTIMATORS[name]
    cells += [calibration.ORDINARY | {"signal": "strong in 3%"}] * bool(estimator.plain)
    for cell in cells:
        for finding in calibration.judge(estimator, cell, 100, seed=7):
            assert finding.holds(), (calibration.name_of(cell), finding)


@pytest.mark.parametrize("name", calibration.MODELS)
def test_a_sample_of_the_grid_for_models(name):
    for i in np.random.default_rng(list(name.encode())).choice(len(CELLS), 8, replace=False):
        for finding in calibration.judge_model(calibration.MODELS[name], CELLS[i], 50, seed=7):
            assert finding.holds(), (calibration.name_of(CELLS[i]), finding)


def called(lfsr):
    return np.triu(np.asarray(lfsr) < 0.05, 1).any(axis=(1, 2)).mean()


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


NOISE = normal(100, 200, 20)
NULLS = {
    "skewed": np.exp(1.5 * NOISE),
    "one volatility": NOISE * np.exp(0.5 * normal(100, 200, 1, seed=1)),
    "repeated": np.tile(NOISE[:, :100], (1, 2, 1)),
    "seasons": np.tile(normal(100, 50, 20, seed=1), (1, 4, 1)) + 0.5 * NOISE,
    "random walks": NOISE.cumsum(axis=1),
    "trends": NOISE + np.linspace(0, 3, 200, dtype="f4")[:, None] * normal(100, 1, 20, seed=1),
    "runs": NOISE + np.repeat(normal(100, 20, 20, seed=1), 10, axis=1),
}


@pytest.mark.parametrize("kind", NULLS)
def test_null_data_have_no_calls(kind):
    assert called(jc.batched(jc.corshrink_data, NULLS[kind]).lfsr) <= 0.05
    assert called(jc.pooled_cor(NULLS[kind]).lfsr) <= 0.01


def test_many_sparse_columns_have_no_common_effect():
    assert called(jc.batched(jc.corshrink_data, 1.0 * (normal(2, 100, 300) > 1.645)).lfsr) == 0


def test_five_rows_have_no_calls():
    def lfsr(x):
        return jc.corshrink_matrix(jc.cor(x), 5).lfsr

    assert called(jc.batched(lfsr, normal(200, 5, 30))) <= 0.05


@pytest.mark.parametrize("method", ["pearson", "spearman", "pooled"])
def test_covariates_are_removed_and_paid_for(method):
    covariates = normal(200, 100, seed=1)
    xs = NOISE + covariates @ normal(100, 100, 20, seed=2)
    xs[0, :, 0] += 2 * xs[0, :, 1]
    if method == "pooled":
        lfsr = jc.pooled_cor(xs, covariates=covariates).lfsr
    else:
        fn = functools.partial(jc.corshrink_data, method=method, covariates=covariates)
        lfsr = jc.batched(fn, xs).lfsr
    assert lfsr[0, 0, 1] < 1e-6 and called(lfsr[1:]) <= 0.05


def test_what_covariates_refuse():
    with pytest.raises(ValueError, match="not 'kendall'"):
        jc.corshrink_data(NOISE[0], covariates=NOISE[1], method="kendall")
    for fn, x in ((jc.corshrink_data, NOISE[0]), (jc.learn_pool, NOISE)):
        with pytest.raises(ValueError, match=r"shape \(200,\) or \(200, k\).*transposed"):
            fn(x, covariates=NOISE[1].T)


def test_repeated_rows_count_once():
    x = NOISE[0] + NOISE[1, :, :1]
    once = np.where(np.arange(200)[:, None] < 120, x, np.nan)
    again = x[np.append(np.arange(120), np.random.default_rng(0).integers(120, size=80))]
    results = jc.batched(jc.corshrink_data, np.stack([once, again] * 50))
    assert (results.n == 120).all()
    assert_close(results.cor[1], results.cor[0], 3e-3)


def test_the_default_estimate_can_be_inverted(shared):
    x = read_table(shared / "data/gtex_plin1.csv").values.astype(np.float32)
    assert np.median(np.abs(jc.sm2vec(jc.cor2pcor(jc.corshrink_data(x).cor)))) < 0.05


@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "most"), [("hub", 4), ("toeplitz", 21), ("banded_precision", 6)])
def test_partial_correlations_of_the_papers_models(name, most):
    truth = jc.simulate.correlation_structure(name, 100)
    x = jc.simulate.multivariate_normal(jax.random.key(0), truth, 50)
    assert np.linalg.norm(jc.cor2pcor(jc.corshrink_data(x).cor) - jc.cor2pcor(truth)) < most
