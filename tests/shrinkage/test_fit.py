import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxcorpcor as jc
from tests.helpers import assert_close, assert_gradient, data, tolerance, weighted_sum


@pytest.mark.parametrize("shape", [(6, 15), (20, 6)])
@pytest.mark.slow
def test_methods_equal_dense_algebra(shape, dtype):
    x, new = data(*shape), data(3, shape[1], seed=1)
    x[:, 2] = 0.7
    exact = jc.shrinkage_fit(x)
    cov, mean = np.array(exact.cov()), x.mean(axis=0)
    fit, tol = jc.shrinkage_fit(x.astype(dtype)), tolerance(dtype)
    standardized = (new - mean) / np.sqrt(np.diag(cov))
    given = new.astype(dtype)
    assert_close(fit.solve(given.T), np.linalg.solve(cov, new.T), tol)
    assert_close(fit.logdet(), np.linalg.slogdet(cov)[1], tol)
    assert_close(
        fit.whiten(given),
        standardized @ linalg.fractional_matrix_power(exact.cor(), -0.5).real,
        tol,
    )
    squares = np.sum((new - mean) * np.linalg.solve(cov, (new - mean).T).T, axis=1)
    assert_close(fit.mahalanobis(given), squares, tol)
    assert_close(fit.log_prob(given), stats.multivariate_normal(mean, cov).logpdf(new), tol)
    assert fit.log_prob(given[0]).shape == ()
    given[0, 1:], given[1] = np.nan, np.nan
    expected = [stats.norm(mean[0], cov[0, 0] ** 0.5).logpdf(new[0, 0]), 0, fit.log_prob(given[2])]
    assert_close(fit.log_prob(given, missing="marginalize"), expected, tol)
    draws = np.array(fit.sample(jax.random.key(0), 40_000))
    assert_close(np.cov(draws.T), cov, 0.03)
    assert_close((draws.mean(axis=0) - mean) / np.sqrt(np.diag(cov)), 0, 0.03)


def test_what_does_not_exist_is_refused():
    x = data(6, 15)
    singular = jc.shrinkage_fit(x, lam=0)
    assert singular.logdet() == -np.inf
    with pytest.raises(ValueError, match="no density"):
        singular.log_prob(x)
    with pytest.raises(ValueError, match="variance is 0"):
        jc.invcov_shrink(x * (np.arange(15) > 0), lam_var=0)
    with pytest.raises(ValueError, match="marginalize"):
        jc.shrinkage_fit(x).log_prob(x * np.nan)
    with pytest.raises(ValueError, match="batch of fits"):
        jax.vmap(jc.shrinkage_fit)(x[None]).cor()
    with pytest.raises(ValueError, match="fit failed"):
        jax.jit(jc.shrinkage_fit)(x * np.nan).cor()


def test_a_batch_may_mix_shrunk_and_unshrunk_members():
    x, lams = data(6, 15), np.array([0, 0.3, 1])
    value_and_grad = jax.value_and_grad(lambda x, lam: weighted_sum(jc.invcor_shrink(x, lam=lam)))
    values, gradients = jax.jit(jax.vmap(value_and_grad, (None, 0)))(x, lams)
    for lam, value, gradient in zip(lams, values, gradients, strict=True):
        assert_close(np.append(gradient, value), np.append(*value_and_grad(x, lam)[::-1]), 1e-10)


def test_no_p_by_p_matrix_when_p_exceeds_n():
    def everything(x):
        fit = jc.shrinkage_fit(x)
        rows = fit.whiten(x), fit.mahalanobis(x), fit.log_prob(x), fit.sample(jax.random.key(0), 2)
        columns = fit.apply_power(x[0], 0.3), fit.solve(x[0]), fit.pvar(), fit.spv()
        return sum(part.sum() for part in (*rows, *columns, fit.logdet()))

    text = jax.jit(jax.value_and_grad(everything)).lower(np.zeros((5, 997))).as_text()
    assert "5x997" in text and "997x997" not in text


def awkward(name):
    x = data(4, 6)
    if name == "repeated row":
        x[3] = x[0]
        x -= x.mean(axis=0)
    elif name == "duplicated column":
        x[:, 4] = x[:, 1]
    elif name == "constant column":
        x[:, 4] = 0.7
    elif name == "identity":
        x = linalg.hadamard(8)[:, 1:5] * np.array([1.0, 2, 3, 4])
    return x


@pytest.mark.parametrize(
    "name", ["n < p", "repeated row", "duplicated column", "constant column", "identity"]
)
def test_gradients_in_the_data_the_weights_the_intensity_and_the_exponent(name):
    def outputs(x, w, lam, alpha):
        fit = jc.shrinkage_fit(x, w=w, lam=lam)
        estimated = jc.shrinkage_fit(x, w=w)
        return fit.power(alpha), fit.pcor(), estimated.invcov(), estimated.log_prob(x[0] + 1)

    x = awkward(name)
    assert_gradient(outputs, x, np.ones(len(x)), 0.3, -0.5, frozen=np.ptp(x, axis=0) == 0)


