import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcorpcor as jc
from tests.helpers import assert_close, data, finish, start_python

X = data(8, 3)
GAP = np.where(np.arange(24).reshape(8, 3) == 4, np.nan, X)


@pytest.mark.parametrize(
    "given",
    [
        jnp.asarray(GAP),
        GAP.tolist(),
        [[None if np.isnan(v) else v for v in row] for row in GAP],
        np.ma.array(X, mask=np.isnan(GAP)),
        list(np.ma.array(X, mask=np.isnan(GAP))),
        pd.DataFrame(GAP),
        pd.DataFrame(GAP).convert_dtypes(),
        pd.DataFrame(GAP).convert_dtypes().astype(object),
        np.asfortranarray(GAP).astype(">f8"),
    ],
    ids=lambda given: type(given).__name__,
)
def test_array_likes_with_a_missing_cell(given):
    assert_close(jc.cor(given, use="pairwise"), pd.DataFrame(GAP).corr(), 1e-12)


def test_integers_and_booleans_take_the_default_float():
    counts = np.array([[1, 5], [2, 3], [4, 2**40]])
    assert_close(jc.cov(np.ma.array(counts)), np.cov(counts.T), 1e-12)
    assert jc.cor(counts > 2).dtype == np.float64
    with jax.enable_x64(False):
        assert jc.cov(counts).dtype == np.float32
        assert_close(jc.cov(counts), np.cov(counts.T), 1e-6)


def test_numbers_do_not_widen_float32_data():
    assert (
        jc.cov_shrink(pd.DataFrame(X, dtype="float32"), lam=np.float64(0.1), w=X[:, 0] ** 2).dtype
        == np.float32
    )


def test_an_offset_is_taken_out_before_narrowing():
    x = np.arange(100.0)[:, None] + np.random.default_rng(0).normal(size=(100, 2))
    whole = np.int64(10 * x)
    with jax.enable_x64(False):
        assert_close(jc.cor(x[:, 0] + 1.7e9, x[:, 1]), np.corrcoef(x.T)[0, 1], 1e-5)
        assert_close(jc.cov(whole + 10**15), np.cov(whole.T), 1e-5)
        fit = jc.shrinkage_fit(x + 1.7e9, lam=0, lam_var=0)
        assert_close(fit.cov(), np.cov(x.T), 1e-5)
        for mean in (fit.mean, jc.wt_moments(x + 1.7e9).mean):
            assert_close(mean, x.mean(axis=0) + 1.7e9, 1e-7)
        for lost in (
            lambda: fit.log_prob(x[0] + 1.7e9),
            lambda: jc.cor(X * 1e-60),
            lambda: jc.batched(jc.cor, X[None] + 1e8),
            lambda: jc.shrinkage_regression(x + 1.7e9, x[:, 0]),
        ):
            with pytest.raises(ValueError, match="jax_enable_x64"):
                lost()


