"""Ranks with ties and missing values, over a whole column or over the rows that a pair shares."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import LIKE_DATA, axes
from .._core.compiled import Number, Ranked, compiled_with
from .._core.device.backend import map_items
from .._core.device.kernels import take
from .._core.device.sorting import order_and_ranks
from .._core.inputs import check_dataset, check_shape
from .._core.narrowing import order_only
from .._core.numerics import LONG_SUM, mm
from .._core.requirements import require, require_no_infinity


class Sorted(NamedTuple):
    """Variables in rows. A missing value sorts last, and its positions mean nothing."""

    seen: Array
    order: Array
    below: Array  # how many values are smaller
    through: Array  # how many are smaller or equal


def ordinal_values(x: Array) -> Array:
    """Variables in rows, with NaN for missing, for a use that sees only their order."""
    return order_only(jnp.where(jnp.isfinite(x), x, jnp.nan).T)


def order_columns(x: Array) -> Sorted:
    """Sort each column."""
    values = ordinal_values(x)
    return Sorted(~jnp.isnan(values), *jax.vmap(order_and_ranks)(values))


def ranks(x: Array) -> Array:
    """Ranks from 1 within each column. Ties get their average, and NaN stays."""
    s = order_columns(x)
    return jnp.where(s.seen, (s.below + s.through + 1).astype(x.dtype) / 2, jnp.nan).T


@axes(LIKE_DATA)
@compiled_with(like="x")
def rank_inverse_normal(x: Ranked, *, offset: Number = 0.5) -> Array:
    """Replace each column by normal scores, so that a few large values cannot decide a correlation.

    With Φ the normal distribution function and n the column's observed cells, a value becomes::

        Φ⁻¹((rank - offset) / (n + 1 - 2·offset))

    Args:
        x: Data of shape (n, p), or a vector. NaN stays NaN, and ties share their average rank.
        offset: 0.5 gives rankits, 3/8 Blom's scores, and 0 van der Waerden's.

    Returns:
        An array of the shape of ``x``.

    Example:
        >>> print(jc.rank_inverse_normal([1, 1000, np.nan, 2]))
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
    # The scan halves the time of Spearman's rho, but has kernels for every doubling of the rows.
    ordered = take(shared, v.order)
    long = len(ordered) > LONG_SUM
    running = lax.cumsum(ordered) if long else lax.associative_scan(jnp.add, ordered)
    return shared, jnp.pad(running, ((1, 0), (0, 0)))


def untied_pairs(x: Sorted, other: Array, dtype: Any) -> Array:
    """[i, j]: the pairs of rows shared with y_j on which x_i differs."""

    def one(v: Sorted) -> Array:
        shared, running = running_counts(v, other)
        return mm(jnp.ones(len(shared), dtype), (shared * take(running, v.below)).astype(dtype))

    return map_items(one, x, 4 * other.size)
