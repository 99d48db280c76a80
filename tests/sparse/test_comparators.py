import numpy as np
import pytest
from sklearn import covariance

import jaxcorpcor as jc
from tests.helpers import array, assert_close, data, reference

SINGULAR = array(reference()["matrices"]["singular"])


@pytest.mark.parametrize(("name", "diagonal"), [("glasso", True), ("glasso_free_diagonal", False)])
def test_graphical_lasso_equals_r(name, diagonal, dtype):
    expected = array(reference()["matrices"][name])
    result = jc.graphical_lasso(SINGULAR.astype(dtype), 0.1, penalize_diagonal=diagonal)
    assert result.converged
    assert_close(result.precision, expected, 1e-7 if dtype == np.float64 else 1e-4)
    assert_close(result.cov, np.linalg.inv(expected), 1e-7 if dtype == np.float64 else 1e-4)
    np.testing.assert_array_equal(result.precision == 0, expected == 0)


def test_graphical_lasso_of_a_covariance_equals_scikit_learn():
    s = np.cov(data(40, 9).T)
    _, precision = covariance.graphical_lasso(s, 0.4, tol=1e-11, enet_tol=1e-13, max_iter=2000)
    assert_close(jc.graphical_lasso(s, 0.4).precision, precision, 1e-7)


def test_a_problem_without_a_solution_does_not_converge():
    assert not jc.graphical_lasso(SINGULAR, 0.0).converged


@pytest.mark.parametrize("penalty", [0.0, 0.02, 0.3])
def test_pdsce_satisfies_its_optimality_conditions(penalty):
    x = data(8, 20)
    result = jc.pdsce(np.cov(x.T), penalty)
    sigma = np.asarray(result.cov) / np.outer(x.std(axis=0, ddof=1), x.std(axis=0, ddof=1))
    gradient = sigma - np.corrcoef(x.T) - 1e-4 * np.linalg.inv(sigma)
    penalties = penalty * (1 - np.eye(20))
    assert result.converged and np.linalg.eigvalsh(sigma)[0] > 0
    assert np.abs(gradient + penalties * np.sign(sigma))[sigma != 0].max() < 1e-8
    assert np.all((np.abs(gradient) <= penalties + 1e-8)[sigma == 0])


def test_thresholds():
    r = np.array([[1, 0.5, -0.2], [0.5, 1, np.nan], [-0.2, np.nan, 1]])
    assert_close(jc.sm2vec(jc.threshold_cor(r, 0.3)), [0.2, 0, np.nan], 1e-12, nan=True)
    assert_close(jc.sm2vec(jc.threshold_cor(r, 0.3, rule="hard")), [0.5, 0, np.nan], 0, nan=True)
    assert_close(np.diag(jc.threshold_cor(r, 2)), [1, 1, 1], 0)


def test_correlation_matrix_distance():
    assert jc.correlation_matrix_distance(np.eye(4), np.ones((4, 4))) == pytest.approx(0.5)


@pytest.mark.parametrize("loss", ["frobenius", "likelihood"])
def test_cross_validation_equals_a_loop(loss):
    x, penalties = data(23, 5), [0.01, 0.1, 0.4]
    z = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)
    expected = np.zeros(3)
    for fold in range(4):
        held = np.arange(23) % 4 == fold
        s = z[held].T @ z[held] / held.sum()
        for i, penalty in enumerate(penalties):
            cov = np.asarray(jc.graphical_lasso(np.corrcoef(x[~held].T), penalty).cov)
            likelihood = np.linalg.slogdet(cov)[1] + np.trace(np.linalg.solve(cov, s))
            expected[i] += (likelihood if loss == "likelihood" else np.sum((cov - s) ** 2)) / 4
    result = jc.cross_validate_penalty(jc.graphical_lasso, x, penalties, folds=4, loss=loss)
    assert_close(result.losses, expected, 1e-7)
    assert result.penalty == penalties[np.argmin(expected)]
