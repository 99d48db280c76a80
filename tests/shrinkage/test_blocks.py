"""The likelihood of dependent rows."""

import numpy as np
import pytest
from scipy import optimize

import jaxcorpcor as jc
from benchmarks import series
from tests.helpers import assert_close, assert_gradient, data


def smooth(n, p, seed=0):
    x = data(n + 2, p, seed)
    return x[2:] + x[1:-1] + x[:-2]


def by_dense_algebra(x, w):
    """Ten blocks of the rows that have weight, each under a fit to the rows beyond a gap."""
    f = jc.estimate_lambda(x, w=w, dependence="serial") / jc.estimate_lambda(x, w=w)
    used = np.flatnonzero(w)
    gap = min(round(2.4 * (float(f) - 1)), len(used) // 10)
    z = x / np.sqrt(np.diag(np.cov(x.T, aweights=w)))

    def loss(lam):
        total = 0
        for held in np.split(used, np.arange(1, 10) * len(used) // 10):
            train = used[(used < held[0] - gap) | (used > held[-1] + gap)]
            cov = (1 - lam) * np.cov(z[train].T, aweights=w[train]) + lam * np.eye(x.shape[1])
            y = z[held] - np.average(z[train], axis=0, weights=w[train])
            distance = np.sum(y * np.linalg.solve(cov, y.T).T, axis=1)
            total += w[held] @ (distance + np.linalg.slogdet(cov)[1])
        return total

    assert gap > 0
    return optimize.minimize_scalar(loss, bounds=(1e-4, 1), options={"xatol": 1e-10}).x


@pytest.mark.parametrize("p", [12, 80])
def test_equals_dense_algebra(p, dtype):
    x, w = smooth(57, p), np.random.default_rng(0).uniform(0.5, 2, 57)
    w[[0, 20, 21, 22, 56]] = 0
    gappy = np.where(w[:, None] > 0, x, np.nan).astype(dtype)
    lam = jc.shrinkage_fit(gappy, w=w, lam="likelihood", dependence="serial").lam
    assert_close(lam, by_dense_algebra(x, w), 1e-6 if dtype == np.float64 else 1e-4)


def regressed(n, p, rank):
    """A series with few dimensions left, as after nuisance regression; and a new recording."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(p, p)) / np.arange(1, p + 1)[:, None] ** 0.5
    basis = np.linalg.qr(series.autoregression(rng, 0.6, n, rank))[0] * (n / rank) ** 0.5
    x = basis @ rng.normal(size=(rank, p)) @ root
    return x / x.std(0), rng.normal(size=(500, p)) @ root / x.std(0)


def test_rows_that_determine_each_other_do_not_take_lambda_to_zero(dtype):
    x, new = regressed(120, 60, 30)
    default = series.gain(jc.cor_shrink(x), new)
    assert series.gain(jc.cor_shrink(x, lam=1e-4), new) < default - 100
    for dependence in ("serial", 2.1):
        cor = jc.cor_shrink(x.astype(dtype), lam="likelihood", dependence=dependence)
        assert series.gain(cor, new) > default - 0.05
    assert (
        series.gain(jc.gaussian_fit(x.astype(dtype), dependence="serial").cov(), new)
        > default - 0.05
    )


def test_a_few_real_factors_with_little_noise_keep_their_small_lambda():
    rng = np.random.default_rng(0)
    signal = series.autoregression(rng, 0.6, 120, 3) @ rng.normal(size=(3, 60))
    x = signal / signal.std(axis=0) + 0.01 * rng.normal(size=(120, 60))
    assert jc.shrinkage_fit(x, lam="likelihood", dependence="serial").lam < 2e-4


@pytest.mark.slow
def test_the_stand_in_has_its_gradient():
    x = regressed(40, 24, 10)[0]
    assert_gradient(lambda x: jc.shrinkage_fit(x, lam="likelihood", dependence="serial").lam, x)


@pytest.mark.slow
@pytest.mark.parametrize("p", [30, 200])
def test_residuals_with_their_factor_predict_as_well_as_the_best_lambda(p):
    rng = np.random.default_rng(1)
    loadings = 0.3 * rng.normal(size=(5, p))
    rows = rng.normal(size=(2150, 5)) @ loadings + rng.normal(size=(2150, p))
    rows /= rows.std(axis=0)
    x = np.asarray(jc.residualize(rows[:150], rng.normal(size=(150, 68))))
    best = max(series.gain(jc.cor_shrink(x, lam=lam), rows[150:]) for lam in np.arange(1, 11) / 10)
    ours, one = (jc.cor_shrink(x, lam="likelihood", dependence=f) for f in (149 / 81, 1))
    assert series.gain(ours, rows[150:]) > best - 0.005
    assert_close(one, jc.cor_shrink(x, lam="likelihood"), 1e-10)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_on_real_scans(shared):
    scans = series.read(shared / "data")
    sklearn, _, likelihood, learned, by_hand, group = (
        series.held_out(scans, range(1, 40, 2), name, 64)[0] for name in series.FITS
    )
    assert sklearn == pytest.approx(0.5, abs=0.01)
    assert learned > likelihood >= 0.57 and group >= max(0.63, by_hand)
    whole = jc.pad_rows(scans)
    lams = jc.batched(
        lambda d: jc.shrinkage_fit(d.x, w=d.w, lam="likelihood", dependence="serial").lam, whole
    )
    assert lams.min() > 0.03
