import json

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score

import jaxcorpcor as jc
from benchmarks import features
from tests.helpers import assert_close, assert_gradient, data, weighted_sum

LABELS = np.array([0, 1, 2, 0, 0, 1, 0, 2, 0, 0, 1, 0, 0, 0])
ACCURACY = {np.float64: 1e-8, np.float32: 2e-4}


def power(m, alpha):
    values, vectors = np.linalg.eigh(m)
    return vectors * values**alpha @ vectors.T


def slow_shrinkage(x):
    """λ, R* and the shrunk variances, by Schäfer and Strimmer's sums over all pairs."""
    n, p = x.shape
    e, v = x - x.mean(axis=0), x.var(axis=0, ddof=1)
    products, off = np.einsum("ik,il->ikl", *[e / np.sqrt(v)] * 2), ~np.eye(p, dtype=bool)
    r, factor = np.corrcoef(x.T), n**2 / (n - 1) ** 3
    lam = min(1, factor * products.var(axis=0)[off].sum() / np.sum(r[off] ** 2))
    lam_var = min(1, factor * np.var(e**2, axis=0).sum() / np.sum((v - np.median(v)) ** 2))
    return lam, (1 - lam) * r + lam * np.eye(p), (1 - lam_var) * v + lam_var * np.median(v)


def slow_lda(x, labels):
    n, u = len(x), np.bincount(labels) / len(x)
    k = len(u)
    lam = min(1, (1 - u @ u) / ((n - 1) * np.sum((u - 1 / k) ** 2)))
    prior, means = (
        lam / k + (1 - lam) * u,
        np.array([x[labels == i].mean(axis=0) for i in range(k)]),
    )
    _, r, v = slow_shrinkage(x - means[labels])
    s, center = np.sqrt(v * (n - 1) / (n - k)), prior @ means
    d = (means - center) / s
    coef = d @ np.linalg.inv(r) / s
    intercept = np.log(prior) - np.sum(coef * (means + center) / 2, axis=1)
    return power(r, -0.5) @ d.T / np.sqrt((1 - prior) / (n * prior)), coef, intercept


def slow_regression(x, y):
    _, r, v = slow_shrinkage(np.column_stack([y, x]))
    car = power(r[1:, 1:], -0.5) @ r[0, 1:]
    coef = np.linalg.solve(r[1:, 1:], r[0, 1:]) * np.sqrt(v[0] / v[1:])
    return car, coef, y.mean() - coef @ x.mean(axis=0), car @ car


def slow_cca(x, y):
    (n, p), (lam, r, _) = x.shape, slow_shrinkage(np.hstack([x, y]))
    wx, wy, k = power(r[:p, :p], -0.5), power(r[p:, p:], -0.5), min(p, y.shape[1], n - 1)
    a, d, bt = np.linalg.svd(wx @ r[:p, p:] @ wy)
    sa, sb = np.sign(np.diag(a))[:k], np.sign(np.diag(bt))[:k]
    return d[:k] * sa * sb, sa[:, None] * a.T[:k] @ wx, sb[:, None] * bt[:k] @ wy, lam


def assert_fields(actual, expected, rtol):
    for name, a, b in zip(actual._fields, actual, expected, strict=True):
        assert_close(a, b, rtol, name)


@pytest.mark.parametrize("p", [5, 40])
def test_lda_and_regression_equal_dense_formulas(p, dtype):
    x = data(14, p + 1)
    typed = x.astype(dtype)
    assert_fields(
        jc.shrinkage_lda(typed, LABELS, classes=3, lam_var=None),
        slow_lda(x, LABELS),
        ACCURACY[dtype],
    )
    model = jc.shrinkage_regression(typed[:, 1:], typed[:, 0], lam_var=None)
    assert_fields(model, slow_regression(x[:, 1:], x[:, 0]), ACCURACY[dtype])


@pytest.mark.parametrize(("p", "q"), [(5, 3), (3, 30), (20, 25)])
def test_cca_equals_the_dense_formula(p, q):
    x, y = np.split(data(9, p + q), [p], axis=1)
    assert_fields(jc.shrinkage_cca(x, y), slow_cca(x, y), 1e-8)