def test_weights_mean_the_same_at_any_size_and_need_two_rows():
    with jax.enable_x64(False):
        for size in (1e60, 1e-60):
            assert_close(jc.wt_moments(X, w=np.full(8, size)).var, X.var(axis=0, ddof=1), 1e-5)
        with pytest.raises(ValueError, match="nearly all of it to one"):
            jc.wt_moments(X, w=[1] + [1e-8] * 7)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jc.cor_shrink(X[None]), ValueError, r"\(1, 8, 3\).*vmap.*batched"),
        (lambda: jc.corshrink_data(X[0]), ValueError, r"shape \(n, p\)"),
        (lambda: jc.cor_shrink(X[:2]), ValueError, "2 rows but at least 3"),
        (lambda: jc.cor_shrink(X[:, :0]), ValueError, "no columns"),
        (lambda: jc.pcor_shrink(GAP), ValueError, "NaN.*corshrink_data"),
        (lambda: jc.cor_shrink(X, 0.5), TypeError, "keyword-only"),
        (lambda: jc.cor_shrink(X, lam=np.nan), ValueError, "lam is NaN"),
        (lambda: jc.cor_shrink(X, lam="auto"), ValueError, "None or 'likelihood'"),
        (lambda: jc.cor_shrink(X, lam=[0.1, 0.2]), ValueError, "lam must be a scalar"),
        (lambda: jc.cor_shrink(X, w=X[:, 0]), ValueError, "w has a negative"),
        (lambda: jc.cor_shrink(X, w=np.eye(8)[0]), ValueError, "fewer than 3 rows"),
        (lambda: jc.cor_shrink(X, w=[1, 2]), ValueError, r"w must be of shape \(8,\)"),
        (lambda: jc.cor_shrink(X, protect=2), ValueError, "protect must lie"),
        (lambda: jc.cor_shrink(X, missing="drop"), ValueError, "missing must be one of"),
        (lambda: jc.cor([[1, 2], [3]]), ValueError, "different lengths"),
        (lambda: jc.cor([["a", 2], [3, 4]]), TypeError, "x holds text"),
        (lambda: jc.cor(pd.DataFrame({"a": [1, 2], "id": ["u", "v"]})), TypeError, "column 'id'"),
        (lambda: jc.cor(X + 1j), TypeError, "complex"),
        (lambda: jc.cor(None), TypeError, "not None"),
        (lambda: jc.cor(X, X[:3]), ValueError, "8 rows but y has 3"),
        (lambda: jc.cor(X, use="any"), ValueError, "use must be one of"),
        (lambda: jc.wt_scale(X, center="yes"), TypeError, "True or False"),
        (lambda: jc.mpower(X[:3], 2), ValueError, "not symmetric"),
        (lambda: jc.corshrink_data(X, prior="flat"), ValueError, "prior must be one of"),
        (lambda: jc.corshrink_data(X, mode="best"), ValueError, "'estimate'"),
        (lambda: jc.corshrink_data(X, repair=False, min_eigenvalue=0.1), ValueError, "no effect"),
        (lambda: jc.corshrink_vector(X[0]), ValueError, "Pass n"),
        (
            lambda: jc.nearest_correlation(np.eye(2), min_eigenvalue="auto"),
            ValueError,
            "corshrink_data",
        ),
        (lambda: jc.nearest_correlation(np.eye(2), min_eigenvalue=2), ValueError, r"\[0, 1\]"),
    ],
)
def test_errors_name_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_bad_values_under_a_transformation_give_nan_even_in_the_gradient():
    negative = X[:, 0]
    assert np.isnan(jax.jit(lambda: jc.cor_shrink(X, w=negative))()).all()
    value, gradient = jax.value_and_grad(lambda x: jc.cor_shrink(x, w=negative).sum())(X)
    assert np.isnan(value) and np.isnan(gradient).any()


def test_importing_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxcorpcor, jaxcorpcor.cli, jaxcorpcor.io
assert before == {name: jax.config.values[name] for name in before}
assert not {"pandas", "xarray", "zarr", "pyarrow", "matplotlib", "sklearn"} & set(sys.modules)
for module, extra in (("matplotlib", "plot"), ("sklearn", "sklearn"), ("xarray", "labeled")):
    sys.modules[module] = None
    try:
        __import__("jaxcorpcor." + extra)
    except ImportError as error:
        print(error)
jaxcorpcor.cli.main(["genes", "a.gct", "--samples", "b.txt", "-o", "c.zarr"])
"""
    output = finish(start_python("-c", script))
    for extra in ("plot", "sklearn", "labeled", "genes"):
        assert f"pip install 'jaxcorpcor[{extra}]'" in output


def test_what_is_told_by_the_name_of_a_pandas_type():
    assert jc.var(np.array([1, 2, 3, pd.NA], object), na_rm=True) == 1
    with pytest.raises(TypeError, match="categorical"):
        jc.var(pd.Series([1, 2, 3], dtype="category"))
