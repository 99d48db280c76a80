"""The factor f: against closed forms, and what each estimator makes of it."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcorpcor as jc
from benchmarks import series
from benchmarks.series import autoregression, pairs
from jaxcorpcor import labeled
from tests.helpers import assert_close, data


def ar(phi, *shape, seed=0):
    return autoregression(np.random.default_rng(seed), phi, *shape).astype(float)


def factor(x):
    return (jc.pair_counts(x) - 1) / (jc.pair_counts(x, dependence="serial") - 1)


def bartlett(product):
    """For two autoregressions with this product of their coefficients."""
    return (1 + product) / (1 - product)


def test_each_pair_gets_bartletts_factor():
    phi = np.array([0.9, 0.9, 0.5, 0.5, 0, -0.7])
    x = np.hstack([ar(value, 20_000, 1, seed=i) for i, value in enumerate(phi)])
    np.testing.assert_allclose(factor(x), np.maximum(bartlett(np.outer(phi, phi)), 1), rtol=0.1)
    between = jc.pair_counts(x[:, :2], x[:, 2:], dependence="serial")
    assert_close(between, jc.pair_counts(x, dependence="serial")[:2, 2:], 1e-10)


@pytest.mark.parametrize("gaps", ["rows", "cells", "stretches", "seasons"])
def test_gaps_keep_their_place_in_time(gaps):
    x, rng = ar(0.8, 20_000, 6), np.random.default_rng(1)
    expected = {"rows": 1 + (bartlett(0.64) - 1) / 2, "cells": 1 + (bartlett(0.64) - 1) / 4}
    if gaps == "stretches":
        x[:6000, ::2] = x[-6000:, 1::2] = np.nan
    elif gaps == "seasons":  # a correlation at lag 12 alone
        x = ar(0.8, 20_000 // 12 + 1, 72).reshape(-1, 6)[:20_000]
    else:
        x[rng.random(len(x) if gaps == "rows" else x.shape) < 0.5] = np.nan
    assert pairs(factor(x)).mean() == pytest.approx(expected.get(gaps, bartlett(0.64)), rel=0.08)


def test_a_number_multiplies_the_intensities(dtype):
    x, f = data(60, 8).astype(dtype), np.add.outer(np.arange(8), np.arange(8)) / 7 + 1
    lam, lam_var = jc.estimate_lambda(x), jc.estimate_lambda_var(x)
    state = jc.running_update(jc.running_init(8, dtype=dtype), x)
    for fit in (
        jc.shrinkage_fit(x, dependence=2),
        jc.shrinkage_fit(x, dependence=2, missing="em", lam_var=None),
        jc.running_fit(state, dependence=2),
    ):
        assert_close([fit.lam, fit.lam_var], [2 * lam, 2 * lam_var], 1e-4)
    assert_close(jc.estimate_lambda(x, dependence=f), pairs(f).mean() * lam, 1e-5)
    assert jc.estimate_lambda(x, dependence=1e6) == 1
    assert_close(jc.gaussian_fit(state, target="diagonal", dependence=2).lam, 2 * lam, 1e-4)
    identity = jc.gaussian_fit(x, target="identity", dependence=2)
    assert_close(identity.lam, 2 * jc.ledoit_wolf(x).shrinkage, 1e-4)


@pytest.mark.parametrize(
    "name", ["var", "cor", "cov", "invcor", "invcov", "pcor", "pvar", "powcor", "crossprod_powcor"]
)
def test_every_estimator_passes_it_on(name):
    x, fn = data(40, 4), getattr(jc, f"{name}_shrink")
    args = {"powcor": (0.5,), "crossprod_powcor": (x[0], 0.5)}.get(name, ())
    given = {"lam": 3 * jc.estimate_lambda(x)} if name != "var" else {}
    if "cov" in name or "var" in name:
        given["lam_var"] = 3 * jc.estimate_lambda_var(x)
    options = {} if args else {"protect": 0.2}
    assert_close(fn(x, *args, dependence=3, **options), fn(x, *args, **given, **options), 1e-10)


def test_the_intensities_of_a_series_grow_by_its_factor_and_padding_changes_nothing():
    x = ar(0.7, 4000, 6) @ (np.eye(6) + 0.2) * np.arange(1, 7)
    stacked, w = jc.pad_rows([x, np.zeros((5000, 6))])
    plain, fit = jc.shrinkage_fit(x), jc.shrinkage_fit(x, dependence="serial")
    np.testing.assert_allclose(
        [fit.lam / plain.lam, fit.lam_var / plain.lam_var], bartlett(0.49), rtol=0.1
    )
    assert_close(jc.cov_shrink(stacked[0], w=w[0], dependence="serial"), fit.cov(), 1e-10)
    assert_close(factor(stacked[0]), factor(x), 1e-10)
    by_em = jc.shrinkage_fit(stacked[0], missing="em", dependence="serial")
    assert by_em.lam == pytest.approx(float(fit.lam), rel=0.05)


@pytest.mark.slow
def test_corshrink_takes_the_effective_counts():
    x = ar(0.6, 128, 12) @ (np.eye(12) + 0.1)
    x[np.random.default_rng(0).random(x.shape) < 0.1] = np.nan
    counts = jc.pair_counts(x, dependence="serial")
    result = jc.corshrink_data(x, dependence="serial")
    assert_close(result.cor, jc.corshrink_matrix(result.empirical, counts).cor, 0.01)
    assert np.array_equal(result.n, jc.pair_counts(x))
    assert_close(jc.pair_counts(x, dependence=4), 1 + (result.n - 1) / 4, 1e-12)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_on_real_scans(shared):
    scans = series.read(shared / "data")
    null = series.real_null(np.random.default_rng(0), scans[1::2], 50)
    for method in ("`pooled_cor`", "CorShrink"):
        assert np.mean(series.calls(null, method) > 0) <= 0.05
    assert np.mean([jc.estimate_lambda(x, dependence="serial") for x in null]) >= 0.9
    sd, error = series.pooled_errors(scans[1::2], "auto")
    assert sd == pytest.approx(error, rel=0.15)


def test_blocks_keep_a_penalty_from_fitting_the_noise_of_a_series():
    x, penalties = ar(0.9, 200, 15), np.array([0.01, 0.1, 0.3, 0.9])
    plain, *others = (
        jc.cross_validate_penalty(jc.threshold_cor, x, penalties, dependence=dependence)
        for dependence in (None, 1, "serial", 9)
    )
    assert_close(others[0].losses, plain.losses, 1e-12)
    assert plain.penalty == 0.01 and others[1].penalty == others[2].penalty == 0.9


def test_a_matrix_is_matched_by_label():
    frame = pd.DataFrame(data(9, 3), columns=list("abc"))
    f = pd.DataFrame([[1, 2, 4], [2, 1, 8], [4, 8, 1]], list("cba"), list("cba"))
    assert labeled.pair_counts(frame, dependence=f).loc["a", "b"] == 2


@pytest.mark.parametrize(
    ("dependence", "message"),
    [
        (0.5, "at least 1"),
        (np.nan, "finite"),
        ("time", "one of 'auto', 'serial'"),
        (np.ones(4), r"shape \(12,\) or of shape \(4, 4\)"),
        ([None, *"abcdefghijk"], "missing label"),
        (np.triu(np.ones((4, 4))) + 1, "not symmetric"),
    ],
    ids=["small", "nan", "word", "vector", "label", "asymmetric"],
)
def test_bad_values_are_named(dependence, message):
    x = data(12, 4)
    for fn, given in ((jc.estimate_lambda, x), (jc.pair_counts, x), (jc.learn_pool, [x] * 5)):
        with pytest.raises(ValueError, match=f"dependence.*{message}"):
            fn(given, dependence=dependence)


def test_what_cannot_be_done_is_refused_or_gives_nan():
    x = data(12, 4)
    state = jc.running_update(jc.running_init(4), x)
    with pytest.raises(ValueError, match="needs the rows themselves"):
        jc.gaussian_fit(state, target="identity", dependence="serial")
    with pytest.raises(TypeError, match="not a flag"):
        jc.cor_shrink(x, dependence=True)
    lams = jax.vmap(lambda f: jc.estimate_lambda(x, dependence=f))(np.array([0.5, 1]))
    assert np.isnan(lams[0]) and lams[1] == pytest.approx(float(jc.estimate_lambda(x)))
