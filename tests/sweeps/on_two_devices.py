"""A script for two CPU devices: what a model meets on a mesh. Each argument names a check."""

import contextlib
import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcorpcor as jc
from tests.helpers import assert_close, data

jax.config.update("jax_num_cpu_devices", 2)
EXPLICIT, AUTO = (
    jax.make_mesh((2,), ("d",), axis_types=(kind,)) for kind in (AxisType.Explicit, AxisType.Auto)
)


CONTEXTS = contextlib.nullcontext, lambda: jax.set_mesh(EXPLICIT)


def put(a, *spec, mesh=EXPLICIT):
    return jax.device_put(np.asarray(a, np.float32), NamedSharding(mesh, P(*spec)))


def spec(a):
    return tuple(jax.typeof(a).sharding.spec)


def largest_exchange(text):
    """The most values in one collective of a compiled program."""
    kinds = "all-gather|all-to-all|all-reduce|collective-permute|reduce-scatter"
    types = re.findall(rf"= (.*?) (?:{kinds})(?:-start)?\(", text)
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(types))
    return max(math.prod(map(int, shape.split(","))) for shape in shapes)


def nothing_of_the_datas_size_is_gathered():
    def density(x, options):
        return jc.shrinkage_fit(x, **options).log_prob(2 * x).sum()

    def white(x, options):
        return jnp.sin(jc.shrinkage_fit(x, **options).whiten(x)).sum()

    def running(x, options):
        return jc.running_fit(jc.running_update(jc.running_init(12), x)).logdet()

    def rest(x, options):
        fit = jc.shrinkage_fit(x, **options)
        parts = fit.condition(x[:2]), fit.solve(x[0]), fit.unwhiten(x), fit.low_rank(), fit.pvar()
        return sum(jnp.sin(part).sum() for part in jax.tree.leaves(parts)) + jc.kl_divergence(
            fit, fit
        )

    def normal(x, options):
        g = jc.gaussian_fit(x, **options)
        return g.log_prob(2 * x).mean() + jnp.sin(g.whiten(x)).sum() + g.matvec(g.mean).mean()

    wide, tall = (data(12, 20_002), (None, "d")), (data(20_002, 12), ("d", None))
    inside = {"lam": "likelihood", "eps": 1e-5}
    for loss, (x, axes), mesh, options in (
        (density, wide, EXPLICIT, {}),
        (density, wide, AUTO, {"w": np.arange(12)}),
        (white, wide, EXPLICIT, inside),
        (rest, wide, EXPLICIT, {}),
        (white, tall, EXPLICIT, {}),
        (white, tall, AUTO, {"w": np.arange(20_002), **inside}),
        (running, tall, EXPLICIT, {}),
        (normal, wide, EXPLICIT, {}),
        (normal, tall, EXPLICIT, {"target": "identity", "w": np.arange(20_002)}),
    ):
        step = jax.jit(jax.value_and_grad(lambda x, f=loss, options=options: f(x, options)))
        sharded = put(x, *axes, mesh=mesh)
        program = step.lower(sharded).compile()
        assert largest_exchange(program.as_text()) <= 2 * 20_002, (loss.__name__, options)
        if loss is not rest:
            # Each entry is a float32 sum of 20,002 terms, in another order, that nearly cancel.
            whole = step(x.astype(np.float32))[1]
            assert_close(program(sharded)[1], whole, 2e-3, loss.__name__, least=abs(whole).max())


def results_keep_their_axes():
    square, wide = data(8, 8), data(4, 8)
    for context in CONTEXTS:
        with context():
            rows = put(square, "d")
            fit = jc.shrinkage_fit(rows)
            assert spec(fit.mean) == (None,) and spec(fit.cov()) == (None, None)
            assert spec(fit.whiten(rows)) == spec(fit.solve(rows)) == ("d", None)
            assert spec(fit.log_prob(rows)) == ("d",)
            assert_close(fit.cov(), jc.cov_shrink(square), 1e-5)
            columns = put(wide, None, "d")
            fit = jc.shrinkage_fit(columns)
            assert spec(fit.var) == ("d",) and spec(fit.low_rank().factor) == ("d", None)
            assert spec(fit.condition(columns).sd) == (None, "d")
            assert_close(fit.log_prob(wide), jc.shrinkage_fit(wide).log_prob(wide), 1e-5)
            g = jc.gaussian_fit(columns, target="identity")
            assert spec(g.mean) == spec(g.matvec(g.mean)) == ("d",)
            assert spec(g.whiten(put(data(6, 8).reshape(2, 3, 8), "d"))) == ("d", None, None)
            gs = jax.vmap(lambda x: jc.gaussian_fit(x, target="identity"))(put([wide, wide], "d"))
            assert spec(gs.logdet()) == ("d",) and spec(gs.mahalanobis(rows[:, None]))[0] == "d"
            assert_close(gs[1].marginal([5, 0]).cov(), np.array(g.cov())[[5, 0]][:, [5, 0]], 1e-5)
            assert jc.sm_index(rows).shape == (28, 2)
            with pytest.raises(ValueError, match="contains NaN"):
                jc.cor_shrink(put(square * np.nan, "d"))
    with jax.set_mesh(EXPLICIT):
        assert spec(jax.jit(jax.grad(lambda x: jc.shrinkage_fit(x).logdet()))(columns)) == (
            None,
            "d",
        )


def running_statistics_pool_over_devices():
    x = data(16, 4)
    x[:, 0] = 0.7

    @jax.shard_map(mesh=EXPLICIT, in_specs=P(None, "d"), out_specs=P())
    def by_hand(batches):
        def step(state, rows):
            return jc.running_update(state, rows, axis_name=("d",)), None

        return jc.running_fit(jax.lax.scan(step, jc.running_init(4), batches)[0]).cov()

    def automatic(batches):
        state = jax.lax.scan(
            lambda s, x: (jc.running_update(s, x), None), jc.running_init(4), batches
        )
        return jc.running_fit(state[0]).cov()

    def with_gradient(cov, x):
        return jax.jit(cov)(x), jax.jit(jax.grad(lambda x: jnp.sin(cov(x)).sum()))(x)

    cov, gradient = with_gradient(jc.cov_shrink, x)
    with jax.set_mesh(EXPLICIT):
        for way in (by_hand, automatic):
            ours = with_gradient(way, put(x.reshape(4, 4, 4), None, "d"))
            assert_close(ours[0], cov, 1e-5)
            assert_close(np.reshape(np.asarray(ours[1]), x.shape), gradient, 1e-4)


def batched_takes_sharded_datasets():
    xs = np.stack([data(12, 4, seed) for seed in range(6)]).astype(np.float32)
    expected, pooled = jax.vmap(jc.pcor_shrink)(xs), jc.pooled_cor(xs).cor
    for context in CONTEXTS:
        with context():
            for given in (put(xs, "d"), xs):
                direct = jc.batched(jc.pcor_shrink, given)
                traced = jax.jit(lambda xs: jc.batched(jc.pcor_shrink, xs))(given)
                for result in (direct, traced):
                    assert_close(result, expected, 1e-5)
                    assert given is xs or spec(result) == ("d", None, None)
                assert_close(jc.pooled_cor(given).cor, pooled, 1e-3)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
