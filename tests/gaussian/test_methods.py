"""Every method of a Gaussian, in both forms, against NumPy on the dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxcorpcor as jc
from tests.helpers import (
    assert_close,
    assert_gradient,
    by_dense_algebra,
    data,
    dense_power,
    tolerance,
    weighted_sum,
)

P = 12


def fitted(n, dtype):
    """With weights, a row left out and a dead column; and its mean, Σ and diagonal part."""
    x, w = data(n, P), np.arange(n, dtype=float)
    x[:, 2] = 0.7
    s = np.cov(x.T, aweights=w)
    diagonal = 0.2 * np.diag(s) + 0.1
    mean, x[0] = np.average(x, 0, w), np.nan
    g = jc.gaussian_fit(x.astype(dtype), target="diagonal", lam=0.2, w=w, eps=0.1)
    return g, mean, 0.8 * s + np.diag(diagonal), diagonal


def of_matrix(dtype):
    cov, mean = np.cov(data(30, P).T), data(1, P)[0]
    return jc.gaussian(cov.astype(dtype), mean=mean.astype(dtype)), mean, cov, np.ones(P)


def of_parts(k, dtype):
    diag, factor = np.linspace(0.5, 2, P), data(P, k)
    parts = jc.LowRank(diag.astype(dtype), factor.astype(dtype))
    g = jc.gaussian(parts if k else parts.diag)
    return g, np.zeros(P), np.diag(diag) + factor @ factor.T, diag


def of_fit(dtype):
    x = data(6, P)
    var = 0.7 * x.var(axis=0, ddof=1) + 0.3 * np.median(x.var(axis=0, ddof=1))
    cov = (0.6 * np.corrcoef(x.T) + 0.4 * np.eye(P)) * np.sqrt(np.outer(var, var))
    g = jc.shrinkage_fit(x.astype(dtype), lam=0.4, lam_var=0.3).gaussian()
    return g, x.mean(axis=0), cov, var


MAKERS = {
    "wide": lambda dtype: fitted(7, dtype),
    "tall": lambda dtype: fitted(30, dtype),
    "matrix": of_matrix,
    "low rank": lambda dtype: of_parts(3, dtype),
    "full rank": lambda dtype: of_parts(14, dtype),
    "variances": lambda dtype: of_parts(0, dtype),
    "shrinkage fit": of_fit,
}
SLOW = "full rank", "variances", "shrinkage fit", "matrix"


@jax.jit
def everything(g, rows, gappy):
    some, noise = np.array([5, 0, -1, 3, 2, 7, 8, 1]), jnp.linspace(0, 1, P, dtype=rows.dtype)
    diag, factor = g.low_rank()
    return {
        **{name: getattr(g, name)() for name in ("cov", "invcov", "logdet", "entropy")},
        **{n: getattr(g, n)(rows) for n in ("mahalanobis", "log_prob", "whiten", "unwhiten")},
        **{name: getattr(g, name)(rows.T) for name in ("matvec", "solve")},
        **g.condition(gappy)._asdict(),
        "marginalized": g.log_prob(gappy, missing="marginalize"),
        "var": g.var,
        "low_rank": jnp.diag(diag) + factor @ factor.T,
        "positive": (diag > 0).all(),
        "marginal": g.marginal(some).log_prob(rows[:, some]),
        "few": g.marginal(some[:2]).invcov(),
        "noisy": g.add_diagonal(noise).log_prob(rows),
    }


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in MAKERS]
)
def test_methods_equal_dense_algebra(name, dtype):
    g, mean, cov, diagonal = MAKERS[name](dtype)
    rows, gappy = data(3, P, 1), np.vstack([data(3, P, 2, missing=0.4), np.full(P, np.nan)])
    root = dense_power(cov / np.sqrt(np.outer(diagonal, diagonal)), -0.5) / np.sqrt(diagonal)
    filled, sd, marginalized = zip(*(by_dense_algebra(mean, cov, r) for r in gappy), strict=True)
    normal, some = stats.multivariate_normal, [5, 0, -1, 3, 2, 7, 8, 1]
    expected = {
        **dict.fromkeys(("cov", "low_rank"), cov),
        "invcov": np.linalg.inv(cov),
        "logdet": np.linalg.slogdet(cov)[1],
        "entropy": normal(mean, cov).entropy(),
        "mahalanobis": np.sum((rows - mean) * np.linalg.solve(cov, (rows - mean).T).T, axis=1),
        "log_prob": normal(mean, cov).logpdf(rows),
        "whiten": (rows - mean) @ root.T,
        "unwhiten": mean + np.linalg.solve(root, rows.T).T,
        "matvec": cov @ rows.T,
        "solve": np.linalg.solve(cov, rows.T),
        **{"mean": filled, "sd": sd, "marginalized": marginalized},
        **{"var": np.diag(cov), "positive": 1},
        "marginal": normal(mean[some], cov[np.ix_(some, some)]).logpdf(rows[:, some]),
        "few": np.linalg.inv(cov[np.ix_(some[:2], some[:2])]),
        "noisy": normal(mean, cov + np.diag(np.linspace(0, 1, P))).logpdf(rows),
    }
    found = everything(g, rows.astype(dtype), gappy.astype(dtype))
    assert set(found) == set(expected) and np.array_equal(found["cov"], found["cov"].T)
    for key, value in found.items():
        assert np.isfinite(value).all() and value.dtype in (dtype, bool), key
        assert_close(value, expected[key], tolerance(dtype), key)


@pytest.mark.parametrize("name", ["wide", "tall"])
def test_draws_have_its_moments(name):
    g, mean, cov, _ = MAKERS[name](np.float64)
    draws = g.sample(jax.random.key(0), (200, 200))
    assert draws.shape == (200, 200, P) and g.sample(jax.random.key(0)).shape == (P,)
    assert_close(np.cov(draws.reshape(-1, P).T), cov, 0.03)
    assert_close((draws.mean(axis=(0, 1)) - mean) / np.sqrt(np.diag(cov)), 0, 0.03)


@pytest.mark.parametrize(
    ("first", "second"), [("wide", "low rank"), ("matrix", "wide"), ("shrinkage fit", "tall")]
)
def test_divergences_equal_dense_algebra(first, second, dtype):
    (g, mean_a, a, _), (other, mean_b, b, _) = MAKERS[first](dtype), MAKERS[second](dtype)
    ratio, gap, root = np.linalg.solve(b, a), mean_a - mean_b, dense_power(a, 0.5)
    kl = np.trace(ratio) + gap @ np.linalg.solve(b, gap) - P - np.linalg.slogdet(ratio)[1]
    assert_close(jc.kl_divergence(g, other), kl / 2, tolerance(dtype))
    frechet = gap @ gap + np.trace(a + b - 2 * dense_power(root @ b @ root, 0.5))
    assert_close(jc.frechet_distance(g, other), frechet, tolerance(dtype))


def test_the_frechet_distance_takes_singular_fits_and_does_not_cancel():
    x, y = data(5, P), data(30, P, 1)
    a, b = (jc.shrinkage_fit(v, lam=0, lam_var=0) for v in (x, y))
    nuclear = linalg.svdvals((x - x.mean(axis=0)) @ (y - y.mean(axis=0)).T).sum() / (4 * 29) ** 0.5
    traces = x.var(axis=0, ddof=1).sum() + y.var(axis=0, ddof=1).sum()
    gap = x.mean(axis=0) - y.mean(axis=0)
    assert_close(jc.frechet_distance(a, b), gap @ gap + traces - 2 * nuclear, 1e-10)
    cov = np.cov(y.T).astype(np.float32)
    near = jc.frechet_distance(jc.gaussian(cov), jc.gaussian(cov * 1.001**2))
    assert_close(near, 1e-6 * np.trace(cov), 1e-2)


@pytest.mark.parametrize(("n", "p"), [(20, 500), (200, 40)])
@pytest.mark.parametrize("target", ["identity", "diagonal"])
@pytest.mark.parametrize("noise", [0.1, 0.01])
@pytest.mark.slow
def test_float32_keeps_two_digits_at_a_small_intensity(n, p, target, noise):
    """Strong factors over faint noise; for rows of the fit, new ones like them, and any."""
    rng, lam = np.random.default_rng(0), 5e-4
    x = rng.normal(size=(n + 3, 3)) @ rng.normal(size=(3, p)) + noise * rng.normal(size=(n + 3, p))
    x = x.astype(np.float32)
    g, s = jc.gaussian_fit(x[:n], target=target, lam=lam), np.cov(x[:n].T)
    diagonal = lam * (np.diag(s) if target == "diagonal" else np.full(p, np.diag(s).mean()))
    cov, sd = (1 - lam) * s + np.diag(diagonal), np.sqrt(diagonal)
    root = dense_power(cov / np.outer(sd, sd), -0.5) / sd
    # The limit that the manual states for wide rows whose noise is as faint as the shrinkage.
    worst = np.finfo(np.float32).eps * np.linalg.cond(cov / np.outer(sd, sd)) / 2
    assert_close(g.logdet(), np.linalg.slogdet(cov)[1], 1e-3)
    assert jc.kl_divergence(g, g) < 0.05
    for rows in (x[:3], x[n:], rng.normal(size=(3, p)).astype(np.float32)):
        white = (rows - x[:n].mean(axis=0, dtype=float)) @ root.T
        np.testing.assert_allclose(g.mahalanobis(rows), np.sum(white**2, axis=1), 1e-2)
        # Rounding in an ill-conditioned solve spreads from the largest entry to all.
        limit, solved = worst if p > n and noise == 0.01 else 1e-2, np.linalg.solve(cov, rows.T)
        assert_close(g.whiten(rows), white, limit, least=np.abs(white).max())
        assert_close(g.unwhiten(white.astype(np.float32)), rows, 1e-2)
        assert_close(g.solve(rows.T), solved, 1e-2, least=np.abs(solved).max())
        gappy = np.where(np.arange(p) % 3, rows, np.nan)[0]
        filled, spread, _ = by_dense_algebra(
            x[:n].mean(axis=0, dtype=float), cov, gappy.astype(float)
        )
        assert_close(g.condition(gappy).mean, filled, 1e-2)
        assert_close(g.condition(gappy).sd, spread, 1e-2)


@pytest.mark.parametrize("way", ["default", "accelerator"])
@pytest.mark.parametrize("p", [P, 60, pytest.param(260, marks=pytest.mark.slow)])
def test_whitening_keeps_variables_in_small_units(p, way, request):
    """LAPACK's SVD changes its method above 25 variables, and an accelerator's at 32 and 256."""
    if way == "accelerator":
        request.getfixturevalue("as_accelerator")
    cor = np.corrcoef(data(5 * p // 2, p).T)
    for largest in (1e1, 1e2, 1e4, 1e6)[-1 if p > 256 else 0 :]:
        rising = np.geomspace(1 / largest, largest, p)
        for sd in (rising, np.random.default_rng(0).permutation(rising)):
            cov = cor * np.outer(sd, sd)
            g, rows = jc.gaussian(cov.astype(np.float32)), np.linalg.cholesky(cov).T
            white = np.asarray(g.whiten(rows.astype(np.float32)))
            _, u, v, *_ = linalg.lapack.dgejsv(rows, joba=2)  # an SVD that is right in any units
            assert_close(white, u @ v.T, 1e-4, least=1)
            assert_close(white.T @ white, np.eye(p), 1e-4)
            assert_close(np.asarray(g.unwhiten(white)) / sd, rows / sd, 1e-4, least=1)


@pytest.mark.parametrize("shape", [(4, 6), (9, 4)])
def test_second_derivatives_hold_at_repeated_eigenvalues(shape):
    def loss(x, lam):
        g = jc.gaussian_fit(x, target="diagonal", lam=lam, eps=0.1)
        return weighted_sum((g.whiten(x + 1), g.unwhiten(x), g.log_prob(2 * x)))

    x = data(*shape)
    x[1], x[:, :2] = x[0], 0
    assert_gradient(jax.grad(loss, (0, 1)), x, 0.3)


def test_the_low_rank_form_builds_no_p_by_p_matrix():
    def loss(x):
        g, other = jc.gaussian_fit(x), jc.gaussian(jc.LowRank(x[0] ** 2, x.T))
        parts = g.whiten(x), g.unwhiten(x), g.condition(x), g.log_prob(x, missing="marginalize")
        parts += g.solve(x.T), g.matvec(x.T), g.low_rank(), g.sample(jax.random.key(0), 2)
        parts += g.add_diagonal(1.0).marginal(np.arange(997)).entropy(), jc.kl_divergence(g, other)
        return sum(part.sum() for part in jax.tree.leaves(parts))

    text = jax.jit(jax.grad(loss)).lower(np.zeros((5, 997))).as_text()
    assert "5x997" in text and "997x997" not in text


@pytest.mark.parametrize("name", ["wide", "tall"])
def test_scoring_factorises_nothing(name):
    def score(g, x):
        return g.log_prob(x), g.mahalanobis(x), g.solve(x), g.entropy()

    text = str(jax.make_jaxpr(score)(MAKERS[name](np.float64)[0], np.ones(P)))
    assert "triangular_solve" in text and "cholesky" not in text and "eigh" not in text


@pytest.mark.parametrize("kind", [jc.ShrinkageFit, jc.Gaussian])
@pytest.mark.parametrize("n", [6, 30])
@pytest.mark.slow
def test_rows_have_any_leading_axes_and_a_bad_one_spoils_only_itself(kind, n):
    fit = jc.shrinkage_fit(data(n, P))
    fit = fit if kind is jc.ShrinkageFit else fit.gaussian()

    @jax.jit
    def methods(x):
        results = [getattr(fit, name)(x) for name in ("mahalanobis", "log_prob", "whiten")]
        return [
            *results,
            fit.unwhiten(x),
            fit.log_prob(x, missing="marginalize"),
            *fit.condition(x),
        ]

    x = data(6, P, 1)
    expected = methods(x)
    x[4, 1] = np.inf
    for found, clean in zip(methods(x.reshape(2, 3, P)), expected, strict=True):
        clean = np.array(clean)
        clean[4] = np.nan
        assert_close(found, clean.reshape(2, 3, *clean.shape[1:]), 1e-10, nan=True)
    with pytest.raises(ValueError, match="x contains infinity"):
        fit.log_prob(x)


def test_bad_input_is_refused_with_its_cause():
    g, x = jc.gaussian(np.arange(1.0, 4)), data(3, 3)
    failed = jax.jit(jc.gaussian)(-np.arange(1.0, 4))
    for call, message in (
        (lambda: jc.gaussian([[1, 2], [2, 1]]), "not positive definite"),
        (lambda: jc.gaussian(np.cov(x.T)), "singular to rounding"),
        (lambda: jc.gaussian([[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: jc.gaussian([1, -1, 1]), "negative variance"),
        (lambda: jc.gaussian([1, 0, 1]), "not positive definite"),
        (lambda: jc.gaussian(np.ones((2, 3, 3))), "jax.vmap"),
        (lambda: jc.gaussian(jc.LowRank([1, 1], x)), r"factor of shape \(p, k\)"),
        (lambda: jc.gaussian(np.eye(3), mean=[1, 2]), r"mean must be of shape \(3,\)"),
        (lambda: jc.gaussian(g), r"whole result \(Gaussian\).*\.cov\(\)"),
        (lambda: failed.mahalanobis(x), "made under jit or vmap from bad values"),
        (lambda: g.log_prob(x[:, :2]), r"shape \(3,\) or \(k, 3\)"),
        (lambda: g.solve(x[:2]), r"shape \(3,\) or \(3, k\)"),
        (lambda: g.marginal([0, 3]), "between -3 and 2"),
        (lambda: g.marginal([0, -3]), "twice"),
        (lambda: g.marginal([0.5]), "whole numbers"),
        (lambda: g.add_diagonal(-1), "0 or above"),
        (lambda: g.sample(jax.random.key(0), (2, -1)), "at least 0"),
        (lambda: jc.frechet_distance(g, np.eye(3)), r"gaussian\(cov\)"),
        (lambda: jc.shrinkage_fit(x, lam=0).gaussian(), "singular"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
