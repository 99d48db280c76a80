import functools

import jax
import networkx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcorpcor as jc
from jaxcorpcor import labeled
from tests.helpers import assert_close, count_compilations, data

# Square, so that rows and columns cannot be told apart by their number.
FRAME = pd.DataFrame(data(4, 4), index=list("wxyz"), columns=list("abcd"))
ROWS, COLUMNS = list(FRAME.index), list(FRAME.columns)


def axes(result):
    return [list(axis) for axis in result.axes]


def test_results_take_the_labels_of_their_axes():
    pd.testing.assert_frame_equal(labeled.cov(FRAME), FRAME.cov())
    pd.testing.assert_series_equal(labeled.wt_moments(FRAME).var, FRAME.var())
    pd.testing.assert_frame_equal(labeled.wt_scale(FRAME), (FRAME - FRAME.mean()) / FRAME.std())
    assert axes(labeled.pseudoinverse(FRAME)) == [COLUMNS, ROWS]
    assert axes(labeled.cosine_similarity(FRAME)) == [ROWS, ROWS]
    assert axes(labeled.cor(FRAME[["a", "b"]], FRAME[["d"]])) == [["a", "b"], ["d"]]
    assert axes(labeled.cor(FRAME["a"], FRAME)) == [[0], COLUMNS]
    assert axes(labeled.graphical_lasso(FRAME.corr(), 0.2).precision) == [COLUMNS, COLUMNS]
    assert axes(labeled.apply(lambda table: jc.oas(table).cov, FRAME)) == [COLUMNS, COLUMNS]
    assert axes(labeled.apply(functools.partial(jc.wt_scale, scale=False), FRAME)) == [
        ROWS,
        COLUMNS,
    ]
    assert not isinstance(labeled.sm2vec(FRAME.iloc[:, :3].corr()), pd.Series)


def test_labelled_arguments_are_matched_by_label():
    w = pd.Series([1.0, 2, 3, 4], ROWS)
    assert_close(labeled.cor_shrink(FRAME, w=w[::-1]), jc.cor_shrink(FRAME, w=w), 1e-12)
    with pytest.raises(ValueError, match="labels on axis 0 of w"):
        labeled.cor_shrink(FRAME, w=w.set_axis(COLUMNS))


def test_a_fit_labels_its_attributes_and_methods():
    fit, plain = labeled.shrinkage_fit(FRAME), jc.shrinkage_fit(FRAME)
    new = FRAME.iloc[:2, ::-1].set_axis(["new1", "new2"])
    assert axes(fit.var) == [COLUMNS] and axes(fit.pcor()) == [COLUMNS, COLUMNS]
    assert axes(fit.log_prob(new)) == [["new1", "new2"]]
    assert_close(fit.log_prob(new), plain.log_prob(FRAME.iloc[:2]), 1e-12)
    assert axes(fit.solve(FRAME.loc["w"])) == [COLUMNS]


def test_xarray_with_a_leading_dimension_of_genes():
    x = np.stack([data(20, 4, seed, missing=0.2) for seed in range(3)])
    genes = xr.DataArray(
        x, {"gene": ["g", "h", "i"], "tissue": COLUMNS}, ("gene", "donor", "tissue")
    )
    result = labeled.corshrink_data(genes, prior="normal")
    assert result.cor.dims == ("gene", "tissue_a", "tissue_b") and result.converged.dims == (
        "gene",
    )
    assert_close(result.empirical.sel(gene="h", tissue_a="b"), pd.DataFrame(x[1]).corr()[1], 1e-12)
    again = labeled.nearest_correlation(result.cor.sel(gene="h")).cor
    assert again.dims == ("tissue_a", "tissue_b") and list(again.tissue_b) == COLUMNS


def test_a_pool_is_matched_to_the_tissues_of_new_genes():
    x = np.stack([data(24, 4, seed, missing=0.2) for seed in range(10)])
    coords = {"gene": list("klmnopqrst"), "tissue": COLUMNS}
    genes = xr.DataArray(x, coords, ("gene", "donor", "tissue"))
    pool = labeled.learn_pool(genes)
    assert pool.target_sd.dims == ("tissue_a", "tissue_b")
    assert not isinstance(pool.spread_weights, xr.DataArray)
    result = labeled.pooled_cor(genes[:, :, ::-1], pool=pool)
    assert result.sd.dims == ("gene", "tissue_a", "tissue_b") and result.converged.dims == ("gene",)
    assert_close(result.cor.sel(tissue_a=COLUMNS, tissue_b=COLUMNS), jc.pooled_cor(x).cor, 1e-5)
    with pytest.raises(ValueError, match="labels on axis 0 of pool"):
        labeled.pooled_cor(genes.assign_coords(tissue=ROWS), pool=pool)


def test_edges_are_sorted_and_make_a_graph():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 30))).add_prefix("g")
    frame["g0"] += frame["g2"]
    frame["g1"] -= 2 * frame["g3"]
    r = labeled.cor(frame)
    table = labeled.edges(r.iloc[:, ::-1], max_lfdr=1e-4)
    assert list(table.source + table.target) == ["g1g3", "g0g2"]
    graph = networkx.from_pandas_edgelist(table, edge_attr=True)
    assert graph["g3"]["g1"]["r"] == pytest.approx(frame.g1.corr(frame.g3))
    assert graph["g0"]["g2"]["lfdr"] == labeled.edge_test(r).lfdr.loc["g2", "g0"]
    assert len(labeled.edges(r.to_numpy(), max_lfdr=1)) == 435


