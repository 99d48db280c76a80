"""The normal likelihood of the observed cells, and its gradient: the E step of EM.

Each row needs the inverse of its own block of the covariance. Rows are sorted by how many cells
they have and taken in groups, each at the smallest of a few static sizes that holds it, so sparse
rows cost little. Within a group the rows lie on the last axis, where the work vectorises.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.control import batch_max, on_cpu, stored, to_blocks, vmap_width
from .._core.numerics import IN_BOUNDS, LONG_SUM, diagonal_mask, mm, take

_SIZES = (0.29, 0.44, 0.51, 0.74, 1.0)  # as fractions of p
_CPU_GROUP = 64


class Rows(NamedTuple):
    """Groups of rows, with the observed cells first: (groups, p, rows), or (groups, rows)."""

    values: Array
    columns: Array
    observed: Array  # the number of cells
    w: Array


def group_rows(z: Array, seen: Array, w: Array) -> Rows:
    """Sort and pack the rows of ``z``."""
    n, p = z.shape
    count = jnp.sum(seen, axis=1, dtype=jnp.int32)
    before = jnp.cumsum(seen, axis=1, dtype=jnp.int32)
    column = lax.broadcasted_iota(jnp.int32, (n, p), 1)
    slot = jnp.where(seen, before - 1, count[:, None] + column - before)
    columns = jnp.zeros_like(column).at[jnp.arange(n)[:, None], slot].set(column)
    values = jnp.take_along_axis(jnp.where(seen, z, 0), columns, axis=1)
    order = jnp.argsort(-count)
    size = min(n, max(_CPU_GROUP, vmap_width(4096 * p)))
    values, columns, count, w = (to_blocks(v[order], size, 0) for v in (values, columns, count, w))
    even = ((0, 0), (0, p % 2), (0, 0))
    return Rows(jnp.pad(values.mT, even), jnp.pad(columns.mT, even), count, w)


def _triangle(k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column of each entry of a packed triangle, and the entry of each (k, k) cell."""
    i, j = (index.astype(np.int32) for index in np.tril_indices(k))
    entry = np.empty((k, k), np.int32)
    entry[i, j] = entry[j, i] = np.arange(len(i))
    return i, j, entry


