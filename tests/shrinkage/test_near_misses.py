"""Cases just beside an exact one, which rounding or noise must not take past its guard."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcorpcor as jc
from tests.helpers import assert_close, data, dense_power

RNG = np.random.default_rng(0)


def shrunk(x, lam):
    s = np.cov(np.float64(x).T)
    return (1 - lam) * s + np.diag(lam * np.diag(s))


def test_distances_at_a_small_intensity(dtype):
    x = (RNG.normal(size=(20, 3)) @ RNG.normal(size=(3, 500))).astype(dtype)
    x += 0.01 * RNG.normal(size=x.shape)
    fit, y = jc.shrinkage_fit(x, lam=3e-4, lam_var=0), x - x.mean(axis=0, dtype=float)
    assert_close(fit.mahalanobis(x), np.sum(y.T * np.linalg.solve(shrunk(x, 3e-4), y.T), 0), 2e-3)
    assert jc.kl_divergence(fit, fit) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("p", [40, 300])
@pytest.mark.parametrize("noise", [1e-4, 0.1])
def test_noisy_replicates_count_once(p, noise, dtype):
    rng = np.random.default_rng(1)
    x = jc.wt_scale(data(25, p))
    copies = (np.tile(x, (3, 1)) + noise * rng.normal(size=(75, p))).astype(dtype)
    for fit in (lambda x: jc.shrinkage_fit(x, lam="likelihood"), jc.gaussian_fit):
        assert fit(copies).lam == pytest.approx(float(fit(x).lam), rel=0.35)
    if p > len(copies):
        with warnings.catch_warnings(action="ignore"):
            least = jc.nonlinear_shrinkage(x).eigenvalues[0]
        with pytest.warns(UserWarning, match="nearly repeated|too few rows") as caught:
            assert jc.nonlinear_shrinkage(copies).eigenvalues[0] == pytest.approx(
                float(least), rel=0.35
            )
        assert "nearly repeated" in str(caught[0].message)


def test_a_low_rank_and_tight_classes_keep_their_small_intensity():
    rng = np.random.default_rng(2)
    for scores in (rng.normal(size=(40, 10)), np.repeat(np.eye(4), 10, axis=0)):
        x = scores @ rng.normal(size=(scores.shape[1], 200)) + 0.05 * rng.normal(size=(40, 200))
        assert jc.shrinkage_fit(rng.permutation(x), lam="likelihood").lam < 0.02


@pytest.mark.slow
def test_a_rounded_band_passed_series_is_not_taken_for_a_low_rank(dtype):
    spectrum = np.fft.rfft(np.random.default_rng(3).normal(size=(120, 100)), axis=0)
    x = np.fft.irfft(spectrum[:12], 120, axis=0)[:64].round(2).astype(dtype)
    assert jc.shrinkage_fit(x, lam="likelihood").lam > 0.5  # The columns are independent.
    with pytest.warns(UserWarning, match="nearly determine.*dependence='serial'"):
        jc.nonlinear_shrinkage(x)


@pytest.mark.parametrize("alpha", [-8, 2.5, 8])
def test_large_powers_with_eps(alpha, dtype):
    x = (3 * RNG.normal(size=(30, 1)) + RNG.normal(size=(30, 200))).astype(dtype)
    fit, y = jc.shrinkage_fit(x, lam=0.05, eps=1e-3), RNG.normal(size=200).astype(dtype)
    expected = dense_power(np.float64(fit.cor()), alpha) @ y
    assert_close(fit.apply_power(y, alpha), expected, 1e-9 if dtype == np.float64 else 1e-3)
    with pytest.raises(ValueError, match="exponents up to ±16"):
        fit.apply_power(y, 17)


def test_a_floor_that_outweighs_eps_gets_a_warning():
    x = 3 * RNG.normal(size=(30, 2000))
    with pytest.warns(UserWarning, match="gaussian_fit"):
        jc.shrinkage_fit(np.float32(x), lam=0, lam_var=0, eps=1e-3)
    assert jc.shrinkage_fit(x, lam=0, lam_var=0, eps=1e-3).lam < 1e-9


def test_low_rank_has_the_derivative_of_cov_at_full_shrinkage(dtype):
    x = data(6, 20).astype(dtype)

    def slope(cov):
        return jax.jacfwd(lambda lam: cov(jc.shrinkage_fit(x, lam=lam, lam_var=0)))(dtype(1))

    def of_parts(fit):
        diag, factor = fit.low_rank()
        return jax.numpy.diag(diag) + factor @ factor.T

    assert_close(slope(of_parts), shrunk(x, 1) - shrunk(x, 0), 1e-5)


@pytest.mark.parametrize("rows", [0, 2])
def test_a_state_survives_any_time_without_rows(rows):
    x = np.float32(data(30, 5))
    state = jc.running_update(jc.running_init(5, dtype=np.float32), x)
    for _ in range(1500):
        state = jc.running_update(state, x[:rows], w=np.zeros(rows), decay=0.9)
    assert_close(jc.running_fit(state).cov(), jc.cov_shrink(x), 1e-4)
    assert_close(jc.running_fit(jc.running_update(state, x[:9])).cov(), jc.cov_shrink(x[:9]), 1e-4)


def test_single_rows_and_condition_have_the_usual_checks():
    x = data(6, 3)
    with jax.enable_x64(False):
        state = jc.running_init(3)
        for row in x:
            state = jc.running_update(state, row[None])
        state = jc.running_init(3)
        with pytest.raises(ValueError, match="cannot hold the spread"):
            for row in x + 1e8:
                state = jc.running_update(state, row[None])
        with pytest.raises(ValueError, match="cannot hold the spread"):
            jc.condition(np.cov(x.T), [1e8 + 1, np.nan, 1e8], mean=np.full(3, 1e8))
    frame = pd.DataFrame(x, columns=list("abc"))
    with pytest.warns(UserWarning, match="labels of cov and x differ"):
        jc.condition(frame.cov(), frame[list("cba")].mask(frame > 1))
    with pytest.raises(ValueError, match="singular"):
        jc.condition(np.cov(x[:2].T), [1, np.nan, 0])
