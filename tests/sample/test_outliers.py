import jax
import numpy as np
import pytest

import jaxcorpcor as jc
from tests.helpers import assert_close

SHAPES = [(100, 10), (30, 200)]
each = jax.jit(jax.vmap(jc.outlier_weights))


def normal(shape, r, seed=0):
    """Forty datasets in which every correlation is r."""
    rng = np.random.default_rng(seed)
    own, common = rng.normal(size=(40, *shape)), rng.normal(size=(40, shape[0], 1))
    return (own * (1 - r) ** 0.5 + common * r**0.5).astype(np.float32)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("missing", [0, 0.3])
def test_normal_rows_get_exactly_one(shape, missing):
    for r in (0, 0.5, 0.9):
        x = normal(shape, r)
        x[np.random.default_rng(1).random(x.shape) < missing] = np.nan
        assert np.mean(each(x) == 1) >= 0.98


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["noise", "shift", "vast", "gaps"])
def test_a_fifth_of_gross_rows_get_exactly_zero(shape, kind):
    x, k = normal(shape, 0.5), shape[0] // 5
    noise = normal((k, shape[1]), 0, seed=1)
    x[:, :k] = {"shift": x[:, :k] + 15, "vast": 1e36 * noise}.get(kind, 20 * noise)
    if kind == "gaps":
        x[np.random.default_rng(1).random(x.shape) < 0.3] = np.nan
    w = np.asarray(each(x))
    assert np.mean(w[:, :k] == 0) > 0.99 and np.mean(w[:, k:] == 1) >= 0.98


@pytest.mark.parametrize("shape", SHAPES)
def test_finds_a_row_that_only_breaks_the_correlations(shape):
    x = normal(shape, 0.95)
    x[:, 0] = (-1) ** np.arange(shape[1])
    assert np.max(each(x)[:, 0]) < 0.2


def test_falls_continuously_and_is_a_constant_to_derivatives():
    x = np.repeat(normal(SHAPES[0], 0.5)[:1], 400, axis=0)
    x[:, 0] = np.linspace(0, 6, 400)[:, None] * (-1) ** np.arange(10)
    w = np.concatenate([each(part) for part in np.split(x, 10)])[:, 0]
    assert w[0] == 1 and w[-1] == 0 and np.abs(np.diff(w)).max() < 0.05
    assert not np.any(jax.grad(lambda x: jc.outlier_weights(x).sum())(x[np.argmax(w < 0.5)]))


def test_empty_rows_get_zero_and_ties_are_no_outliers():
    x = normal(SHAPES[0], 0.5)[0].astype(float)
    x[3] *= 3
    stacked = jc.pad_rows([x[:60], x]).x
    assert_close(jc.outlier_weights(stacked[0]), np.pad(jc.outlier_weights(x[:60]), (0, 40)), 1e-8)
    assert np.all(jc.outlier_weights(np.ones_like(x)) == 1)
    assert np.mean(jc.outlier_weights(x > 1.2) > 0.5) > 0.9
    with pytest.raises(ValueError, match="infinity"):
        jc.outlier_weights(np.where(x > 2, np.inf, x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # pyRiemann's
def test_stocks_with_bad_days_are_as_good_as_with_tylers_estimator():
    pytest.importorskip("pyriemann")
    pytest.importorskip("skfolio")
    from benchmarks.series import bad_days

    for bad in (0, 3, 25):
        plain, ours, tyler = bad_days(bad, slice(1, None, 2))
        assert ours < min(plain, tyler + 0.005)


def test_a_column_that_is_quiet_in_most_rows_makes_no_outliers():
    x = normal(SHAPES[0], 0)
    x[:, :60, 0] *= 0.01
    assert np.all(each(x) > 0) and np.mean(each(x) == 1) > 0.97
