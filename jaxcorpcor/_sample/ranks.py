"""Ranks with ties and missing values, over a whole column or over the rows that a pair shares."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.compiled import Number, Ranked, compiled, require, require_no_infinity
from .._core.control import map_blocks, on_cpu, vmap_width
from .._core.inputs import check_dataset, check_shape
from .._core.numerics import IN_BOUNDS, LONG_SUM, mm, take


class Sorted(NamedTuple):
    """Variables in rows. A missing value sorts last, and its positions mean nothing."""

    seen: Array
    order: Array
    below: Array  # how many values are smaller
    through: Array  # how many are smaller or equal


@jax.jit  # by whose name `batched` sees that a function ranks its data
def ordinal_values(x: Array) -> Array:
    """Variables in rows, with NaN for missing, for a use that sees only their order."""
    return lax.stop_gradient(jnp.where(jnp.isfinite(x), x, jnp.nan).T)


def _count_below(ordered: Array, keys: Array) -> Array:
    """For each of the keys, which are those of ``ordered``, how many are smaller."""
    n = len(keys)

    def bisect(low: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(
            take(ordered, jnp.minimum(low + step, n) - 1) < keys, low + step, low
        ), None

    steps = 1 << jnp.arange(n.bit_length(), dtype=jnp.int32)[::-1]
    return lax.scan(bisect, jnp.zeros(n, jnp.int32), steps)[0]


def _sort(values: Array) -> tuple[Array, Array]:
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


def order_columns(x: Array) -> Sorted:
    """Sort each column."""

    def one(values: Array) -> Sorted:
        order, below = _sort(values)
        ties = jnp.zeros_like(below).at[below].add(1, **IN_BOUNDS)
        return Sorted(~jnp.isnan(values), order, below, below + take(ties, below))

    return jax.vmap(one)(ordinal_values(x))


def ranks(x: Array) -> Array:
    """Ranks from 1 within each column. Ties get their average, and NaN stays."""
    s = order_columns(x)
    return jnp.where(s.seen, (s.below + s.through + 1).astype(x.dtype) / 2, jnp.nan).T


@compiled
def rank_inverse_normal(x: Ranked, *, offset: Number = 0.5) -> Array:
    """Replace each column by normal scores: Φ⁻¹((rank - offset) / (n + 1 - 2·offset)).

    This makes skewed or heavy-tailed data fit the normal theory behind CorShrink's standard
    errors. ``x`` is (n, p) or a vector; NaN stays NaN and is not counted in n; ties share their
    average rank. ``offset`` is 0.5 for rankits, 3/8 for Blom's scores, 0 for van der Waerden's.

    >>> print(jc.rank_inverse_normal([1, 1000, float("nan"), 2]))
    [-0.967  0.967    nan  0.   ]
    """
    columns = x[:, None] if x.ndim == 1 else x
    check_dataset("x", columns)
    check_shape("offset", offset, ())
    require_no_infinity("x", x)
    require((offset >= 0) & (offset < 1), "offset must lie in [0, 1).")
    seen = jnp.isfinite(columns)
    n = jnp.maximum(jnp.sum(seen, axis=0, keepdims=True, dtype=x.dtype), 1)
    rank = jnp.where(seen, ranks(columns), 1)
    # From the nearer tail, where the probability has all its digits.
    tail = jax.scipy.special.ndtri(
        (jnp.minimum(rank, n + 1 - rank) - offset) / (n + 1 - 2 * offset)
    )
    return jnp.where(seen, jnp.where(2 * rank > n + 1, -tail, tail), jnp.nan).reshape(x.shape)


def running_counts(v: Sorted, other: Array) -> tuple[Array, Array]:
    """Which rows one variable shares with each other one; how many of its k smallest are shared."""
    count = jnp.int16 if other.shape[1] < 2**14 else jnp.int32
    shared = (v.seen[:, None] & other.T).astype(count)
    # The scan is faster to run, but has kernels for every doubling of the rows.
    ordered = take(shared, v.order)
    long = len(ordered) > LONG_SUM
    running = lax.cumsum(ordered) if long else lax.associative_scan(jnp.add, ordered)
    return shared, jnp.pad(running, ((1, 0), (0, 0)))


def untied_pairs(x: Sorted, other: Array, dtype: Any) -> Array:
    """[i, j]: the pairs of rows shared with y_j on which x_i differs."""

    def one(v: Sorted) -> Array:
        shared, running = running_counts(v, other)
        return mm(jnp.ones(len(shared), dtype), (shared * take(running, v.below)).astype(dtype))

    return map_blocks(one, x, vmap_width(4 * other.size))
