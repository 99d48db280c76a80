import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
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
