"""Ranks with ties and missing values; Spearman's rho and Kendall's tau over shared rows."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compiled import Number, Sample, compiled, require, require_no_infinity
from .._inputs import check_dataset, check_shape
from .._numerics import mm, to_blocks
from .pearson import normalize

# Elements in the largest temporary of one step.
_SPEARMAN_BLOCK = 2**22
_KENDALL_BLOCK = 2**17


class _Sorted(NamedTuple):
    """Variables in rows. A missing value sorts last, and its positions mean nothing."""

    seen: Array
    order: Array
    below: Array  # how many values are smaller
    through: Array  # how many are smaller or equal


def _sort(x: Array) -> _Sorted:
    values = lax.stop_gradient(x).T
    seen = jnp.isfinite(values)
    n = values.shape[1]
    index = lax.broadcasted_iota(jnp.int32, values.shape, 1)
    ordered, order = lax.sort((jnp.where(seen, values, jnp.inf), index), num_keys=1)
    starts = (index == 0) | (ordered != jnp.roll(ordered, 1, axis=1))
    below = lax.cummax(jnp.where(starts, index, 0), axis=1)
    through = lax.cummin(jnp.where(jnp.roll(starts, -1, axis=1), index + 1, n), 1, reverse=True)
    unsort = jax.vmap(lambda order, v: jnp.zeros_like(v).at[order].set(v, unique_indices=True))
    return _Sorted(seen, order, unsort(order, below), unsort(order, through))


def ranks(x: Array) -> Array:
    """Ranks from 1 within each column. Ties get their average, and NaN stays."""
    s = _sort(x)
    return jnp.where(s.seen, (s.below + s.through + 1).astype(x.dtype) / 2, jnp.nan).T


@compiled
def rank_inverse_normal(x: Sample, *, offset: Number = 0.5) -> Array:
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


def _ranks_within(x: _Sorted, other: Array, dtype: Any) -> Array:
    """[i, row, j]: twice the centred rank of x_i among the rows shared with y_j, else 0."""
    count = jnp.int16 if other.shape[1] < 2**14 else jnp.int32

    def one(v: _Sorted) -> Array:
        shared = (v.seen[:, None] & other.T).astype(count)
        running = lax.associative_scan(jnp.add, shared[v.order])
        running = jnp.pad(running, ((1, 0), (0, 0)))
        return shared * (running[v.below] + running[v.through] - running[-1:])

    return jax.vmap(one)(x).astype(dtype)


def pairwise_spearman(x: Array, y: Array | None) -> Array:
    """Spearman's rho, each pair ranked anew within its shared rows."""
    a = _sort(x)
    b = a if y is None else _sort(y)
    (p, n), q = a.seen.shape, len(b.seen)
    side = max(math.isqrt(_SPEARMAN_BLOCK // n), 1)

    def block(a: _Sorted, b: _Sorted) -> Array:
        u = _ranks_within(a, b.seen, x.dtype)
        v = (u if a is b else _ranks_within(b, a.seen, x.dtype)).transpose(2, 1, 0)
        return normalize(jnp.sum(u * v, axis=1), jnp.sum(u * u, axis=1), jnp.sum(v * v, axis=1))

    if max(p, q) <= side:
        return block(a, b)
    rows, columns = (
        jax.tree.map(lambda leaf: to_blocks(leaf, min(side, len(leaf)), 0), s) for s in (a, b)
    )
    tiles = lax.map(lambda a: lax.map(lambda b: block(a, b), columns), rows)
    return tiles.transpose(0, 2, 1, 3).reshape(tiles.shape[0] * tiles.shape[2], -1)[:p, :q]


def kendall_sums(x: Array, y: Array | None) -> tuple[Array, Array, Array]:
    """Over the unordered pairs of shared rows: Σ sign·sign, and the untied pairs of x and of y.

    Row i is paired with row i + d, cyclically, for a few d at a time; d up to n/2 meets every
    pair. The signs are float32, in which one step's sums are exact.
    """
    n = len(x)
    width = max(x.shape[1], 0 if y is None else y.shape[1])
    per_step = max(min(_KENDALL_BLOCK // (n * width), n // 2), 1)
    row = jnp.arange(n)

    def signs(v: Array, first: Array) -> tuple[Array, Array]:
        shifts = first + jnp.arange(per_step)
        # At d = n/2 the second half of the rows would repeat the pairs of the first.
        new = (2 * shifts[:, None] < n) | ((2 * shifts[:, None] == n) & (2 * row[None, :] < n))
        a = v[None, :n]
        b = jax.vmap(lambda d: lax.dynamic_slice_in_dim(v, d, n))(shifts)
        above, below = (a > b) & new[:, :, None], (a < b) & new[:, :, None]
        sign = above.astype(jnp.float32) - below.astype(jnp.float32)
        seen = (a == a) & (b == b)
        return sign.reshape(-1, v.shape[1]), seen.astype(jnp.float32).reshape(-1, v.shape[1])

    twice_x = jnp.tile(lax.stop_gradient(x), (2, 1))
    twice_y = twice_x if y is None else jnp.tile(lax.stop_gradient(y), (2, 1))

    def step(total: Array, first: Array) -> tuple[Array, None]:
        sign_x, seen_x = signs(twice_x, first)
        sign_y, seen_y = (sign_x, seen_x) if y is None else signs(twice_y, first)
        xx = mm(jnp.abs(sign_x).T, seen_y)
        yy = xx.T if y is None else mm(seen_x.T, jnp.abs(sign_y))
        return total + jnp.stack([mm(sign_x.T, sign_y), xx, yy]).astype(x.dtype), None

    zero = jnp.zeros((3, twice_x.shape[1], twice_y.shape[1]), x.dtype)
    xy, xx, yy = lax.scan(step, zero, jnp.arange(1, n // 2 + 1, per_step))[0]
    return xy, xx, yy
