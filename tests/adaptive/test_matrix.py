import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcorpcor as jc
from jaxcorpcor.io import read_table
from tests.helpers import array, assert_close, assert_correlation, assert_gradient, data, reference

SYNTHETIC = reference("corshrink_synthetic")
X = array(SYNTHETIC["data"]["x"])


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
    assert_matches(jc.corshrink_data(X, prior=prior), SYNTHETIC["data"]["expected"][prior], prior)


@pytest.mark.parametrize("prior", SYNTHETIC["fixed_mode"]["expected"])
def test_a_fixed_mode_from_a_matrix_equals_corshrink(prior):
    case = SYNTHETIC["fixed_mode"]
    frame = pd.DataFrame(array(case["x"]))
    counts = frame.notna().T.astype(int) @ frame.notna()
    result = jc.corshrink_matrix(frame.corr(), counts, prior=prior, mode=case["mode"])
    assert_matches(result, case["expected"][prior], prior)


@pytest.mark.parametrize(
    ("prior", "dtype"),
    [("unimodal", np.float32), *((prior, np.float64) for prior in SYNTHETIC["data"]["expected"])],
)
@pytest.mark.slow
def test_plin1_equals_corshrink(shared, prior, dtype):
    x = read_table(shared / "data/gtex_plin1.csv").values.astype(dtype)
    expected = json.loads((shared / "reference/corshrink_plin1.json").read_text())[prior]
    assert_matches(jc.corshrink_data(x, prior=prior), expected, prior, dtype)


@pytest.mark.parametrize(("method", "factor"), [("spearman", 1.06), ("kendall", 0.437)])
def test_rank_methods_use_fiellers_variances(method, factor):
    result = jc.corshrink_data(X, method=method, prior="normal", repair=False)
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


def test_one_variable():
    assert_close(jc.corshrink_data(X[:, :1], prior="normal").cor, [[1]], 0)


def test_gradient_with_missing_cells_and_an_active_repair():
    x = data(30, 9, seed=3, missing=0.5)
    x[:, 0], x[:, 1] = np.nan, x[:, 1] * 0 + 0.7

    def shrunk(x):
        result = jc.corshrink_data(x)
        return result.cor, result.cor_before_pd

    assert np.linalg.eigvalsh(jax.jit(shrunk)(x)[1])[0] < -0.01
    (gradient,) = assert_gradient(lambda x: shrunk(x)[0], x, rtol=1e-4, frozen=np.arange(9) == 1)
    assert not np.any(np.asarray(gradient)[np.isnan(x)])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_automatic_floor_improves_a_hub_estimate_and_makes_it_invertible():
    truth = jc.simulate.correlation_structure("hub", 60)
    x = jc.simulate.multivariate_normal(jax.random.key(0), truth, 30)
    auto = jc.corshrink_data(x, prior="normal", min_eigenvalue="auto")
    distance = functools.partial(jc.correlation_matrix_distance, truth)
    assert np.linalg.eigvalsh(auto.cor)[0] == pytest.approx(auto.min_eigenvalue)
    assert distance(auto.cor) < 0.9 * distance(jc.nearest_correlation(auto.cor_before_pd).cor)
    errors = [
        np.linalg.norm(p - jc.cor2pcor(truth)) for p in (jc.cor2pcor(auto.cor), jc.pcor_shrink(x))
    ]
    assert errors[0] < errors[1]


def test_across_genes_each_pair_is_its_own_vector_problem():
    x = np.stack([data(15, 4, seed, missing=0.3) for seed in range(40)])
    r, n = jax.vmap(lambda x: (jc.cor(x, use="pairwise"), jc.pair_counts(x)))(x)
    result = jc.corshrink_across(r, n, prior="normal")
    assert result.converged.all()
    for i, j in ((0, 1), (3, 1)):
        expected = jc.corshrink_vector(r[:, i, j], n[:, i, j], prior="normal")
        assert_close(result.cor_before_pd[:, i, j], expected.cor, 1e-9)
        assert_close(result.prior.null_mass[i, j], expected.prior.null_mass, 1e-7)
        for field in ("z_mean", "z_sd", "lfdr", "lfsr"):
            assert_close(getattr(result, field)[:, i, j], getattr(expected, field), 1e-7)
    assert_close(result.cor, [jc.nearest_correlation(m).cor for m in result.cor_before_pd], 1e-9)
    assert_close(jc.corshrink_across(r[:2], n[:2], prior=result.prior).cor, result.cor[:2], 1e-9)


def test_data_that_a_compiled_function_closes_over():
    x = data(20, 4, missing=0.2)
    scaled = jax.jit(lambda t: t * jc.corshrink_data(x, prior="normal").cor)
    assert_close(scaled(2.0), 2 * jc.corshrink_data(x, prior="normal").cor, 1e-9)
