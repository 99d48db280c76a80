"""The normal likelihood of the observed cells, and its gradient: the E step of EM.

Each row needs the inverse of its own block of the covariance. Rows are sorted by how many cells
they have and taken in groups, each at the smallest of a few static sizes that holds it, so sparse
rows cost little. Within a group the rows lie on the last axis, where the work vectorises.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.control import batch_max, scan, switch, to_blocks
from ..._core.device.backend import vmap_width
from ..._core.device.kernels import IN_BOUNDS, stored, take
from ..._core.device.sweep import invert_packed, triangle_indices
from ..._core.numerics import LONG_SUM, diagonal_mask, mm

T = TypeVar("T")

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


def _sizes(p: int) -> list[int]:
    return sorted({2 * math.ceil(min(max(fraction * p, 8), p) / 2) for fraction in _SIZES})


def _at_its_size(fn: Callable[..., T], p: int, group: Rows, *operands: Any) -> T:
    """``fn(size, group, *operands)`` for the smallest size that holds the group's rows."""
    fitting = jnp.sum(jnp.array(_sizes(p), jnp.int32) < group.observed[0], dtype=jnp.int32)
    branches = [functools.partial(fn, size) for size in _sizes(p)]
    return switch(batch_max(fitting), branches, group, *operands)


def _extended(cov: Array) -> Array:
    """An empty slot stands for an extra variable of its own, independent of all others."""
    p = len(cov)
    return jnp.eye(p + _sizes(p)[-1], dtype=cov.dtype).at[:p, :p].set(cov)


def _inverted(size: int, group: Rows, mean: Array, extended: Array) -> tuple[Array, ...]:
    """Each row's columns, its block's cells, its residual r, and M⁻¹, M⁻¹r and log det M."""
    slot = jnp.arange(size, dtype=jnp.int32)[:, None]
    seen = slot < group.observed[None, :]
    columns = jnp.where(seen, group.columns[:size], len(mean) + slot)
    i, j, _ = triangle_indices(size)
    cells = stored(lambda: take(columns, i) * len(extended) + take(columns, j)).ravel()
    residual = jnp.where(seen, group.values[:size] - mean[group.columns[:size]], 0)
    blocks = take(extended.ravel(), cells).reshape(len(i), -1)
    return columns, cells, residual, *invert_packed(blocks, residual, batch_max(group.observed[0]))


def given_many(cor: Array, z: Array, seen: Array) -> tuple[Array, Array]:
    """The mean and variance of :func:`condition`, for many sparse rows and a regular matrix.

    It inverts each row's block, which is several times as fast and less accurate near singularity.
    """
    p, extended = len(cor), _extended(cor)

    def moments(size: int, group: Rows) -> tuple[Array, Array]:
        columns, _, _, inverse, pull, _ = _inverted(size, group, jnp.zeros_like(cor[0]), extended)
        cross = take(extended[:, :p], columns.T)
        square = take(inverse.T, (slice(None), triangle_indices(size)[2]))
        both = mm(jnp.concatenate([pull.T[:, None, :], square], axis=1), cross)
        return both[:, 0], 1 - jnp.sum(both[:, 1:] * cross, axis=1)

    rows = group_rows(z, seen, jnp.ones_like(z[:, 0]))
    found = scan(lambda _, group: (None, _at_its_size(moments, p, group)), None, rows)[1]
    back = jnp.argsort(jnp.argsort(-jnp.sum(seen, axis=1, dtype=jnp.int32)))
    return found[0].reshape(-1, p)[back], found[1].reshape(-1, p)[back]


def deviance(mean: Array, cov: Array, rows: Rows) -> tuple[Array, Array, Array]:
    """Σ w (log det Σ_oo + rᵀ Σ_oo⁻¹ r), and its gradients in the mean and in the covariance."""
    p, extended = len(mean), _extended(cov)
    side = len(extended)

    def add_group(size: int, group: Rows, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, cells, residual, inverse, pull, logdet = _inverted(size, group, mean, extended)
        i, j, _ = triangle_indices(size)
        value = mm(group.w, logdet + jnp.sum(pull * residual, axis=0))
        slope = stored(lambda: group.w[None, :] * (inverse - take(pull, i) * take(pull, j)))
        return (
            totals[0] + value,
            totals[1].at[columns].add(-2 * group.w[None, :] * pull, **IN_BOUNDS),
            totals[2].at[cells].add(slope.ravel(), **IN_BOUNDS),
        )

    @jax.checkpoint
    def step(totals: tuple[Array, ...], group: Rows) -> tuple[tuple[Array, ...], None]:
        return _at_its_size(add_group, p, group, totals), None

    zeros = (jnp.zeros((), cov.dtype), jnp.zeros(side, cov.dtype), jnp.zeros(side**2, cov.dtype))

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
