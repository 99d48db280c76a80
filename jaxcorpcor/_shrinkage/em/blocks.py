"""Inverting each row's own block of a covariance, for rows with missing cells.

Rows are sorted by how many cells they have and taken in groups, each at the smallest of a few
static sizes that holds it, so sparse rows cost little. Within a group the rows lie on the last
axis, where the work vectorises. For GTEx that is twenty times as fast as LAPACK. Rows with the same
cells lie side by side, and a group with few such patterns inverts only one block for each.

A row with more than half of its cells is *flipped*: it takes the missing block of K = Σ⁻¹ instead.
With r its residual, 0 where it is missing, and r̃ the same with -K_mm⁻¹(Kr)_m there,

    Σ_oo⁻¹ = K - K K_mm⁻¹ K,    Σ_oo⁻¹r = Kr̃,    det Σ_oo = det Σ · det K_mm.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from ..._core.control import batch_max, map_blocks, switch, to_blocks
from ..._core.device.backend import per_platform
from ..._core.device.kernels import IN_BOUNDS, stored, take
from ..._core.device.sweep import invert_packed, triangle_indices
from ..._core.numerics import mm
from ..._linalg.inverse import spd_inverse

T = TypeVar("T")

_SIZES = 0.17, 0.29, 0.41, 0.5  # as fractions of p
# A CPU's group stays in its cache. An accelerator's is wide, so that it launches few kernels.
_CPU_ROWS, _WIDE_ROWS, _WIDE_CELLS = 64, 512, 2**19
_LARGEST_SWEPT, _LEAST_SHARED = 64, 16  # the sides of blocks
_ROWS_PER_PATTERN = 16  # from which it pays to share


class Group(NamedTuple):
    """Rows, on the last axis. Each has the cells of its block first."""

    row: Array  # its place in the data
    values: Array
    columns: Array
    cells: Array  # their number
    w: Array
    flipped: Array
    whole: Array  # the values of flipped rows, each in its own column
    seen: Array
    pattern: Array  # which rises by 1 at each row whose cells are not those of the one before


class Rows(NamedTuple):
    """Stacks of groups for both kinds of device, of which a program keeps one."""

    narrow: Group
    wide: Group


def group_rows(z: Array, seen: Array, w: Array) -> Rows:
    """Sort and pack the rows of ``z``."""
    n, p = z.shape
    flipped = 2 * jnp.sum(seen, axis=1, dtype=jnp.int32) > p
    own, used = seen & flipped[:, None], seen ^ flipped[:, None]
    count = jnp.sum(used, axis=1, dtype=jnp.int32)
    before = jnp.cumsum(used, axis=1, dtype=jnp.int32)
    column = lax.broadcasted_iota(jnp.int32, (n, p), 1)
    slot = jnp.where(used, before - 1, count[:, None] + column - before)
    columns = jnp.zeros_like(column).at[jnp.arange(n)[:, None], slot].set(column)
    values = jnp.take_along_axis(jnp.where(used, z, 0), columns, axis=1)
    values, columns = (jnp.pad(v, ((0, 0), (0, p % 2))) for v in (values, columns))
    parts = jnp.arange(n), values, columns, count, w, flipped, jnp.where(own, z, 0), own
    # Two patterns with one hash only share less, since neighbours are compared in full.
    salts = np.random.default_rng(0).integers(2**32, size=(1, p), dtype=np.uint32)
    hashes = jnp.sum(jnp.where(seen, salts, 0), axis=1, dtype=jnp.uint32)

    def groups(most: int, cpu: bool) -> Group:
        # Unless they can share, like rows are slower side by side: they add to the same cells.
        order = jnp.lexsort((hashes, -count) if _shares(_sizes(p)[-1], cpu) else (-count,))
        changes = jnp.any(seen[order] != seen[jnp.roll(order, 1)], axis=1)
        pattern, even_share = jnp.cumsum(changes, dtype=jnp.int32), -(-n // -(-n // most))
        size = min(even_share + -even_share % _ROWS_PER_PATTERN, n)  # which also vectorises
        stacks = (
            *(to_blocks(v[order], size, 0) for v in parts),
            to_blocks(pattern, size, pattern[-1] + 1),
        )
        return Group(*(v.mT if v.ndim == 3 else v for v in stacks))

    wide = min(max(_WIDE_CELLS // _sizes(p)[-1] ** 2, _ROWS_PER_PATTERN), _WIDE_ROWS)
    return Rows(groups(_CPU_ROWS, True), groups(wide, False))


def _shares(size: int, cpu: bool) -> bool:
    """Whether blocks of this side are worth sharing. A CPU sweeps as fast as it copies."""
    return size > _LARGEST_SWEPT if cpu else size >= _LEAST_SHARED


def _sizes(p: int) -> list[int]:
    least = min(8, _SIZES[-1] * p)
    return sorted({2 * math.ceil(max(fraction * p, least) / 2) for fraction in _SIZES})


class Inverted(NamedTuple):
    """Of each row's block M, as a packed triangle, and of its vector b."""

    columns: Array  # in ``Blocks.extended``
    b: Array
    inverse: Array
    solved: Array
    logdet: Array
    cells: Array  # in that when it is flattened: of each row, or else of each pattern
    of_pattern: Array | None = None  # (rows, patterns), with 1 where a row has that one

    def added(self, total: Array, triangles: Array) -> Array:
        """``total``, which is flat like that too, with each row's triangle added in its place."""
        summed = triangles if self.of_pattern is None else mm(triangles, self.of_pattern)
        return total.at[self.cells.ravel()].add(summed.ravel(), **IN_BOUNDS)


