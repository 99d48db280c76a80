import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy.stats import multivariate_normal
from sklearn.datasets import load_diabetes
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import jaxcorpcor as jc
from jaxcorpcor.sklearn import (
    ShrinkageCovariance,
    ShrinkageImputer,
    ShrinkageLDA,
    ShrinkageRegression,
)
from tests.helpers import assert_close, count_compilations, data

cov_shrink = functools.partial(jc.cov_shrink, lam_var=0)
invcov_shrink = functools.partial(jc.invcov_shrink, lam_var=0)


def test_as_the_covariance_of_a_discriminant_analysis():
    x, y = data(220, 40), np.arange(220) % 2
    x[y == 1, :10] += 4
    model = LinearDiscriminantAnalysis("lsqr", covariance_estimator=ShrinkageCovariance())
    model.fit(x[:20], y[:20])
    assert_close(model.covariance_, (cov_shrink(x[:20:2]) + cov_shrink(x[1:20:2])) / 2, 1e-12)
    assert model.score(x[20:], y[20:]) > 0.9


def test_a_search_over_incomplete_data_scores_the_observed_cells():
    x = data(40, 2, missing=0.2)
    search = GridSearchCV(ShrinkageCovariance(missing="em"), {"lam": [0.1, 0.9]}, cv=2).fit(x)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    model = search.best_estimator_
    mean, cov = model.location_, model.covariance_
    both = multivariate_normal.logpdf([1, 2], mean, cov)
    second = multivariate_normal.logpdf(2, mean[1], cov[1, 1])
    assert model.score([[1, 2], [np.nan, 2], [np.nan] * 2]) == pytest.approx((both + second) / 3)


def test_a_class_of_two_rows_is_shrunk_fully():
    x, y = data(12, 3), np.arange(12) < 2
    model = LinearDiscriminantAnalysis("lsqr", covariance_estimator=ShrinkageCovariance()).fit(x, y)
    small = np.diag(x[y].var(axis=0, ddof=1))
    assert_close(model.covariance_, (2 * small + 10 * cov_shrink(x[~y])) / 12, 1e-12)


def test_a_fit_that_does_not_converge_warns_and_predicts_nothing():
    x = data(4, 6, missing=0.2)
    for model, use in (
        (ShrinkageCovariance(missing="em", lam=0), "score"),
        (ShrinkageImputer(lam=0), "transform"),
    ):
        with pytest.warns(ConvergenceWarning):
            model.fit(x)
        with pytest.raises(ValueError, match="EM did not converge"):
            getattr(model, use)(x)


def test_there_is_one_precision():
    x = data(5, 9)
    stored, lazy = (ShrinkageCovariance(lam=0, store_precision=s).fit(x) for s in (True, False))
    for precision in (stored.precision_, stored.get_precision(), lazy.get_precision()):
        assert_close(precision, invcov_shrink(x, lam=0), 1e-9)


def test_they_equal_the_functions_and_rank_variables():
    x = data(30, 40)
    labels = (x[:, 3] > np.median(x[:, 3])).astype(int)
    _, coef, intercept = map(np.asarray, jc.shrinkage_lda(x, labels, classes=2))
    odds = np.exp(x @ (coef[1] - coef[0]) + intercept[1] - intercept[0])
    model = ShrinkageLDA().fit(x, np.array(["a", "b"])[labels])
    assert_close(model.predict_proba(x)[:, 1], odds / (1 + odds), 1e-9)
    best = SelectFromModel(
        ShrinkageRegression(), max_features=1, importance_getter="feature_importances_"
    )
    assert best.fit(x, x[:, 3]).get_support(indices=True) == [3]


@pytest.mark.parametrize("first", ["fit", "partial_fit"])
@pytest.mark.parametrize("start", [4, 20])
def test_partial_fit_equals_a_fit_of_all_rows(first, start):
    x = data(30, 4)
    model = getattr(ShrinkageCovariance(), first)(x[:start])
    model = pickle.loads(pickle.dumps(model)).partial_fit(x[start:-1]).partial_fit(x[-1:])
    assert_close(model.covariance_, cov_shrink(x), 1e-10)
    assert_close(model.precision_, invcov_shrink(x), 1e-10)
    with pytest.raises(ValueError, match="NaN"):
        model.partial_fit(np.full((1, 4), np.nan))
    assert model.n_samples_seen_ == 30
    assert model.fit(x[:5]).n_samples_seen_ == 5


