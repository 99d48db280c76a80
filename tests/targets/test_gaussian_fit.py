import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.covariance import ledoit_wolf

import jaxcorpcor as jc
from benchmarks import features, wide
from tests.helpers import assert_close, count_compilations, data, tolerance, weighted_sum

SHAPES = [(8, 20), (30, 6)]


def with_dead_column(shape):
    x = data(*shape)
    x[:, 2] = 0.7
    return x


@pytest.mark.parametrize("shape", SHAPES)
def test_identity_is_ledoit_wolf(shape, dtype):
    x, n = with_dead_column(shape), shape[0]
    cov, lam = ledoit_wolf(x)
    for offset, unit in ((0, 1), (1e3, 1), (0, 1e-9), (0, 1e12)):
        g = jc.gaussian_fit((offset + unit * x).astype(dtype), target="identity")
        assert_close(g.cov(), cov * n / (n - 1) * unit**2, tolerance(dtype))
        assert_close(g.lam, lam, tolerance(dtype))


@pytest.mark.parametrize("shape", SHAPES)
def test_diagonal_is_corpcor_without_shrunk_variances(shape):
    x, w = data(*shape), np.arange(shape[0])
    g = jc.gaussian_fit(x, target="diagonal", w=w)
    assert_close(g.cov(), jc.cov_shrink(x, lam_var=0, w=w), 1e-10)
    assert_close(g.whiten(x), jc.shrinkage_fit(x, lam_var=0, w=w).whiten(x), 1e-10)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["vector", "matrix", "identity"])
@pytest.mark.slow
def test_the_likelihood_equals_refitting_without_each_row(shape, kind):
    x, t = data(*shape), np.cov(data(50, shape[1], 1).T)
    t = {"matrix": t, "vector": np.diag(np.diag(t))}.get(
        kind, np.eye(len(t)) * np.cov(x.T).trace() / len(t)
    )

    def loss(lam):
        others = (np.delete(x, i, axis=0) for i in range(len(x)))
        return -sum(
            stats.multivariate_normal.logpdf(row, v.mean(0), (1 - lam) * np.cov(v.T) + lam * t)
            for row, v in zip(x, others, strict=True)
        )

    lam = optimize.minimize_scalar(loss, bounds=(1e-6, 1), options={"xatol": 1e-10}).x
    options = {"target": kind, "lam": "likelihood"}
    options = options if kind == "identity" else {"target": t if kind == "matrix" else np.diag(t)}
    expected = (1 - lam) * np.cov(x.T) + lam * t + 0.1 * np.eye(len(t))
    assert_close(jc.gaussian_fit(x, eps=0.1, **options).cov(), expected, 1e-5)


def test_the_plain_ridge_has_no_floor():
    x = 3 * np.random.default_rng(0).normal(size=(33, 2000)).astype(np.float32)
    centered = x - x[:30].mean(axis=0, dtype=float)
    _, d, vt = np.linalg.svd(centered[:30] / 29**0.5, full_matrices=False)
    along = centered @ vt.T
    expected = np.sum((centered - along @ vt) ** 2, axis=1) / 1e-3 + along**2 @ (1 / (d**2 + 1e-3))
    g = jc.gaussian_fit(x[:30], target="identity", lam=0, eps=1e-3)
    np.testing.assert_allclose(g.mahalanobis(x), expected, 1e-3)


def test_a_diagonal_that_is_lost_in_rounding_stays_in_the_factor_of_the_rows():
    x = 1e3 * data(30, 4)[:, [0, 1, 2, 3, 3]].astype(np.float32)
    g = jc.gaussian_fit(x, target="identity", lam=0, eps=1e-5)
    expected = np.linalg.slogdet(np.cov(x.T) + 1e-5 * np.eye(5))[1]
    assert float(g.logdet()) == pytest.approx(expected, abs=0.05)
    assert np.isfinite(g.condition(x)).all()
    state = jc.running_update(jc.running_init(5, dtype=np.float32), x)
    with pytest.warns(UserWarning, match="lost in the rounding"):
        jc.gaussian_fit(state, target="identity", lam=0, eps=1e-5)


@pytest.mark.parametrize("target", ["identity", "diagonal"])
def test_a_running_state_gives_the_fit_of_its_rows(target):
    x, w = data(30, 6), np.linspace(1, 3, 30)
    state = jc.running_update(jc.running_update(jc.running_init(6), x[:9], w=w[:9]), x[9:], w=w[9:])
    g, expected = jc.gaussian_fit(state, target=target), jc.gaussian_fit(x, target=target, w=w)
    assert_close(g.whiten(x), expected.whiten(x), 1e-10)
    assert_close(g.log_prob(x), expected.log_prob(x), 1e-10)


