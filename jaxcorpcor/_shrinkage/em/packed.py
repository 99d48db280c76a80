"""A CPU's way to invert each row's own block of the covariance.

Rows are sorted by how many cells they have and taken in groups, each at the smallest of a few
static sizes that holds it, so sparse rows cost little. Within a group the rows lie on the last
axis, where the work vectorises. For GTEx that is twenty times as fast as LAPACK.

A row with more than half of its cells takes the missing block of K = Σ⁻¹ instead. With r its
residual, 0 where it is missing, and r̃ the same with -K_mm⁻¹(Kr)_m there,

    Σ_oo⁻¹ = K - K K_mm⁻¹ K,    Σ_oo⁻¹r = Kr̃,    det Σ_oo = det Σ · det K_mm.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from ..._core.control import accumulate, batch_max, rarely, scan, switch, to_blocks
from ..._core.device.kernels import IN_BOUNDS, stored, take
from ..._core.device.sweep import invert_packed, triangle_indices
from ..._core.numerics import LONG_SUM, diagonal_mask, inner, mm
from ..._linalg.inverse import spd_inverse

T = TypeVar("T")

# As fractions of p: for the observed cells, and for the fewer of the observed and the missing.
_SIZES, _HALF_SIZES = (0.29, 0.44, 0.51, 0.74, 1.0), (0.17, 0.29, 0.41, 0.5)
_GROUP = 64  # rows
_LARGEST_SWEPT = 64


class Groups(NamedTuple):
    """Groups of rows, with the observed cells first: (groups, p, rows), or (groups, rows)."""

    values: Array
    columns: Array
    observed: Array  # the number of cells
    w: Array
    flipped: Array  # whether the missing cells are first, and are the ones counted
    whole: Array  # the values of such rows, each in its own column
    seen: Array


def pack_rows(z: Array, seen: Array, w: Array, *, flip: bool) -> Groups:
    """Sort and pack the rows of ``z``."""
    n, p = z.shape
    flipped = (2 * jnp.sum(seen, axis=1, dtype=jnp.int32) > p) & flip
    own, seen = seen & flipped[:, None], seen ^ flipped[:, None]
    count = jnp.sum(seen, axis=1, dtype=jnp.int32)
    before = jnp.cumsum(seen, axis=1, dtype=jnp.int32)
    column = lax.broadcasted_iota(jnp.int32, (n, p), 1)
    slot = jnp.where(seen, before - 1, count[:, None] + column - before)
    columns = jnp.zeros_like(column).at[jnp.arange(n)[:, None], slot].set(column)
    values = jnp.take_along_axis(jnp.where(seen, z, 0), columns, axis=1)
    order = jnp.argsort(-count)
    size = min(n, _GROUP)
    parts = values, columns, count, w, flipped, jnp.where(own, z, 0), own
    values, columns, count, w, flipped, z, own = (to_blocks(v[order], size, 0) for v in parts)
    even = ((0, 0), (0, p % 2), (0, 0))
    return Groups(
        jnp.pad(values.mT, even), jnp.pad(columns.mT, even), count, w, flipped, z.mT, own.mT
    )


def _sizes(p: int, fractions: tuple[float, ...]) -> list[int]:
    least = min(8, fractions[-1] * p)
    return sorted({2 * math.ceil(max(fraction * p, least) / 2) for fraction in fractions})


def _at_its_size(fn: Callable[..., T], sizes: list[int], group: Groups, *operands: Any) -> T:
    """``fn(size, group, *operands)`` for the smallest size that holds the group's rows."""
    fitting = jnp.sum(jnp.array(sizes, jnp.int32) < group.observed[0], dtype=jnp.int32)
    branches = [functools.partial(fn, size) for size in sizes]
    return switch(batch_max(fitting), branches, group, *operands)


def _extended(slots: int, *matrices: Array) -> Array:
    """Block diagonal. An empty slot stands for an extra variable, independent of all others."""
    return block_diag(*matrices, jnp.eye(slots, dtype=matrices[0].dtype))


