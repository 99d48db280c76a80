"""Ordering and ranking a vector."""

import jax.numpy as jnp
from jax import Array, lax

from ..control import scan
from .backend import per_platform
from .kernels import IN_BOUNDS, take


def _by_searching(keys: Array) -> tuple[Array, Array, Array]:
    """A CPU sorts one array of integers far faster than several: ranks gain 1.8 to 6 times."""
    n, shift = len(keys), len(keys).bit_length()
    index, ordered = jnp.arange(n, dtype=jnp.int32), lax.sort(keys, is_stable=False)

    def bisect(low: Array, step: Array) -> tuple[Array, None]:
        smaller = take(ordered, jnp.minimum(low + step, n) - 1) < keys
        return jnp.where(smaller, low + step, low), None

    below, _ = scan(bisect, jnp.zeros_like(index), 1 << jnp.arange(shift, dtype=jnp.int32)[::-1])
    through = below + take(jnp.zeros_like(below).at[below].add(1, **IN_BOUNDS), below)
    if 2 * shift > 32:
        return lax.sort((below, index), num_keys=1)[1], below, through
    # One missing row stands for all of them, since equal keys sort faster.
    missing = keys == jnp.iinfo(keys.dtype).max
    index = jnp.where(missing, jnp.argmax(keys).astype(jnp.int32), index)
    joined = lax.sort((below << shift | index).astype(jnp.uint32), is_stable=False)
    return (joined & (1 << shift) - 1).astype(jnp.int32), below, through


def _by_runs(keys: Array) -> tuple[Array, Array, Array]:
    """The ends of each run of ties, sorted back. A search would be a kernel for every bit."""
    index = jnp.arange(len(keys), dtype=jnp.int32)
    ordered, order = lax.sort((keys, index), num_keys=1, is_stable=False)
    first, last = (ordered != jnp.roll(ordered, side) for side in (1, -1))
    below = lax.cummax(jnp.where(first, index, 0))
    through = lax.cummin(jnp.where(last, index + 1, len(keys)), reverse=True)
    _, below, through = lax.sort((order, below, through), num_keys=1, is_stable=False)
    return order, below, through


def order_and_ranks(values: Array) -> tuple[Array, Array, Array]:
    """The order, NaN last; how many values are smaller than each; and how many are no larger."""
    integer = jnp.dtype(f"i{values.dtype.itemsize}")
    size = lax.bitcast_convert_type(jnp.abs(values), integer)
    keys = jnp.where(values > 0, size, jnp.where(values < 0, -size, 0))
    keys = jnp.where(jnp.isnan(values), jnp.iinfo(integer).max, keys)
    return per_platform(lambda cpu: (_by_searching if cpu else _by_runs)(keys))
