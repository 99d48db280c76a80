import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcorpcor as jc
from tests.helpers import array, assert_close, assert_gradient, reference

VECTOR = reference("corshrink_synthetic")["vector"]
R, N = array(VECTOR["r"]), array(VECTOR["n"])
SE = np.sqrt(1 / (N - 1) + 2 / (N - 1) ** 2)


def padded(values, fill=np.nan):
    """At the length of the reference vector, so that one compilation serves many tests."""
    return np.pad(np.asarray(values, float), (0, len(R) - len(values)), constant_values=fill)


def optimality(result, z, s, edges, null_count):
    """The largest derivative of the mean penalised log-likelihood, which is 1 at the optimum."""
    lower, upper = (np.asarray(edge)[:, None] for edge in edges)
    mass = stats.norm.sf(lower, z, s) - stats.norm.sf(upper, z, s)
    mass = np.where(upper < z, stats.norm.cdf(upper, z, s) - stats.norm.cdf(lower, z, s), mass)
    like = np.where(
        upper > lower, mass / np.where(upper > lower, upper - lower, 1), stats.norm.pdf(z, 0, s)
    )
    weights = np.asarray(result.prior.weights)
    slopes = like @ (1 / (weights @ like))
    slopes[0] += null_count / weights[0]
    return slopes.max() / (len(z) + null_count)


@pytest.mark.parametrize("prior", VECTOR["expected"])
@pytest.mark.slow
def test_equals_corshrink(prior, dtype):
    result, expected = (
        jc.corshrink_vector(R.astype(dtype), se=SE, prior=prior),
        VECTOR["expected"][prior],
    )
    tol = 2e-3 if prior == "negative" or dtype == np.float32 else 1e-4
    assert result.converged
    # More than 8 standard errors above a negative component, R's density rounds to 0.
    exact_in_r = (np.arctanh(R) < 8 * SE) | (prior != "negative")
    for field in ("cor", "z_mean", "z_sd", "lfdr", "lfsr"):
        rows = exact_in_r if field.startswith("lf") else slice(None)
        ours, theirs = getattr(result, field)[rows], array(expected[field])[rows]
        np.testing.assert_allclose(ours, theirs, atol=tol, err_msg=field)
    assert result.prior.null_mass == pytest.approx(expected["null_weight"], abs=tol)
    assert result.loglik == pytest.approx(expected["loglik"], rel=tol)


def test_the_negative_prior_is_optimal():
    result = jc.corshrink_vector(R, se=SE, prior="negative")
    lower = -np.append(0, result.prior.grid)
    assert optimality(result, np.arctanh(R), SE, (lower, 0 * lower), 9) < 1 + 1e-9


def test_the_nonparametric_prior_is_optimal_and_finds_two_peaks():
    rng = np.random.default_rng(0)
    s = rng.uniform(0.05, 0.2, 5000)
    z = np.where(rng.random(5000) < 0.3, -0.5, 0.6) + s * rng.normal(size=5000)
    result = jc.corshrink_vector(np.tanh(z), se=s, prior="nonparametric")
    assert result.converged and result.prior.null_mass == 0
    assert optimality(result, z, s, (result.prior.grid[:-1], result.prior.grid[1:]), 0) < 1 + 1e-9
    assert_close(result.prior.cdf([-0.6, -0.4, 0.5, 0.7]), [0, 0.3, 0.3, 1], 0.02)


@pytest.mark.parametrize("prior", ["unimodal", "symmetric", "normal"])
def test_the_density_integrates_to_the_distribution_function(prior):
    fitted = jc.corshrink_vector(R, se=SE, prior=prior, mode=0.1).prior
    z = np.linspace(-8, 8, 160_000)
    integral = integrate.cumulative_trapezoid(fitted.pdf(z), z, initial=0)
    assert_close(fitted.cdf(z), integral + float(fitted.null_mass) * (z >= 0.1), 2e-3)


def test_a_fitted_prior_shrinks_new_values_without_refitting():
    fit = jc.corshrink_vector(R, se=SE, mode=0.1)
    again = jc.corshrink_vector([R[0], R[1], 0.99], [N[0], N[1], 1e6], se="normal", prior=fit.prior)
    assert again.steps == 0 and np.isfinite(again.cor[2])
    assert_close(again.cor[:2], fit.cor[:2], 1e-12)


