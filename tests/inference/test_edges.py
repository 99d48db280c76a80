import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxcorpcor as jc
from jaxcorpcor import labeled
from jaxcorpcor._inference import null
from jaxcorpcor.io import GeneReader, read_table
from tests.helpers import assert_close, data


def tail(r, kappa):
    return special.betaincc(0.5, (kappa - 1) / 2, np.square(r))


def slow_null(r):
    size = np.abs(r)
    half = np.subtract(*np.quantile(r, [0.75, 0.25])) / 2
    rough = optimize.brentq(lambda k: tail(half, k) - 0.5, 3, 1e9)
    shares = [min(1, np.mean(tail(r, rough) >= t) / (1 - t)) for t in np.arange(19) / 20]
    e0 = np.quantile(shares, 0.1)

    def g(x):
        return max(0, 1 - e0 * (1 - tail(x, rough)) / np.mean(size < x)) if (size < x).any() else 0

    x = np.quantile(size, min(0.99, e0))
    while g(0.9 * x) < g(x):
        x *= 0.9
    inside = size[size <= x]

    def loss(log_kappa):
        k = np.exp(log_kappa)
        scale = special.betaln(0.5, (k - 1) / 2) + np.log(1 - tail(x, k))
        return scale - (k - 3) / 2 * np.log1p(-(inside**2)).mean()

    best = optimize.minimize_scalar(loss, bounds=np.log([3, 1e9]), options={"xatol": 1e-10})
    kappa = np.exp(best.x)
    return kappa, min(1, len(inside) / len(r) / (1 - tail(x, kappa)))


