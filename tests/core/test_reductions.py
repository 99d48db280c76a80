import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcorpcor._core.device.reductions import both_everywhere, count, every, largest, total

SHAPES = [(5,), (33,), (40, 40), (3, 100), (70_000,)]


@pytest.mark.parametrize("shape", SHAPES)
def test_they_agree_with_numpy(shape):
    x = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    assert largest(jnp.asarray(x - 9)) == (x - 9).max()
    assert count(jnp.asarray(x > 0)) == (x > 0).sum()
    np.testing.assert_array_equal(count(jnp.asarray(x > 0), axis=-1), (x > 0).sum(-1))
    np.testing.assert_allclose(total(jnp.asarray(x**2), -1), (x**2).sum(-1, np.float64), 1e-6)
    all_but_one = jnp.asarray(x < x.max())
    assert every(jnp.asarray(x < 9))
    assert not every(all_but_one)
    flags = both_everywhere(all_but_one.ravel(), jnp.ones(x.size, bool))
    assert [bool(flag) for flag in flags] == [False, True]


@pytest.mark.cpu
def test_a_sum_keeps_its_digits_and_its_infinity():
    x = np.full(2_000, 0.1, np.float32)  # of which a running sum keeps five digits
    assert abs(jax.jit(total)(x) / math.fsum(x) - 1) < 2e-7
    x[7] = -np.inf
    assert jax.jit(total)(x) == -np.inf


def test_a_sum_has_derivatives_of_any_order():
    x = jnp.linspace(1, 2, 50)
    hessian = jax.jacrev(jax.grad(lambda x: total(x**2) ** 2))(x)
    np.testing.assert_allclose(hessian, 8 * np.outer(x, x) + 4 * (x @ x) * np.eye(50), 1e-5)
