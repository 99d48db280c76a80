"""Few donors and few tissues, where each part of the model can be seen at work."""

import numpy as np
import pytest
from scipy import stats

import jaxcorpcor as jc
from benchmarks.series import autoregression
from benchmarks.studies import equally_correlated
from benchmarks.validation import relabelled, upper
from jaxcorpcor._pooled import pool as grids
from jaxcorpcor._pooled.evidence import Pairs, observe, weigh
from jaxcorpcor._sample.worth import prepare
from tests.helpers import assert_close

GENES, DONORS, TISSUES = 1000, 30, 8


def drawn(cor, seed=0):
    x = np.random.default_rng(seed).normal(size=(len(cor), DONORS, cor.shape[1]))
    return (x @ np.linalg.cholesky(cor).mT).astype(np.float32)


def test_bayes_factors_equal_those_of_dense_gaussians():
    rng = np.random.default_rng(0)
    z, w = rng.normal(0.2, 0.3, 6), rng.uniform(3, 40, 6)
    target = grids.as_target(rng.uniform(0, 0.5, 6), rng.uniform(0, 0.01, 6))
    evidence = weigh(Pairs(z, w, np.zeros(2)), target)
    null = stats.norm.pdf(z, 0, w**-0.5)
    for i, j in (40, 0), (35, 4), (47, 9):
        cov = np.diag(1 / w + target.var + grids.SPREADS[j])
        cov += grids.LEVEL_VARIANCE * np.outer(target.pattern, target.pattern)
        density = stats.multivariate_normal.logpdf(
            z, target.z + grids.LEVELS[i] * target.pattern, cov
        )
        assert_close(evidence.dense[j, i], density - np.log(null).sum(), 1e-5)
    q, wide = grids.SHARES[:, None], stats.norm.pdf(z, 0, np.sqrt(0.25 + 1 / w))
    assert_close(evidence.sparse, np.log(1 - q + q * wide / null).sum(axis=1), 1e-10)


@pytest.mark.parametrize(("rho", "n"), [(0.0, 8), (0.6, 30)])
def test_the_noise_of_pairs_and_of_their_mean_is_as_simulated(rho, n):
    xs = equally_correlated(np.random.default_rng(0), np.full(4000, rho), n, 5)
    pairs = jc.batched(lambda x: observe(prepare(x, "pearson", None, None))[0], xs)
    z = np.asarray(pairs.z)
    assert abs(z.mean() - np.arctanh(rho)) < 0.01 and 0.8 < z.var() * np.mean(pairs.w) < 1.05
    target = grids.as_target(np.full(10, np.arctanh(rho)), np.zeros(10))
    variances = jc.batched(lambda pairs: weigh(pairs, target).level_var[0, 40], pairs)
    assert 0.75 < z.mean(axis=1).var() / np.mean(variances) < 1.1


def test_genes_that_are_alike_get_their_correlation():
    xs = equally_correlated(np.random.default_rng(0), np.full(GENES, 0.5), 25, 2)
    assert 0.46 <= upper(jc.pooled_cor(xs).cor).mean() <= 0.54


@pytest.mark.parametrize(("n", "p"), [(50, 2), (DONORS, TISSUES)])
def test_a_strong_minority_is_not_drawn_to_the_rest(n, p):
    rho = np.where(np.arange(GENES) < 30, 0.8, 0.15)
    result = jc.pooled_cor(equally_correlated(np.random.default_rng(0), rho, n, p))
    cor, sd = upper(result.cor), upper(result.sd)
    assert cor[:30].mean() >= 0.75 and np.mean(np.abs(cor - 0.8)[:30] <= 1.96 * sd[:30]) >= 0.8
    assert abs(cor[30:].mean() - 0.15) < 0.02


def test_a_target_of_exactly_0_gives_no_level():
    half = np.random.default_rng(0).normal(size=(GENES // 2, 25, 2)).astype(np.float32)
    result = jc.pooled_cor(np.concatenate([half, half * np.float32([1, -1])[None, None]]))
    assert np.abs(upper(result.cor)).mean() < 0.02


def test_one_gene_unlike_all_others_is_found():
    rho = np.append(0.87, np.zeros(GENES - 1))
    result = jc.pooled_cor(equally_correlated(np.random.default_rng(0), rho, 50, 2))
    assert result.cor[0, 0, 1] > 0.75
    assert np.flatnonzero(upper(result.lfsr) < 0.05).tolist() == [0]


@pytest.mark.parametrize("others", [0.0, 0.25])
def test_one_strong_pair_keeps_its_size(others):
    cor = np.tile(np.where(np.eye(TISSUES), 1, others), (GENES, 1, 1))
    cor[:10, 0, 1] = cor[:10, 1, 0] = 0.93
    assert jc.pooled_cor(drawn(cor)).cor[:10, 0, 1].mean() > 0.85


def test_exact_zeros_between_blocks_are_seldom_called():
    rng = np.random.default_rng(0)
    block, rho = rng.integers(0, 2, (GENES, TISSUES)), rng.uniform(0.2, 0.7, (GENES, 1, 1))
    cor = np.where(np.eye(TISSUES), 1, rho * (block[:, :, None] == block[:, None, :]))
    called, zero = upper(jc.pooled_cor(drawn(cor)).lfsr) < 0.05, upper(cor) == 0
    assert called[zero].mean() < 0.07 and called[~zero].mean() > 0.5


@pytest.mark.slow
def test_the_noise_of_strong_factors_in_complete_rows_is_not_taken_for_signal():
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.15, (40, 40, 6)) + rng.normal(0, 0.5, (1, 40, 6))
    cor = np.asarray(jc.batched(jc.cov2cor, loadings @ loadings.mT + np.eye(40)))
    result = jc.pooled_cor(drawn(cor))
    assert np.mean(upper(np.abs(result.cor - cor) <= 1.96 * result.sd)) > 0.915


@pytest.mark.slow
def test_slow_series_that_are_worth_few_rows_give_no_calls():
    xs = autoregression(np.random.default_rng(0), 0.97, 100, 128, 20)
    assert (upper(jc.pooled_cor(xs, dependence="serial").lfsr) < 0.05).any(axis=1).mean() <= 0.02


def test_what_coexpressed_genes_share_by_chance_is_not_learnt():
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(GENES, DONORS, TISSUES)) + rng.normal(size=(DONORS, TISSUES))
    runs = [jc.pooled_cor(relabelled(xs, seed).astype(np.float32)) for seed in range(10)]
    assert np.mean([(upper(r.lfsr) < 0.05).any(axis=1) for r in runs]) <= 0.02


@pytest.mark.slow
def test_a_few_null_genes_do_not_teach_themselves():
    xs = drawn(np.tile(np.eye(TISSUES), (GENES, 1, 1))).reshape(-1, 5, DONORS, TISSUES)
    assert np.mean([(upper(jc.pooled_cor(x).lfsr) < 0.05).any(axis=1) for x in xs]) <= 0.015
