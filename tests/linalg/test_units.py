"""Variables in very unequal units: each entry is right at its own scale, or there is a warning."""

import jax
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import jaxcorpcor as jc
from tests.helpers import assert_close, data

UNITS = {
    "three": np.array([20000, 10, 0.1]),
    "extreme": np.array([1, 1e-3, 1e5, 30]),
    "many": 10 ** np.random.default_rng(0).uniform(-3, 5, 41),
}
over_units = pytest.mark.parametrize("units", UNITS.values(), ids=UNITS)


def correlations(p, n=200):
    rng = np.random.default_rng(p)
    return np.corrcoef((rng.normal(size=(n, p)) + rng.normal(size=(n, 1))).T)


@over_units
@pytest.mark.slow
def test_a_positive_definite_matrix(units, dtype):
    r, scale = correlations(len(units)), np.outer(units, units)
    s = (r * scale).astype(dtype)
    assert jc.is_positive_definite(s) and jc.is_positive_definite(s, method="chol")
    assert_close(jc.make_positive_definite(s) / scale, r, 1e-6)
    root = np.asarray(jax.jit(jc.mpower)(s, 0.5), float)
    assert_close(root @ root / scale, r, 1e-4)
    assert_close(jc.mpower(s, -1) * scale, np.linalg.inv(r), 1e-4)
    assert_close(jc.pseudoinverse(s) * scale, np.linalg.inv(r), 1e-4)


@over_units
def test_singular_and_indefinite_matrices(units, dtype):
    p, scale = len(units), np.outer(units, units)
    singular = correlations(p, n=p)
    for r in (singular, 1.2 * singular - 0.2 * np.eye(p)):
        s = (r * scale).astype(dtype)
        assert not jc.is_positive_definite(s)
        assert jc.is_positive_definite(jc.make_positive_definite(s))
    s = (singular * scale).astype(dtype)
    assert_close(jc.make_positive_definite(s) / scale, singular, 1e-3)
    root = np.asarray(jc.mpower(s, 0.5), float)
    assert_close(root @ root / scale, singular, 1e-3)


def test_the_repair_in_float32_equals_numpy_s_in_float64():
    scale = np.outer(UNITS["three"], UNITS["three"]) / 100
    s = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]) * scale
    values, vectors = np.linalg.eigh(s)
    expected = vectors * np.maximum(values, 0) @ vectors.T
    assert_close(jc.make_positive_definite(s.astype(np.float32)) / scale, expected / scale, 1e-4)


def test_what_float32_cannot_do_is_a_warning():
    x = (data(200, 3) * UNITS["three"]).astype(np.float32)
    assert_close(jc.pseudoinverse(x) * UNITS["three"][:, None], np.linalg.pinv(data(200, 3)), 1e-4)
    singular = np.cov(np.column_stack([x, x[:, 1]]).T).astype(np.float32)
    for fn, m in (
        (jc.fast_svd, x),
        (jc.rank_condition, x),
        (jc.pseudoinverse, singular),
        (jc.cor2pcor, singular),
    ):
        with pytest.warns(UserWarning, match="unequal units"):
            fn(m)


@over_units
def test_asymmetry_is_seen_in_any_entry(units, dtype):
    for i, j in ((0, 1), (1, 2), (2, 0)):
        m = (0.5 + 0.5 * np.eye(len(units))) * np.outer(units, units)
        m[i, j] *= -1
        with pytest.raises(ValueError, match="not symmetric"):
            jc.cor2pcor(m.astype(dtype))


@pytest.mark.parametrize("penalty", [1, 0.1, 0.01])
def test_graphical_lasso_on_breast_cancer_data_is_optimal(penalty, dtype):
    s = np.cov(load_breast_cancer().data.T)
    result = jc.graphical_lasso(s.astype(dtype), penalty)
    assert result.converged
    scale = np.sqrt(np.outer(np.diag(s), np.diag(s)))
    precision, penalties = np.asarray(result.precision, float), penalty * (1 - np.eye(30)) / scale
    gradient = s / scale - np.linalg.inv(precision * scale)
    excess = np.where(
        precision == 0,
        np.abs(gradient) - penalties,
        np.abs(gradient + penalties * np.sign(precision)),
    )
    assert excess.max() < (1e-8 if dtype == np.float64 else 5e-4)


@pytest.mark.slow
def test_hundreds_of_variables():
    r = np.eye(300) + 0.3
    for span in (1, 4):
        scale = np.outer(*[np.logspace(-span, span, 300)] * 2)
        s = (r * scale).astype(np.float32)
        assert jc.is_positive_definite(s)
        assert_close(jc.mpower(s, -1) * scale, np.linalg.inv(r), 1e-3)


def test_the_pseudoinverse_keeps_a_small_variable_in_float64():
    assert_close(jc.pseudoinverse(np.diag([1e17, 1]))[1, 1], 1, 1e-12)
