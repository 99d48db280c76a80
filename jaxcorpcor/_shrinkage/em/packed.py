"""A CPU's way to invert each row's own block of the covariance.

Rows are sorted by how many cells they have and taken in groups, each at the smallest of a few
static sizes that holds it, so sparse rows cost little. Within a group the rows lie on the last
axis, where the work vectorises. EM is twenty times as fast by that as by LAPACK.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ..._core.control import accumulate, batch_max, scan, switch, to_blocks
from ..._core.device.kernels import IN_BOUNDS, stored, take
from ..._core.device.sweep import invert_packed, triangle_indices
from ..._core.numerics import LONG_SUM, diagonal_mask, mm

T = TypeVar("T")

_SIZES = (0.29, 0.44, 0.51, 0.74, 1.0)  # as fractions of p
_GROUP = 64  # rows


class Groups(NamedTuple):
    """Groups of rows, with the observed cells first: (groups, p, rows), or (groups, rows)."""

    values: Array
    columns: Array
    observed: Array  # the number of cells
    w: Array


def pack_rows(z: Array, seen: Array, w: Array) -> Groups:
    """Sort and pack the rows of ``z``."""
    n, p = z.shape
    count = jnp.sum(seen, axis=1, dtype=jnp.int32)
    before = jnp.cumsum(seen, axis=1, dtype=jnp.int32)
    column = lax.broadcasted_iota(jnp.int32, (n, p), 1)
    slot = jnp.where(seen, before - 1, count[:, None] + column - before)
    columns = jnp.zeros_like(column).at[jnp.arange(n)[:, None], slot].set(column)
    values = jnp.take_along_axis(jnp.where(seen, z, 0), columns, axis=1)
    order = jnp.argsort(-count)
    size = min(n, _GROUP)
    values, columns, count, w = (to_blocks(v[order], size, 0) for v in (values, columns, count, w))
    even = ((0, 0), (0, p % 2), (0, 0))
    return Groups(jnp.pad(values.mT, even), jnp.pad(columns.mT, even), count, w)


def _sizes(p: int) -> list[int]:
    return sorted({2 * math.ceil(min(max(fraction * p, 8), p) / 2) for fraction in _SIZES})


def _at_its_size(fn: Callable[..., T], p: int, group: Groups, *operands: Any) -> T:
    """``fn(size, group, *operands)`` for the smallest size that holds the group's rows."""
    fitting = jnp.sum(jnp.array(_sizes(p), jnp.int32) < group.observed[0], dtype=jnp.int32)
    branches = [functools.partial(fn, size) for size in _sizes(p)]
    return switch(batch_max(fitting), branches, group, *operands)


def _extended(cov: Array) -> Array:
    """An empty slot stands for an extra variable of its own, independent of all others."""
    p = len(cov)
    return jnp.eye(p + _sizes(p)[-1], dtype=cov.dtype).at[:p, :p].set(cov)


def _inverted(size: int, group: Groups, mean: Array, extended: Array) -> tuple[Array, ...]:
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
    """As in ``observed``."""
    p, extended = len(cor), _extended(cor)

    def moments(size: int, group: Groups) -> tuple[Array, Array]:
        columns, _, _, inverse, pull, _ = _inverted(size, group, jnp.zeros_like(cor[0]), extended)
        cross = take(extended[:, :p], columns.T)
        square = take(inverse.T, (slice(None), triangle_indices(size)[2]))
        both = mm(jnp.concatenate([pull.T[:, None, :], square], axis=1), cross)
        return both[:, 0], 1 - jnp.sum(both[:, 1:] * cross, axis=1)

    rows = pack_rows(z, seen, jnp.ones_like(z[:, 0]))
    found = scan(lambda _, group: (None, _at_its_size(moments, p, group)), None, rows)[1]
    back = jnp.argsort(jnp.argsort(-jnp.sum(seen, axis=1, dtype=jnp.int32)))
    return found[0].reshape(-1, p)[back], found[1].reshape(-1, p)[back]


def deviance(mean: Array, cov: Array, groups: Groups) -> tuple[Array, Array, Array]:
    """As in ``observed``."""
    p, extended = len(mean), _extended(cov)
    side = len(extended)

    def add_group(size: int, group: Groups, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, cells, residual, inverse, pull, logdet = _inverted(size, group, mean, extended)
        i, j, _ = triangle_indices(size)
        value = mm(group.w, logdet + jnp.sum(pull * residual, axis=0))
        slope = stored(lambda: group.w[None, :] * (inverse - take(pull, i) * take(pull, j)))
        return (
            totals[0] + value,
            totals[1].at[columns].add(-2 * group.w[None, :] * pull, **IN_BOUNDS),
            totals[2].at[cells].add(slope.ravel(), **IN_BOUNDS),
        )

    zeros = tuple(jnp.zeros(shape, cov.dtype) for shape in ((), side, side**2))
    add = functools.partial(_at_its_size, add_group, p)
    value, by_mean, by_cov = accumulate(add, zeros, groups, long=groups.w.size > LONG_SUM)
    lower = by_cov.reshape(side, side)[:p, :p]
    return value, by_mean[:p], jnp.where(diagonal_mask(p), lower, lower + lower.T)
