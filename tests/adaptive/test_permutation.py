import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcorpcor as jc
from benchmarks.validation import calls, shuffled
from jaxcorpcor._adaptive.errors import exact_error
from jaxcorpcor._sample.pearson import shift_variables
from jaxcorpcor._sample.permutation import permutations
from tests.helpers import assert_close, data, genes

METHODS = {"pearson": stats.pearsonr, "spearman": stats.spearmanr, "kendall": stats.kendalltau}


@functools.cache
def estimator(method, se):
    return functools.partial(jc.corshrink_data, method=method, se=se, prior="normal")


def findings(xs, method, se):
    result = jc.batched(estimator(method, se), xs)
    assert result.converged.all()
    return calls(result.cor, result.lfsr)


@pytest.mark.parametrize("method", METHODS)
def test_moments_equal_those_of_all_permutations(method):
    a, b = np.array([[0, 0, 0, 1, 2, 9], [5, 5, 6, 6, 7, 30.0]])
    r = np.array([METHODS[method](a, order)[0] for order in itertools.permutations(b)])
    x = np.column_stack([[*a, 50, np.nan], [*b, np.nan, -4]])
    null = jax.jit(lambda x: permutations(*[shift_variables(x)] * 2, method))(x)[2]
    assert_close(null.sd, [r.std()], 1e-12)
    if method != "kendall":
        assert_close(null.skewness, [stats.skew(r)], 1e-12)
        # The correlation of n normal rows has a kurtosis of 3(n - 1)/(n + 1).
        assert_close(null.kurtosis, [stats.kurtosis(r, fisher=False) - 15 / 7], 1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_shuffled_genes_give_no_findings_and_normal_ones_keep_theirs(method):
    for kind in ("skewed", "zeros"):
        large, called = findings(shuffled(genes(kind)[0], 1000), method, "permutation")
        assert (large | called).any(axis=1).mean() <= 0.05
    large, called = findings(shuffled(genes("zeros")[0], 1000), method, "normal")
    assert (large | called).any(axis=1).mean() > 0.1
    mask = np.random.default_rng(0).random((300, 12)) < 0.7
    xs = jc.simulate.gtex_genes(jax.random.key(1000), 60, mask=mask).x
    before, after = (findings(xs, method, se)[1] for se in ("normal", None))
    assert before.mean() > 0.1 and (before & after).sum() >= 0.9 * before.sum()


@pytest.mark.slow
def test_one_shared_outlier_is_not_a_finding():
    # One permutation in 300 puts the two outliers together, though r is 1 on 300 rows.
    x = np.random.default_rng(0).normal(size=(300, 12)) * (np.arange(12) > 1)
    x[0, :2] = 1
    assert estimator("pearson", "normal")(x).cor[0, 1] > 0.9
    result = estimator("pearson", "permutation")(x)
    assert abs(result.cor[0, 1]) < 0.1 and result.lfsr[0, 1] > 0.5


@pytest.mark.parametrize("se", ["normal", None])
def test_a_constant_column_is_uncorrelated(se):
    x = np.random.default_rng(0).normal(size=(300, 12)) + 2 * data(300, 1)
    x[:, 3] = 0.7
    result = estimator("pearson", se)(x)
    others = np.arange(12) != 3
    assert (result.cor[3] == ~others).all() and (result.lfsr[3, others] == 1).all()
    assert result.cor[0, 1] > 0.5
    np.linalg.cholesky(result.cor)


@pytest.mark.parametrize("n", [4, 5, 9, 40])
def test_from_r_and_n_a_score_is_that_of_the_exact_tail(n):
    r = np.linspace(0.5, 0.99, 9)
    exact = stats.norm.isf(stats.t.sf(r * np.sqrt((n - 2) / (1 - r**2)), n - 2))
    paper = np.arctanh(r) / np.sqrt(1 / (n - 1) + 2 / (n - 1) ** 2)
    scores = np.arctanh(r) / exact_error(r, np.float64(n), 0.99)
    np.testing.assert_allclose(scores, np.minimum(exact, paper), rtol=0.03)


def test_another_word_for_se_is_refused():
    with pytest.raises(ValueError, match="'permutation', not 'bootstrap'"):
        jc.corshrink_data(data(9, 3), se="bootstrap")
