import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import jaxcorpcor as jc
from jaxcorpcor import plot
from tests.helpers import assert_close, data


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


def test_ticks_are_whole_and_a_null_prior_is_its_point_mass_alone():
    ax = plot.heatmap(np.eye(3), ax=Figure().subplots())
    assert not np.any(ax.get_xticks() % 1) and not np.any(ax.get_yticks() % 1)
    prior = jc.corshrink_vector(np.full(9, 0.01), 20, prior="normal").prior
    ax = plot.prior(prior, ax=Figure().subplots())
    assert not ax.collections and ax.get_ylim() == (0, 1)