class Blocks(NamedTuple):
    """What the blocks are taken from: Σ, K, and for empty slots I, along a diagonal."""

    extended: Array
    slots: int
    cpu: bool

    def stored(self, make: Callable[[], Array]) -> Array:
        return stored(make) if self.cpu else make()

    def at_its_size(self, fn: Callable[..., T], group: Group, b: Array, *operands: Any) -> T:
        """``fn(inverted, *operands)``, at the smallest size that holds the group's rows."""
        sizes = _sizes(len(group.whole))

        def at(size: int, group: Group, b: Array, *operands: Any) -> T:
            return self._with_inverted(lambda m: fn(m, *operands), group, b[:size])

        fitting = jnp.sum(jnp.array(sizes, jnp.int32) < group.cells[0], dtype=jnp.int32)
        branches = [functools.partial(at, size) for size in sizes]
        return switch(batch_max(fitting), branches, group, b, *operands)

    def _by_factors(self, fn: Callable[..., T], blocks: Array, *others: Array) -> T:
        """``fn(M⁻¹, log det M, *others)``. All have one entry for each M on their last axis."""
        entry = triangle_indices(math.isqrt(2 * len(blocks)))[2]

        def one(row: tuple[Array, ...]) -> T:
            return fn(*spd_inverse(take(row[0], entry)), *row[1:])

        rows = tuple(v.T for v in (blocks, *others))
        return map_blocks(one, rows, 1 if self.cpu else len(rows[0]))

    def _with_inverted(self, fn: Callable[[Inverted], T], group: Group, b: Array) -> T:
        (size, rows), p, side = b.shape, len(group.whole), len(self.extended)
        slot = jnp.arange(size, dtype=jnp.int32)[:, None]
        used = slot < group.cells[None, :]
        own = group.columns[:size] + p * group.flipped[None, :].astype(jnp.int32)
        columns, b = jnp.where(used, own, side - self.slots + slot), jnp.where(used, b, 0)
        (i, j, _), patterns = triangle_indices(size), rows // _ROWS_PER_PATTERN
        pattern = group.pattern - group.pattern[0]

        def blocks_at(columns: Array) -> tuple[Array, Array]:
            cells = self.stored(lambda: take(columns, i) * side + take(columns, j))
            return take(self.extended.ravel(), cells.ravel()).reshape(cells.shape), cells

        def each() -> T:
            blocks, cells = blocks_at(columns)
            if size <= _LARGEST_SWEPT:  # An accelerator would wait to learn how far to go.
                found = invert_packed(blocks, b, batch_max(group.cells[0]) if self.cpu else None)
            else:
                one = self._by_factors(
                    lambda m, log, b: (take(m, (i, j)), mm(m, b), log), blocks, b
                )
                found = one[0].T, one[1].T, one[2]
            return fn(Inverted(columns, b, *found, cells))

        def shared() -> T:
            has = pattern[:, None] == jnp.arange(patterns, dtype=jnp.int32)[None, :]
            blocks, cells = blocks_at(columns[:, jnp.argmax(has, axis=0)])
            inverse, logdet = self._by_factors(lambda *both: both, blocks)
            solved = take(mm(inverse, b), (pattern, slice(None), jnp.arange(rows))).T
            inverse = take(take(inverse, (slice(None), i, j)), pattern).T
            return fn(
                Inverted(columns, b, inverse, solved, logdet[pattern], cells, has.astype(b.dtype))
            )

        if not patterns or not _shares(size, self.cpu):
            return each()
        return switch(batch_max((pattern[-1] >= patterns).astype(jnp.int32)), (shared, each))


def with_blocks(fn: Callable[[Blocks, Group], T], cov: Array, precision: Array, rows: Rows) -> T:
    """``fn`` of the blocks and the stack of groups, as they suit the device."""
    slots = _sizes(len(cov))[-1]
    extended = block_diag(cov, precision, jnp.eye(slots, dtype=cov.dtype))
    return per_platform(
        lambda cpu: fn(Blocks(extended, slots, cpu), rows.narrow if cpu else rows.wide)
    )
