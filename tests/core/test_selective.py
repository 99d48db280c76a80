"""Under vmap, only the members that need some work pay for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcorpcor as jc
from jaxcorpcor._core.selective import only_where, solver_loop
from jaxcorpcor._linalg import nearest_dual
from jaxcorpcor._sample import pearson
from tests.helpers import assert_close, counting, data


@pytest.fixture(autouse=True, params=["default", "accelerator"])
def _both_ways(request):
    jax.clear_caches()
    if request.param == "accelerator":
        request.getfixturevalue("as_accelerator")


@pytest.mark.parametrize("needing", [0, 1, 5, 9, 64])
def test_a_repair_is_gathered_over_nested_batches(needing):
    calls, x = [], np.random.default_rng(0).permutation(64).reshape(4, 16).astype(float)
    repair = counting(lambda shared, by_row, v: shared + by_row * v, calls)

    def one(by_row, v):
        return only_where(v < needing, repair, (jnp.float64(0.5), by_row, v), -v)

    found = jax.jit(jax.vmap(jax.vmap(one, (None, 0))))(np.arange(4.0), x)
    jax.effects_barrier()
    np.testing.assert_array_equal(found, np.where(x < needing, 0.5 + np.arange(4)[:, None] * x, -x))
    assert needing <= len(calls) <= (64 if needing > 8 else 8 * bool(needing))


def test_flags_that_the_compiler_knows():
    flags = np.arange(32) % 7 == 0
    fn = jax.vmap(lambda needed, v: only_where(needed, lambda v: v + 1, (v,), v))
    np.testing.assert_array_equal(jax.jit(lambda x: fn(flags, x))(np.zeros(32)), flags)
    first = np.arange(32) == 0
    np.testing.assert_array_equal(jax.jit(lambda x: fn(first, x))(np.zeros(32)), first)


def test_a_loop_takes_each_member_as_far_as_it_needs():
    calls, limits = [], np.array([3, 0, 90, 2, 3, 1, 3, 3] + [2] * 24)

    def count_to(limit):
        return solver_loop(lambda i: i < limit, counting(lambda i: i + 1, calls), 0 * limit)

    np.testing.assert_array_equal(jax.jit(jax.vmap(count_to))(limits), limits)
    jax.effects_barrier()
    assert len(calls) <= 3 * len(limits) + 90 * len(limits) // 8
    assert jax.vmap(count_to)(limits[:0]).shape == (0,)


def test_one_dataset_with_many_doubtful_pairs_does_not_make_the_others_wait(monkeypatch):
    calls, xs = [], np.stack([data(40, 12, seed, missing=0.1) for seed in range(50)])
    xs[7, 20:, :6], xs[7, 20:, 6:] = np.nan, xs[7, 20:, 6:] + 1e7
    monkeypatch.setattr(pearson, "_exact_sums", counting(pearson._exact_sums, calls))
    found = jax.vmap(lambda x: jc.cor(x, use="pairwise"))(xs)
    jax.effects_barrier()
    assert 36 <= len(calls) <= 64
    assert_close(found, [pd.DataFrame(x).corr() for x in xs], 1e-7)


def test_valid_matrices_take_no_step_of_a_repair(monkeypatch):
    calls, ms = [], np.stack([np.corrcoef(data(30, 3, seed).T) for seed in range(8)])
    ms[5] = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    monkeypatch.setattr(nearest_dual, "spectrum", counting(nearest_dual.spectrum, calls))
    found = jax.vmap(jc.nearest_correlation)(ms)
    jax.effects_barrier()
    assert len(calls) == found.steps[5] + 1
    ms[5] = [[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]]  # Higham (2002)
    assert_close(found.cor, ms, 1e-4)
