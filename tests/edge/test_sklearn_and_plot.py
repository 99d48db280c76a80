import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy.stats import multivariate_normal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

import jaxcorpcor as jc
from jaxcorpcor import plot
from jaxcorpcor.sklearn import ShrinkageCovariance
from tests.helpers import assert_close, data


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_passes_the_checks_of_scikit_learn():
    results = check_estimator(ShrinkageCovariance())
    assert sum(result["status"] == "passed" for result in results) > 30


def test_as_the_covariance_of_a_discriminant_analysis():
    x, y = data(220, 40), np.arange(220) % 2
    x[y == 1, :10] += 4
    model = LinearDiscriminantAnalysis("lsqr", covariance_estimator=ShrinkageCovariance())
    model.fit(x[:20], y[:20])
    assert_close(model.covariance_, (jc.cov_shrink(x[:20:2]) + jc.cov_shrink(x[1:20:2])) / 2, 1e-12)
    assert model.score(x[20:], y[20:]) > 0.9


def test_the_overview_shows_the_result_with_53_names_that_do_not_overlap():
    result = jc.corshrink_data(data(60, 53, missing=0.5), prior="normal")
    labels = [f"Brain - Anterior cingulate cortex $({i}" for i in range(53)]
    figure = plot.overview(result, labels=labels)
    FigureCanvasAgg(figure).draw()
    panels = {ax.get_title(): ax for ax in figure.axes}
    np.testing.assert_array_equal(panels["CorShrink"].images[0].get_array(), result.cor)
    points = panels["Shrinkage of each pair"].collections[0]
    np.testing.assert_array_equal(points.get_array(), np.maximum(jc.sm2vec(result.n), 1))
    assert_close(
        panels["Eigenvalues"].lines[1].get_ydata(), np.linalg.eigvalsh(result.cor)[::-1], 1e-12
    )
    for ticks in (panels["CorShrink"].get_xticklabels(), panels["CorShrink"].get_yticklabels()):
        boxes = [tick.get_window_extent() for tick in ticks]
        assert len(boxes) == 53 and ticks[0].get_fontsize() > 7
        assert all(box.count_overlaps(boxes) == 1 and box.x0 > 0 for box in boxes)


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
    small = np.median(x[y].var(axis=0, ddof=1)) * np.eye(3)
    assert_close(model.covariance_, (2 * small + 10 * jc.cov_shrink(x[~y])) / 12, 1e-12)


def test_a_fit_that_does_not_converge_warns():
    with pytest.warns(ConvergenceWarning):
        ShrinkageCovariance(missing="em", lam=0).fit(data(4, 6, missing=0.2))


def test_there_is_one_precision():
    x = data(5, 9)
    stored, lazy = (ShrinkageCovariance(lam=0, store_precision=s).fit(x) for s in (True, False))
    for precision in (stored.precision_, stored.get_precision(), lazy.get_precision()):
        assert_close(precision, jc.invcov_shrink(x, lam=0), 1e-9)


def test_ticks_are_whole_and_a_null_prior_is_its_point_mass_alone():
    ax = plot.heatmap(np.eye(3), ax=Figure().subplots())
    assert not np.any(ax.get_xticks() % 1) and not np.any(ax.get_yticks() % 1)
    prior = jc.corshrink_vector(np.full(9, 0.01), 20, prior="normal").prior
    ax = plot.prior(prior, ax=Figure().subplots())
    assert not ax.collections and ax.get_ylim() == (0, 1)
