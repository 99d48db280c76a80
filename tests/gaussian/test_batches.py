"""Batches of Gaussians, and Gaussians that are saved or exported."""

import copy
import functools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcorpcor as jc
from tests.helpers import assert_close, data

fit = functools.partial(jc.gaussian_fit, target="identity", lam=0.3)


def classes(n, p=7):
    """The data of three classes, and each one's mean and covariance by NumPy."""
    xs = np.stack([data(n, p, seed) for seed in range(3)])
    covs = [0.7 * np.cov(x.T) + 0.3 * x.var(axis=0, ddof=1).mean() * np.eye(p) for x in xs]
    return xs, xs.mean(axis=1), np.stack(covs)


@pytest.mark.parametrize("n", [4, 12])
def test_methods_broadcast(n):
    xs, means, covs = classes(n)
    gs, x = jax.vmap(fit)(xs), data(6, 7, 9)
    table = np.stack(
        [stats.multivariate_normal(*g).logpdf(x) for g in zip(means, covs, strict=True)], 1
    )
    assert_close(gs.log_prob(x[:, None]), table, 1e-10)
    assert_close(gs.log_prob(x[0]), table[0], 1e-10)
    assert_close(gs.log_prob(x[:3]), np.diag(table[:3]), 1e-10)
    assert_close(gs[:, None].log_prob(x), table.T, 1e-10)
    assert_close(gs[:, None].log_prob(x.reshape(2, 1, 3, 7)), table.reshape(2, 3, 3).mT, 1e-10)
    assert_close(gs.cov(), covs, 1e-10)
    assert_close(gs.solve(x.T), np.linalg.solve(covs, x.T), 1e-10)
    assert_close(gs.matvec(x[0]), covs @ x[0], 1e-10)
    assert gs.sample(jax.random.key(0), 5).shape == (5, 3, 7)
    noisy = gs.add_diagonal(x[:2, None] ** 2).marginal([4, 1])
    assert_close(noisy.cov()[1], (covs + np.diag(x[1] ** 2))[:, [4, 1]][:, :, [4, 1]], 1e-10)
    with pytest.raises(ValueError, match=r"do not broadcast.*x\[:, None\]"):
        gs.log_prob(x)


def test_divergences_broadcast():
    gs = jax.vmap(fit)(classes(4)[0])
    for divergence in (jc.kl_divergence, jc.frechet_distance):
        table = divergence(gs[:, None], gs)
        assert_close(table[2, 0], divergence(gs[2], gs[0]), 1e-10)
        assert np.abs(np.diag(table)).max() < 1e-10


def test_a_batch_is_a_sequence_of_its_members():
    xs, means, covs = classes(4)
    gs, fits = jax.vmap(fit)(xs), jax.vmap(jc.shrinkage_fit)(xs)
    assert len(gs) == 3 and gs.batch_shape == (3,) and gs[..., 1].batch_shape == ()
    assert_close([gs[i].mean for i in range(len(gs))], means, 1e-12)
    assert_close(gs[[2, 0]].mean, means[[2, 0]], 1e-12)
    assert_close(jax.jit(lambda i: gs[i].cov())(-1), covs[-1], 1e-10)
    assert_close(fits[1].cov(), jc.cov_shrink(xs[1]), 1e-10)
    assert_close(fits.gaussian()[1].cov(), jc.cov_shrink(xs[1]), 1e-10)
    chex.assert_trees_all_close(jc.batched(fit, xs), gs, atol=1e-10)
    assert np.isnan(jax.jit(lambda i: gs[i].logdet())(3))
    with pytest.raises(IndexError):
        gs[3]
    with pytest.raises(TypeError, match="not a batch"):
        gs[0][0]


