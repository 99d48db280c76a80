import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcorpcor as jc
from tests.helpers import array, assert_close, assert_gradient, data, reference


def by_the_formulas(x, w):
    """λ, λ_var and the covariance, from p x p sums in NumPy."""
    w, off = w / w.sum(), ~np.eye(x.shape[1], dtype=bool)
    h, centered = 1 / (1 - w @ w), x - w @ x
    q = w @ centered**2
    z = centered / np.sqrt(h * q)
    r = z.T * w @ z
    a, b = np.sum(r[off] ** 2), np.sum((z.T**2 * w @ z**2)[off])
    lam = min((h - 1) * (b - a) / a, 1)
    lam_var = min((h - 1) * np.sum(w @ centered**4 - q**2) / np.sum((q - np.median(q)) ** 2), 1)
    sd = np.sqrt(h * ((1 - lam_var) * q + lam_var * np.median(q)))
    return lam, lam_var, np.where(off, (1 - lam) * h * r, 1) * np.outer(sd, sd)


def assert_fit(state, x, w, tol):
    fit = jc.running_fit(state)
    for ours, expected in zip(
        (fit.lam, fit.lam_var, fit.cov()), by_the_formulas(x, w), strict=True
    ):
        assert_close(ours, expected, tol)
    assert_close(fit.mean, w @ x / w.sum(), tol)


@pytest.mark.parametrize("name", reference()["shrinkage"])
def test_equals_r_when_split_decayed_and_merged(name):
    case = reference()["shrinkage"][name]
    x = array(case["x"])
    w = np.ones(len(x)) if case["w"] is None else array(case["w"])
    given = {k: array(case[k]).squeeze() for k in ("lam", "lam_var") if case[k] is not None}
    empty = jc.running_init(x.shape[1])
    early = jc.running_update(empty, x[:1], w=w[:1] / 0.3)
    early = jc.running_update(early, x[1:2], w=w[1:2], decay=0.3)
    late = jc.running_update(empty, x[2:], w=w[2:])
    for pair in (early, late), (late, early):
        cov = jc.running_fit(jc.running_merge(*pair), **given).cov()
        assert_close(np.ravel(cov), np.ravel(array(case["expected"]["cov_shrink"])), 1e-10)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("decay", [1, 0.8])
def test_any_split_with_decay(seed, decay):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([0, 1, 2, 7], 12)
    x = (
        data(sizes.sum(), 40 if seed % 2 else 5, seed)
        + np.repeat(rng.normal(size=12), sizes)[:, None]
    )
    w, state = rng.uniform(0, 3, len(x)), jc.running_init(x.shape[1])
    for rows in np.split(np.arange(len(x)), np.cumsum(sizes)[:-1]):
        state = jc.running_update(state, x[rows], w=w[rows], decay=decay)
    assert state.count == len(x)
    assert_fit(state, x, w * decay ** np.repeat(np.arange(11, -1, -1), sizes), 1e-10)


def test_any_order_of_merging():
    x, rng = data(35, 5) + np.arange(35)[:, None] ** 2, np.random.default_rng(0)
    for _ in range(4):
        states = [jc.running_update(jc.running_init(5), part) for part in x.reshape(5, 7, 5)]
        states += [jc.running_init(5)] * 2
        while len(states) > 1:
            pair = [states.pop(rng.integers(len(states))) for _ in range(2)]
            states.append(jc.running_merge(*pair))
        assert_fit(pickle.loads(pickle.dumps(states[0])), x, np.ones(35), 1e-10)


@jax.jit
def streamed(batches, weight=1.0, decay=1.0):
    def step(state, x):
        return jc.running_update(state, x, w=jnp.full(len(x), weight), decay=decay), None

    return jax.lax.scan(step, jc.running_init(batches.shape[2], dtype=batches.dtype), batches)[0]


