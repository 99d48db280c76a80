import jax
import numpy as np
import pytest

import jaxcorpcor as jc
from benchmarks.pooling import SCENARIOS
from benchmarks.validation import calls, gain, shuffled, split, squared_error, upper
from jaxcorpcor._pooled.factors import System, posterior_mean
from jaxcorpcor._pooled.learn import sample_indices
from tests.helpers import assert_close, assert_correlation, data, genes

XS, TRUTH = genes("normal")


@pytest.fixture(scope="module")
def pool():
    return jc.learn_pool(XS)


def corshrink(x):
    return jc.corshrink_data(x, se="normal", min_eigenvalue=0, prior="normal").cor


def test_the_solve_equals_a_dense_gaussian_posterior():
    rng = np.random.default_rng(0)
    a, y = np.corrcoef(data(9, 5).T), np.cov(rng.normal(size=(5, 9)))
    rows = (rng.random((40, 5)) < 0.4) * 1.0
    precision = rows.T @ rows * (1 - np.eye(5))
    precision[0, 1] = precision[1, 0] = 0
    prior, w = 0.3 * np.kron(a, a), np.diag(precision.ravel())
    expected = prior @ np.linalg.solve(np.eye(25) + w @ prior, w @ y.ravel())
    system = System(precision, 0.3, a, np.linalg.cholesky(a), np.ones((5, 5)))
    mean, converged = jax.jit(posterior_mean)(system, y)
    assert converged
    assert_close(mean.ravel(), expected, 1e-5)


def test_estimates_are_valid_accurate_and_know_their_error(pool):
    result = jc.pooled_cor(XS, pool=pool)
    assert result.converged.all() and np.linalg.eigvalsh(result.cor).min() >= 0.01 - 1e-9
    for cor in result.cor:
        assert_correlation(cor)
    error = upper(result.cor - TRUTH)
    assert 0.9 <= np.mean(np.abs(error) <= 1.96 * upper(result.sd)) <= 0.98
    assert np.mean(error**2) < 0.83**2 * np.mean(upper(jc.batched(corshrink, XS) - TRUTH) ** 2)
    called = upper(result.lfsr) < 0.05
    assert called.mean() > 0.3 and np.mean(upper(result.cor * TRUTH)[called] < 0) < 0.05
    assert np.abs(upper(pool.target - TRUTH.mean(axis=0))).mean() < 0.05


@pytest.mark.slow
def test_a_genes_own_factors_beat_the_best_shrinkage_of_each_pair():
    xs, truth = SCENARIOS["nothing shared: factors"](1000, 20)
    result = jc.pooled_cor(xs)
    signal, n = np.var(upper(truth)), upper(jc.pair_counts(xs[0]))
    each_alone = np.mean(signal / (1 + signal * np.maximum(n - 1, 0)))
    error = np.mean(upper(result.cor - truth) ** 2)
    assert error < 0.65 * each_alone and 0.7 < error / np.mean(upper(result.sd) ** 2) < 1.2


def test_pairs_that_contradict_each_other_still_give_a_matrix_to_invert(pool):
    x, base = np.full(XS.shape[1:], np.nan), data(60, 2)
    for k, (i, j, sign) in enumerate([(0, 1, 1), (1, 2, 1), (0, 2, -1)]):
        x[60 * k : 60 * k + 60, [i, j]] = base[:, :1] * [[1, sign]] + base / 10
    cor = jc.pooled_cor(x[None], pool=pool).cor[0]
    assert np.linalg.eigvalsh(cor).min() >= 0.01 - 1e-9 and cor[0, 1] > 0.3 > -0.3 > cor[0, 2]


@pytest.mark.parametrize("kind", ["skewed", "zeros"])
def test_shuffled_genes_give_no_findings(kind, pool):
    xs = shuffled(genes(kind)[0], 1000)
    for given in (None, pool):
        result = jc.pooled_cor(xs, pool=given)
        assert np.any(calls(result.cor, result.lfsr), axis=(0, 2)).mean() <= 0.05


