import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcorpcor as jc
from benchmarks import wide
from tests.helpers import assert_close, assert_gradient, data


def chosen(x, **options):
    return float(jc.shrinkage_fit(x, lam="likelihood", **options).lam)


def best_by_a_loop(x, w=None):
    """Refit without each row in turn, on columns that were standardised once."""
    n, p = x.shape
    w = np.full(n, 1 / n) if w is None else w / w.sum()
    z = (x - w @ x) / np.sqrt(np.diag(np.cov(x.T, aweights=w)))
    others = [np.where(np.arange(n) == i, 0, w) for i in range(n)]
    # With weights, all refits share the mean of their divisors.
    divisor = w @ [v.sum() - v @ v / v.sum() for v in others]
    refits = [
        (v @ z / v.sum(), np.cov(z.T, aweights=v, ddof=0) * v.sum() / divisor) for v in others
    ]

    def loss(lam):
        return -w @ [
            stats.multivariate_normal.logpdf(row, mean, (1 - lam) * cov + lam * np.eye(p))
            for row, (mean, cov) in zip(z, refits, strict=True)
        ]

    return optimize.minimize_scalar(loss, bounds=(1e-6, 1), options={"xatol": 1e-10}).x


@pytest.mark.parametrize("shape", [(10, 40), (12, 12), (13, 12), (60, 5)])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.slow
def test_equals_a_slow_loop(shape, weighted, dtype):
    x = data(*shape)
    w = np.random.default_rng(0).uniform(0.5, 2, len(x)) if weighted else np.ones(len(x))
    rel = 1e-6 if dtype == np.float64 else 1e-4
    assert chosen(x.astype(dtype), w=w) == pytest.approx(best_by_a_loop(x, w), rel)


def test_uncorrelated_columns_shrink_fully():
    x = np.linalg.qr(data(20, 6) - data(20, 6).mean(axis=0))[0]
    assert best_by_a_loop(x) > 1 - 1e-6 and chosen(x) == 1
    assert chosen(x[:, :1]) == chosen(0 * x) == chosen(x[[0, 0, 1, 1]]) == 1


@pytest.mark.parametrize("shape", [(10, 40), (14, 12), (60, 5)])
@pytest.mark.slow
def test_rows_of_no_weight_and_constant_columns_change_nothing(shape):
    x = data(*shape)
    x[1] = x[0]
    padded, w = np.vstack([x, np.full((70, shape[1]), np.nan)]), np.arange(len(x) + 70) < len(x)
    assert chosen(padded, w=7.0 * w) == pytest.approx(chosen(x), 1e-8)
    assert chosen(np.hstack([x, np.full((len(x), 70), 0.7)])) == pytest.approx(chosen(x), 1e-8)


@pytest.mark.parametrize(("n", "p"), [(20, 200), (20, 30), (30, 20)])
@pytest.mark.slow
def test_repeated_rows_do_not_pull_it_down(n, p, dtype):
    x = data(n, p).astype(dtype)
    assert chosen(np.vstack([x, x])) == pytest.approx(chosen(x), 0.1)


def test_nor_do_nearly_repeated_rows_or_residuals():
    x = data(30, 200)
    near = np.vstack([x, x[:10] + 0.02 * data(10, 200, 1)])
    residuals = (x.reshape(6, 5, -1) - x.reshape(6, 5, -1).mean(axis=1)[:, None]).reshape(30, -1)
    assert [chosen(near), chosen(residuals)] == pytest.approx([chosen(x)] * 2, 0.15)


@pytest.mark.parametrize("shape", [(8, 20), (20, 6)])
def test_gradient_in_the_data_and_the_weights(shape):
    def lam(x, w):
        return jc.shrinkage_fit(x, lam="likelihood", w=w).lam

    assert np.any(assert_gradient(lam, data(*shape), np.linspace(1, 2, shape[0]))[0])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_near_the_best_fixed_intensity_on_real_tables(shared):
    for name, x in wide.read(shared / "data"):
        for repeated in (False, True):
            ours, best = wide.against_fixed(x, repeated)[1:]
            assert ours > best - 0.02, (name, repeated)


def test_the_models_take_it():
    x, labels = data(24, 40), np.arange(24) % 3
    lam = best_by_a_loop(x)
    assert jc.shrinkage_cca(x[:, :3], x[:, 3:], lam="likelihood").lam == pytest.approx(lam, 1e-6)
    ours, given = (jc.shrinkage_regression(x[:, 1:], x[:, 0], lam=v) for v in ("likelihood", lam))
    assert_close(ours.coef, given.coef, 1e-6)
    residuals = x - np.stack([x[labels == k].mean(axis=0) for k in labels])
    ours, given = (
        jc.shrinkage_lda(x, labels, classes=3, lam=v) for v in ("likelihood", chosen(residuals))
    )
    assert_close(ours.coef, given.coef, 1e-8)
    independent = jc.shrinkage_lda(x, labels, classes=3, lam=1).coef
    means = np.stack([x[labels == k].mean(axis=0) for k in range(3)])
    assert_close(
        independent, (means - x.mean(axis=0)) / residuals.var(axis=0, ddof=1)[None] * 21 / 23, 1e-10
    )


def test_what_it_cannot_do_is_refused():
    x = data(8, 4)
    with pytest.raises(ValueError, match="None or 'likelihood', not 'ml'"):
        jc.cor_shrink(x, lam="ml")
    with pytest.raises(ValueError, match="complete data"):
        jc.cor_shrink(x, lam="likelihood", missing="em")
    with pytest.raises(ValueError, match="at least 3"):
        jc.cor_shrink(x[:2], lam="likelihood")
    with pytest.raises(NotImplementedError):
        jax.hessian(lambda x: jc.shrinkage_fit(x, lam="likelihood").lam)(x)