def _by_lapack(blocks: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """As ``invert_packed``, a row at a time."""
    i, j, entry = triangle_indices(len(vectors))

    def one(row: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        inverse, logdet = spd_inverse(take(row[0], entry))
        return take(inverse, (i, j)), mm(inverse, row[1]), logdet

    inverse, solved, logdet = lax.map(one, (blocks.T, vectors.T))
    return inverse.T, solved.T, logdet


def _inverted(group: Groups, residual: Array, extended: Array, slots: int) -> tuple[Array, ...]:
    """Each row's columns, its block's cells, its residual r, and M⁻¹, M⁻¹r and log det M."""
    size, p = len(residual), group.whole.shape[0]
    slot = jnp.arange(size, dtype=jnp.int32)[:, None]
    seen = slot < group.observed[None, :]
    own = group.columns[:size] + p * group.flipped[None, :].astype(jnp.int32)
    columns = jnp.where(seen, own, len(extended) - slots + slot)
    i, j, _ = triangle_indices(size)
    cells = stored(lambda: take(columns, i) * len(extended) + take(columns, j)).ravel()
    residual = jnp.where(seen, residual, 0)
    blocks = take(extended.ravel(), cells).reshape(len(i), -1)
    if size > _LARGEST_SWEPT:
        return columns, cells, residual, *_by_lapack(blocks, residual)
    return columns, cells, residual, *invert_packed(blocks, residual, batch_max(group.observed[0]))


def given_many(cor: Array, z: Array, seen: Array) -> tuple[Array, Array]:
    """As in ``observed``."""
    p, sizes = len(cor), _sizes(len(cor), _SIZES)
    extended = _extended(sizes[-1], cor)

    def moments(size: int, group: Groups) -> tuple[Array, Array]:
        columns, _, _, inverse, pull, _ = _inverted(group, group.values[:size], extended, sizes[-1])
        cross = take(extended[:, :p], columns.T)
        square = take(inverse.T, (slice(None), triangle_indices(size)[2]))
        both = mm(jnp.concatenate([pull.T[:, None, :], square], axis=1), cross)
        return both[:, 0], 1 - jnp.sum(both[:, 1:] * cross, axis=1)

    rows = pack_rows(z, seen, jnp.ones_like(z[:, 0]), flip=False)
    found = scan(lambda _, group: (None, _at_its_size(moments, sizes, group)), None, rows)[1]
    back = jnp.argsort(jnp.argsort(-jnp.sum(seen, axis=1, dtype=jnp.int32)))
    return found[0].reshape(-1, p)[back], found[1].reshape(-1, p)[back]


def deviance(
    mean: Array, cov: Array, precision: Array, logdet: Array, groups: Groups
) -> tuple[Array, Array, Array]:
    """As in ``observed``."""
    p, sizes = len(mean), _sizes(len(mean), _HALF_SIZES)
    slots = sizes[-1]
    extended = _extended(slots, cov, precision)
    side = len(extended)

    def add_blocks(size: int, group: Groups, residual: Array, by_cell: Array) -> tuple[Array, ...]:
        _, cells, residual, inverse, pull, logs = _inverted(group, residual[:size], extended, slots)
        i, j, _ = triangle_indices(size)
        plain = jnp.where(group.flipped[None, :], 0, pull)
        value = mm(group.w, logs + jnp.sum(plain * residual, axis=0))
        slope = stored(lambda: group.w[None, :] * (inverse - take(plain, i) * take(plain, j)))
        by_cell = by_cell.at[cells].add(slope.ravel(), **IN_BOUNDS)
        return value, jnp.pad(pull, ((0, slots - size), (0, 0))), by_cell

    def add(group: Groups, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, rows = group.columns[:slots], jnp.arange(len(group.w), dtype=jnp.int32)[None, :]
        r, some = jnp.where(group.seen, group.whole - mean[:, None], 0), jnp.any(group.flipped)
        plain = group.values[:slots] - take(mean, columns)

        def pulled(plain: Array) -> Array:
            return jnp.where(group.flipped[None, :], take(mm(precision, r), (columns, rows)), plain)

        residual = rarely(some, pulled, plain)
        value, pull, by_cell = _at_its_size(add_blocks, sizes, group, residual, totals[2])
        own = jnp.where(group.flipped, 0, group.w)[None, :] * pull

        def completed(moments: tuple[Array, ...]) -> tuple[Array, ...]:
            filled = r.at[columns, rows].add(-pull, **IN_BOUNDS)
            weighted = jnp.where(group.flipped, group.w, 0)[None, :] * filled
            return moments[0] + jnp.sum(weighted, axis=1), moments[1] + mm(weighted, filled.T)

        by_mean = totals[1].at[columns].add(own, **IN_BOUNDS)
        return totals[0] + value, by_mean, by_cell, *rarely(some, completed, totals[3:])

    zeros = tuple(jnp.zeros(shape, cov.dtype) for shape in ((), p, side**2, p, (p, p)))
    long = groups.w.size > LONG_SUM
    value, by_mean, by_cell, first, second = accumulate(add, zeros, groups, long=long)
    lower = by_cell.reshape(side, side)
    by_cov, by_precision = (
        jnp.where(diagonal_mask(p), m, m + m.T)
        for m in (lower[:p, :p], lower[p : 2 * p, p : 2 * p])
    )
    w = jnp.sum(jnp.where(groups.flipped, groups.w, 0))
    return (
        value + w * logdet + inner(precision, second),
        -2 * (by_mean + mm(precision, first)),
        by_cov + w * precision - mm(mm(precision, by_precision + second), precision),
    )
