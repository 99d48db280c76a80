"""The largest correlations among very many columns, found a tile of their matrix at a time.

Columns are held as rows, centred and of length 1, with 0 in their gaps.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.control import batch_max, cond, scan, to_blocks, while_loop
from .._core.device.backend import per_platform
from .._core.device.kernels import take
from .._core.device.reductions import count as how_many
from .._core.numerics import mm
from .._sample.pearson import pairwise_pearson

_CPU_TILE, _ACCELERATOR_TILE = 2048, 4096  # columns
# A round looks into at least so many rows of a tile, and into one for so many pairs that are kept.
_FEWEST_ROWS, _PAIRS_PER_ROW = 8, 64
_NO_PAIR, _DONE = -1, -2  # in place of a size


class Best(NamedTuple):
    """Pairs in falling order of |r| along the last axis. A negative size marks an empty place."""

    size: Array
    a: Array
    b: Array


class _Block(NamedTuple):
    z: Array
    seen: Array
    columns: Array
    varies: Array
    gaps: Array


def _blocks(z: Array, seen: Array, used: Array, most: int) -> _Block:
    side = -(-len(z) // -(-len(z) // most))
    varies, gaps = jnp.any(z != 0, axis=1), jnp.any(seen != used[None, :], axis=1)
    columns = z, seen, jnp.arange(len(z), dtype=jnp.int32), varies, gaps & varies
    return _Block(*(to_blocks(v, side, 0) for v in columns))


def _at(i: Array, tree: Any) -> Any:
    return type(tree)(*(lax.dynamic_index_in_dim(v, i, keepdims=False) for v in tree))


def _sizes(
    left: _Block, right: _Block, i: Array, j: Array, rows: Array, min_rows: int
) -> tuple[Array, Array]:
    """|r| of each pair of a tile, and how many count. Only gaps need more than one product."""
    same = left is right

    def counting(a: _Block, b: _Block) -> Array:
        both = (a.varies & (rows >= min_rows))[:, None] & b.varies[None, :]
        return both & (a.columns[:, None] < b.columns[None, :]) if same else both

    def complete() -> tuple[Array, Array]:
        a, b = _at(i, left), _at(j, right)
        p, q = (how_many(v.varies & (rows >= min_rows)) for v in (a, b))
        size = jnp.where(counting(a, b), jnp.abs(mm(a.z, b.z.T)), _NO_PAIR)
        return size, jnp.where(same & (i == j), p * (p - 1) // 2, p * q)

    def with_gaps() -> tuple[Array, Array]:
        a, b = _at(i, left), _at(j, right)
        x, y = (jnp.where(v.seen, v.z, jnp.nan).T for v in (a, b))
        r, n = pairwise_pearson(x, y, correlation=True)
        counts = counting(a, b) & (n >= min_rows) & ~jnp.isnan(r)
        return jnp.where(counts, jnp.abs(r), _NO_PAIR), how_many(counts)

    gaps = _at(i, left).gaps.any() | _at(j, right).gaps.any()
    return cond(batch_max(gaps.astype(jnp.int32)), with_gaps, complete)


def _merged(best: Best, size: Array, a: Array, b: Array) -> Best:
    """With the pairs of some rows ``a`` and all the columns ``b`` of a tile."""
    k = best.size.shape[-1]
    top, place = lax.top_k(
        jnp.concatenate([best.size, size.reshape(*best.a.shape[:-1], -1)], -1), k
    )
    row, column = jnp.divmod(jnp.maximum(place - k, 0), np.int32(len(b)))
    new = take(a, row) if best.size.ndim == 1 else a[:, None], take(b, column)
    old = (jnp.take_along_axis(v, jnp.minimum(place, k - 1), -1) for v in best[1:])
    return Best(top, *(jnp.where(place < k, u, v) for u, v in zip(old, new, strict=True)))


def _of_all(best: Best, size: Array, a: Array, b: Array) -> Best:
    """Few rows of a tile hold anything above the weakest pair so far, and only they are read."""
    width = min(max(len(best.a) // _PAIRS_PER_ROW, _FEWEST_ROWS), len(a))

    def one_round(state: tuple[Best, Array]) -> tuple[Best, Array]:
        best, largest = state
        top, rows = lax.top_k(largest, width)
        some = jnp.where(top[:, None] > _DONE, take(size, rows), _DONE)
        return _merged(best, some, take(a, rows), b), largest.at[rows].set(_DONE)

    start = best, jnp.max(size, axis=1)
    return while_loop(lambda s: jnp.max(s[1]) > s[0].size[-1], one_round, start)[0]


def _of_each(best: Best, i: Array, size: Array, a: Array, b: Array) -> Best:
    new = _merged(_at(i, best), size, a, b)
    return Best(*(lax.dynamic_update_index_in_dim(*v, i, 0) for v in zip(best, new, strict=True)))


def search(
    z: Array, seen: Array, split: int | None, count: int, per_column: bool, min_rows: int
) -> tuple[Best, Array]:
    """The best pairs, and how many there are: among all columns, or across a ``split`` of them."""
    used, same = seen.any(axis=0), split is None
    rows, p = how_many(used), len(z) if split is None else split

    def in_tiles(cpu: bool) -> tuple[Best, Array]:
        most = _CPU_TILE if cpu else _ACCELERATOR_TILE
        left = _blocks(z[:p], seen[:p], used, most)
        right = left if same else _blocks(z[p:], seen[p:], used, most)

        def one_tile(best: Best, place: tuple[Array, Array]) -> tuple[Best, Array]:
            (i, j), (size, pairs) = place, _sizes(left, right, *place, rows, min_rows)
            a, b = _at(i, left).columns, _at(j, right).columns
            if not per_column:
                return _of_all(best, size, a, b), pairs
            best = _of_each(best, i, size, a, b)
            return _of_each(best, j, size.T, b, a) if same else best, pairs

        tiles = np.ones((len(left.z), len(right.z)))
        places = tuple(v.astype(np.int32) for v in np.nonzero(np.triu(tiles) if same else tiles))
        shape = (*left.columns.shape, count) if per_column else (count,)
        empty = Best(*(jnp.full(shape, _NO_PAIR, kind) for kind in (z.dtype, "i4", "i4")))
        best, pairs = scan(one_tile, empty, places)
        best = Best(*(v.reshape(-1, count)[:p] for v in best)) if per_column else best
        return best, jnp.sum(pairs.astype(z.dtype))

    return per_platform(in_tiles)
