"""JAX's default setting, in which float64 is narrowed and sums are short of digits."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcorpcor as jc
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("float32_by_default")
CROWDED = [np.geomspace(1e-200, 1, 60), 1 - np.geomspace(1, 1e-14, 60), np.geomspace(1, 1e200, 60)]


@pytest.fixture
def float32_by_default():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("values", CROWDED, ids=["p-values", "near 1", "huge"])
def test_ranks_are_those_of_the_values_as_given(values):
    y = np.arange(60) + np.random.default_rng(0).normal(0, 9, 60)
    for method, peer in (("spearman", stats.spearmanr), ("kendall", stats.kendalltau)):
        assert_close(jc.cor(values, y, method=method), peer(values, y)[0], 1e-6)
    gappy = np.append(values, np.nan)
    expected = np.append(stats.norm.ppf((np.arange(60) + 0.5) / 60), np.nan)
    assert_close(jc.rank_inverse_normal(gappy), expected, 1e-6, nan=True)


def test_a_batch_refuses_false_ties_only_where_it_ranks():
    xs = np.column_stack(CROWDED[:2])[None]
    jc.batched(jc.cor, xs)
    with pytest.raises(ValueError, match=r"tied.*jax_enable_x64"):
        jc.batched(functools.partial(jc.cor, method="spearman"), xs)


def test_a_matrix_beyond_the_range_is_refused():
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jc.is_positive_definite(np.diag([1, 1e-50]))


@pytest.mark.optimized
@pytest.mark.slow
def test_a_million_rows_of_flags():
    rng = np.random.default_rng(0)
    first = rng.random(1_000_000) < 0.1
    x = np.column_stack([first, first ^ (rng.random(len(first)) < 0.02)]).astype(float)
    r, v, w = np.corrcoef(x.T), x.var(axis=0, ddof=1), np.full(len(x), 0.3)
    for name, result, expected in (
        ("cor_shrink", jc.cor_shrink(x, lam=0), r),
        ("weighted", jc.wt_moments(x, w=w).var, v),
        ("wt_moments", jc.wt_moments(x).var, v),
        ("cov", jc.cov(x), np.cov(x.T)),
        ("pairwise", jc.cov(x, use="pairwise"), np.cov(x.T)),
        ("spearman", jc.cor(x, use="pairwise", method="spearman"), r),
        ("ledoit_wolf", jc.ledoit_wolf(x).cov, np.cov(x.T)),
        (
            "cosine",
            jc.cosine_similarity(0.3 * x.T)[0, 1],
            x.prod(1).sum() / np.sqrt(x.sum(0).prod()),
        ),
        (
            "residualize",
            jc.residualize(x[:, 1], x[:, 0])[0],
            x[0, 1] - x[first == first[0], 1].mean(),
        ),
    ):
        assert_close(result, expected, 1e-4, name)
    x[::100, 1] = np.nan
    assert_close(jc.cor_shrink(x, lam=0, missing="em"), r, 1e-3)
