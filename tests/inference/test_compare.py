import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcorpcor as jc
from benchmarks import questions
from jaxcorpcor import labeled
from jaxcorpcor._inference.compare import _influence
from tests.helpers import assert_close, assert_gradient, data


def test_normal_rows_get_fishers_test(dtype):
    x = np.random.default_rng(0).normal(size=(900, 4))
    x[:300, 1] += 0.3 * x[:300, 0]
    x[:300] = 5 * x[:300] + 100
    x[::7, 2] = np.nan
    found = jc.compare_cor(x.astype(dtype), np.where(np.arange(900) < 300, 2, 10))
    i, j = np.triu_indices(4, 1)
    (a, n), (b, m) = (
        (pd.DataFrame(v).corr().to_numpy(), (1.0 * np.isfinite(v.T) @ np.isfinite(v))[i, j])
        for v in (x[:300], x[300:])
    )
    assert_close(found.a, a, 1e-4)
    assert_close(found.difference, a - b, 1e-4)
    z = np.abs(np.arctanh(a[i, j]) - np.arctanh(b[i, j])) / np.sqrt(1 / (n - 3) + 1 / (m - 3))
    assert_close(stats.norm.isf(found.p_value[i, j] / 2), z, 0.03)
    assert_close(found.q_value[i, j], stats.false_discovery_control(found.p_value[i, j]), 1e-4)


def test_the_variance_of_the_influence_on_shared_rows():
    x = np.exp(data(50, 3, missing=0.2) / 4)
    found = jax.jit(_influence)(np.nan_to_num(x.T), 1.0 * np.isfinite(x.T))
    shared = x[np.isfinite(x[:, ::2]).all(axis=1), ::2]
    a, b = (shared / np.sqrt(np.mean(shared**2, axis=0))).T
    assert_close(found.variance[0, 2], np.var(a * b - np.mean(a * b) * (a * a + b * b) / 2), 1e-9)


@pytest.mark.slow
def test_each_group_has_its_own_slopes_and_its_label():
    rng = np.random.default_rng(1)
    age, sex = rng.normal(size=200), pd.Series(["M", "F", "F", None] * 50)
    frame = pd.DataFrame(rng.normal(size=(200, 2)), columns=["u", "v"])
    frame += np.where(sex == "F", 3 * age, 0)[:, None]
    assert labeled.compare_cor(frame, sex[::-1]).q_value[0] < 1e-3
    table = labeled.compare_cor(frame, sex, covariates=age)
    assert list(table) == ["a", "b", "cor_F", "cor_M", "difference", "p_value", "q_value"]
    women = frame[sex == "F"].to_numpy()
    design = np.column_stack([np.ones(100), age[sex == "F"]])
    residuals = women - design @ np.linalg.lstsq(design, women)[0]
    assert_close(table.cor_F[0], np.corrcoef(residuals.T)[0, 1], 1e-9)
    assert table.q_value[0] > 0.05


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        ([0] * 17 + [1] * 3, "at least 4 rows"),
        ([0] * 20, "two labels"),
        ([*"abcd"] * 5, "two labels"),
    ],
)
def test_groups_that_cannot_be_compared(groups, cause):
    with pytest.raises(ValueError, match=cause):
        jc.compare_cor(data(20, 3), groups)


@pytest.mark.slow
def test_a_small_group_of_skewed_or_tied_values_has_no_findings():
    rng, first = np.random.default_rng(7), np.arange(220) < 20
    for values in ("log-normal", "counts, 70% zeros", "5% ones"):
        for level in (0, 0.95):
            least = questions.each(
                questions.least_q, questions.rows(values, level, 100, 220, 20, rng), first
            )
            assert np.mean(least < 0.05) <= 0.05, (values, level)


@pytest.mark.slow
def test_the_test_of_a_gene_keeps_its_level_and_adds_up_small_differences():
    rng, first = np.random.default_rng(7), np.arange(200) < 100

    def found(level, first):
        xs = np.hstack([questions.rows("normal", v, 300, 100, 54, rng) for v in (level, 0.2)])
        return [np.mean(p < 0.05) for p in questions.each(questions.gene_tests, xs, first)]

    whole, best = found(0.3, first)
    assert whole > 2 * best > 0.3
    assert 0.02 < found(0.2, first)[0] < 0.08 and found(0.2, np.arange(200) < 20)[0] < 0.08


@pytest.mark.slow
def test_gradients():
    x = data(40, 3, missing=0.1)
    x[:, 2] += np.exp(x[:, 0] / 4)
    assert_gradient(lambda x: jc.compare_cor(x, np.arange(40) % 2), x, rtol=1e-4)