@pytest.mark.parametrize("kind", ["skewed", "zeros"])
def test_held_out_donors_are_predicted_better_than_by_corshrink(kind):
    xs = np.asarray(jc.batched(jc.rank_inverse_normal, genes(kind, donors=600)[0]))
    train, a, b = split(xs, 1000)
    ours, theirs = jc.pooled_cor(train).cor, jc.batched(corshrink, train)
    assert squared_error(ours, a, b) < 0.9**2 * squared_error(theirs, a, b)
    held = np.concatenate([a, b], axis=1)
    assert gain(ours, held) > max(gain(theirs, held), 0)


def test_a_gene_depends_on_its_pool_alone_which_can_be_saved(pool, tmp_path):
    np.savez(tmp_path / "pool.npz", **pool._asdict())
    with np.load(tmp_path / "pool.npz") as arrays:
        some = jc.pooled_cor(XS[[7, 3]], pool=jc.Pool(**arrays))
    for part, whole in zip(some, jc.pooled_cor(XS), strict=True):
        np.testing.assert_array_equal(part, whole[np.array([7, 3])])


def test_odd_genes_harm_no_other_and_get_sound_results(pool):
    xs = XS.copy()
    xs[0, 5, 11], xs[1], xs[2], xs[3, :, 11], xs[4, :, 11] = np.inf, np.nan, 0, np.nan, 2
    result, clean = jc.pooled_cor(xs), jc.pooled_cor(XS, pool=pool)
    assert np.isnan(result.cor[0]).all() and np.flatnonzero(~result.converged).tolist() == [0]
    assert np.abs(result.cor[5:] - clean.cor[5:]).mean() < 0.01
    assert not any(found.any() for found in calls(result.cor[1:3], result.lfsr[1:3]))
    assert (result.cor[2] == np.eye(12)).all() and (result.cor[4, 11, :11] == 0).all()
    assert (result.sd[3, 11, 6:11] > clean.sd[3, 11, 6:11]).all()


def test_float32_agrees(pool):
    single, double = (jc.pooled_cor(XS.astype(t), pool=pool) for t in (np.float32, np.float64))
    assert single.converged.all()
    assert_close(single.cor, double.cor, 1e-4)


@pytest.mark.slow
def test_learning_inside_a_transformation(pool):
    def loss(xs, pool=None):
        return jc.pooled_cor(xs, pool=pool).cor.sum()

    inside, given = (jax.jit(jax.value_and_grad(loss))(XS, p) for p in (None, pool))
    assert_close(inside[0], given[0], 1e-6)
    assert_close(inside[1], given[1], 1e-4)


def test_the_sample_is_bounded_and_blind_to_periods():
    chosen = sample_indices((56_200, 948, 54))
    assert len(set(chosen)) == 655 and np.diff([0, *chosen, 56_200]).max() < 3 * 56_200 / 655
    assert np.bincount(chosen % 2).min() > 200


@pytest.mark.parametrize(
    ("xs", "message"),
    [
        (XS[:4], "at least 5 datasets"),
        (XS[0], r"shape \(datasets, n, p\)"),
        (XS[:, :3], "3 rows"),
        (np.zeros((5, 9, 257)), "2 to 256 columns"),
        (np.nan * XS, "Fewer than 5"),
    ],
)
def test_what_cannot_be_learnt_from(xs, message):
    with pytest.raises(ValueError, match=message):
        jc.learn_pool(xs)


def test_a_pool_that_does_not_fit(pool):
    with pytest.raises(ValueError, match="xs has 5 columns"):
        jc.pooled_cor(XS[:, :, :5], pool=pool)
    with pytest.raises(TypeError, match="must be a Pool"):
        jc.pooled_cor(XS, pool=pool._asdict())
    with pytest.raises(ValueError, match="null_mass holds NaN"):
        jc.pooled_cor(XS, pool=pool._replace(null_mass=np.nan))


def test_a_pair_with_under_four_shared_rows_is_no_call(pool):
    few = upper(jc.batched(jc.pair_counts, XS)) < 4
    assert few.any() and np.all(upper(jc.pooled_cor(XS, pool=pool).lfsr)[few] == 1)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_exact_zeros_beside_hubs_are_seldom_called():
    xs, truth = SCENARIOS["nothing shared: hubs"](1000, 10)
    result = jc.pooled_cor(xs)
    called, real = upper(result.lfsr) < 0.05, upper(result.cor * truth) > 0
    assert np.mean(~real[called]) < 0.05 and called[real].mean() > 0.5
