"""The sums behind Spearman's rho, over the rows that each pair shares."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import to_blocks
from .._core.device.backend import map_items
from .._core.device.kernels import sums, take
from .._core.numerics import mm
from .ranks import Sorted, order_columns, running_counts

_BLOCK = 2**22  # elements in the largest temporary of one step


def _ranks_within(x: Sorted, y: Sorted) -> Array:
    """[i, j, row]: twice the centred rank of x_i among the rows shared with y_j, else 0."""

    def one(v: Sorted) -> Array:
        shared, running = running_counts(v, y.seen)
        return (shared * (take(running, v.below) + take(running, v.through) - running[-1:])).T

    return map_items(one, x, 48 * y.seen.size)


def _sums_of_products(dtype: Any, *products: tuple[Array, ...]) -> list[Array]:
    """Σ over the rows of each product of ranks, in integers if they hold it: those vectorise."""
    n, degree = products[0][0].shape[-1], max(map(len, products))
    integer = jax.dtypes.canonicalize_dtype(jnp.int64)
    exact = n ** (degree + 1) // (degree + 1) <= jnp.iinfo(integer).max
    wide = integer if exact else dtype
    terms = [functools.reduce(jnp.multiply, (u.astype(wide) for u in p)) for p in products]
    totals = sums(*terms) if exact else [mm(term, jnp.ones(n, dtype)) for term in terms]
    return [total.astype(dtype) for total in totals]


def spearman_sums(x: Array, y: Array | None) -> tuple[Array, ...]:
    """Σuv, Σu², Σv², Σu³ and Σu⁴, for twice the centred ranks u and v within each pair's rows."""
    a = order_columns(x)
    b = a if y is None else order_columns(y)
    (p, n), q = a.seen.shape, len(b.seen)
    side = max(math.isqrt(_BLOCK // n), 1)

    def block(a: Sorted, b: Sorted) -> tuple[Array, ...]:
        u = _ranks_within(a, b)
        v = (u if a is b else _ranks_within(b, a)).transpose(1, 0, 2)
        second = _sums_of_products(x.dtype, (u, v), (u, u), (v, v))
        return *second, *_sums_of_products(x.dtype, (u,) * 3, (u,) * 4)

    if max(p, q) <= side:
        return block(a, b)
    rows, columns = (
        jax.tree.map(lambda leaf: to_blocks(leaf, min(side, len(leaf)), 0), s) for s in (a, b)
    )
    tiles = lax.map(lambda a: lax.map(lambda b: block(a, b), columns), rows)
    return tuple(t.transpose(0, 2, 1, 3).reshape(len(t) * t.shape[2], -1)[:p, :q] for t in tiles)
