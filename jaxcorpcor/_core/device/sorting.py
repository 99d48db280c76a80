"""Sorting by integer keys."""

import jax.numpy as jnp
from jax import Array, lax

from ..control import scan
from .backend import on_cpu
from .kernels import take


def _count_below(ordered: Array, keys: Array) -> Array:
    """For each of the keys, which are those of ``ordered``, how many are smaller."""
    n = len(keys)

    def bisect(low: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(
            take(ordered, jnp.minimum(low + step, n) - 1) < keys, low + step, low
        ), None

    steps = 1 << jnp.arange(n.bit_length(), dtype=jnp.int32)[::-1]
    return scan(bisect, jnp.zeros(n, jnp.int32), steps)[0]


def order_and_rank(values: Array) -> tuple[Array, Array]:
    """The order of a vector, and how many values are smaller than each."""
    n, integer = len(values), jnp.dtype(f"i{values.dtype.itemsize}")
    index = jnp.arange(n, dtype=jnp.int32)
    # XLA sorts one array of integers seven times as fast on a CPU as floats, or two arrays.
    size = lax.bitcast_convert_type(jnp.abs(values), integer)
    keys = jnp.where(values > 0, size, jnp.where(values < 0, -size, 0))
    keys = jnp.where(jnp.isnan(values), jnp.iinfo(integer).max, keys)
    below = _count_below(lax.sort(keys, is_stable=False), keys)
    shift = n.bit_length()
    if 2 * shift > 32 or not on_cpu():
        return lax.sort((below, index), num_keys=1)[1], below
    # One missing row stands for all of them, since equal keys sort faster.
    index = jnp.where(jnp.isnan(values), jnp.argmax(keys).astype(jnp.int32), index)
    joined = lax.sort((below << shift | index).astype(jnp.uint32), is_stable=False)
    return (joined & (1 << shift) - 1).astype(jnp.int32), below