@pytest.mark.slow
def test_the_likelihood_intensity_reaches_every_adapter():
    x, labels = data(30, 40), np.arange(30) % 2
    options = {"lam": "likelihood"}
    model = ShrinkageCovariance(**options).fit(x)
    assert_close(model.covariance_, cov_shrink(x, **options), 1e-12)
    assert not hasattr(model, "partial_fit")
    lda = jc.shrinkage_lda(x, labels, classes=2, **options)
    assert_close(ShrinkageLDA(**options).fit(x, labels).coef_, lda.coef, 1e-12)
    regression = jc.shrinkage_regression(x[:, 1:], x[:, 0], **options)
    assert_close(
        ShrinkageRegression(**options).fit(x[:, 1:], x[:, 0]).coef_, regression.coef, 1e-12
    )


def test_regression_on_raw_diabetes_data():
    x = load_diabetes(scaled=False).data
    assert cross_val_score(ShrinkageRegression(), np.delete(x, 8, 1), x[:, 8]).mean() > 0.8


def test_the_imputer_gives_conditional_means_in_a_pipeline():
    whole, frame = data(60, 5), pd.DataFrame(data(60, 5, missing=0.2), columns=list("abcde"))
    frame["constant"], frame["empty"] = 0 * frame.a + 0.7, np.nan
    with pytest.warns(UserWarning, match=r"columns \[6\] have no value"):
        imputer = ShrinkageImputer().set_output(transform="pandas").fit(frame)
    filled = pickle.loads(pickle.dumps(imputer)).transform(frame)
    assert list(filled) == [*"abcde", "constant"] and (filled.constant == 0.7).all()
    fit = jc.shrinkage_fit(frame, lam_var=0, missing="em")
    mean, cov = np.asarray(fit.mean)[:5], np.asarray(fit.cov())[:5, :5]
    for row, ours in zip(frame.to_numpy()[:, :5], filled.to_numpy()[:, :5], strict=True):
        o = ~np.isnan(row)
        assert_close(
            ours, mean + cov[:, o] @ np.linalg.solve(cov[np.ix_(o, o)], (row - mean)[o]), 1e-9
        )
    model = make_pipeline(ShrinkageImputer(keep_empty_features=True), ShrinkageRegression())
    assert model.fit(frame, whole[:, 0]).score(frame, whole[:, 0]) > 0.8


def test_twenty_lengths_compile_twice():
    x = data(160, 37)
    with count_compilations() as compilations:
        models = [ShrinkageCovariance(dependence="serial").fit(x[:n]) for n in range(100, 160, 3)]
        precision = models[0].precision_
    assert len(compilations) <= 2
    assert_close(models[0].covariance_, cov_shrink(x[:100], dependence="serial"), 1e-10)
    assert_close(precision @ models[0].covariance_, np.eye(37), 1e-10)
    assert not hasattr(models[0], "partial_fit")
    assert_close(models[0].fit(x).precision_ @ models[-1].fit(x).covariance_, np.eye(37), 1e-10)


@pytest.mark.parametrize("p", [4, 40])
def test_sample_weight_is_w(p):
    x, w = data(14, p), np.arange(14) % 4 / 2
    expected = cov_shrink(x, w=w, dependence=1.5)
    whole = ShrinkageCovariance(dependence=1.5).fit(x, sample_weight=w)
    parts = ShrinkageCovariance(dependence=1.5).fit(x[:9], sample_weight=w[:9])
    for model in (whole, parts.partial_fit(x[9:], sample_weight=w[9:])):
        assert_close(model.covariance_, expected, 1e-10)
        assert_close(model.precision_, np.linalg.inv(expected), 1e-10)
        assert model.n_samples_seen_ == np.count_nonzero(w)
    assert_close(ShrinkageImputer().fit(x, sample_weight=w).location_, w @ x / w.sum(), 1e-10)
    for bad, message in ((-w, "negative"), (0 * w, "is zero"), (w[1:], r"shape \(14,\)")):
        with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
            whole.fit(x, sample_weight=bad)


