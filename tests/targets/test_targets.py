import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import covariance

import jaxcorpcor as jc
from tests.helpers import assert_close, assert_gradient, data, tolerance


def slow_target(x, target):
    x = x - x.mean(axis=0)
    m, p = len(x) - 1, x.shape[1]
    s, off = x.T @ x / m, ~np.eye(p, dtype=bool)
    sd = np.sqrt(np.diag(s))
    if not isinstance(target, str):
        goal, rho = target * np.outer(sd, sd), np.zeros((p, p))
    elif target == "constant":
        mean = np.corrcoef(x.T)[off].mean()
        goal = mean * np.outer(sd, sd)
        rho = mean * np.outer(1 / sd, sd) * ((x**3).T @ x / m - sd[:, None] ** 2 * s)
    else:
        f = x.mean(axis=1)
        v, c = f @ f / m, f @ x / m
        b = c / v
        goal = v * np.outer(b, b)
        rho = 2 * b * ((x.T**2 * f) @ x / m - c[:, None] * s)
        rho -= np.outer(b, b) * ((x.T * f**2) @ x / m - v * s)
    noise = (x**2).T @ x**2 / m - s**2 - rho
    delta = np.clip(noise[off].sum() / (m * np.sum((s - goal)[off] ** 2)), 0, 1)
    return np.where(off, delta * goal + (1 - delta) * s, s), delta


def slow_nonlinear(x):
    m, p = len(x) - 1, x.shape[1]
    values, vectors = np.linalg.eigh(np.cov(x.T))
    c, a = p / m, 1 / values[-min(m, p) :]
    h = (min(c, 1 / c) ** 2 / p) ** 0.35
    g = np.array([np.mean(a / (a - own - 1j * h * a)) for own in a])
    if p <= m:
        new = 1 / (a * np.abs(1 - c + c * g) ** 2)
    else:
        new = np.append(np.full(p - m, 1 / ((c - 1) * a.mean())), 1 / (a * np.abs(g) ** 2))
    new *= values.sum() / new.sum()
    return vectors * new @ vectors.T, np.sort(new)


def held_out(cov, train, test):
    return stats.multivariate_normal(train.mean(axis=0), cov).logpdf(test).mean() / len(cov)


@pytest.mark.parametrize("target", ["constant", "factor", 0.7 * np.eye(12) + 0.3], ids=range(3))
def test_targets_equal_their_formulas(target, dtype):
    x = data(25, 12) + data(25, 1, seed=1)
    cov, delta = slow_target(x, target)
    result = jc.target_shrinkage(x.astype(dtype), target=target)
    assert 0 < delta < 1 and np.array_equal(result.cov, result.cov.T)
    assert_close(result.cov, cov, tolerance(dtype))
    assert_close(result.shrinkage, delta, tolerance(dtype))


@pytest.mark.parametrize("shape", [(60, 12), (15, 50)])
def test_nonlinear_shrinkage_equals_its_formula(shape, dtype):
    x = data(*shape)
    for actual, expected in zip(
        jc.nonlinear_shrinkage(x.astype(dtype)), slow_nonlinear(x), strict=True
    ):
        assert_close(actual, expected, tolerance(dtype))


def test_equal_to_covshrinkage(shared):
    expected = json.loads((shared / "reference/downstream.json").read_text())
    wines = pd.read_csv(shared / "data/wide/forina1986.csv").dropna().iloc[:, 1:]
    genes = pd.read_csv(shared / "data/wide/nutrimouse_gene.csv")
    for target in ("constant", "factor"):
        assert_close(
            jc.target_shrinkage(wines, target=target).cov, expected["forina"][target], 1e-8
        )
    assert_close(jc.nonlinear_shrinkage(wines).cov, expected["forina"]["nonlinear"], 1e-8)
    assert_close(jc.nonlinear_shrinkage(genes).cov, expected["nutrimouse_gene"]["nonlinear"], 1e-8)


@pytest.mark.parametrize(
    ("p", "noise", "cause"),
    [
        (200, 0, "repeated rows"),
        (200, 0.02, "repeated rows"),
        (59, None, "as many"),
        (60, None, "as many"),
    ],
)
def test_nonlinear_shrinkage_does_not_collapse(p, noise, cause, dtype):
    for seed in range(1000, 1003):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(260, p)) + rng.normal(size=(260, 1))
        if noise is not None:
            x[1] = x[0] + noise * rng.normal(size=p)
        train, test = x[:60], x[60:]
        with pytest.warns(UserWarning, match=cause):
            cov = jc.nonlinear_shrinkage(train.astype(dtype)).cov
        assert held_out(cov, train, test) > held_out(jc.cov_shrink(train), train, test) - 0.05


