import numpy as np
import pandas as pd
import pytest

import jaxcorpcor as jc
from jaxcorpcor import labeled
from tests.helpers import (
    assert_close,
    data,
    finish,
    least_squares_residuals,
    start_python,
    tolerance,
)

X = data(30, 4, missing=0.3)
C = data(30, 3, seed=1)


def test_shared_covariates_in_any_units_collinear_or_with_gaps(dtype):
    covariates = C.copy()
    covariates[3, 1] = np.nan
    expected = least_squares_residuals(X, [covariates] * 4)
    awkward = np.column_stack([covariates * [1e5, 1, 1e-4], C[:, 0] - C[:, 2], np.full(30, 0.7)])
    result = jc.residualize(X.astype(dtype), awkward.astype(dtype))
    assert_close(result, expected, tolerance(dtype), nan=True)


def test_each_column_s_own_covariates():
    own = np.stack([data(30, 3, seed) for seed in range(5, 9)])
    assert_close(jc.residualize(X, own), least_squares_residuals(X, own), 1e-10, nan=True)
    assert_close(jc.residualize(X, C[:, :0]), X - np.nanmean(X, axis=0), 1e-10, nan=True)


def test_columns_that_leave_nothing_but_rounding(dtype):
    x = np.column_stack([np.full(30, 0.7), C @ [1, 2, 3], X[:, :2]])
    x[4:, 2], x[:, 3] = np.nan, np.nan
    result = jc.residualize(x.astype(dtype), C.astype(dtype))
    assert (result[:, :2] == 0).all() and np.isnan(result[:, 2:]).all()


def test_tied_columns_can_be_spared():
    x = np.column_stack([np.arange(30) == 4, X[:, 0]])
    expected = np.column_stack([x[:, 0] - 1 / 30, least_squares_residuals(x, [C, C])[:, 1]])
    assert_close(jc.residualize(x, C, adjust_tied=False), expected, 1e-10, nan=True)


def test_labelled_covariates_are_matched_by_row():
    result = labeled.residualize(pd.DataFrame(X, columns=list("abcd")), pd.DataFrame(C)[::-1])
    assert list(result) == list("abcd")
    assert_close(result, least_squares_residuals(X, [C] * 4), 1e-10, nan=True)


def test_transposed_covariates_are_refused():
    with pytest.raises(ValueError, match="must be transposed"):
        jc.residualize(X, C.T)


def test_a_large_batch_under_vmap_returns():
    """Its QR and its SVD, if run side by side, wait for each other on two cores."""
    script = (
        "import jax, numpy as np, jaxcorpcor as jc; r = np.random.default_rng(0).normal;"
        "f = jax.vmap(jc.residualize, (0, None));"
        "print(np.isfinite(f(r(size=(60, 150, 4)), r(size=(150, 68)))).all())"
    )
    assert finish(start_python("-c", script), 120).strip().endswith("True")