def learned_by_loops(x):
    """The learned estimate from its definition, with a refit for every row that is left out."""
    (n, p), others = x.shape, [np.delete(x, i, axis=0) for i in range(len(x))]
    errors = np.stack([row - v.mean(axis=0) for row, v in zip(x, others, strict=True)])
    covs, var = np.stack([np.cov(v.T) for v in others]), x.var(axis=0, ddof=1)

    def blend(squares, t, constant):
        """The new diagonal, its constant part, and how much nearer it makes its own rows seem."""
        h, shares, own = (
            n / (n - 1),
            squares / squares.sum(axis=0),
            errors**2 / np.sum(errors**2, 0),
        )
        kept = [h * np.clip(1 - h**2 * np.sum(shares * v, axis=0), 0, 1) for v in (shares, own)]
        mean = squares.mean(axis=0) * np.sum(t / var) / np.sum(squares.mean(axis=0) / var)
        seen = np.stack([mean, t, np.full(p, stats.hmean(t))])
        unseen = np.stack([mean * kept[0], constant + (t - constant) * kept[1], seen[2]])
        u = np.full(3, 1 / 3)
        for _ in range(8):
            u = u * (unseen @ (h * mean / (u @ unseen) ** 2)) / (seen @ (1 / (u @ seen)))
        optimism = np.sum(mean / (u @ unseen)) / np.sum(mean / (u @ seen))
        return u @ seen, u[1] * constant + u[2] * seen[2, 0], optimism

    def mixture(t):
        t = t / stats.hmean(t / var)

        def fitted(share):
            m = (1 - share) * covs + share * np.diag(t)
            distance = np.mean(np.sum(errors * np.linalg.solve(m, errors[..., None])[..., 0], 1))
            least = 1 / (1 + 2 / n**0.5) / (1 - share + share * t.sum() / var.sum())
            size = min(max(distance / p, least), (1 - share / 10) / (1 - share))
            return distance / size + np.linalg.slogdet(size * m)[1].mean(), size

        share = optimize.minimize_scalar(
            lambda v: fitted(v)[0], bounds=(1e-6, 1), options={"xatol": 1e-10}
        ).x
        return fitted(share)[1] * (1 - share), fitted(share)[1] * share * t

    t, constant, _ = blend(errors**2, var, 0)
    weight, diagonal = mixture(t)
    precisions = np.linalg.inv(weight * covs + np.diag(diagonal))
    cells = (precisions @ errors[..., None])[..., 0] ** 2 * diagonal**2
    cells /= diagonal * np.diagonal(precisions, axis1=1, axis2=2).mean(axis=0)
    t, _, optimism = blend(cells, t, constant)
    weight, diagonal = mixture(t)
    return weight * np.cov(x.T) + np.diag(optimism * diagonal), 1 - weight


@pytest.mark.parametrize("shape", [SHAPES[0], pytest.param(SHAPES[1], marks=pytest.mark.slow)])
def test_learned_equals_refitting_without_each_row(shape, dtype):
    x = data(*shape)
    (cov, lam), g = learned_by_loops(x), jc.gaussian_fit(x.astype(dtype))
    assert_close(g.invcov(), np.linalg.inv(cov), max(tolerance(dtype), 1e-6))
    assert float(g.lam) == pytest.approx(lam, abs=max(tolerance(dtype), 1e-6))


@pytest.mark.parametrize("target", ["learned", "identity"])
@pytest.mark.slow
def test_rows_of_no_weight_change_nothing(target):
    x = with_dead_column((8, 20))
    padded, w = np.vstack([np.full((22, 20), np.nan), x]), 3.0 * (np.arange(30) >= 22)
    expected = jc.gaussian_fit(x, target=target).invcov()
    assert_close(jc.gaussian_fit(padded, target=target, w=w).invcov(), expected, 1e-7)


@pytest.mark.parametrize("target", [pytest.param("learned", marks=pytest.mark.slow), "identity"])
def test_hold_keeps_the_intensity_and_the_shape_still(target):
    x = data(8, 20)
    g = jc.gaussian_fit(x, target=target)
    shape = np.diag(g.cov() - (1 - g.lam) * np.cov(x.T)) / x.var(axis=0).mean()

    def by_hand(x):
        return (1 - g.lam) * jnp.cov(x.T) + jnp.diag(shape * x.var(axis=0).mean())

    def ours(x):
        return jc.gaussian_fit(x, target=target, hold=True).cov()

    with jax.numpy_rank_promotion("allow"):
        gradients = (
            jax.jit(jax.grad(lambda x, f=f: weighted_sum(f(x))))(x) for f in (ours, by_hand)
        )
        assert_close(*gradients, 1e-10)