@pytest.mark.parametrize("swapped", [False, True])
def test_a_weak_direction_of_a_wide_table_stays_in_the_span_of_its_rows(swapped):
    x, y = np.split(data(30, 208).astype(np.float32), [200], axis=1)
    y[:, -1] = y[:, :-1].sum(axis=1) + 0.01 * y[:, -1]
    weights = jc.shrinkage_cca(y, x).y_weights if swapped else jc.shrinkage_cca(x, y).x_weights
    z = (x - x.mean(axis=0, dtype=float)) / x.std(axis=0, dtype=float)
    basis = np.linalg.svd(z, full_matrices=False)[2][:29]
    assert np.linalg.norm(weights[-1]) > 0.1
    assert_close(weights, np.asarray(weights) @ basis.T @ basis, 2e-5)


def test_cca_of_two_wide_tables_has_gradients_and_no_large_matrix():
    x, y = np.split(data(6, 19), [9], axis=1)
    x[:, 8], y[:, 9] = x[:, 7], 0.7
    assert_gradient(lambda y, x: jc.shrinkage_cca(x, y), y, x, frozen=np.arange(10) == 9, rtol=1e-4)
    wide = jax.ShapeDtypeStruct((6, 1001), np.float64)
    gradient = jax.jit(jax.grad(lambda x, y: weighted_sum(jc.shrinkage_cca(x, y))))
    assert "1001x1001" not in gradient.lower(wide, wide).as_text()


def test_a_column_that_is_constant_within_classes_is_uncorrelated_with_the_rest():
    x = data(14, 41)
    x[:, 0] = np.array([0.7, 0.3, 0.1])[LABELS]
    moved = x.copy()
    moved[:, 0] *= 3
    before, after = (jc.shrinkage_lda(v, LABELS, classes=3).coef for v in (x, moved))
    assert_close(after[:, 1:], before[:, 1:], 1e-12)


def test_equal_to_sda_care_and_whitening(shared, dtype):
    expected = json.loads((shared / "reference/downstream.json").read_text())
    khan, lu, genes, lipids = (
        pd.read_csv(shared / "data/wide" / name)
        for name in ("khan2001.csv.gz", "lu2004.csv", "nutrimouse_gene.csv", "nutrimouse_lipid.csv")
    )
    names, labels = np.unique(khan["class"][:63], return_inverse=True)
    x, lu = khan.iloc[:, 1:].to_numpy(dtype), lu.to_numpy(dtype)
    models = {
        "khan_lda": jc.shrinkage_lda(x[:63], labels, classes=4, lam_var=None),
        "lu_regression": jc.shrinkage_regression(lu[:, 1:], lu[:, 0], lam_var=None),
        "nutrimouse_cca": jc.shrinkage_cca(genes.to_numpy(dtype), lipids.to_numpy(dtype)),
    }
    for key, model in models.items():
        for field in set(model._fields) & set(expected[key]):
            assert_close(getattr(model, field), expected[key][field], ACCURACY[dtype], field)
    _, coef, intercept = map(np.asarray, models["khan_lda"])
    test = (khan.index >= 63) & khan["class"].isin(names)
    assert test.sum() == 20
    assert list(names[np.argmax(x[test] @ coef.T + intercept, axis=1)]) == list(khan["class"][test])


