import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcorpcor as jc
from jaxcorpcor._core.device.backend import on_cpu
from tests.helpers import assert_close, count_compilations, data, finish, start_python

XS = np.stack([data(12, 4, seed) for seed in range(7)])


@pytest.mark.parametrize("chunk_size", [None, 1, 3, 100])
def test_equals_vmap(chunk_size):
    result = jc.batched(jc.shrinkage_fit, XS, chunk_size=chunk_size)
    expected = jax.vmap(jc.shrinkage_fit)(XS)
    assert isinstance(result.var, jax.Array if on_cpu() else np.ndarray)
    chex.assert_trees_all_equal_shapes_and_dtypes(result, expected)
    assert_close(jax.vmap(jc.ShrinkageFit.cov)(result), [jc.cov_shrink(x) for x in XS], 1e-12)


@pytest.mark.optimized
@pytest.mark.slow
def test_genes_equal_their_solo_runs_beside_empty_constant_and_infinite_ones():
    x = np.array(jc.simulate.gtex_genes(jax.random.key(0), 12).x)
    x[2], x[5], x[7, 0, 0] = np.nan, 0.7 + 0 * x[5], np.inf
    result = jc.batched(jc.corshrink_data, x)
    assert result.converged.tolist() == [i != 7 for i in range(12)]
    assert np.isnan(result.cor[7]).all()
    np.testing.assert_array_equal(result.cor[np.array([2, 5])], [np.eye(53)] * 2)
    for i in (0, 1, 3, 6, 8, 11):
        assert_close(result.cor[i], jc.corshrink_data(x[i]).cor, 1e-9)


def test_with_default_compiler_settings_a_large_odd_batch_and_corshrink_are_right():
    # jaxlib 0.10.2 miscompiled a compiled vmap of this size.
    script = """
import functools, jax, numpy as np, jaxcorpcor as jc
from tests.helpers import array, assert_close, reference
xs = np.random.default_rng(0).normal(size=(16_385, 7, 3))
centered = xs - xs.mean(axis=1, keepdims=True)
fn = functools.partial(jc.cov_shrink, lam=0, lam_var=0)
for result in (jax.jit(jax.vmap(fn))(xs), jc.batched(fn, xs)):
    assert_close(result, centered.mT @ centered / 6, 1e-12)
case = reference("corshrink_synthetic")["data"]
result = jc.corshrink_data(array(case["x"]), se="normal", min_eigenvalue=0)
assert_close(result.cor, case["expected"]["unimodal"]["cor"], 1e-4)
print("equal")
"""
    env = {"JAX_ENABLE_X64": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}
    assert "equal" in finish(start_python("-c", script, **env))


def test_one_compilation_whatever_the_number_of_datasets():
    def fn(x):
        return jc.cor_shrink(x)

    with count_compilations() as compilations:
        for count in (7, 1, 5, 0, 900):
            assert jc.batched(fn, np.resize(XS, (count, 12, 4))).shape == (count, 4, 4)
    assert len(compilations) == 1


def test_memory_maps_masked_arrays_lists_and_pytrees(tmp_path):
    expected = jax.vmap(jc.cor)(XS)
    np.save(tmp_path / "x.npy", XS)
    for xs in (
        np.load(tmp_path / "x.npy", mmap_mode="r"),
        list(XS),
        np.ma.array(XS),
        jnp.asarray(XS),
    ):
        assert_close(jc.batched(jc.cor, xs, chunk_size=2), expected, 1e-12)
    assert np.isnan(jc.batched(jc.cov, np.ma.array(XS, mask=True))).all()

    def draw(item):
        return jc.shrinkage_fit(item["x"], lam=item["lam"]).sample(item["key"], 2)

    items = {"x": XS, "lam": np.linspace(0, 1, 7), "key": jax.random.split(jax.random.key(0), 7)}
    assert_close(jc.batched(draw, items, chunk_size=3), jax.vmap(draw)(items), 1e-12)


@pytest.mark.parametrize("chunk_size", [None, 3])
def test_differentiable_in_its_data_and_in_what_it_closes_over(chunk_size):
    def loss(mapper, xs, lam):
        return jnp.sum(mapper(lambda x: jc.pcor_shrink(x, lam=lam), xs) ** 3)

    ours = functools.partial(loss, functools.partial(jc.batched, chunk_size=chunk_size))
    expected = jax.grad(functools.partial(loss, lambda f, xs: jax.vmap(f)(xs)), (0, 1))(XS, 0.3)
    assert_close(jax.jit(jax.grad(ours))(XS, 0.3), expected[0], 1e-12)
    assert_close(jax.grad(ours, 1)(XS, 0.3), expected[1], 1e-12)


def test_progress_goes_to_standard_error(capsys):
    jc.batched(jc.cor, XS, progress=True)
    out, err = capsys.readouterr()
    assert out == "" and "7/7" in err


def test_bad_arguments():
    with pytest.raises(ValueError, match="first axis"):
        jc.batched(jc.cor, (XS, XS[:3]))
    with pytest.raises(ValueError, match="chunk_size"):
        jc.batched(jc.cor, XS, chunk_size=0)
    with pytest.raises(ValueError, match=r"shape \(n, p\)"):
        jc.batched(jc.cor_shrink, XS[0])


@pytest.mark.slow
def test_several_devices_give_the_same_result_and_do_not_hang():
    script = """
import jax, numpy as np, jaxcorpcor as jc
assert jax.local_device_count() == 2
x = jc.simulate.gtex_genes(jax.random.key(0), 37, donors=80, tissues=12).x
def fn(x):
    return jc.corshrink_data(x, prior="normal").cor
def inner_vmap(x):
    x = jax.numpy.nan_to_num(x)
    return jax.vmap(lambda lam: jc.pcor_shrink(x, lam=lam))(np.linspace(0, 1, 64))
for f in (fn, inner_vmap):
    expected = np.stack([jax.jit(f)(gene) for gene in np.asarray(x)])
    np.testing.assert_allclose(jc.batched(f, x, chunk_size=8), expected, atol=1e-8)
print("equal")
"""
    env = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    assert "equal" in finish(start_python("-c", script, **env))


def test_a_zarr_array_which_has_no_len():
    import zarr

    assert_close(jc.batched(jc.cor, zarr.array(XS)), [np.corrcoef(x.T) for x in XS], 1e-12)


def test_settings_reach_the_threads():
    def draw(key):
        return jax.random.normal(key, (5,)), jnp.array(bool(jax.default_matmul_precision.value))

    keys = jax.random.split(jax.random.key(0), 4)
    with jax.threefry_partitionable(False), jax.default_matmul_precision("highest"):
        chex.assert_trees_all_close(jc.batched(draw, keys), jax.vmap(draw)(keys))


def test_a_ragged_list_points_to_pad_rows():
    with pytest.raises(ValueError, match="pad_rows"):
        jc.batched(jc.cor_shrink, [XS[0], XS[1, :5]])