def test_models_carry_classes_and_both_sets_of_columns():
    x, y = (
        pd.DataFrame(data(9, 4), columns=list("abcd")),
        pd.DataFrame(data(9, 2, 1), columns=["u", "v"]),
    )
    kinds = pd.Series(["well", "ill", "well"] * 3)
    model = labeled.shrinkage_lda(x, kinds[::-1].sample(frac=1, random_state=0))
    plain = jc.shrinkage_lda(x.to_numpy(), [1, 0, 1] * 3, classes=2)
    assert_close(model.coef.loc[["ill", "well"], list(x)], plain.coef, 1e-12)
    assert_close(model.cat.loc[list(x), "well"], plain.cat[:, 1], 1e-12)
    assert list(model.intercept.index) == ["ill", "well"]
    assert list(labeled.shrinkage_regression(x, y.u).car.index) == list(x)
    pairs = labeled.shrinkage_cca(x, y)
    assert list(pairs.x_weights) == list(x) and list(pairs.y_weights) == list(y)
    assert list(labeled.target_shrinkage(x).cov.index) == list(x)


def test_the_gaussian_of_a_fit_keeps_labels():
    fit = labeled.shrinkage_fit(FRAME, lam="likelihood")
    gappy = FRAME.mask(np.eye(4, dtype=bool))
    plain = jc.condition(fit.cov().to_numpy(), gappy.to_numpy(), mean=fit.mean.to_numpy())
    for given in (gappy, gappy.iloc[:, ::-1]):
        for result in (fit.condition(given), labeled.condition(fit.cov(), given, mean=fit.mean)):
            assert axes(result.mean) == axes(result.sd) == [ROWS, COLUMNS]
            assert_close(result.mean, plain.mean, 1e-10)
    pd.testing.assert_frame_equal(fit.unwhiten(fit.whiten(FRAME)), FRAME)
    assert list(fit.low_rank().factor.index) == COLUMNS
    assert labeled.kl_divergence(fit, fit) == pytest.approx(0, abs=1e-10)
    with pytest.raises(ValueError, match="another order"):
        labeled.kl_divergence(fit, labeled.shrinkage_fit(FRAME.iloc[:, ::-1]))


def test_a_gaussian_keeps_labels():
    target = pd.Series([1.0, 2, 3, 4], COLUMNS)
    g = labeled.gaussian_fit(FRAME, target=target[::-1], lam=0.5)
    cov = (FRAME.cov() + np.diag(target)) / 2
    for same in (
        g,
        labeled.gaussian(cov.iloc[:, ::-1], mean=g.mean),
        labeled.gaussian(g.low_rank()),
    ):
        pd.testing.assert_frame_equal(same.cov(), cov)
    pd.testing.assert_series_equal(g.matvec(target[::-1]), cov @ target)
    pd.testing.assert_series_equal(g.add_diagonal(target[::-1]).var, g.var + target)
    for some in (["d", "b"], [3, 1], slice(3, 0, -2)):
        pd.testing.assert_frame_equal(g.marginal(some).cov(), cov.loc[["d", "b"], ["d", "b"]])
    assert axes(g.marginal(target[::-1] > 2).mean) == [["c", "d"]]
    assert axes(g.log_prob(FRAME)) == [ROWS] and list(g.sample(jax.random.key(0), 4)) == COLUMNS
    fit = labeled.shrinkage_fit(FRAME)
    pd.testing.assert_frame_equal(fit.gaussian().cov(), fit.cov())
    assert labeled.frechet_distance(fit, fit.gaussian()) == pytest.approx(0, abs=1e-10)
    with pytest.raises(KeyError, match="'e'"):
        g.marginal(["a", "e"])


def test_a_batch_of_gaussians_keeps_its_own_labels_too():
    x = np.stack([data(6, 4, seed) for seed in range(4)])
    classes = xr.DataArray(x, {"class": ROWS, "unit": COLUMNS}, ("class", "image", "unit"))
    gs = labeled.gaussian_fit(classes, target="identity")
    assert gs.logdet().dims == ("class",) and gs.cov().dims == ("class", "unit_a", "unit_b")
    expected = jc.gaussian_fit(x[1], target="identity")
    assert_close(gs.logdet().sel({"class": "x"}), expected.logdet(), 1e-10)
    distances = gs["x"].mahalanobis(classes[:, :, ::-1])
    assert distances.dims == ("class", "image")
    assert_close(distances, expected.mahalanobis(x), 1e-10)


def test_running_statistics_match_columns_by_label():
    state = labeled.running_update(jc.running_init(4), FRAME[:2])
    state = labeled.running_update(state, FRAME.iloc[2:, ::-1])
    pd.testing.assert_frame_equal(labeled.running_fit(state).cov(), labeled.cov_shrink(FRAME))


def test_a_stack_compiles_once():
    stack = xr.DataArray(np.stack([data(9, 3, seed) for seed in range(4)]), dims=("g", "n", "p"))
    w = xr.DataArray(np.arange(9.0), dims="n")
    labeled.cor_shrink(stack, lam=0.1, w=w)
    with count_compilations() as compilations:
        result = labeled.cor_shrink(stack, lam=0.5, w=w + 1)
    assert not compilations
    assert_close(result[2], jc.cor_shrink(stack.values[2], lam=0.5, w=w.values + 1), 1e-12)