@pytest.mark.parametrize("shape", [(4, 6), (9, 3)])
def test_gradients_without_shrinkage(shape):
    def outputs(x, alpha):
        return jc.powcor_shrink(x, alpha, lam=0), jc.pcor_shrink(x, lam=0)

    assert_gradient(outputs, data(*shape), -0.5)


@pytest.mark.parametrize("name", ["repeated row", "identity"])
def test_second_derivatives_of_the_inverse_paths(name):
    def loss(x, lam):
        fit = jc.shrinkage_fit(x, lam=lam, lam_var=lam)
        return weighted_sum((fit.invcov(), fit.solve(x[0]), fit.log_prob(x[0] + 1)))

    assert_gradient(jax.grad(loss, (0, 1)), awkward(name), 0.3)


def test_float32_keeps_its_digits_with_strong_factors_and_a_large_p():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(51, 3)) @ rng.normal(size=(3, 20_000)) + rng.normal(size=(51, 20_000))
    x = x.astype(np.float32)
    single, double = (jc.shrinkage_fit(x[1:].astype(dtype)) for dtype in (np.float32, np.float64))
    assert_close(single.apply_power(x[0], -0.5), double.apply_power(x[0], -0.5), 1e-4)
    assert_close(single.solve(x[0]), double.solve(x[0]), 1e-4)


def test_a_nearly_singular_sample_covariance_still_has_a_pseudo_inverse():
    xs = np.stack([data(25, 24, seed) for seed in range(100)]).astype(np.float32)
    assert np.isfinite(jax.vmap(lambda x: jc.invcor_shrink(x, lam=0))(xs)).all()


def test_very_wide_weighted_data_equal_their_thin_svd():
    rng = np.random.default_rng(0)
    x = 1e6 + rng.normal(size=(8, 2)) @ rng.normal(size=(2, 9001)) + rng.normal(size=(8, 9001))
    w, y = np.arange(1, 9) / 36, rng.normal(size=9001)
    centered = x - w @ x
    a = np.sqrt(w)[:, None] * centered / np.sqrt(w @ centered**2)
    _, d, vt = np.linalg.svd(a, full_matrices=False)
    expected = 0.3**0.5 * y + vt.T @ (((0.3 + 0.7 * d**2) ** 0.5 - 0.3**0.5) * (vt @ y))
    x, w = np.vstack([np.full(9001, np.nan), x]), np.append(0, w)
    assert_close(jc.crossprod_powcor_shrink(x, y, 0.5, lam=0.3, w=w), expected, 1e-8)


def test_float32_powers_undo_each_other_beside_strong_factors():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(41, 3)) @ rng.normal(size=(3, 30_000)) + rng.normal(size=(41, 30_000))
    fit, y = jc.shrinkage_fit(x[1:].astype(np.float32)), x[0].astype(np.float32)
    sd = np.sqrt(fit.var)
    assert_close(fit.apply_power(fit.apply_power(y, -0.5), 0.5), y, 1e-4)
    assert_close(fit.apply_power(fit.whiten(y), 0.5) * sd + fit.mean, y, 1e-4)
    # R* has a condition number of 1e5, by which rounding the solution alone is magnified.
    assert_close(fit.apply_power(fit.solve(y) * sd, 1) * sd, y, 1e-3)


@pytest.mark.parametrize("name", ["n < p", "repeated row", "identity"])
@pytest.mark.slow
@pytest.mark.exhaustive
def test_second_derivatives_of_real_powers(name):
    def loss(x, lam, alpha):
        fit = jc.shrinkage_fit(x, lam=lam, lam_var=0.1)
        return weighted_sum((fit.power(alpha), fit.whiten(x), fit.sample(jax.random.key(0), 2)))

    assert_gradient(jax.grad(loss, (0, 1, 2)), awkward(name), 0.3, -0.7, forward=True)


def test_second_derivatives_of_powers_without_shrinkage():
    gradient = jax.grad(lambda x: weighted_sum(jc.powcor_shrink(x, -0.5, lam=0)))
    assert_gradient(gradient, data(4, 6))


@pytest.mark.parametrize("gap", [0, 1e-9, 1e-5, 1e-4, 3e-3, 2e-2, 1])
def test_the_hessian_of_a_whole_power_is_that_of_a_product(gap, dtype):
    q = np.linalg.qr(data(4, 4))[0]
    m = (q * [1, 1 + gap, 1 + 2 * gap, 3] @ q.T).astype(dtype)
    expected = jax.hessian(lambda m: weighted_sum(jnp.linalg.matrix_power((m + m.T) / 2, -2)))
    assert_close(HESSIAN(m), expected(m.astype(float)), 1e-6 if dtype == np.float64 else 2e-3)


HESSIAN = jax.jit(jax.hessian(lambda m: weighted_sum(jc.mpower(m, -2))))


def test_a_third_derivative_of_a_real_power_is_refused():
    with pytest.raises(NotImplementedError):
        jax.jacfwd(HESSIAN)(np.eye(2))