@jax.custom_jvp
def _invert(blocks: Array, vectors: Array, pivots: Array) -> tuple[Array, Array, Array]:
    """M⁻¹, M⁻¹b and log det M, for k x k matrices M that are I past ``pivots``.

    Each column of ``blocks`` is one lower triangle, and each of ``vectors`` one b, which rides
    along as a last row. Subtracting uuᵀ, with u = (row j - e_j)/√pivot, for every j turns M into
    2I - M⁻¹ (the sweep operator). k is even, and two pivots are taken per pass over the data.
    """
    k, size = len(vectors), len(blocks)
    row, column, entry = _triangle(k + 1)
    index = jnp.arange(k + 1, dtype=jnp.int32)[:, None]

    def at(a: Any, j: Any) -> Array:
        return lax.dynamic_index_in_dim(a, j, keepdims=False, allow_negative_indices=False)

    def outer(u: Array) -> Array:
        return take(u, row) * take(u, column)

    def prepare(a: Array, j: Any) -> tuple[Array, Array, Array]:
        first = take(a, at(entry, j))
        u = (first - (index == j).astype(a.dtype)) * lax.rsqrt(at(first, j))[None, :]
        second = take(a, at(entry, j + 1)) - u * at(u, j + 1)[None, :]
        v = (second - (index == j + 1).astype(a.dtype)) * lax.rsqrt(at(second, j + 1))[None, :]
        # Two negative pivots must not pass for a positive determinant; rsqrt made them NaN.
        return u, v, at(first, j) * at(second, j + 1) + 0 * at(v, j + 1)

    # u and v are carried over from the previous pass, or XLA would recompute them per element.
    def sweep(i: Array, state: Any) -> Any:
        a, (u, v, determinant), logdet = state
        a = a - outer(u) - outer(v)
        return a, prepare(a, 2 * i + 2), logdet + jnp.log(determinant)

    joined = jnp.concatenate([blocks, vectors, jnp.zeros_like(vectors[:1])])
    start = (joined, prepare(joined, 0), jnp.zeros_like(blocks[0]))
    if on_cpu():
        swept, _, logdet = lax.fori_loop(jnp.int32(0), (pivots + 1) // 2, sweep, start)
    else:  # where a loop of unknown length waits for the host at every pass
        passes = jnp.arange(k // 2, dtype=jnp.int32)
        swept, _, logdet = lax.scan(lambda state, i: (sweep(i, state), None), start, passes)[0]
    identity = (row == column)[:size, None].astype(blocks.dtype)
    return 2 * identity - swept[:size], swept[size:-1], logdet


@_invert.defjvp
def _invert_jvp(primals: Any, tangents: Any) -> Any:
    packed, solved, logdet = _invert(*primals)
    row, column, entry = _triangle(len(solved))
    inverse, tangent = take(packed, entry), take(tangents[0], entry)
    product = functools.partial(jnp.einsum, "ijr,j...r->i...r", precision=lax.Precision.HIGHEST)
    return (packed, solved, logdet), (
        -product(product(inverse, tangent), inverse)[row, column],
        product(inverse, tangents[1] - product(tangent, solved)),
        jnp.sum(inverse * tangent, axis=(0, 1)),
    )


def deviance(mean: Array, cov: Array, rows: Rows) -> tuple[Array, Array, Array]:
    """Σ w (log det Σ_oo + rᵀ Σ_oo⁻¹ r), and its gradients in the mean and in the covariance."""
    p = len(mean)
    sizes = sorted({2 * math.ceil(min(max(fraction * p, 8), p) / 2) for fraction in _SIZES})
    side = p + sizes[-1]
    extended = jnp.eye(side, dtype=cov.dtype).at[:p, :p].set(cov).ravel()

    def add_group(size: int, totals: tuple[Array, ...], group: Rows) -> tuple[Array, ...]:
        slot = jnp.arange(size, dtype=jnp.int32)[:, None]
        seen = slot < group.observed[None, :]
        # An empty slot stands for an extra variable of its own, independent of all others.
        columns = jnp.where(seen, group.columns[:size], p + slot)
        pivots = batch_max(group.observed[0])
        i, j, _ = _triangle(size)
        cells = stored(lambda: take(columns, i) * side + take(columns, j)).ravel()
        residual = jnp.where(seen, group.values[:size] - mean[group.columns[:size]], 0)
        blocks = take(extended, cells).reshape(len(i), -1)
        inverse, pull, logdet = _invert(blocks, residual, pivots)
        value = mm(group.w, logdet + jnp.sum(pull * residual, axis=0))
        slope = stored(lambda: group.w[None, :] * (inverse - take(pull, i) * take(pull, j)))
        return (
            totals[0] + value,
            totals[1].at[columns].add(-2 * group.w[None, :] * pull, **IN_BOUNDS),
            totals[2].at[cells].add(slope.ravel(), **IN_BOUNDS),
        )

    @jax.checkpoint
    def step(totals: tuple[Array, ...], group: Rows) -> tuple[tuple[Array, ...], None]:
        fitting = jnp.sum(jnp.array(sizes, jnp.int32) < group.observed[0], dtype=jnp.int32)
        branches = [functools.partial(add_group, size) for size in sizes]
        return lax.switch(batch_max(fitting), branches, totals, group), None

    zeros = (jnp.zeros((), cov.dtype), jnp.zeros(side, cov.dtype), jnp.zeros_like(extended))

    def compensated(state: Any, group: Rows) -> tuple[Any, None]:
        """Kahan's sum, since a long running one would lose the digits that end the search."""
        totals, lost = state
        terms = step(lost, group)[0]
        sums = jax.tree.map(jnp.add, totals, terms)
        return (sums, jax.tree.map(lambda t, new, old: t - (new - old), terms, sums, totals)), None

    if rows.w.size > LONG_SUM and cov.dtype == jnp.float32:
        value, by_mean, by_cov = lax.scan(compensated, (zeros, zeros), rows)[0][0]
    else:
        value, by_mean, by_cov = lax.scan(step, zeros, rows)[0]
    lower = by_cov.reshape(side, side)[:p, :p]
    return value, by_mean[:p], jnp.where(diagonal_mask(p), lower, lower + lower.T)
