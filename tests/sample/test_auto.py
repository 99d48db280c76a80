"""What the rows are found to be worth, against closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcorpcor as jc
from benchmarks.series import autoregression, pairs
from jaxcorpcor import labeled
from jaxcorpcor._sample.worth import prepare

N, P = 2400, 12


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape or (N, P))


def factor(x, dependence="auto"):
    return pairs((jc.pair_counts(x) - 1) / (jc.pair_counts(x, dependence=dependence) - 1))


def in_runs(length):
    return np.repeat(normal(N // length, P, seed=1), length, axis=0)


SHUFFLE = np.random.default_rng(2).permutation(N)
FACTOR = normal() + 2 * normal(N, 1, seed=1)
KINDS = {
    "independent": (normal(), 1),
    "correlated": (FACTOR, 1),
    "sorted by a column": (FACTOR[np.argsort(FACTOR[:, 3])], 1),
    "volatility": (normal() * np.exp(0.3 * normal(N, 1, seed=1)), np.exp(4 * 0.3**2)),
    "autoregression": (1.0 * autoregression(np.random.default_rng(0), 0.6, N, P), 1.36 / 0.64),
    "a long season": (np.tile(normal(N // 4, P, seed=1), (4, 1)) + normal(), 1 + 3 * 0.5**2),
    "runs of two": (2 * in_runs(2) + normal(), 1 + 0.8**2),
    "runs of ten": (in_runs(10) + normal(), 1 + 9 * 0.5**2),
    "copies": (in_runs(3)[SHUFFLE], 3),
    "copies with other gaps": (np.where(normal() > [9] * 11 + [1], np.nan, in_runs(3)[SHUFFLE]), 3),
    "copies of rounded rows": (in_runs(3).round(1)[SHUFFLE], 3),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_factor(kind):
    x, expected = KINDS[kind]
    assert factor(x.astype(float)).mean() == pytest.approx(expected, rel=0.12)


def test_only_the_columns_that_depend_on_their_rows_lose_any():
    series, wild = normal(), normal()
    series[:, :2] = autoregression(np.random.default_rng(1), 0.8, N, 2)
    wild[:, :6] *= np.exp(0.4 * normal(N, 1, seed=1))
    for x, expected in ((series, 1.64 / 0.36), (wild, np.exp(4 * 0.4**2))):
        assert factor(x)[0] == pytest.approx(expected, rel=0.25) and factor(x)[-1] < 1.1


def test_trends_are_worth_hardly_any_rows_even_beside_a_column_of_times():
    x = normal().cumsum(axis=0)
    x[:, 0] = np.arange(N)
    assert np.median(pairs(jc.pair_counts(x, dependence="auto"))) < 15


def test_coarse_rows_that_agree_by_chance_are_no_copies():
    rng = np.random.default_rng(0)
    haplotypes = rng.random((8, P)) < 0.4
    genotypes = haplotypes[rng.choice(8, (2, N), p=np.arange(1, 9) / 36)].sum(axis=0)
    counts = rng.poisson(0.2, (N, P)) * (rng.random((N, 1)) < 0.7)
    for x in (genotypes, FACTOR > 0, counts):
        kept = jax.jit(lambda x: prepare(x, "pearson", "auto", None).x)(1.0 * x)
        assert np.array_equal(kept, x)


@pytest.mark.parametrize("labels", [int, str, pd.Categorical, lambda k: k + 10**15])
def test_labels_show_relatives_in_any_order(labels):
    x, family = (in_runs(6) + normal())[SHUFFLE], (np.arange(N) // 6)[SHUFFLE]
    named = family.astype(labels) if labels in (int, str) else labels(family)
    assert factor(x, named).mean() == pytest.approx(1 + 5 * 0.5**2, rel=0.1)


def test_an_intensity_takes_auto_and_labels():
    x, family = (in_runs(6) + FACTOR)[SHUFFLE], (np.arange(N) // 6)[SHUFFLE]
    lam = float(jc.estimate_lambda(x))
    assert jc.estimate_lambda(x, dependence="auto") == pytest.approx(lam, rel=1e-9)
    frame = pd.DataFrame(x)
    related = labeled.estimate_lambda(frame, dependence=pd.Series(family).astype(str)[::-1])
    assert related / lam == pytest.approx(1 + 5 / 6**2, rel=0.05)
    for kind in ("autoregression", "copies"):
        x, expected = KINDS[kind]
        x = x.astype(float) @ (np.eye(P) + 0.2)
        ratio = jc.estimate_lambda(x, dependence="auto") / jc.estimate_lambda(x)
        assert ratio == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_covariates_cost_what_they_add_to_the_variance(missing):
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(60, 20))
    covariates = np.hstack([covariates, covariates[:, :5] - covariates[:, 5:10]])
    x = np.where(rng.random((60, 2)) < missing, np.nan, 1)[:, np.arange(400) // 200]
    x = x * rng.normal(size=x.shape)
    data = jax.jit(jc.residualize)(x, covariates)
    r, n = jc.cor(data, use="pairwise")[:200, 200:], jc.pair_counts(x)[0, -1]
    f = jax.jit(lambda x, c: prepare(x, "pearson", None, c).f)(x, covariates)[0, -1]
    assert f == pytest.approx(float(np.mean(r**2) * (n - 1)), rel=0.12 if missing else 0.03)
