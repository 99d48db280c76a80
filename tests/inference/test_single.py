import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcorpcor as jc
from jaxcorpcor import labeled
from jaxcorpcor._inference.single import q_values
from tests.helpers import array, assert_close, data, reference

R = reference("cor_test")
PAPER = {"dependence": 1, "se": "normal"}
ACCURACY = {np.float64: 1e-7, np.float32: 2e-4}


@pytest.mark.parametrize("name", ["pearson", "spearman", "kendall", "partial"])
def test_equal_to_r(name, dtype):
    x, options = array(R["gaps"], dtype), {"method": name}
    if name == "partial":
        x, options = array(R["x"], dtype), {"covariates": array(R["covariates"], dtype)}
    test = jc.cor_test(x, level=0.9, **PAPER, **options)
    for field, expected in R[name].items():
        if None not in expected:
            found = np.asarray(getattr(test, field))[np.triu_indices(5, 1)]
            relative = ACCURACY[dtype] * ("value" in field)
            np.testing.assert_allclose(found, expected, relative, ACCURACY[dtype] - relative, field)
    assert np.array_equal(test.n, np.isfinite(x).T.astype(int) @ np.isfinite(x))


@pytest.mark.parametrize("method", ["pearson", "kendall"])
@pytest.mark.slow
def test_two_tables_are_a_block_of_one(method):
    x = np.exp(data(40, 6, missing=0.1) / 3)
    whole, block = jc.cor_test(x, method=method), jc.cor_test(x[:, :2], x[:, 2:], method=method)
    for field in ("cor", "n", "p_value", "low", "high"):
        assert_close(getattr(block, field), getattr(whole, field)[:2, 2:], 1e-9, field)
    expected = stats.false_discovery_control(block.p_value, axis=None).reshape(2, 4)
    assert_close(block.q_value, expected, 1e-9)


def test_two_vectors_give_numbers_and_the_default_is_near_the_formula():
    a, b = np.random.default_rng(0).normal(size=(2, 200))
    test, expected = jc.cor_test(a, b + a / 4), stats.pearsonr(a, b + a / 4)
    assert test.p_value.shape == () and 1 <= test.p_value / expected.pvalue + 1e-9 < 1.5
    assert_close([test.low, test.high], expected.confidence_interval(), 0.03)


def test_one_shared_outlier_is_no_rarer_than_its_place():
    x = np.random.default_rng(0).normal(size=(400, 2))
    x[7] = 80
    test = jc.cor_test(x)
    assert test.cor[0, 1] > 0.9 and test.p_value[0, 1] > 1 / 400 and test.low[0, 1] < 0


def test_pairs_without_a_test_are_not_counted():
    x = data(20, 5)
    x[:, 3], x[2:, 4] = 1, np.nan
    test, alone = jc.cor_test(x, **PAPER), jc.cor_test(x[:, :3], **PAPER)
    assert np.isnan(test.p_value[:3, 3:]).all() and np.isnan(test.low[:3, 3:]).all()
    assert_close(test.q_value[:3, :3], alone.q_value, 1e-10)


def test_q_values_with_ties_zeros_and_gaps():
    p = np.random.default_rng(0).random(300).round(2) ** 4
    found = jax.jit(q_values)(np.append(p, [np.nan] * 3))
    assert_close(found, np.append(stats.false_discovery_control(p), [np.nan] * 3), 1e-12, nan=True)


@pytest.mark.slow
def test_many_series_against_a_few_have_no_findings():
    x = np.random.default_rng(0).normal(size=(20, 150, 603)).cumsum(axis=1)

    def found(**options):
        q = jax.lax.map(lambda v: jc.cor_test(v[:, 3:], v[:, :3], **options).q_value, x)
        return np.mean(np.min(q, axis=(1, 2)) < 0.05)

    assert found() <= 0.1 and found(**PAPER) == 1


@pytest.mark.slow
def test_corshrink_of_two_tables_is_that_of_their_pairs():
    x = data(30, 7, missing=0.2)
    frame, x = pd.DataFrame(x), x[:, :3]
    r = frame.corr().iloc[:3, 3:].to_numpy()
    n = (frame.notna().T.astype(int) @ frame.notna().astype(int)).iloc[:3, 3:].to_numpy()
    expected = jc.corshrink_vector(r.ravel(), n.ravel(), se="normal")
    found = labeled.corshrink_data(frame.iloc[:, :3], frame.iloc[::-1, 3:], se="normal")
    assert list(found.cor.columns) == [3, 4, 5, 6] and found.min_eigenvalue is None
    assert_close(found.empirical, r, 1e-10)
    assert_close(found.cor, expected.cor.reshape(3, 4), 1e-5)
    with pytest.raises(ValueError, match="Omit min_eigenvalue"):
        jc.corshrink_data(x, x, min_eigenvalue=0.1)


def test_the_labelled_form_is_a_table_in_order_of_evidence():
    frame = pd.DataFrame(array(R["gaps"]), columns=list("vwxyz"))
    table = labeled.cor_test(frame, level=0.9, **PAPER)
    assert list(table) == ["a", "b", *jc.CorTest._fields]
    assert table.p_value.is_monotonic_increasing
    assert_close(table.sort_values(["a", "b"]).q_value, R["pearson"]["q_value"], 1e-7)
    against = labeled.cor_test(frame[["w", "x"]], frame.v[::-1], **PAPER).set_index("a")
    assert list(against.b) == ["v", "v"]
    assert_close(against.p_value[["w", "x"]], R["pearson"]["p_value"][:2], 1e-7)


def test_errors_name_their_cause():
    x = data(20, 3)
    for options, cause in (({"level": 95}, "as 0.95"), ({"covariates": x.T}, "transposed")):
        with pytest.raises(ValueError, match=cause):
            jc.cor_test(x, **options)
