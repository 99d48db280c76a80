import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcorpcor as jc
from jaxcorpcor import labeled
from jaxcorpcor._inference import tiles
from tests.helpers import assert_close, assert_gradient, data


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "_CPU_TILE", 20)


def table():
    """Tiles with gaps and without, a constant column, and one with two values."""
    x = data(30, 67)
    x[:, :9] = data(30, 9, seed=1, missing=0.3)
    x[:, 30], x[2:, 3] = 5, np.nan
    return pd.DataFrame(x).add_prefix("g")


def all_pairs(frame, method="pearson"):
    r = frame.corr(method, min_periods=4).rename_axis(index="a", columns="b")
    return r.stack().dropna().rename("cor").reset_index().query("a != b")


@pytest.mark.parametrize("count", [40, 5000])
def test_the_same_pairs_as_the_whole_matrix(count, dtype):
    frame, found = table(), labeled.strongest_pairs(table().astype(dtype), count=count)
    expected = all_pairs(frame)
    expected = expected[expected.a.str[1:].astype(int) < expected.b.str[1:].astype(int)]
    best = expected.loc[expected.cor.abs().nlargest(count).index]
    assert set(zip(found.a, found.b, strict=True)) == set(zip(best.a, best.b, strict=True))
    assert_close(found.cor.abs(), best.cor.abs(), 1e-4)


@pytest.mark.slow
def test_its_tests_are_those_of_cor_test_and_count_every_pair():
    x = np.exp(table().to_numpy() / 5)
    covariates = data(30, 2, seed=5)
    whole = jc.cor_test(x, covariates=covariates)
    every = jc.strongest_pairs(x, count=65 * 64 // 2, covariates=covariates)
    for field in jc.Pairs._fields[2:]:
        expected = getattr(whole, field)[every.a, every.b]
        np.testing.assert_allclose(getattr(every, field), expected, 1e-6, err_msg=field)
    few = jc.strongest_pairs(x, count=10, covariates=covariates)
    assert np.all(few.q_value >= every.q_value[:10] * (1 - 1e-9))
    unseen = np.pad(few.p_value, (0, len(every.a) - 10), constant_values=1)
    assert_close(few.q_value, stats.false_discovery_control(unseen)[:10], 1e-9)


@pytest.mark.parametrize("split", [None, 25])
@pytest.mark.slow
def test_the_partners_of_each_column(split):
    frame = table()
    x, y = (frame, None) if split is None else (frame.iloc[:, :split], frame.iloc[:, split:])
    found, pairs = labeled.strongest_pairs(x, y, count=3, per_column=True), all_pairs(frame)
    pairs = pairs[pairs.a.isin(x.columns) & pairs.b.isin((x if y is None else y).columns)]
    best = pairs.sort_values("cor", key=np.abs, ascending=False).groupby("a").head(3)
    assert dict(found.groupby("a").b.agg(tuple)) == dict(best.groupby("a").b.agg(tuple))


def test_ranks_and_empty_places():
    x = np.exp(data(12, 4))
    x[:, 3] = 0
    found = jc.strongest_pairs(x, method="spearman")
    expected = pd.DataFrame(x).corr("spearman").to_numpy()
    assert_close(found.cor[:3], expected[found.a[:3], found.b[:3]], 1e-9)
    assert list(found.a[3:]) == [-1] * 3 and np.isnan(found.q_value[3:]).all()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_square(monkeypatch):
    monkeypatch.undo()
    x = jax.ShapeDtypeStruct((50, 200_000), np.float32)
    assert jax.jit(jc.strongest_pairs).lower(x).compile().memory_analysis().temp_size_in_bytes < 1e9


@pytest.mark.slow
def test_gradients_and_a_bad_neighbour():
    def call(x):
        return jc.strongest_pairs(x, count=5)

    x = data(25, 30, missing=0.02)
    assert_gradient(call, x)
    both = jax.vmap(call)(np.stack([x, np.where(x > 3, np.inf, x)]))
    assert_close(both.p_value[0], call(x).p_value, 1e-8)
    assert np.isnan(both.cor[1]).all() and np.all(both.a[1] == -1)
