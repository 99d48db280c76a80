import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcorpcor as jc
from jaxcorpcor._core.device import backend
from jaxcorpcor._sample import kendall, spearman
from jaxcorpcor._sample.stats import METHODS, USES
from tests.helpers import array, assert_close, assert_gradient, data, reference, tolerance

nan = np.nan


def pairwise(x, y=None, method="pearson"):
    return jc.cor(x, y, use="pairwise", method=method)


def slow_pairwise(x):
    x = x.astype(np.longdouble)
    result = np.full((x.shape[1],) * 2, nan)
    for i, j in itertools.product(range(x.shape[1]), repeat=2):
        a, b = x[~np.isnan(x[:, i] + x[:, j])][:, [i, j]].T
        if len(set(a)) > 1 and len(set(b)) > 1:
            a, b = a - a.mean(), b - b.mean()
            result[i, j] = a @ b / np.sqrt((a @ a) * (b @ b))
    return result


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("function", [jc.cor, jc.cov])
def test_equals_r_or_refuses_as_r_does(function, method, use):
    for name, case in reference()["statistics"].items():
        expected = case.get(f"{function.__name__} {method} {use}")
        x = array(case["x"])
        if expected is None:
            with pytest.raises(ValueError, match="use"):
                function(x, use=use, method=method)
            continue
        assert_close(
            function(x, use=use, method=method),
            expected["x"],
            1e-10,
            name,
            nan=name in ("swiss_gaps", "ties"),
        )
        if use in ("everything", "na.or.complete", "pairwise.complete.obs"):
            x = x.astype(np.float32)
            result = function(x[:, :2], x[:, 2:], use=use, method=method)
            assert_close(result, expected["xy"], 1e-5, name, nan=name in ("swiss_gaps", "ties"))


@pytest.mark.parametrize("method", METHODS)
def test_longley(method):
    x = array(reference()["shrinkage"]["longley"]["x"])
    assert_close(jc.cor(x, method=method[0]), reference()["longley"][method], 1e-10)


def test_vectors_give_scalars():
    assert jc.var(np.arange(1, 11)) == pytest.approx(55 / 6)
    assert jc.var([1, 2, 3, nan], na_rm=True) == pytest.approx(1)
    assert np.isnan(jc.var([1, 2, 3, nan])) and np.isnan(jc.var([1.0]))
    assert jc.cor([1, 2, 3], [2, 4, 6]).shape == ()
    assert jc.cor([1, 2, 3], data(3, 2)).shape == (1, 2)
    assert jc.pair_counts([1, nan, 3], [1, 2, 3]) == 2


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["direct", "jit"])
class TestInputsThatBreakOtherLibraries:
    def test_offset_and_scale(self, wrap, dtype):
        # Multiples of 1/64 keep their value under the offset.
        x = (np.round(data(30, 5, missing=0.3) * 64) / 64).astype(dtype)
        offset = 1e8 if dtype == np.float64 else 1e3
        for function in (wrap(pairwise), wrap(lambda x: jc.cor(x, use="na.or"))):
            for changed in (x + offset, x * 1e-9, x * 1e12, x * 1e25, x * 1e-25):
                assert_close(function(changed), function(x), tolerance(dtype))

    def test_constant_columns(self, wrap, dtype):
        for n in (3, 7, 50):
            x = np.column_stack([np.full(n, 0.7), np.full(n, 0.3), np.arange(n)]).astype(dtype)
            assert_close(wrap(jc.cor)(x), np.where(np.eye(3), 1, nan), 0, nan=True)
            assert_close(wrap(pairwise)(x), [[nan] * 3, [nan] * 3, [nan, nan, 1]], 0, nan=True)

    def test_shared_rows_that_are_constant_far_out_or_few(self, wrap, dtype):
        rng = np.random.default_rng(0)
        x = data(30, 12, missing=0.6)
        x[:, :3] *= rng.random((30, 3)) < 0.3
        x[:, 3] = np.where(np.isnan(x[:, 4]), 1e7, rng.normal(size=30))
        x[:, 5] = np.where(np.isnan(x[:, 6]), rng.normal(size=30), 0.7)
        x[:, 7], x[1:, 8], x[3:, 9] = nan, nan, nan
        x = x.astype(dtype)
        assert {0, 1, 2, 3} <= set(np.ravel(jc.pair_counts(x)).tolist())
        expected = slow_pairwise(x)
        assert np.isnan(expected[5, 6]) and np.isfinite(expected[3, 4])
        result = wrap(pairwise)(x)
        assert_close(result, expected, tolerance(dtype), nan=True)
        assert np.nanmax(np.abs(result)) <= 1 and np.array_equal(result, result.T, equal_nan=True)
        assert_close(
            wrap(pairwise)(x[:, :5], x[:, 4:]), expected[:5, 4:], tolerance(dtype), nan=True
        )

    def test_moments_come_from_the_shared_rows(self, wrap, dtype):
        x = np.array([[-5, 5, 0, 0, nan, nan], [-5, 5, nan, nan, 0, 0]], dtype)
        assert wrap(pairwise)(*x) == pytest.approx(1)

    def test_ranks_with_ties_and_gaps(self, wrap, dtype):
        a, b = np.array([[1, 1, 2, 3, nan], [2, 1, 4, 3, 9]], dtype)
        rho = wrap(lambda a, b: pairwise(a, b, "spearman"))(a, b)
        assert rho == pytest.approx(stats.spearmanr(a[:4], b[:4])[0])
        a, b = np.array([[0, 0, 0, 1, 2], [0, 0, 1, 1, 3]], dtype)
        assert wrap(lambda a, b: jc.cor(a, b, method="kendall"))(a, b) == pytest.approx(6 / 56**0.5)


