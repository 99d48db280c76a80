import jax
import numpy as np
import pytest

import jaxcorpcor as jc
from tests.helpers import assert_close, assert_correlation, assert_gradient, data


def indefinite(p, seed, size=1.0):
    m = np.triu(np.random.default_rng(seed).uniform(-size, size, (p, p)), 1)
    return m + m.T + np.eye(p)


def slow_nearest(m, weights, floor):
    """ADMM between the weighted fit with a unit diagonal and the shifted cone."""
    cone, dual = m, np.zeros_like(m)
    for _ in range(4000):
        x = (weights * m + cone - dual) / (weights + 1)
        np.fill_diagonal(x, 1)
        values, vectors = np.linalg.eigh(x + dual)
        cone = vectors * np.maximum(values, floor) @ vectors.T
        dual = dual + x - cone
    return x


def test_the_published_invalid_matrices(shared, dtype):
    lines = (shared / "reference/nearest_correlation_distances.csv").read_text().split()[1:]
    assert len(lines) == 6
    for name, distance in (line.split(",") for line in lines):
        m = np.loadtxt(shared / f"data/invalid_correlations/{name}.csv", delimiter=",")
        result = jc.nearest_correlation(m.astype(dtype))
        assert result.converged
        assert_correlation(result.cor)
        np.linalg.cholesky(result.cor)
        close = pytest.approx(float(distance), rel=1e-8, abs=1e-4 if dtype == np.float32 else 0)
        assert np.linalg.norm(result.cor - m) == close


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("floor", [0.0, 0.3])
def test_equals_a_slow_solver(dtype, floor, weighted):
    for seed in range(3):
        m = indefinite(8, seed)
        weights = np.exp(2 * indefinite(8, seed + 10)) if weighted else np.ones((8, 8))
        given = weights if weighted else None
        result = jc.nearest_correlation(m.astype(dtype), min_eigenvalue=floor, weights=given)
        assert result.converged
        assert_close(
            result.cor, slow_nearest(m, weights, floor), 1e-8 if dtype == np.float64 else 2e-4
        )


def test_results_are_valid_and_come_back_unchanged(dtype):
    for seed, size in enumerate([0.3, 1, 1, 5, 30]):
        result = jc.nearest_correlation(indefinite(40, seed, size).astype(dtype))
        assert result.converged
        assert_correlation(result.cor)
        np.linalg.cholesky(result.cor)
        np.testing.assert_array_equal(jc.nearest_correlation(result.cor).cor, result.cor)
    valid = jc.cor(data(90, 40).astype(dtype))
    np.testing.assert_array_equal(jc.nearest_correlation(valid).cor, valid)
    assert_close(jc.nearest_correlation(valid, min_eigenvalue=1).cor, np.eye(40), 0)


def test_pairs_seen_on_their_own_rows(dtype):
    nan = np.nan
    x = np.array(
        [[1, 1, nan], [2, 2, nan], [1, nan, 1], [2, nan, 2], [nan, 1, 2], [nan, 2, 1]], dtype
    )
    r = jc.cor(x, use="pairwise")
    assert_close(r, [[1, 1, 1], [1, 1, -1], [1, -1, 1]], 1e-6)
    assert_close(jc.nearest_correlation(r).cor, (r + np.eye(3)) / 2, 1e-5)


def test_an_entry_of_weight_zero_gives_way():
    m = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    result = jc.nearest_correlation(m, weights=1 - np.eye(3)[::-1])
    assert result.converged
    assert_close(result.cor[0], [1, 0.9, 2 * 0.9**2 - 1], 1e-4)


@pytest.mark.parametrize("weights", [None, np.ones((40, 40))])
def test_a_step_cap_is_reported(weights):
    result = jc.nearest_correlation(indefinite(40, 0, 5), weights=weights, max_steps=1)
    assert not result.converged and result.steps == 1
    assert_correlation(result.cor)


def test_weighted_gradient_in_the_matrix_the_weights_and_the_floor():
    assert_gradient(
        lambda m, w, floor: jc.nearest_correlation(m, weights=w, min_eigenvalue=floor).cor,
        indefinite(8, 0),
        np.exp(2 * indefinite(8, 1)),
        0.1,
        rtol=1e-4,
        step=1e-5,
    )


@pytest.mark.optimized
def test_rounding_in_a_product_made_under_the_same_jit_leaves_no_asymmetry():
    m = np.corrcoef(data(100, 53).T) + 1e-9 * data(53, 53, seed=1)
    assert_correlation(jax.jit(lambda m, c: jc.nearest_correlation(c * m).cor)(m, 0.37))