@pytest.mark.parametrize("prior", ["unimodal", "positive", "normal"])
class TestInputsThatBreakOtherLibraries:
    def shrink(self, r, se, prior, dtype):
        result = jc.corshrink_vector(padded(r).astype(dtype), se=padded(se), prior=prior)
        assert result.converged and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
        return result

    def test_precise_values_far_from_the_mode(self, prior, dtype):
        z = 2 + 0.001 * np.random.default_rng(0).normal(size=20)
        assert_close(self.shrink(np.tanh(z), [0.001] * 20, prior, dtype).z_mean[:20], z, 5e-4)
        opposite = self.shrink(-np.tanh(z), [0.001] * 20, prior, dtype).z_mean[:20]
        assert_close(opposite, 0 * z if prior == "positive" else -z, 5e-4)

    def test_one_observation_or_none(self, prior, dtype):
        assert 0 <= self.shrink([0.9], [0.3], prior, dtype).cor[0] < 0.9
        nothing = self.shrink([], [], prior, dtype)
        assert not np.any(nothing.cor) and nothing.prior.null_mass == 1

    def test_standard_errors_of_zero_and_infinity(self, prior, dtype):
        se = np.concatenate([[0, np.inf, np.nan, 1e9], SE[4:]])
        result = self.shrink(R, se, prior, dtype)
        z = np.linspace(-8, 8, 160_001)
        prior_mean = np.trapezoid(z * np.asarray(result.prior.pdf(z)), z)
        assert result.cor[0] == dtype(R[0]) and result.z_sd[0] == 0
        np.testing.assert_allclose(result.z_mean[1:4], prior_mean, atol=1e-4)

    def test_standard_errors_too_varied_for_the_grid(self, prior, dtype):
        result = self.shrink(R, np.append(1e-6, SE[1:]), prior, dtype)
        grid = np.asarray(result.prior.grid)
        assert grid[-1] == pytest.approx(1e-7, rel=0.1)
        assert grid[0] == pytest.approx(2 * np.sqrt(np.max(np.arctanh(R) ** 2 - SE**2)), rel=1e-4)


@pytest.mark.optimized
@pytest.mark.parametrize("prior", ["unimodal", "normal"])
@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_estimated_mode_is_no_worse_than_a_fine_scan(prior):
    def loglik(r, mode):
        return jc.corshrink_vector(r, se=SE, prior=prior, mode=mode).loglik

    rng = np.random.default_rng(0)
    two_peaks = np.tanh(rng.choice([-0.4, 0.5], len(R)) + SE * rng.normal(size=len(R)))
    for r in (R, two_peaks):
        result = jc.corshrink_vector(r, se=SE, prior=prior, mode="estimate")
        assert result.converged
        assert result.loglik >= max(loglik(r, mode) for mode in np.linspace(-1, 1, 801)) - 0.01


def test_gradient_through_an_estimated_mode():
    def shrunk(r):
        return jc.corshrink_vector(r, se=SE, prior="normal", mode="estimate").cor

    assert_gradient(shrunk, R, rtol=1e-3, step=1e-5)


@pytest.mark.parametrize("prior", ["positive", "nonparametric"])
def test_gradient_in_the_values_and_their_errors(prior):
    def shrunk(r, se):
        return jc.corshrink_vector(r, se=se, prior=prior)._replace(prior=None, lfsr=None)

    # The grid depends on the smallest error, which has a kink where several are tied.
    assert_gradient(shrunk, np.append(0, R[1:]), SE + np.linspace(0, 0.01, len(SE)), rtol=1e-4)


def test_bad_values_are_named():
    with pytest.raises(ValueError, match=r"outside \[-1, 1\]"):
        jc.corshrink_vector(3 * R, se=SE)
    with pytest.raises(ValueError, match="se has a negative"):
        jc.corshrink_vector(R, se=-SE)
    assert not jc.corshrink_vector(R, se=SE, prior="normal", max_steps=2).converged