@pytest.mark.parametrize("model", [ShrinkageLDA(), ShrinkageRegression(lam_var=None)], ids=repr)
@pytest.mark.parametrize("p", [5, 40])
def test_whole_weights_count_as_repeated_rows_and_small_ones_as_shares(model, p):
    x, y, w = data(14, p), np.arange(14) % 2, np.arange(14) % 3
    repeated = model.fit(x.repeat(w, axis=0), y.repeat(w)).coef_
    assert_close(model.fit(x, y, sample_weight=w).coef_, repeated, 1e-10)
    kept = model.fit(x[w > 0], y[w > 0]).coef_
    assert_close(model.fit(x, y, sample_weight=(w > 0) / 14).coef_, kept, 1e-10)


def test_a_singular_covariance_warns_and_eps_shows_the_anomaly():
    x = np.pad(data(30, 2), ((0, 0), (0, 5)))
    row = np.append(x[0, :6], 100)[None]
    with pytest.warns(UserWarning, match="singular.*eps"):
        ShrinkageCovariance().fit(x).mahalanobis(row)
    for fit in (ShrinkageCovariance(eps=0.01).fit, ShrinkageCovariance(eps=0.01).partial_fit):
        assert fit(x).mahalanobis(row) == pytest.approx(100**2 / 0.01, rel=0.05)


def test_no_rows_are_kept_where_partial_fit_is_refused():
    x = data(10, 20)
    for options in ({"lam": "likelihood"}, {"missing": "em"}, {"dependence": "serial"}):
        assert x[3].tobytes() not in pickle.dumps(ShrinkageCovariance(**options).fit(x))


def test_partial_fit_compiles_once_for_batches_of_any_size():
    x = data(1500, 3)
    model = ShrinkageCovariance().partial_fit(x[:5])
    with count_compilations() as compilations:
        for batch in np.split(x[5:], [1, 40, 700]):
            model.partial_fit(batch)
    assert not compilations
    assert_close(model.covariance_, cov_shrink(x), 1e-10)


@pytest.mark.parametrize("lam", [None, 0])
def test_the_imputer_gives_the_collinear_value(lam):
    x = np.tile([[1.0, 3], [-1, -1]], (10, 1))
    assert_close(ShrinkageImputer(lam=lam).fit(x).transform([[2, np.nan]]), [[2, 5]], 1e-8)


def test_no_prediction_depends_on_units():
    x, gaps, units = data(30, 8), data(30, 8, missing=0.2), np.geomspace(1e-6, 1e6, 8)[None, :]
    y = x.sum(axis=1) + data(30, 1, 1)[:, 0]
    for predict in (
        lambda u: ShrinkageCovariance().fit(x * u).mahalanobis(x * u),
        lambda u: ShrinkageCovariance(missing="em").fit(gaps * u).mahalanobis(gaps * u),
        lambda u: ShrinkageImputer().fit_transform(gaps * u) / u,
        lambda u: jc.shrinkage_fit(gaps * u, missing="em").condition(gaps * u).mean / u,
        lambda u: ShrinkageLDA().fit(x * u, y > np.median(y)).predict_proba(x * u),
        lambda u: ShrinkageRegression().fit(x * u, y).predict(x * u),
    ):
        assert_close(predict(units), predict(units**0), 1e-6)


def test_regression_takes_several_responses():
    x, y = np.split(data(30, 8), [5], axis=1)
    each = [ShrinkageRegression().fit(x, column).predict(x) for column in y.T]
    assert_close(ShrinkageRegression().fit(x, y).predict(x), np.transpose(each), 1e-10)


def test_partial_fit_takes_routed_metadata():
    with sklearn.config_context(enable_metadata_routing=True):
        model = ShrinkageCovariance().set_partial_fit_request(sample_weight=True)
        assert model.get_metadata_routing().partial_fit.requests == {"sample_weight": True}
