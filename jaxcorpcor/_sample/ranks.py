"""Ranks with ties and missing values; Spearman's rho and Kendall's tau over shared rows."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compiled import Number, Ranked, compiled, require, require_no_infinity
from .._control import map_blocks, on_cpu, to_blocks, vmap_width
from .._inputs import check_dataset, check_shape
from .._numerics import LONG_SUM, mm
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


@jax.jit  # by whose name `batched` sees that a function ranks its data
def order_columns(x: Array) -> _Sorted:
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


def _running_counts(v: _Sorted, other: Array) -> tuple[Array, Array]:
    """Which rows one variable shares with each other one; how many of its k smallest are shared."""
    count = jnp.int16 if other.shape[1] < 2**14 else jnp.int32
    shared = (v.seen[:, None] & other.T).astype(count)
    # The scan is faster to run, but has kernels for every doubling of the rows.
    ordered = shared[v.order]
    long = len(ordered) > LONG_SUM
    running = lax.cumsum(ordered) if long else lax.associative_scan(jnp.add, ordered)
    return shared, jnp.pad(running, ((1, 0), (0, 0)))


def _ranks_within(x: _Sorted, other: Array) -> Array:
    """[row, i, j]: twice the centred rank of x_i among the rows shared with y_j, else 0."""

    def one(v: _Sorted) -> Array:
        shared, running = _running_counts(v, other)
        return shared * (running[v.below] + running[v.through] - running[-1:])

    return jax.vmap(one, out_axes=1)(x)


def pairwise_spearman(x: Array, y: Array | None) -> Array:
    """Spearman's rho, each pair ranked anew within its shared rows."""
    a = order_columns(x)
    b = a if y is None else order_columns(y)
    (p, n), q = a.seen.shape, len(b.seen)
    side = max(math.isqrt(_SPEARMAN_BLOCK // n), 1)

    def block(a: _Sorted, b: _Sorted) -> Array:
        u = _ranks_within(a, b.seen)
        v = u if a is b else _ranks_within(b, a.seen)

        def total(u: Array, v: Array) -> Array:
            products = (u.astype(x.dtype) * v.astype(x.dtype)).reshape(n, -1)
            return mm(jnp.ones(n, x.dtype), products).reshape(u.shape[1:])

        return normalize(total(u, v.mT), total(u, u), total(v, v).T)

    if max(p, q) <= side:
        return block(a, b)
    rows, columns = (
        jax.tree.map(lambda leaf: to_blocks(leaf, min(side, len(leaf)), 0), s) for s in (a, b)
    )
    tiles = lax.map(lambda a: lax.map(lambda b: block(a, b), columns), rows)
    return tiles.transpose(0, 2, 1, 3).reshape(tiles.shape[0] * tiles.shape[2], -1)[:p, :q]


def _untied_pairs(x: _Sorted, other: Array, dtype: Any) -> Array:
    """[i, j]: the pairs of rows shared with y_j on which x_i differs."""

    def one(v: _Sorted) -> Array:
        shared, running = _running_counts(v, other)
        return mm(jnp.ones(len(shared), dtype), (shared * running[v.below]).astype(dtype))

    return map_blocks(one, x, vmap_width(4 * other.size))


def rank_power_sums(x: Array) -> Array:
    """[k, i, j], over the rows that column i shares with j: its untied pairs, Σu², Σu³ and Σu⁴.

    u is twice the centred rank within those rows.
    """
    a = order_columns(x)

    def one(v: _Sorted) -> Array:
        shared, running = _running_counts(v, a.seen)
        below = (shared * running[v.below]).astype(x.dtype)
        u = below + (shared * (running[v.through] - running[-1:])).astype(x.dtype)
        return jnp.stack(
            [mm(jnp.ones(len(u), x.dtype), term) for term in (below, u**2, u**3, u**4)]
        )

    return map_blocks(one, a, vmap_width(8 * x.size)).transpose(1, 0, 2)


def kendall_sums(x: Array, y: Array | None) -> tuple[Array, Array, Array]:
    """Over the unordered pairs of shared rows: Σ sign·sign, and the untied pairs of x and of y.

    Row i is paired with row i + d, cyclically, for a few d at a time; d up to n/2 meets every
    pair. Ranks and signs are float32, in which one step's sums are exact.
    """
    n = len(x)
    if n >= 2**24:
        raise ValueError(f"Kendall's tau compares all pairs of rows, and {n} rows are too many.")
    a = order_columns(x)
    b = a if y is None else order_columns(y)
    budget = _KENDALL_BLOCK if on_cpu() else 16 * _KENDALL_BLOCK
    per_step = max(min(budget // (n * max(len(a.seen), len(b.seen))), n // 2), 1)
    row = jnp.arange(n)

    def signs(twice: Array, first: Array) -> Array:
        shifts = first + jnp.arange(per_step)
        # At d = n/2 the second half of the rows would repeat the pairs of the first.
        new = (2 * shifts[:, None] < n) | ((2 * shifts[:, None] == n) & (2 * row[None, :] < n))
        later = jax.vmap(lambda d: lax.dynamic_slice_in_dim(twice, d, n))(shifts)
        difference = later - twice[None, :n]
        counted = new[:, :, None] & ~jnp.isnan(difference)
        return jnp.where(counted, jnp.clip(difference, -1, 1), 0).reshape(per_step * n, -1)

    twice_a, twice_b = (
        jnp.tile(jnp.where(s.seen, s.below.astype(jnp.float32), jnp.nan).T, (2, 1)) for s in (a, b)
    )

    def step(total: Array, first: Array) -> tuple[Array, None]:
        sign_a = signs(twice_a, first)
        sign_b = sign_a if y is None else signs(twice_b, first)
        return total + mm(sign_a.T, sign_b).astype(x.dtype), None

    xx = _untied_pairs(a, b.seen, x.dtype)
    yy = (xx if y is None else _untied_pairs(b, a.seen, x.dtype)).T
    return lax.scan(step, jnp.zeros_like(xx), jnp.arange(1, n // 2 + 1, per_step))[0], xx, yy
