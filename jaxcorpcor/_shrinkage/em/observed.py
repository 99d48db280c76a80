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
from jax import Array, lax

from ..._core.control import batch_max, scan, switch, to_blocks
from ..._core.device.backend import vmap_width
from ..._core.device.kernels import IN_BOUNDS, stored, take
from ..._core.device.sweep import invert_packed, triangle_indices
from ..._core.numerics import LONG_SUM, diagonal_mask, mm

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
        i, j, _ = triangle_indices(size)
        cells = stored(lambda: take(columns, i) * side + take(columns, j)).ravel()
        residual = jnp.where(seen, group.values[:size] - mean[group.columns[:size]], 0)
        blocks = take(extended, cells).reshape(len(i), -1)
        inverse, pull, logdet = invert_packed(blocks, residual, pivots)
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
        return switch(batch_max(fitting), branches, totals, group), None

    zeros = (jnp.zeros((), cov.dtype), jnp.zeros(side, cov.dtype), jnp.zeros_like(extended))

    def compensated(state: Any, group: Rows) -> tuple[Any, None]:
        """Kahan's sum, since a long running one would lose the digits that end the search."""
        totals, lost = state
        terms = step(lost, group)[0]
        sums = jax.tree.map(jnp.add, totals, terms)
        return (sums, jax.tree.map(lambda t, new, old: t - (new - old), terms, sums, totals)), None

    if rows.w.size > LONG_SUM and cov.dtype == jnp.float32:
        value, by_mean, by_cov = scan(compensated, (zeros, zeros), rows)[0][0]
    else:
        value, by_mean, by_cov = scan(step, zeros, rows)[0]
    lower = by_cov.reshape(side, side)[:p, :p]
    return value, by_mean[:p], jnp.where(diagonal_mask(p), lower, lower + lower.T)