@pytest.mark.parametrize("shape", [(3, 40), (16, 40), (40, 6)])
@pytest.mark.parametrize(
    "options", [{}, {"target": "identity"}, {"target": "diagonal", "lam": 0}], ids=str
)
@pytest.mark.slow
def test_finite_with_dead_columns_and_repeated_rows(shape, options):
    @jax.jit
    @jax.value_and_grad
    def loss(x, eps):
        g = jc.gaussian_fit(x, eps=eps, **options)
        white = g.whiten(x)
        return weighted_sum(white) + g.log_prob(x).mean() + 0 * white.sum()

    x, one = data(*shape), np.zeros(shape)
    one[0, 0] = 1
    alive = np.arange(shape[1])[None, :] < np.array([0, 1, 2, 4, 40])[:, None, None]
    for awkward in (*(x * alive), one, x[np.arange(len(x)) % 2], x[:, np.arange(shape[1]) % 2]):
        cases = [(scale, 1e-5) for scale in (1e-30, 1e-12, 1e-3, 1, 1e6)]
        cases += [(scale, 0) for scale in (1e-9, 1, 1e12) if awkward.any() and "lam" not in options]
        for scale, eps in cases:
            value, gradient = loss(jnp.asarray(scale * awkward, jnp.float32), np.float32(eps))
            assert np.isfinite(value) and np.isfinite(gradient).all(), (scale, eps)


@pytest.mark.slow
def test_float32_gradients_follow_the_units_of_the_data():
    @jax.jit
    @jax.grad
    def gradient(x):
        g = jc.gaussian_fit(x[2:], target="identity")
        return weighted_sum((g.whiten(x), g.log_prob(x), g.solve(x[0]) * x[1]))

    for shape in SHAPES:
        for unit in (1e-9, 1e12):
            x = data(*shape)
            assert_close(unit * gradient((unit * x).astype(np.float32)), gradient(x), 1e-4)


@pytest.mark.slow
def test_float32_keeps_its_digits_with_a_million_rows():
    x = (100 + data(1_000_000, 3)).astype(np.float32)
    g = jc.gaussian_fit(x, target="identity", lam=0)
    assert_close(g.mean - 100, x.mean(axis=0, dtype=float) - 100, 1e-4)
    assert_close(g.cov(), np.cov(x.T), 1e-4)


@pytest.mark.optimized
@pytest.mark.cpu
def test_a_whitening_layer_compiles_no_factor():
    def loss(x):
        return weighted_sum(jc.gaussian_fit(x, target="diagonal", lam=0.1, eps=1e-5).whiten(x))

    text = jax.jit(jax.grad(loss)).lower(np.float32(data(8, 20))).compile().as_text()
    assert set(re.findall(r'custom_call_target="lapack_s([a-z]+)', text)) == {"syevd"}


def test_new_numbers_do_not_recompile():
    jc.gaussian_fit(data(8, 20), target="identity", lam=0.1)
    with count_compilations() as compilations:
        jc.gaussian_fit(data(8, 20, 1), target="identity", lam=0, eps=1e-3)
    assert not compilations


@pytest.mark.slow
@pytest.mark.exhaustive
def test_learned_is_the_best_density_on_real_tables(shared):
    widest = dict(reversed(list(wide.read(shared / "data"))))
    gains = [wide.learned_over_likelihood(x) for x in widest.values()]
    assert min(gains) > 0 and np.mean(gains) > 0.025
    x, digits = features.read(shared / "data")
    train, test = features.density_splits(x, digits, 48)
    for repeats in (1, 2):
        ours = features.density(jc.gaussian_fit, np.tile(train, (1, repeats, 1)), test)
        assert ours > features.density(features.ledoit_wolf, train, test) + 0.5


def test_bad_input_is_refused_with_its_cause():
    x, state = data(8, 20), jc.running_update(jc.running_init(3), data(2, 3))
    for given, options, message in (
        (x, {"lam": 0.1}, "finds lam by itself"),
        (x, {"target": "ridge"}, "'learned', 'identity', 'diagonal', not 'ridge'"),
        (x, {"target": np.ones(3)}, r"of shape \(20,\) or of shape \(20, 20\)"),
        (x, {"target": np.zeros(20), "lam": 0.5}, "positive variances"),
        (x, {"target": np.ones((20, 20)), "lam": 0.5}, "target is singular"),
        (x, {"target": "identity", "lam": 0}, "singular: lam is 0"),
        (x, {"target": "identity", "lam": 0, "eps": -1}, "eps must be"),
        (0 * x, {"target": "identity", "lam": 0.5}, "or all are"),
        (x * np.nan, {"target": "identity", "lam": 0.5}, "needs complete data"),
        (x * 1e160, {"target": "identity", "lam": 0.5}, "beyond the dtype's range"),
        (x * 1e-150, {"target": "identity", "lam": 0.5}, "below the dtype's range"),
        (x[:2], {}, "at least 3"),
        (x[None], {}, "jax.vmap"),
        (state, {}, "needs the rows themselves"),
        (state, {"target": "identity"}, "fewer than 3 rows"),
        (state, {"target": "identity", "w": [1, 1]}, "Pass w to running_update"),
    ):
        with pytest.raises(ValueError, match=message):
            jc.gaussian_fit(given, **options)
