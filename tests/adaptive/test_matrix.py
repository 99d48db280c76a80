import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxcorpcor as jc
from jaxcorpcor._linalg.floor import invertible
from jaxcorpcor.io import read_table
from tests.helpers import array, assert_close, assert_correlation, assert_gradient, data, reference

SYNTHETIC = reference("corshrink_synthetic")
X = array(SYNTHETIC["data"]["x"])
PAPER = {"se": "normal", "min_eigenvalue": 0}


def assert_matches(result, expected, prior, dtype=np.float64):
    tol = 2e-3 if prior == "negative" or dtype == np.float32 else 1e-4
    assert result.converged
    assert_correlation(result.cor)
    np.linalg.cholesky(result.cor)
    assert_close(result.cor, expected["cor"], tol)
    assert_close(result.cor_before_pd, expected["cor_before_pd"], tol)
    assert result.prior.null_mass == pytest.approx(expected["null_weight"], abs=tol)
    assert np.count_nonzero(result.prior.weights) == expected["components"]


@pytest.mark.parametrize("prior", SYNTHETIC["data"]["expected"])
@pytest.mark.slow
def test_synthetic_data_equal_corshrink(prior):
    assert_matches(
        jc.corshrink_data(X, prior=prior, **PAPER), SYNTHETIC["data"]["expected"][prior], prior
    )


@pytest.mark.parametrize("prior", SYNTHETIC["fixed_mode"]["expected"])
def test_a_fixed_mode_from_a_matrix_equals_corshrink(prior):
    case = SYNTHETIC["fixed_mode"]
    frame = pd.DataFrame(array(case["x"]))
    counts = frame.notna().T.astype(int) @ frame.notna()
    result = jc.corshrink_matrix(frame.corr(), counts, prior=prior, mode=case["mode"], **PAPER)
    assert_matches(result, case["expected"][prior], prior)


@pytest.mark.parametrize(
    ("prior", "dtype"),
    [("unimodal", np.float32), *((prior, np.float64) for prior in SYNTHETIC["data"]["expected"])],
)
@pytest.mark.slow
def test_plin1_equals_corshrink(shared, prior, dtype):
    x = read_table(shared / "data/gtex_plin1.csv").values.astype(dtype)
    expected = json.loads((shared / "reference/corshrink_plin1.json").read_text())[prior]
    assert_matches(jc.corshrink_data(x, prior=prior, **PAPER), expected, prior, dtype)


@pytest.mark.parametrize(("method", "factor"), [("spearman", 1.06), ("kendall", 0.437)])
def test_rank_methods_use_fiellers_variances(method, factor):
    result = jc.corshrink_data(X, method=method, se="normal", prior="normal", repair=False)
    n = np.maximum(np.asarray(result.n), 2)
    se = np.sqrt(factor * (1 / (n - 1) + 2 / (n - 1) ** 2))
    expected = jc.corshrink_matrix(
        pd.DataFrame(X).corr(method), n, se=se, prior="normal", repair=False
    )
    assert_close(result.cor, expected.cor, 1e-8)


def test_uninformative_pairs_get_the_prior_mean_and_affect_no_other():
    x = X.copy()
    x[:, 0], x[:, 1], x[2:, 2] = np.nan, 0.7, np.nan
    result = jc.corshrink_data(x)
    assert_close(result.cor_before_pd[3:, 3:], jc.corshrink_data(X[:, 3:]).cor_before_pd, 1e-8)
    assert np.ptp(np.asarray(result.cor_before_pd)[[0, 2], 3:]) < 1e-12
    assert not result.cor_before_pd[1, 2:].any()  # which is constant, and so uncorrelated
    for gene in (np.nan * X, 0 * X):
        nothing = jc.corshrink_data(gene)
        assert nothing.converged
        assert_close(nothing.cor, np.eye(14), 0)