@pytest.mark.parametrize("method", ["spearman", "kendall"])
@pytest.mark.parametrize("n", [21, 64, 95])
def test_rank_correlations_in_several_blocks(method, n, monkeypatch):
    monkeypatch.setattr(spearman, "_BLOCK", 9 * n)
    monkeypatch.setattr(kendall, "_BLOCK", 21 * n)
    x = np.round(data(n, 7, missing=0.2))
    assert_close(pairwise(x, method=method), pd.DataFrame(x).corr(method), 1e-12)


@pytest.mark.parametrize("method", ["spearman", "kendall"])
@pytest.mark.parametrize(("n", "double"), [(4097, True), (8191, False), (65_536, False)])
def test_rank_correlations_of_long_columns(method, n, double):
    x = data(n, 4, missing=0.1).astype("float32")
    x[:, 1], x[:, 2] = np.round(x[:, 1]), np.where(x[:, 2] < 0, -0.0, x[:, 2])
    x[:, 3] = np.nan_to_num(x[:, 3])
    expected = pd.DataFrame(x).corr(method).to_numpy()
    with jax.enable_x64(double):
        assert_close(pairwise(x, method=method), expected, 1e-5)
        if double:
            assert_close(pairwise(x[:, :3], x[:, 2:], method), expected[:3, 2:], 1e-5)
            assert pairwise(x[:, 0], method=method) == 1


def test_kendall_of_more_long_columns_than_a_block_holds(monkeypatch):
    monkeypatch.setattr(backend, "_ELEMENTS_AT_ONCE", 32 * 4099)
    x = data(4099, 5, missing=0.1)
    assert_close(pairwise(x, method="kendall"), pd.DataFrame(x).corr("kendall"), 1e-12)


def test_kendall_memory_does_not_grow_with_the_square_of_n():
    program = jax.jit(lambda x: jc.cor(x, method="kendall")).lower(np.zeros((20_000, 10)))
    assert program.compile().memory_analysis().temp_size_in_bytes < 2**26


@pytest.mark.parametrize("use", ["everything", "complete", "pairwise"])
def test_gradient_is_zero_at_a_missing_cell_and_right_beside_a_constant(use):
    x = data(9, 5)
    x[2, 0], x[:, 3], x[:, 4] = nan, 0.7, x[:, 1]
    frozen = np.arange(5) == 3
    assert assert_gradient(lambda x: jc.cor(x, use=use), x, frozen=frozen)[0][2, 0] == 0
    assert assert_gradient(lambda x: jc.cov(x, use=use), x)[0][2, 0] == 0


def test_normal_scores(dtype):
    x = np.round(data(25, 3, missing=0.2))
    n = np.sum(~np.isnan(x), axis=0)
    expected = stats.norm.ppf((stats.rankdata(x, axis=0, nan_policy="omit") - 3 / 8) / (n + 1 / 4))
    assert_close(
        jc.rank_inverse_normal(x.astype(dtype), offset=3 / 8), expected, tolerance(dtype), nan=True
    )


def test_cosines_are_between_rows():
    a = data(4, 6)
    unit = a / np.linalg.norm(a, axis=1, keepdims=True)
    assert_close(jc.cosine_similarity(a), unit @ unit.T, 1e-12)
    assert_close(jc.cosine_similarity(a[0], 1e200 * a), unit @ unit[0], 1e-12)
    assert np.isnan(jc.cosine_similarity(a, np.zeros(6))).all()