def test_very_few_rows_keep_the_trace_and_the_likelihood():
    rng = np.random.default_rng(1000)
    x = rng.normal(size=(110, 600)) + rng.normal(size=(110, 3)) @ rng.normal(size=(3, 600))
    train, test = x[:15], x[15:]
    with pytest.warns(UserWarning, match="too few rows"):
        cov, eigenvalues = jc.nonlinear_shrinkage(train)
    assert_close(eigenvalues, np.linalg.eigvalsh(cov), 1e-10)
    assert_close(np.trace(cov), train.var(axis=0, ddof=1).sum(), 1e-10)
    assert held_out(cov, train, test) > held_out(jc.cov_shrink(train), train, test) - 0.05


@pytest.mark.filterwarnings("ignore:x has too few rows")
def test_the_nearly_repeated_tumours(shared):
    x = pd.read_csv(shared / "data/wide/khan2001.csv.gz").iloc[:, 1:601].to_numpy()
    train, test = np.split(stats.zscore(x), [80])
    with pytest.warns(UserWarning, match="nearly repeated rows"):
        cov = jc.nonlinear_shrinkage(train).cov
    assert held_out(cov, train, test) > held_out(jc.cov_shrink(train), train, test) - 0.05


@pytest.mark.parametrize("shape", [(30, 6), (7, 20)])
def test_gradients_beside_constant_and_repeated_columns(shape):
    x, frozen = data(*shape), np.isin(np.arange(shape[1]), [2, 3, 4])
    x[:, 2], x[:, 3] = 0.7, x[:, 4]

    def both(x):
        return jc.nonlinear_shrinkage(x).cov, jc.target_shrinkage(x)

    assert_gradient(both, x, frozen=frozen)


def test_a_gradient_at_repeated_eigenvalues():
    x = np.kron(np.diag([1, 1, 2.0]), [[1], [-1], [1], [-1]])
    assert_gradient(lambda x: jc.nonlinear_shrinkage(x).cov, x)


def test_singular_targets_and_estimates_are_named():
    x = data(25, 12)
    for table, target, message in (
        (x, np.ones((12, 12)), "singular or indefinite"),
        (x, 2 * np.eye(12), "1 on its diagonal"),
        (x, "market", "one of"),
        (x[:, :1] * np.arange(1, 13), "constant", "singular"),
        (x - x.mean(axis=1, keepdims=True), "factor", "row means are constant"),
    ):
        with pytest.raises(ValueError, match=message):
            jc.target_shrinkage(table, target=target)
    with pytest.warns(UserWarning, match="collinear columns"):
        assert jc.nonlinear_shrinkage(x - x.mean(axis=1, keepdims=True)).eigenvalues[0] == 0


@pytest.mark.parametrize("name", ["ledoit_wolf", "oas"])
@pytest.mark.parametrize("shape", [(30, 6), (5, 12), (9, 1)])
def test_linear_shrinkage_equals_scikit_learn(name, shape, dtype):
    x = 1e12 * data(*shape)
    cov, shrinkage = getattr(covariance, name)(x)
    result = getattr(jc, name)(x.astype(dtype))
    assert_close(result.cov, cov, tolerance(dtype))
    assert_close(result.shrinkage, shrinkage, tolerance(dtype))


def test_residuals_are_not_blamed_on_repeated_rows():
    x = data(20, 100)
    with pytest.warns(UserWarning, match="residuals of covariates"):
        jc.nonlinear_shrinkage(jc.residualize(x, data(20, 3, 1)))


def test_weights_in_the_linear_targets():
    x, w = data(20, 7), np.arange(20) % 4
    n, repeated = w.sum() ** 2 / (w @ w), x.repeat(w, axis=0)
    # Repeating rows gives the same moments, and only the count of rows differs.
    ours, theirs = jc.ledoit_wolf(x, w=w), covariance.ledoit_wolf(repeated)[1]
    assert_close(ours.shrinkage, theirs * w.sum() / n, 1e-10)
    s = np.cov(repeated.T, bias=True)
    assert_close(ours.cov, covariance.shrunk_covariance(s, float(ours.shrinkage)), 1e-10)
    assert_close(
        jc.oas(x, w=w).shrinkage, covariance.oas(repeated)[1] * (w.sum() + 1) / (n + 1), 1e-10
    )
    gappy = np.where(w[:, None] > 0, x, np.nan)
    for target in ("constant", "factor", np.eye(7)):
        result = jc.target_shrinkage(gappy, target=target, w=3 * (w > 0))
        assert_close(result.cov, jc.target_shrinkage(x[w > 0], target=target).cov, 1e-10)
    result = jc.target_shrinkage(gappy, target=np.eye(7), w=w)
    s = np.cov(x.T, aweights=w)
    assert_close(result.cov, s + result.shrinkage * (np.diag(np.diag(s)) - s), 1e-10)