def test_the_default_floor_equals_a_slow_reading_and_has_a_true_gradient():
    r = np.corrcoef((data(9, 12) + 2 * data(9, 1, seed=1)).T) * (0.8 + 0.2 * np.eye(12))
    result = jc.corshrink_matrix(r, 30, prior="normal")
    m, sd = np.asarray(result.cor_before_pd), np.asarray(result.z_sd)
    noise = np.sqrt(np.mean(np.sum((sd * (1 - m**2)) ** 2, axis=1)))
    floor = (1 - np.abs(m - np.eye(12)).max(axis=1)) * min(2 * noise, 0.9)
    t, v = np.linalg.eigh(m - np.diag(floor))
    assert t[0] < 0
    shift = optimize.brentq(lambda s: np.maximum(t - s, 0).sum() - t.sum(), 0, 12, xtol=1e-14)
    rest = v * np.maximum(t - shift, 0) @ v.T
    scale = np.sqrt((1 - floor) / np.diag(rest))
    assert_close(result.cor, rest * np.outer(scale, scale) + np.diag(floor), 1e-10)
    assert np.linalg.eigvalsh(result.cor)[0] >= result.min_eigenvalue == pytest.approx(floor.min())
    assert_gradient(lambda m, floor: invertible((m + m.T) / 2, floor), m, floor)


def test_one_variable():
    assert_close(jc.corshrink_data(X[:, :1], prior="normal").cor, [[1]], 0)


@pytest.mark.parametrize("options", [PAPER, pytest.param({}, marks=pytest.mark.slow)], ids=str)
def test_gradient_with_missing_cells_and_an_active_repair(options):
    x = data(30, 9, seed=3, missing=0.5)
    x[:, 0], x[:, 1] = np.nan, x[:, 1] * 0 + 0.7

    def shrunk(x):
        result = jc.corshrink_data(x, **options)
        return result.cor, result.cor_before_pd

    assert np.abs(np.subtract(*jax.jit(shrunk)(x))).max() > 0.005
    (gradient,) = assert_gradient(lambda x: shrunk(x)[0], x, rtol=1e-4, frozen=np.arange(9) == 1)
    assert not np.any(np.asarray(gradient)[np.isnan(x)])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_automatic_floor_improves_a_hub_estimate_and_makes_it_invertible():
    truth = jc.simulate.correlation_structure("hub", 60)
    x = jc.simulate.multivariate_normal(jax.random.key(0), truth, 30)
    auto = jc.corshrink_data(x, prior="normal")
    distance = functools.partial(jc.correlation_matrix_distance, truth)
    assert np.linalg.eigvalsh(auto.cor)[0] >= auto.min_eigenvalue > 0.05
    assert distance(auto.cor) < 0.95 * distance(jc.nearest_correlation(auto.cor_before_pd).cor)
    errors = [
        np.linalg.norm(p - jc.cor2pcor(truth)) for p in (jc.cor2pcor(auto.cor), jc.pcor_shrink(x))
    ]
    assert errors[0] < errors[1]


def test_across_genes_each_pair_is_its_own_vector_problem():
    x = np.stack([data(15, 4, seed, missing=0.3) for seed in range(40)])
    r, n = jax.vmap(lambda x: (jc.cor(x, use="pairwise"), jc.pair_counts(x)))(x)
    result = jc.corshrink_across(r, n, prior="normal", **PAPER)
    assert result.converged.all()
    for i, j in ((0, 1), (3, 1)):
        expected = jc.corshrink_vector(r[:, i, j], n[:, i, j], se="normal", prior="normal")
        assert_close(result.cor_before_pd[:, i, j], expected.cor, 1e-9)
        assert_close(result.prior.null_mass[i, j], expected.prior.null_mass, 1e-7)
        for field in ("z_mean", "z_sd", "lfdr", "lfsr"):
            assert_close(getattr(result, field)[:, i, j], getattr(expected, field), 1e-7)
    assert_close(result.cor, [jc.nearest_correlation(m).cor for m in result.cor_before_pd], 1e-9)
    assert_close(
        jc.corshrink_across(r[:2], n[:2], prior=result.prior, **PAPER).cor, result.cor[:2], 1e-9
    )


def test_data_that_a_compiled_function_closes_over():
    x = data(20, 4, missing=0.2)
    scaled = jax.jit(lambda t: t * jc.corshrink_data(x, prior="normal").cor)
    assert_close(scaled(2.0), 2 * jc.corshrink_data(x, prior="normal").cor, 1e-9)
