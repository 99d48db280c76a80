import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcorpcor as jc
from tests.helpers import (
    assert_close,
    assert_correlation,
    assert_gradient,
    data,
    dense_power,
    tolerance,
    weighted_sum,
)

SHAPES = [(8, 20), (20, 8)]


def dying(shape):
    """Columns from far above eps = 1e-4 to constant."""
    return data(*shape) * np.append(np.geomspace(10, 1e-4, shape[1] - 2), [0, 0])


@pytest.mark.parametrize("shape", SHAPES)
def test_every_method_is_that_of_the_covariance_plus_eps(shape, dtype):
    x, lam, tol = dying(shape), 0.1, tolerance(dtype)
    sample = np.cov(x.T) + 1e-4 * np.eye(shape[1])
    sd = np.sqrt(np.diag(sample))
    cor = (1 - lam) * sample / np.outer(sd, sd) + lam * np.eye(len(sd))
    z = data(3, shape[1], 1)
    new = (x.mean(axis=0) + z * sd).astype(dtype)
    fit = jc.shrinkage_fit(x.astype(dtype), lam=lam, lam_var=0, eps=1e-4)
    assert_correlation(fit.cor())
    assert_close(fit.cov() / np.outer(sd, sd), cor, tol)
    assert_close(fit.invcor(), np.linalg.inv(cor), tol)
    assert_close(fit.spv(), 1 / np.diag(np.linalg.inv(cor)), tol)
    assert_close(fit.solve((z * sd).T.astype(dtype)) * sd[:, None], np.linalg.solve(cor, z.T), tol)
    for alpha in (-2, -1, 0, 0.3, 2):
        assert_close(fit.power(alpha), dense_power(cor, alpha), tol)
    assert_close(fit.whiten(new), z @ dense_power(cor, -0.5), tol)
    assert_close((fit.unwhiten(fit.whiten(new)) - new) / sd[None] + z, z, tol)
    density = stats.multivariate_normal(cov=cor).logpdf(z) - np.log(sd).sum()
    assert_close(fit.log_prob(new), density, tol)
    diag, factor = map(np.asarray, fit.low_rank())
    assert_close((np.diag(diag) + factor @ factor.T) / np.outer(sd, sd), cor, tol)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("lam", [None, "likelihood"])
def test_live_columns_are_as_without_it(shape, lam):
    x = data(*shape)
    plain = jc.shrinkage_fit(x, lam=lam, lam_var=0)
    beside = np.hstack([x, 0 * x[:, :4]])
    fit = jc.shrinkage_fit(beside, lam=lam, lam_var=0, eps=1e-9)
    assert_close(fit.whiten(beside)[:, :-4], plain.whiten(x), 1e-7)


@pytest.mark.parametrize("shape", SHAPES)
def test_at_0_nothing_changes(shape):
    x = dying(shape)
    for lam in (None, 0):
        plain, zero = (jc.shrinkage_fit(x, lam=lam, **eps) for eps in ({}, {"eps": 0}))
        for method in (lambda f: f.cov(), lambda f: f.power(-0.5), lambda f: f.invcor()):
            assert_close(method(zero), method(plain), 1e-12)


@functools.partial(jax.jit, static_argnames="name")
def everything(x, lam, name):
    def loss(x):
        fit = jc.shrinkage_fit(x, lam=name if name != "given" else lam, eps=1e-5)
        white = fit.whiten(x)
        return weighted_sum(white) + fit.log_prob(x).mean() + 0 * white.sum()

    return jax.value_and_grad(loss)(x)


@pytest.mark.parametrize("shape", [(3, 40), (16, 40), (40, 6)])
@pytest.mark.parametrize("name", [None, "given", "likelihood"])
@pytest.mark.slow
def test_finite_for_any_finite_data(shape, name):
    x = data(*shape)
    one = np.zeros(shape)
    one[0, 0] = 1
    alive = np.arange(shape[1])[None, :] < np.array([0, 1, 2, 4, 40])[:, None, None]
    for awkward in (*(x * alive), one, x[np.arange(len(x)) % 2], x[:, np.arange(shape[1]) % 2]):
        for scale in (1e-30, 1e-12, 1e-6, 1e-3, 1, 1e6):
            value, gradient = everything(jnp.asarray(scale * awkward, jnp.float32), 0.0, name)
            assert np.isfinite(value) and np.isfinite(gradient).all(), scale


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gradient_settles_as_a_column_dies(shape):
    @jax.jit
    @jax.grad
    def gradient(x):
        return weighted_sum(jc.shrinkage_fit(x, lam_var=0, eps=1e-5).whiten(x))

    x = data(*shape).astype(np.float32)
    x[:, 0] = 0
    dead = gradient(x)
    assert np.abs(dead).max() < 10 / 1e-5**0.5
    for size in (1e-6, 1e-12, 1e-30):
        x[0, 0] = size
        assert_close(gradient(x), dead, 1e-3)


@pytest.mark.parametrize("shape", [(5, 8), (12, 5)])
def test_gradients_equal_finite_differences_at_dead_columns_too(shape):
    def outputs(x, eps):
        fit = jc.shrinkage_fit(x, eps=eps, lam_var=0.3)
        return fit.whiten(x), fit.log_prob(x), fit.cov(), fit.lam

    assert_gradient(outputs, data(*shape) * np.linspace(0, 1, shape[1]), 0.1)


@pytest.mark.parametrize("bad", [-1e-5, np.nan, np.inf, [1, 2]])
def test_a_bad_eps_is_refused(bad):
    with pytest.raises(ValueError, match="eps must be"):
        jc.shrinkage_fit(data(8, 4), eps=bad)


def test_it_needs_complete_data():
    with pytest.raises(ValueError, match="eps needs complete data"):
        jc.shrinkage_fit(data(8, 4), eps=1e-5, missing="em")