def test_errors_name_their_cause():
    x = data(14, 6)
    for call, message in (
        (lambda: jc.shrinkage_lda(x, LABELS % 2, classes=3), "class has no rows"),
        (lambda: jc.shrinkage_lda(x, LABELS + 1, classes=3), "from 0 to 2"),
        (lambda: jc.shrinkage_lda(x, LABELS[1:], classes=3), "labels must be of shape"),
        (lambda: jc.shrinkage_lda(x[:3], LABELS[:3], classes=3), "at least 4"),
        (lambda: jc.shrinkage_regression(x, np.full(14, 0.7)), "y is constant"),
        (lambda: jc.shrinkage_regression(x, np.full(14, np.nan)), "y contains NaN"),
        (lambda: jc.shrinkage_cca(x, x[1:]), "same rows"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_regression_does_not_depend_on_units(dtype):
    x = data(14, 21).astype(dtype)
    _, r, _ = slow_shrinkage(x.astype(float))
    sd = x.std(axis=0)
    coef = np.linalg.solve(r[1:, 1:], r[0, 1:]) * sd[0] / sd[1:]
    assert_close(
        jc.shrinkage_regression(x[:, 1:], x[:, 0] / 1000, lam_var=0).coef, coef / 1000, 2e-4
    )


def test_lda_without_variance_shrinkage_ignores_units_and_constant_columns():
    x, factors = data(14, 20), np.geomspace(1e-3, 1e3, 20)
    plain = jc.shrinkage_lda(x, LABELS, classes=3, lam_var=0)
    other = jc.shrinkage_lda(np.pad(x * factors, ((0, 0), (0, 30))), LABELS, classes=3, lam_var=0)
    assert_close(other.coef[:, :20] * factors[None, :], plain.coef, 1e-9)
    assert not other.coef[:, 20:].any()
    telling = np.column_stack([x[:, 1:], LABELS])
    _, coef, intercept = map(np.asarray, jc.shrinkage_lda(telling, LABELS, classes=3))
    assert np.array_equal(np.argmax(telling @ coef.T + intercept, axis=1), LABELS)


def ridge_by_refitting(x, y):
    """The coefficients at the posterior mean of log λ/(1 - λ), with a refit for each row."""
    (n, p), z = x.shape, (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)

    def slopes(z, y, odds):
        z = z - z.mean(axis=0)
        return np.linalg.solve(z.T @ z + (n - 1) * odds * np.eye(p), z.T @ y)

    def error(i, odds):
        a, b = np.delete(z, i, axis=0), np.delete(y, i)
        return y[i] - b.mean() - (z[i] - a.mean(axis=0)) @ slopes(a, b, odds)

    grid = np.linspace(-9, 7, 33) + np.log1p(p / n)
    weights = np.array([sum(error(i, np.exp(u)) ** 2 for i in range(n)) for u in grid])
    weights **= -n / max(np.mean((y - y.mean()) ** 4) / y.var() ** 2 - 1, 2)
    return slopes(z, y, np.exp(weights @ grid / weights.sum())) / x.std(axis=0, ddof=1)


@pytest.mark.parametrize("p", [5, 40])
def test_the_default_regression_equals_refitting_for_each_response(p, dtype):
    x, y = np.split(data(14, p + 2), [p], axis=1)
    expected = np.transpose([ridge_by_refitting(x, column) for column in y.T])
    model = jc.shrinkage_regression(x.astype(dtype), y.astype(dtype))
    assert_close(model.coef, expected, 5 * ACCURACY[dtype])
    assert_close(model.intercept, y.mean(axis=0) - x.mean(axis=0) @ expected, 5 * ACCURACY[dtype])


def test_rare_indicators_are_not_taken_for_dead_units():
    x = 1.0 * (np.random.default_rng(0).random((200, 50, 9)) < 0.05)
    x = x[x[:, :, 0].any(axis=1)]
    slopes = jax.vmap(jc.shrinkage_regression)(x[..., :8], x[..., 0] + 0.7 * x[..., 8]).coef[:, 0]
    assert slopes.mean() > 0.63 and slopes[x[:, :, 0].sum(axis=1) == 1].mean() > 0.15


def test_care_takes_several_responses():
    x, y = np.split(data(14, 7), [5], axis=1)
    each = zip(*(slow_regression(x, column) for column in y.T), strict=True)
    assert_fields(jc.shrinkage_regression(x, y, lam_var=None), map(np.transpose, each), 1e-8)


@pytest.mark.slow
def test_regression_on_nearly_dead_features_is_as_good_as_a_tuned_ridge(shared):
    x, digits = features.read(shared / "data")
    _, coef, intercept, _ = map(np.asarray, jc.shrinkage_regression(x[:200], digits[:200]))
    ridge = RidgeCV(np.logspace(-2, 5, 15)).fit(x[:200], digits[:200])
    ours = r2_score(digits[200:], x[200:] @ coef + intercept)
    assert ours > ridge.score(x[200:], digits[200:]) - 0.03
