import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcorpcor as jc
from tests.helpers import (
    assert_close,
    assert_gradient,
    by_dense_algebra,
    data,
    dense_power,
    tolerance,
)

FITS = {
    "wide": lambda x: jc.shrinkage_fit(x[:6]),
    "wide with eps": lambda x: jc.shrinkage_fit(x[:6], eps=0.5),
    "tall": lambda x: jc.shrinkage_fit(x),
    "unshrunk": lambda x: jc.shrinkage_fit(x, lam=0, lam_var=0.1),
    "fully shrunk": lambda x: jc.shrinkage_fit(x, lam=1),
}


def table(dtype=np.float64, seed=0):
    x = data(30, 12, seed)
    x[:, 2] = 0.7
    return x.astype(dtype)


def normal(name, seed=0):
    fit = FITS[name](table(seed=seed))
    return np.array(fit.mean), np.array(fit.cov())


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_methods_equal_dense_algebra(name, dtype):
    (mean, cov), fit, tol = normal(name), FITS[name](table(dtype)), tolerance(dtype)
    rows = np.vstack([data(3, 12, 1, missing=0.4), data(1, 12, 2), np.full(12, np.nan)])
    filled, sd, density = zip(*(by_dense_algebra(mean, cov, row) for row in rows), strict=True)
    rows, seen = rows.astype(dtype), ~np.isnan(rows)
    for result in (
        fit.condition(rows),
        jc.condition(cov.astype(dtype), rows, mean=mean.astype(dtype)),
    ):
        assert_close(result.mean, filled, tol)
        assert_close(result.sd, sd, tol)
        assert np.array_equal(result.mean[seen], rows[seen]) and not result.sd[seen].any()
    assert_close(fit.condition(rows[0]).sd, sd[0], tol)
    assert_close(fit.log_prob(rows, missing="marginalize"), density, tol)
    assert_close(fit.entropy(), stats.multivariate_normal(mean, cov).entropy(), tol)
    assert_close(fit.unwhiten(fit.whiten(rows[3])), rows[3], tol)
    diag, factor = map(np.asarray, fit.low_rank())
    assert factor.shape == (12, 6 if "wide" in name else 12) and (diag > 0).all()
    assert_close(np.diag(diag) + factor @ factor.T, cov, tol)


@pytest.mark.parametrize("first", ["wide", "wide with eps", "tall"])
@pytest.mark.parametrize("second", ["wide", "wide with eps", "tall"])
def test_divergence_equals_dense_algebra(first, second, dtype):
    (mean_a, a), (mean_b, b) = normal(first), normal(second, 1)
    ratio, gap = np.linalg.solve(b, a), mean_a - mean_b
    expected = np.trace(ratio) + gap @ np.linalg.solve(b, gap) - 12 - np.linalg.slogdet(ratio)[1]
    fit = FITS[first](table(dtype))
    actual = jc.kl_divergence(fit, FITS[second](table(dtype, 1)))
    assert_close(actual, expected / 2, tolerance(dtype))
    assert 0 <= jc.kl_divergence(fit, fit) < tolerance(dtype)


def test_singular_and_incomplete_fits_have_a_low_rank_form():
    x = data(20, 4)[:, [0, 1, 2, 3, 3]]
    for fit in (jc.shrinkage_fit(x, lam=0), jc.shrinkage_fit(data(40, 5, 0, 0.5), missing="em")):
        diag, factor = map(np.asarray, fit.low_rank())
        assert_close(np.diag(diag) + factor @ factor.T, fit.cov(), 1e-10)


def test_powers_of_a_fit_by_em_keep_eigenvalues_below_its_intensity():
    x = data(60, 8, 0, 0.75) + 4 * np.random.default_rng(0).normal(size=(60, 1))
    fit = jc.shrinkage_fit(x, missing="em", lam=0.7)
    assert np.linalg.eigvalsh(fit.cor())[0] < 0.5
    assert_close(fit.power(-0.5), dense_power(fit.cor(), -0.5), 1e-10)


def test_gradients_of_a_tall_fit_are_0_at_missing_cells():
    def outputs(rows, x):
        fit = jc.shrinkage_fit(x)
        return fit.condition(rows), jc.kl_divergence(fit, jc.shrinkage_fit(x[:8] + 1))

    rows = data(3, 4, 1, missing=0.4)
    assert not assert_gradient(outputs, rows, data(12, 4))[0][np.isnan(rows)].any()


def test_no_p_by_p_matrix_when_p_exceeds_n():
    def everything(x):
        fit, other = jc.shrinkage_fit(x, lam="likelihood"), jc.shrinkage_fit(x[1:], eps=1e-5)
        parts = fit.condition(x), fit.log_prob(x, missing="marginalize"), fit.low_rank()
        parts += fit.entropy(), other.unwhiten(x), jc.kl_divergence(fit, other)
        return sum(part.sum() for part in jax.tree.leaves(parts))

    text = jax.jit(jax.value_and_grad(everything)).lower(np.zeros((5, 997))).as_text()
    assert "5x997" in text and "997x997" not in text


def test_what_does_not_exist_is_refused():
    x = data(6, 12)
    fit, singular = jc.shrinkage_fit(x), jc.shrinkage_fit(x, lam=0)
    assert jc.kl_divergence(singular, fit) == np.inf and singular.entropy() == -np.inf
    for call, message in (
        (lambda: jc.kl_divergence(fit, singular), "singular"),
        (lambda: jc.kl_divergence(fit, dataclasses.replace(fit, mean=x[0] * np.nan)), "no mean"),
        (lambda: singular.condition(x), "singular"),
        (lambda: jc.kl_divergence(fit, jc.shrinkage_fit(x[:, :3])), "12 columns but b has 3"),
        (lambda: jc.kl_divergence(fit, fit.cov()), "b must be a ShrinkageFit"),
        (lambda: jc.condition([[1, 2], [2, 1]], [1, np.nan]), "not positive definite"),
        (lambda: jc.condition(np.eye(2), x), r"shape \(2,\) or \(k, 2\)"),
        (lambda: jc.condition(np.eye(2), [1, np.inf]), "infinity"),
        (lambda: fit.unwhiten(x * np.nan), "z contains NaN"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()
