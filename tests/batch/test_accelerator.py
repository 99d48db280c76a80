import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcorpcor as jc
from jaxcorpcor._batch import accelerator, api, run
from jaxcorpcor._batch.plan import make_plan
from tests.helpers import assert_close, data, finish, start_python

XS = np.stack([data(12, 4, seed) for seed in range(7)])


def test_accelerator_chunks_are_wide_and_fit_in_memory():
    class Device:
        platform = "gpu"

        def __init__(self, limit):
            self.memory_stats = lambda: {"bytes_limit": limit}

    plan = make_plan(jc.corshrink_data, jax.ShapeDtypeStruct((544, 53), np.float32), cpu=False)
    small, large = (accelerator.most_at_once(plan, Device(2**bits)) for bits in (31, 34))
    assert 64 <= small < large
    assert large * plan.peak_bytes(2) <= 2**33


def test_the_compiler_is_asked_where_the_bound_would_split_the_work(monkeypatch):
    monkeypatch.setattr(accelerator, "_ASSUMED_BYTES", 2**24)
    item, device = jax.ShapeDtypeStruct((200, 8), np.float32), jax.local_devices()[0]

    def fn(x, scale):
        return scale * jc.cor(x, method="kendall")

    plan = make_plan(fn, item, (2.0,), cpu=False)
    bound, asked = (accelerator.most_at_once(plan, device, wanted) for wanted in (1, 1000))
    program, _ = run._program(fn, (device,), accelerator._all_at_once, False)
    chunk = jax.ShapeDtypeStruct((asked, 200, 8), np.float32)
    memory = program.lower(chunk, np.ones(1, np.int32), (2.0,)).compile().memory_analysis()
    assert bound < asked and memory.temp_size_in_bytes + 2 * asked * plan.io_bytes <= 2**23


def test_the_accelerator_route_fills_its_last_chunk_and_returns_host_arrays(monkeypatch):
    for module in (api, run):
        monkeypatch.setattr(module, "is_cpu", lambda device: False)
    expected = [np.cov(x.T) for x in XS]
    for chunk_size in (None, 3):
        result = jc.batched(jc.cov, XS, chunk_size=chunk_size)
        assert type(result) is np.ndarray
        assert_close(result, expected, 1e-12)
    on_device = jc.batched(jc.cov, jnp.asarray(XS), chunk_size=3)
    assert isinstance(on_device, jax.Array)
    assert_close(on_device, expected, 1e-12)


def test_an_accelerator_does_little_padding_and_every_device_works():
    script = """
import collections, jax, numpy as np, jaxcorpcor as jc
from jaxcorpcor._batch import api, run
api.is_cpu = run.is_cpu = lambda device: False
program, calls = run._program, []
def spy(*key):
    compiled, placement = program(*key)
    def counted(chunk, counts, shared):
        calls.append((len(chunk), np.asarray(counts)))
        return compiled(chunk, counts, shared)
    return counted, placement
run._program = spy
double = lambda x: 2 * x
for total in (100, 129, 257, 1025, 16_385, 40_000):
    xs = np.arange(total, dtype=np.float32)
    for given in (xs, jax.device_put(xs)):
        calls.clear()
        result = jc.batched(double, given)
        np.testing.assert_array_equal(result, 2 * xs)
        assert isinstance(result, jax.Array) == isinstance(given, jax.Array)
        assert total >= 0.75 * sum(size for size, _ in calls)
        assert all(len(n) == 4 and n.min() > 0 and np.ptp(n) <= 1 for _, n in calls)
with jax.default_device(jax.devices()[2]):
    assert jc.batched(double, jax.numpy.ones(9)).devices() == {jax.devices()[2]}
print("even")
"""
    assert "even" in finish(
        start_python("-c", script, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
    )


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


@pytest.mark.parametrize(
    "fn",
    [
        functools.partial(jc.cor_shrink, missing="em"),
        lambda x: jc.corshrink_data(x, prior="normal", min_eigenvalue="auto").cor,
        jax.grad(lambda x: jc.cor_shrink(x, missing="em", w=np.arange(40) % 3)[0, 1]),
        lambda x: jc.cor(x.round(), use="pairwise", method="spearman"),
        lambda x: jc.rank_inverse_normal(jnp.round(x).at[:, 0].set(1)),
    ],
    ids=["EM", "auto floor", "gradient of EM", "Spearman", "normal scores"],
)
@pytest.mark.slow
def test_the_arrangement_for_an_accelerator_gives_the_same(fn, monkeypatch):
    x = data(40, 5, missing=0.3)
    expected = fn(x)
    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    assert_close(fn(x), expected, 1e-6, nan=np.shape(expected) == x.shape)
    jax.clear_caches()