def slow_rates(p, share):
    u = np.unique(p)
    cdf = np.clip([np.mean(p <= v) for v in u], share * u, 1 - share * (1 - u))
    cdf[-1] = 1 - share * (1 - u[-1])
    hull = [(0, 0)]
    for x, y in [*zip(u[u < 1], cdf[u < 1], strict=True), (1, 1)]:
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x0) > (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    xs, ys = np.transpose(hull)
    piece = np.where(p <= 2.0**-52, 0, np.searchsorted(xs[:-1], p, side="right") - 1)
    slopes = np.diff(ys) / np.diff(xs)
    return np.minimum(1, [share * p / np.interp(p, xs, ys), share / slopes[piece]])


def network(seed, n=300, p=40):
    x = np.random.default_rng(seed).normal(size=(n, p))
    x[:, :15] += x[:, 15:30] * np.geomspace(0.1, 2, 15)
    return jc.cor2pcor(np.cov(x.T))


@pytest.mark.parametrize("kappa", [3, 3.7, 20, 2e3, 1e6, 1e9])
def test_the_tail_keeps_its_digits(kappa, dtype):
    r = np.tanh(np.linspace(0, 8, 30) / np.sqrt(kappa + 9)).astype(dtype)
    actual = jax.jit(null.tail)(r, dtype(kappa))
    np.testing.assert_allclose(
        actual, tail(r.astype(float), kappa), 1e-9 if dtype == np.float64 else 1e-4
    )


@pytest.mark.parametrize("decimals", [15, 3])
@pytest.mark.parametrize("seed", range(3))
def test_equals_a_slow_reading(seed, decimals):
    r = np.round(np.asarray(network(seed)), decimals)
    test, pairs = jc.edge_test(r), np.triu_indices(40, 1)
    assert test.converged and not np.diag(test.lfdr).any()
    np.testing.assert_allclose([test.kappa, test.null_share], slow_null(r[pairs]), 1e-6)
    p = np.maximum(tail(r[pairs], float(test.kappa)), 2.0**-52)
    assert p.min() == 2.0**-52
    found = [np.asarray(m)[pairs] for m in test[:3]]
    np.testing.assert_allclose(found, [p, *slow_rates(p, float(test.null_share))], 1e-6)
    np.testing.assert_array_equal(test.q_value, test.q_value.T)


@pytest.mark.slow
def test_equals_fdrtool(shared, dtype):
    expected = json.loads((shared / "reference/downstream.json").read_text())["ecoli_edges"]
    for name, edges, kappa in (("arth800", 4363, 41524.56), ("ecoli", 125, expected["kappa"])):
        x = read_table(shared / f"data/{name}.csv").values.astype(dtype)
        test = jc.edge_test(jc.pcor_shrink(x))
        assert np.sum(np.triu(test.lfdr < 0.2, 1)) == edges
        # κ jumps by 1e-4 as one entry crosses the cut-off, which a processor's rounding can decide.
        exact = jc.pcor_shrink(read_table(shared / f"data/{name}.csv").values)
        assert_close(jc.edge_test(exact.astype(dtype)).kappa, kappa, 1e-4)
    assert_close(test.null_share, expected["null_share"], 1e-4)
    for field in ("p_value", "q_value", "lfdr"):
        loose = field == "lfdr" and dtype == np.float32
        assert_close(jc.sm2vec(getattr(test, field)), expected[field], 2e-3 if loose else 1e-4)


def test_data_without_edges_seldom_give_any():
    def any_edge(x):
        return (jc.sm2vec(jc.edge_test(jc.pcor_shrink(x)).q_value) < 0.05).any()

    assert (
        jc.batched(any_edge, np.random.default_rng(1000).normal(size=(200, 30, 40))).mean() <= 0.1
    )


def test_fully_shrunk_correlations_have_no_edge():
    test = jc.edge_test(np.eye(40))
    assert test.converged and test.null_share == 1
    assert_close(test[:3], [1 - np.eye(40)] * 3, 1e-12)


def test_what_cannot_be_tested():
    with pytest.raises(ValueError, match="too few pairs"):
        jc.edge_test(np.eye(4))
    with pytest.raises(ValueError, match=r"too few pairs.*n=pair_counts"):
        jc.edge_test(np.corrcoef(data(30, 9).T))
    with pytest.raises(ValueError, match="before any thresholding"):
        jc.edge_test(jc.threshold_cor(network(0), 0.2))
    with pytest.raises(ValueError, match="cov2cor"):
        jc.edge_test(np.cov(data(30, 40).T))
    for x in (data(100, 40) + 9 * data(100, 40)[:, :1], data(3, 40)):
        with pytest.raises(ValueError, match="No null fits"):
            jc.edge_test(np.corrcoef(x.T))
        assert np.isnan(jax.jit(jc.edge_test)(np.corrcoef(x.T)).lfdr).all()


def edges(test):
    return int(np.triu(test.lfdr < 0.2, 1).sum())


@pytest.mark.parametrize("estimator", [jc.pcor_shrink, jc.cor_shrink, jc.cor])
def test_constant_columns_are_left_out(estimator, dtype):
    x = np.random.default_rng(0).normal(size=(200, 30)).astype(dtype)
    x[:, :5] += x[:, 5:10]
    alone = jc.edge_test(estimator(x))
    test = jc.edge_test(estimator(np.hstack([x, np.full((200, 25), 0.7, dtype)])))
    assert edges(test) == edges(alone) and alone.p_value[0, 5] < 1e-9
    for ours, expected in zip(test[:3], alone, strict=False):
        assert_close(ours[:30, :30], expected, 1e-2 if dtype == np.float32 else 1e-8)
        assert np.all(ours[:30, 30:] == 1)


@pytest.mark.slow
def test_real_tables_with_constant_columns(shared, dtype):
    x = read_table(shared / "data/ecoli.csv").values
    assert edges(jc.edge_test(jc.pcor_shrink(np.pad(x, ((0, 0), (0, 10))).astype(dtype)))) == 125
    files = (shared / "data/gtex_v8" / f for f in ("tpm_49_genes.gct.gz", "sample_attributes.tsv"))
    x = next(GeneReader(*files, tissues="Bladder").blocks())[1][:, :, 0].T
    assert edges(jc.edge_test(jc.pcor_shrink(x.astype(dtype)))) == 2


def test_gaps_filled_with_zeros_count_as_nan():
    r = np.array(network(0))
    r[:12, 20:] = r[20:, :12] = np.nan
    assert_close(jc.edge_test(np.nan_to_num(r)).lfdr, jc.edge_test(r).lfdr, 1e-12)


@pytest.mark.parametrize(("rows", "most_missing"), [(50, 0.7), (300, 0.9), (1000, 0.9)])
@pytest.mark.parametrize("p", [22, pytest.param(60, marks=pytest.mark.slow)])
def test_noise_with_gaps_gives_no_edges_or_is_refused(rows, most_missing, p):
    rng = np.random.default_rng(2001)
    xs = rng.normal(size=(100, rows, p))
    xs[rng.random(xs.shape) < np.linspace(0, most_missing, p)] = np.nan
    rs = np.stack([pd.DataFrame(x).corr() for x in xs])
    assert np.triu(jc.batched(jc.edge_test, rs).lfdr < 0.2, 1).sum() < len(xs)


@pytest.mark.parametrize("seed", range(3))
def test_given_n_equals_pearsons_test_with_benjamini_and_hochberg(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 9)) + rng.normal(size=(60, 1)) * np.linspace(0, 1.5, 9)
    x[rng.random(x.shape) < 0.2] = x[:, 4] = np.nan
    frame, pairs = pd.DataFrame(x), np.triu_indices(9, 1)
    test = jc.edge_test(frame.corr(), n=jc.pair_counts(x))
    p = frame.corr(lambda a, b: stats.pearsonr(a, b).pvalue).to_numpy()[pairs]
    known = ~np.isnan(p)
    found = np.array([np.asarray(m)[pairs] for m in test[:3]])
    assert (found[:, ~known] == 1).all()
    p, found = p[known], found[:, known]
    q = stats.false_discovery_control(p)
    slopes = optimize.isotonic_regression(np.diff(np.sort(p), prepend=0, append=1) * len(p)).x
    lfdr = np.clip(slopes[:-1][stats.rankdata(p, "ordinal") - 1], np.maximum(q, 5 * q.min()), 1)
    np.testing.assert_allclose(found[:2], [p, q], 1e-7)
    np.testing.assert_allclose(found[2][lfdr < 0.5], lfdr[lfdr < 0.5], 1e-7)


def test_given_n_few_null_pairs_seldom_have_an_edge():
    xs = np.random.default_rng(0).normal(size=(4000, 50, 6))
    lfdr = jc.batched(lambda x: jc.edge_test(jc.cor(x), n=50).lfdr, xs)
    assert 0.025 < np.triu(lfdr < 0.2, 1).any(axis=(1, 2)).mean() <= 0.05


def test_an_empty_list_says_when_p_values_disagree():
    with pytest.warns(UserWarning, match="noise cannot explain"):
        assert labeled.edges(network(1)).empty
