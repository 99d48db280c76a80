"""The sums behind Kendall's tau, over the rows that each pair shares.

Up to a few thousand rows, every pair of rows is compared, 32 to a machine word. Beyond that the
ranks of one variable are put in the order of the other and counted in O(n log n).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.control import scan, to_blocks
from .._core.device.backend import map_items
from .._core.device.kernels import BITS, IN_BOUNDS, count_bits, pack_bits, sums, take
from .._core.limits import pair_indices
from .._core.numerics import mm, with_diagonal
from .._linalg.triangle import unpack
from .ranks import Sorted, order_columns, ordinal_values, untied_pairs

_LONG = 4096  # rows
_BLOCK = 2**19  # words in the largest temporary of one step on a CPU


class _Comparisons(NamedTuple):
    """One bit for each pair of rows."""

    seen: Array
    untied: Array
    rising: Array


def _compare(blocks: Array, shift: Array) -> _Comparisons:
    """Each row of [variable, block, row] against the block that is ``shift`` further on."""
    own, later = blocks[..., None], jnp.roll(blocks, shift, axis=1)[:, :, None, :]
    rising, falling = pack_bits(later > own, later < own)
    seen = jnp.where(jnp.isnan(blocks), 0, pack_bits(~jnp.isnan(later))[0])
    words = seen, rising | falling, rising
    return _Comparisons(*(w.reshape(len(blocks), -1) for w in words))


def _by_comparing(x: Array, y: Array | None) -> tuple[Array, Array, Array]:
    def blocked(v: Array) -> Array:
        return jax.vmap(lambda values: to_blocks(values, 32, jnp.nan))(ordinal_values(v))

    blocks_x = blocked(x)
    blocks_y = blocks_x if y is None else blocked(y)
    count = blocks_x.shape[1]

    def step(total: Array, shift: Array) -> tuple[Array, None]:
        of_x = _compare(blocks_x, shift)
        b = of_x if y is None else _compare(blocks_y, shift)

        def one(a: Any) -> Array:
            a = _Comparisons(*(words[None, :] for words in a))
            both = a.untied & b.untied
            terms = [
                count_bits(both) - 2 * count_bits(both & (a.rising ^ b.rising)),
                count_bits(a.untied & b.seen),
            ]
            return jnp.stack(
                sums(*terms, *([] if y is None else [count_bits(a.seen & b.untied)])), -1
            )

        found = map_items(one, of_x, b.seen.size, cpu_width=_BLOCK // b.seen.size)
        # Shifts of none or half of the blocks meet each of their pairs twice.
        return total + jnp.where(2 * shift % count == 0, found // 2, found).astype(x.dtype), None

    zeros = jnp.zeros((len(blocks_x), len(blocks_y), 2 if y is None else 3), x.dtype)
    total = scan(step, zeros, jnp.arange(count // 2 + 1))[0]
    return total[..., 0], total[..., 1], total[..., 1].T if y is None else total[..., 2]


def _count_before(flags: Array) -> Array:
    """How many of the flags before each place are set. Their number is a multiple of 32."""
    (words,) = pack_bits(flags.reshape(-1, 32))
    ones = count_bits(words)
    return (
        (lax.cumsum(ones) - ones)[:, None] + count_bits(words[:, None] & (BITS - 1)[None])
    ).ravel()


def _sign_products(a: Sorted, b: Sorted, dtype: Any) -> Array:
    """Σ sign·sign of two variables, by a wavelet matrix (Claude, Navarro and Ordóñez 2015).

    With the rows in the order of a, each looks among those of a smaller a for a smaller or equal
    b. One bit of b's rank at a time, the rows are parted stably, and each follows the range of
    those that agree with it so far.
    """
    n = len(a.seen)
    bits, size = n.bit_length(), n // 32 * 32 + 32
    # No rank has all of its bits set, so missing values and the filling stay behind the rest.
    ranks = jnp.where(a.seen & b.seen, b.below, 2**bits - 1)
    rows = jnp.pad(take(ranks, a.order), (0, size - n), constant_values=2**bits - 1)
    place = jnp.arange(size, dtype=jnp.int32)

    def part(state: Any, bit: Array) -> tuple[Any, None]:
        rows, low, high, smaller = state
        clear, own = rows & bit == 0, ranks & bit != 0
        before = _count_before(clear)
        moved = jnp.where(clear, before, before[-1] + place - before)
        rows = jnp.zeros_like(rows).at[moved].set(rows, unique_indices=True, **IN_BOUNDS)
        first, last = take(before, low), take(before, high)
        low = jnp.where(own, before[-1] + low - first, first)
        high = jnp.where(own, before[-1] + high - last, last)
        return (rows, low, high, smaller + jnp.where(own, last - first, 0)), None

    start = rows, jnp.zeros_like(ranks), a.below, jnp.zeros_like(ranks)
    _, low, high, smaller = scan(part, start, 1 << jnp.arange(bits, dtype=jnp.int32)[::-1])[0]
    larger = take(_count_before(rows < n), a.below) - smaller - (high - low)
    return mm((ranks < n).astype(dtype), (smaller - larger).astype(dtype))


def _by_counting(x: Array, y: Array | None) -> tuple[Array, Array, Array]:
    a = order_columns(x)
    b = a if y is None else order_columns(y)
    p, q = len(a.seen), len(b.seen)

    def one(pair: tuple[Array, Array]) -> Array:
        u, v = (Sorted(*(leaf[k] for leaf in s)) for s, k in zip((a, b), pair, strict=True))
        return _sign_products(u, v, x.dtype)

    pairs = pair_indices(p, 1) if y is None else np.divmod(np.arange(p * q), q)
    products = map_items(one, tuple(pairs), 8 * len(x))
    xx = untied_pairs(a, b.seen, x.dtype)
    if y is None:
        return with_diagonal(unpack(products, p, 0), jnp.diagonal(xx)), xx, xx.T
    return products.reshape(p, q), xx, untied_pairs(b, a.seen, x.dtype).T


def kendall_sums(x: Array, y: Array | None) -> tuple[Array, Array, Array]:
    """Over the unordered pairs of shared rows: Σ sign·sign, and the untied pairs of x and of y."""
    return _by_comparing(x, y) if len(x) <= _LONG else _by_counting(x, y)
