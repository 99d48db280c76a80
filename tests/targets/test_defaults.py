"""What ``gaussian_fit`` promises with no option, on data that once broke the promise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcorpcor as jc
from benchmarks import ensemble
from tests.helpers import assert_close, assert_gradient, data


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape).astype(np.float32)


def factors(n, p, noise):
    """Rows to fit, and 200 more."""
    return np.split(normal(n + 200, 3) @ normal(3, p) + noise * normal(n + 200, p), [n])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((8, 20), {}),
        ((30, 6), {}),
        ((8, 20), {"target": "identity"}),
        ((30, 6), {"distance": np.abs(np.subtract.outer(*[np.arange(6)] * 2))}),
    ],
)
def test_gradients_equal_finite_differences(shape, options):
    def read(x, w):
        g = jc.gaussian_fit(x, w=w, **options)
        return g.log_prob(data(3, shape[1], 1)), g.lam, g.low_rank()

    assert_gradient(read, data(*shape), np.linspace(1, 2, shape[0]), rtol=1e-4)


@pytest.mark.parametrize("shape", [(300, 30), pytest.param((200, 500), marks=pytest.mark.slow)])
def test_faint_noise_costs_neither_variance_nor_calibration(shape):
    for noise in (1, 0.1, 1e-3, 0):
        x, new = factors(*shape, noise)
        g = jc.gaussian_fit(x)
        assert 0.85 < g.var.sum() / x.var(axis=0, ddof=1).sum() < 1.15
        half = g.marginal(slice(None, None, 2)).mahalanobis(new[:, ::2]) * 2
        for distances in (g.mahalanobis(new), (g.whiten(new) ** 2).sum(axis=1), half):
            assert not noise or 0.7 < distances.mean() / shape[1] < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.01, 0.3])
def test_repeated_rows_give_about_the_fit_without_them(noise):
    x, new = np.split(normal(220, 60) + 0.5 * normal(220, 1), [20])
    for copies in (np.tile(x, (7, 1)), np.repeat(x, 7, axis=0)):
        g = jc.gaussian_fit(copies + noise * normal(140, 60))
        assert 0.7 < g.mahalanobis(new + noise * normal(200, 60)).mean() / 60 < 1.5
        assert jc.kl_divergence(g, jc.gaussian_fit(x)) / 60 < 0.02


@pytest.mark.parametrize("shape", [(20, 500), (100, 20)])
def test_float32_equals_dense_float64_at_a_tiny_intensity(shape):
    x, new = factors(*shape, 1e-3)
    g = jc.gaussian_fit(x, target="identity", lam=np.float32(1e-6))
    s, y = np.cov(np.float64(x).T), new - x.mean(axis=0, dtype=float)
    t, v = np.linalg.eigh((1 - 1e-6) * s + 1e-6 * np.trace(s) / len(s) * np.eye(len(s)))
    assert_close(g.mahalanobis(new), np.sum((y @ v) ** 2 / t, axis=1), 2e-3)
    assert_close(g.whiten(new), y @ v / np.sqrt(t) @ v.T, 5e-3)
    assert float(g.logdet()) == pytest.approx(np.log(t).sum(), abs=0.02)


def test_a_step_with_too_few_rows_that_is_left_out_leaves_the_gradient_finite():
    x = data(6, 3)

    def term(x, lam, seen):
        return jc.gaussian_fit(seen, target="identity", lam=lam).log_prob(x)

    def scanned(x, lam):
        def step(state, row):
            loss = jnp.where(state.count > 1, term(row, lam, state), 0)
            return jc.running_update(state, row[None]), loss

        return jax.lax.scan(step, jc.running_update(jc.running_init(3), x[:1]), x[1:])[1].sum()

    def weighted(x, lam):
        def step(i):
            g = jc.gaussian_fit(x, target="identity", lam=lam, w=jnp.arange(6) < i)
            return jnp.where(i > 1, g.log_prob(x[i]), 0)

        return jax.lax.map(step, jnp.arange(1, 6)).sum()

    def by_hand(x, lam):
        total = 0
        for i in range(2, 6):
            s = jnp.cov(x[:i].T)
            cov = (1 - lam) * s + lam * jnp.trace(s) / 3 * jnp.eye(3)
            total += jax.scipy.stats.multivariate_normal.logpdf(x[i], x[:i].mean(axis=0), cov)
        return total

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        expected = jax.jit(jax.grad(by_hand, (0, 1)))(x, 0.3)
    for loss in (scanned, weighted):
        for found, right in zip(jax.jit(jax.grad(loss, (0, 1)))(x, 0.3), expected, strict=True):
            assert_close(found, right, 1e-8)


def test_distance_gives_each_group_of_pairs_corpcors_intensity():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 3)).repeat(4, axis=1) + rng.normal(size=(40, 12))
    distance = np.where(np.kron(np.eye(3), np.ones((4, 4))), 1, 9) * (1 - np.eye(12))
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    products = z[:, :, None] * z[:, None, :]
    kept = np.eye(12)
    for pairs in (distance == 1, distance == 9):
        noise = products.var(axis=0, ddof=1)[pairs].sum() / 40
        kept[pairs] = max(1 - noise / np.sum(products.mean(axis=0)[pairs] ** 2), 0)
    assert_close(jc.gaussian_fit(x, distance=distance).cov(), kept * np.cov(x.T), 1e-10)
    for options, message in (
        ({"distance": -distance}, "negative"),
        ({"distance": distance[1:]}, r"of shape \(12, 12\)"),
        ({"distance": distance, "lam": 0.1}, "Omit target and lam"),
    ):
        with pytest.raises(ValueError, match=message):
            jc.gaussian_fit(x, **options)


@pytest.mark.slow
def test_an_ensemble_filter_with_distances_is_near_a_tuned_taper():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        ours, taper = (ensemble.error(ensemble.COVARIANCES[k], 20, 2, 300) for k in ensemble.BEST)
    assert ours < 1.15 * taper
