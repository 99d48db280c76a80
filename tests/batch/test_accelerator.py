import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcorpcor as jc
from jaxcorpcor._batch import accelerator
from jaxcorpcor._batch.plan import make_plan
from jaxcorpcor._core.compiled import compiled
from jaxcorpcor._core.device import host
from tests.helpers import assert_close, count_compilations, data, finish, start_python

XS = np.stack([data(12, 4, seed) for seed in range(7)])


def plan_of(fn, *shape):
    return make_plan(fn, jax.ShapeDtypeStruct(shape, np.float32), cpu=False)


def test_chunks_are_wide_and_fit_in_memory():
    class Device:
        platform = "gpu"

        def __init__(self, limit):
            self.memory_stats = lambda: {"bytes_limit": limit}

    plan = plan_of(jc.corshrink_data, 544, 53)
    small, large = (accelerator.chunk_width(plan, Device(2**bits)) for bits in (33, 36))
    assert 64 <= small < large and large >= 1024
    assert large * plan.peak_bytes(3) <= 2**35
    assert accelerator.chunk_width(plan_of(jnp.linalg.cholesky, 1000, 1000), Device(2**36)) == 1


def test_one_program_whatever_the_number_of_datasets(as_accelerator):
    with count_compilations() as compilations:
        for count in (0, 7, 1, 33, 900):
            xs = np.resize(XS, (count, 12, 4)) * np.arange(1, count + 1)[:, None, None]
            result, centered = jc.batched(jc.cov, xs), xs - xs.mean(axis=1, keepdims=True)
            assert type(result) is np.ndarray
            np.testing.assert_allclose(result, centered.mT @ centered / 11, 1e-9)
    assert len(compilations) == 1


def test_input_goes_in_pieces_and_only_triangles_come_back(as_accelerator, monkeypatch):
    monkeypatch.setattr(accelerator, "PIECE_BYTES", 4 * XS[0].nbytes)
    read, fetched, sent, back = accelerator.read, accelerator.fetched, [], []
    monkeypatch.setattr(accelerator, "read", lambda *a: sent.append(a[2] - a[1]) or read(*a))
    monkeypatch.setattr(accelerator, "fetched", lambda a: back.extend(a) or fetched(a))
    xs = XS.copy()
    xs[2, 0, 1] = np.nan
    cov, square = jc.batched(lambda x: (jc.cov(x), x[:4]), xs, chunk_size=16)
    assert sent == [2, 2, 2, 1] and [a.shape[2:] for a in back] == [(10,), (4, 4)]
    assert_close(cov, [np.cov(x.T) for x in xs], 1e-12, nan=True)
    np.testing.assert_array_equal(square, xs[:, :4])


def test_a_large_array_goes_in_pieces_in_a_direct_call(as_accelerator, monkeypatch):
    monkeypatch.setattr(host, "_LARGE_BYTES", 100)
    monkeypatch.setattr(host, "PIECE_BYTES", 70)
    assert_close(jc.cov(XS[0]), np.cov(XS[0].T), 1e-12)


def test_results_for_input_on_the_device_never_visit_the_host(as_accelerator, monkeypatch):
    monkeypatch.setattr(accelerator, "_bring_back", None)
    monkeypatch.setattr(accelerator, "read", None)
    keys = jax.random.split(jax.random.key(0), len(XS))
    cov, noise = jc.batched(
        lambda v: (jc.cov(v[0]), jax.random.normal(v[1])), (jnp.asarray(XS), keys), chunk_size=3
    )
    assert isinstance(cov, jax.Array)
    assert_close(cov, [np.cov(x.T) for x in XS], 1e-12)
    assert_close(noise, jax.vmap(jax.random.normal)(keys), 1e-12)


def test_only_what_may_gain_is_autotuned(as_accelerator, monkeypatch):
    assert plan_of(jc.corshrink_data, 9, 3).autotuned and plan_of(lambda x: x @ x, 3, 3).autotuned
    used, jit = [], jax.jit

    def spy(fn, **options):
        used.append(options.get("compiler_options"))
        return jit(fn, **options)

    monkeypatch.setattr(jax, "jit", spy)
    untuned = {"xla_gpu_autotune_level": 0}
    for columns, expected in ((1024, 0), (4, 2)):
        fn = compiled(lambda x: jc.rank_inverse_normal(x))
        fn(np.ones((3, columns)))
        jc.batched(lambda x: jc.pair_counts(x[:, :2]), np.ones((2, 3, columns)))
        assert used.count(untuned) == expected
    assert_close(
        jit(lambda: fn(np.arange(3.0)))()[1], 0, 1e-12
    )  # inside jit it may have no options


def test_every_device_works():
    script = """
import jax, numpy as np, jaxcorpcor as jc
from jax.sharding import NamedSharding, PartitionSpec as P
from jaxcorpcor._batch import accelerator
accelerator.PIECE_BYTES = 128
double = lambda x: (jax.numpy.outer(x, x), 2 * x)
for total in (1, 100, 129, 1025):
    xs = np.arange(2 * total, dtype=np.float32).reshape(-1, 2)
    for given in (xs, jax.device_put(xs)):
        outer, doubled = jc.batched(double, given)
        np.testing.assert_array_equal(doubled, 2 * xs)
        np.testing.assert_array_equal(outer, xs[:, :, None] * xs[:, None, :])
        assert isinstance(outer, jax.Array) == isinstance(given, jax.Array)
assert len(outer.devices()) == 4
for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
    split = NamedSharding(jax.make_mesh((4,), ("d",), axis_types=(kind,)), P("d"))
    doubled = jc.batched(double, jax.device_put(xs[:200], split))[1]
    np.testing.assert_array_equal(doubled, 2 * xs[:200])
    assert doubled.sharding == split
with jax.default_device(jax.devices()[2]):
    assert jc.batched(double, jax.numpy.ones((9, 2)))[0].devices() == {jax.devices()[2]}
print("even")
"""
    env = {"JAX_NUM_CPU_DEVICES": "4", "JAXCORPCOR_AS_ACCELERATOR": "1"}
    assert "even" in finish(start_python("-c", script, **env))


@pytest.mark.cpu
def test_the_target_decides_how_work_is_arranged():
    traced = jax.jit(lambda xs: jc.batched(jc.cov, xs)).trace(XS)
    cpu, cuda = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert "stablehlo.while" in cpu and "stablehlo.while" not in cuda


@pytest.mark.parametrize("fn", [jc.pseudoinverse, jc.fast_svd, jc.rank_condition])
@pytest.mark.parametrize("shape", [(1000, 10), (10, 1000)])
def test_a_long_matrix_lowers_to_no_buffer_beyond_the_plan(fn, shape):
    plan = make_plan(fn, jax.ShapeDtypeStruct(shape, np.float32), cpu=False)
    traced = jax.jit(jax.vmap(fn)).trace(jax.ShapeDtypeStruct((8, *shape), np.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    sizes = [np.prod(list(map(int, s.split("x")))) for s in re.findall(r"<([\dx]+)xf32>", text)]
    assert 4 * max(sizes) <= 8 * plan.largest_bytes <= 8 * 8 * np.prod(shape)
