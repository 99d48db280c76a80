"""What people do in notebooks: other containers, R's names, tab completion, printing."""

import datetime
import pickle
import pydoc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

import jaxcorpcor as jc
from jaxcorpcor import labeled, plot
from tests.helpers import assert_close, data

X = data(8, 3)
FRAME = pd.DataFrame(X, columns=list("abc"))
DATES = [datetime.datetime(2020, 1, day) for day in range(1, 9)]


@pytest.mark.parametrize(
    "given",
    [
        FRAME.astype(pd.SparseDtype(float, 0)),
        sparse.csr_array(X),
        sparse.coo_matrix(X),
        pl.DataFrame(X),
        pa.table(FRAME),
    ],
    ids=lambda given: type(given).__module__,
)
def test_other_containers(given):
    assert_close(jc.cor(given), np.corrcoef(X.T), 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.cor(pl.DataFrame({"a": X[:, 0], "day": DATES})), "column 'day' of x holds"),
        (lambda: jc.cor(pa.table({"a": X[:, 0], "day": DATES})), "column 'day' of x holds"),
        (lambda: jc.cor(np.ones((8, 2), "m8[s]")), "timedelta"),
        (lambda: jc.cor(sparse.coo_array((10**5, 10**5))), "densify"),
        (lambda: jc.cor2pcor(jc.oas(X)), r"whole result \(LinearShrinkage\).*\.cov"),
        (lambda: jc.cor2pcor(jc.shrinkage_fit(X)), r"whole result.*\.cor\(\)"),
        (lambda: plot.heatmap(jc.nearest_correlation(np.eye(2))), r"whole result.*\.cor"),
        (lambda: jc.cor_shrink(X, **{"lambda": 0.1}), r"Did you mean lam\?"),
        (lambda: labeled.cov_shrink(FRAME, lambda_var=0.1), r"Did you mean lam_var\?"),
        (lambda: jc.cor_shrink(X, verbose=False), "Nothing is printed"),
        (lambda: jc.cor(X, na_rm=True), "use='complete.obs'"),
        (lambda: jc.cor(X, metod="kendall"), r"Did you mean method\?"),
        (lambda: jc.mpower(X), "argument: 'alpha'.$"),
        (lambda: plot.eigenvalues(np.eye(2)), "dict of names and matrices"),
        (lambda: jc.bootstrap_se(0, jc.cor, X), r"jax.random.key\(0\)"),
        (lambda: jc.shrinkage_fit(X).sample(0, 2), r"jax.random.key\(0\)"),
        (lambda: jc.simulate.gtex_genes(np.random.default_rng(), 2), r"jax.random.key\(0\)"),
        (lambda: jc.cor_shrink(FRAME.a), r"to_frame\(\) of a Series"),
        (lambda: jc.bootstrap_se(jax.random.key(0), np.corrcoef, X), "cannot use NumPy"),
        (lambda: jc.batched(np.corrcoef, X[None]), "cannot use NumPy"),
    ],
)
def test_errors_point_the_right_way(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_labels_that_are_ignored_give_a_warning():
    r = FRAME.corr()
    for call in (
        lambda: jc.cor(FRAME.a, FRAME.b[::-1]),
        lambda: jc.cor(FRAME.a[:-1], FRAME.b[1:]),
        lambda: jc.cor(xr.DataArray(FRAME.a), xr.DataArray(FRAME.b[::-1])),
        lambda: jc.wt_moments(FRAME, w=FRAME.a[::-1] ** 2),
        lambda: jc.rebuild_cov(r, FRAME.var()[::-1]),
        lambda: jc.cosine_similarity(FRAME, FRAME.iloc[:, ::-1]),
        lambda: jc.sm2vec(r[::-1]),
    ):
        with pytest.warns(UserWarning, match="jaxcorpcor.labeled"):
            call()
    assert jc.cor(FRAME[["a", "b"]], FRAME[["b", "c"]])[1, 0] == pytest.approx(1)
    assert_close(labeled.cor(FRAME.a, FRAME.b[::-1]), r.a.b, 1e-12)


def test_labeled_completes_and_pickles():
    fit = labeled.shrinkage_fit(FRAME)
    assert {"apply", "cor_shrink", "pooled_cor"} <= set(dir(labeled))
    assert {"pcor", "lam"} <= set(dir(fit)) and fit.pcor.__doc__ == jc.ShrinkageFit.pcor.__doc__
    assert pickle.loads(pickle.dumps(labeled.cor)) is labeled.cor
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).cor(), fit.cor())


def test_results_and_help_are_short_and_readable():
    result = jc.corshrink_data(data(9, 4), prior="normal")
    assert len(repr(result)) < 400 and "cor: float64 (4, 4)" in repr(result)
    assert "converged: True" in str(result) and "lam_var: 0." in repr(jc.shrinkage_fit(X))
    assert "DataFrame (3, 3)" in repr(labeled.oas(FRAME))
    for documented in (jc, jc.ShrinkageFit, labeled.cor):
        text = pydoc.render_doc(documented)
        assert "Annotated" not in text and "x: ArrayLike" in text