@pytest.mark.optimized
def test_float32_after_ten_thousand_updates():
    for offset, scale in ((0, 1), (1e3, 1), (0, 1e-12), (0, 1e12)):
        x = (scale * data(40_000, 6) + offset).astype(np.float32)
        for weight, decay in ((1.0, 1.0), (0.1, 1.0), (1.0, 0.99)):
            state = streamed(x.reshape(10_000, 4, 6), weight, decay)
            assert state.m4.dtype == np.float32
            w = np.repeat(decay ** np.arange(9_999.0, -1, -1), 4)
            assert_fit(state, x.astype(float), w, 1e-4)


@pytest.mark.slow
def test_a_column_that_dies_under_decay():
    x = data(8_000, 4).astype(np.float32)
    x[40:, :2] = 0, 0.7
    for steps in (100, 400, 800, 2_000):
        state = streamed(x[: 4 * steps].reshape(steps, 4, 4), 1.0, 0.9)
        w = np.repeat(0.9 ** np.arange(steps - 1.0, -1, -1), 4)
        expected = jc.shrinkage_fit(x[: len(w)].astype(float), w=w, eps=1e-5)
        assert_close(jc.running_fit(state, eps=1e-5).invcov(), expected.invcov(), 1e-4)
        assert np.isfinite(jc.running_fit(state).cov()).all()


def test_constant_columns_and_rows_of_no_weight():
    x = data(12, 4)
    x[:, 1], x[:4, 2] = 0.7, 0.3
    state = jc.running_update(jc.running_init(4), x[:4] * np.nan, w=np.zeros(4))
    state = functools.reduce(jc.running_update, x.reshape(3, 4, 4), state)
    assert_close(jc.running_fit(state).cov(), jc.cov_shrink(x), 1e-12)
    assert jc.running_fit(state, lam_var=0).var[1] == 0
    assert_fit(jc.running_update(state, data(4, 4), decay=0), data(4, 4), np.ones(4), 1e-10)


def test_gradients_reach_a_column_that_is_constant_in_one_batch():
    x = data(12, 3)
    x[:4, 0], x[8:, 1] = 0.3, 0
    assert_gradient(lambda x: jc.running_fit(streamed(x.reshape(3, 4, 3), 1.0, 0.9)).cov(), x)


def test_pooling_over_a_vmap_axis():
    def update(x):
        return jc.running_update(jc.running_init(4), x, axis_name="rows")

    x, pooled = data(12, 4), jax.vmap(update, axis_name="rows", out_axes=None)
    assert_fit(pooled(x.reshape(3, 4, 4)), x, np.ones(12), 1e-10)
    x[0, 0] = np.nan
    assert pooled(x.reshape(3, 4, 4)).count == -1


def test_bad_values_are_refused_or_spoil_the_state_for_good():
    x, empty = data(4, 4), jc.running_init(4)
    spoiled = jax.jit(jc.running_update)(empty, x * np.nan)
    later = jax.jit(jc.running_update)(spoiled, x, decay=0)
    assert later.count == -1 and np.isnan(jax.jit(jc.running_fit)(later).var).all()
    for call, message in (
        (lambda: jc.running_update(empty, x * np.inf), "NaN or infinity"),
        (lambda: jc.running_update(empty, x, w=[1, 1, -1, 1]), "negative"),
        (lambda: jc.running_update(empty, x, decay=1.5), "decay"),
        (lambda: jc.running_update(empty, x[:, :3]), "3 columns but the state has 4"),
        (lambda: jc.running_update(tuple(empty), x), "must be a RunningState"),
        (lambda: jc.running_merge(empty, jc.running_init(3)), "4 columns but b has 3"),
        (lambda: jc.running_merge(empty, later), "b is spoiled"),
        (lambda: jc.running_fit(later), "spoiled"),
        (lambda: jc.running_fit(jc.running_update(empty, x[:2])), "fewer than 3 rows"),
        (lambda: jc.running_fit(empty, lam="likelihood"), "needs the rows"),
        (lambda: jc.running_init(0), "at least 1"),
        (lambda: jc.running_init(3, dtype=int), "floating-point"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()