def test_a_failed_member_harms_no_other():
    xs, _, covs = classes(4)
    xs[1, 0, 0] = np.nan
    gs, covs[1] = jax.vmap(fit)(xs), np.nan
    assert all(np.isnan(leaf[1]).all() for leaf in jax.tree.leaves(gs))
    with pytest.warns(UserWarning, match="Some of these Gaussians"):
        assert_close(gs.add_diagonal(1).cov(), covs + np.eye(7), 1e-10, nan=True)
    for result in jax.tree.leaves(jax.jit(lambda x: (gs.condition(x), gs.whiten(x)))(xs[0, 0])):
        assert np.isnan(result[1]).all() and np.isfinite(result[::2]).all()


@pytest.mark.parametrize("n", [30, 300])
def test_no_factor_is_copied_for_each_row(n):
    gs = jax.eval_shape(jax.vmap(fit), jax.ShapeDtypeStruct((4, n, 200), np.float32))
    rows = jax.ShapeDtypeStruct((1000, 1, 200), np.float32)
    program = jax.jit(lambda gs, x: gs.log_prob(x)).lower(gs, rows).compile()
    assert program.memory_analysis().temp_size_in_bytes < 6 * (4 * 1000 * 200 * 4)


@pytest.fixture(params=[4, 12], ids=["low rank", "dense"])
def saved(request):
    gs = jax.vmap(fit)(classes(request.param)[0])
    return gs, jax.tree.map(jnp.zeros_like, gs)


def test_pickles_name_nothing_private(saved):
    for g in (saved[0], saved[0][0]):
        assert b"jaxcorpcor._" not in pickle.dumps(g) and "parts" not in repr(g)
        chex.assert_trees_all_equal(pickle.loads(pickle.dumps(g)), copy.deepcopy(g), g)


def test_flax_saves_it(saved):
    serialization = pytest.importorskip("flax.serialization")
    for gs, empty in (saved, [batch[0] for batch in saved]):
        restored = serialization.from_bytes({"head": empty}, serialization.to_bytes({"head": gs}))
        assert_close(restored["head"].log_prob(np.ones(7)), gs.log_prob(np.ones(7)), 0)


def test_flax_modules_hold_it(saved):
    nnx, linen = (pytest.importorskip(f"flax.{name}") for name in ("nnx", "linen"))

    class Head(linen.Module):
        normal: jc.Gaussian

        def __call__(self, x):
            return self.normal.log_prob(x)

    for g in (saved[0], saved[0][0]):
        state, expected = nnx.Dict(normal=nnx.BatchStat(g)), g.log_prob(np.ones(7))
        assert_close(nnx.clone(state).normal.get_value().log_prob(np.ones(7)), expected, 0)
        assert_close(Head(g).apply({}, np.ones(7)), expected, 0)
        assert "BatchStat" in repr(state)


def test_orbax_saves_it(saved, tmp_path):
    ocp = pytest.importorskip("orbax.checkpoint")
    pair = {"batch": saved[0], "one": saved[0][0], "variances": jc.gaussian(np.ones(3))}
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", pair)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", jax.tree.map(jnp.zeros_like, pair))
    chex.assert_trees_all_equal(restored, pair)


@pytest.mark.parametrize(
    "shape", [(4, 7), (12, 7), pytest.param((4, 9000), marks=pytest.mark.slow)]
)
def test_exports_with_a_symbolic_number_of_rows(shape):
    def methods(gs, x):
        g = gs[0]
        results = g.log_prob(x, missing="marginalize"), g.whiten(x), g.unwhiten(x), g.condition(x)
        return *results, gs.mahalanobis(x[:, None]), g.solve(x.T), g.matvec(x.T)

    gs = jax.vmap(fit)(np.stack([data(*shape, seed) for seed in range(2)]).astype(np.float32))
    rows = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("k"), shape[1]), np.float32)
    exported = jax.export.export(jax.jit(methods))(gs, rows)
    x = data(5, shape[1], 9).astype(np.float32)
    pairs = map(jax.tree.leaves, (exported.call(gs, x), jax.jit(methods)(gs, x)))
    for found, expected in zip(*pairs, strict=True):
        assert_close(found, expected, 1e-4)
    pytest.importorskip("flatbuffers")
    assert jax.export.deserialize(exported.serialize()).in_tree == exported.in_tree
