"""Large products, in tiles that a CPU keeps in its cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..control import scan
from ..numerics import mm, symmetrize
from ..sharding import shards
from .backend import on_cpu

_TILE = 512
_PANEL = 2048
_WIDE = 8192
_SLICES = 8


def _tiles(a: Array) -> bool:
    """Tiles would cut across the pieces that several devices hold."""
    return on_cpu() and shards(a) == 1


def add_product(c: Array, a: Array, b: Array) -> Array:
    """c + ab. With a plus sign XLA would join the sum to the product, and have to store a."""
    return c - mm(a, -b)


@jax.custom_jvp
def symmetric_product(a: Array, b: Array) -> Array:
    """aᵀb, which is symmetric but for rounding, made exactly so."""
    p = a.shape[1]
    if p <= 2 * _TILE or not _tiles(a):
        return symmetrize(mm(a.T, b))
    # Computing one triangle of tiles and mirroring it halves both the work and the memory.
    count = -(-p // _TILE)
    size = -(-p // count)
    starts = np.minimum(size * np.arange(count, dtype=np.int32), p - size)
    at, bt = a.T, b.T

    def tile(i: Array, j: Array) -> Array:
        return mm(lax.dynamic_slice_in_dim(at, i, size), lax.dynamic_slice_in_dim(bt, j, size).T)

    def off_diagonal(out: Array, corner: Any) -> tuple[Array, None]:
        i, j = corner
        block = tile(i, j)
        out = lax.dynamic_update_slice(out, block, (i, j))
        return lax.dynamic_update_slice(out, block.T, (j, i)), None

    def diagonal(out: Array, i: Array) -> tuple[Array, None]:
        return lax.dynamic_update_slice(out, symmetrize(tile(i, i)), (i, i)), None

    corners = tuple(starts[index] for index in np.triu_indices(count, 1))
    out, _ = scan(off_diagonal, jnp.zeros((p, p), a.dtype), corners)
    # The last tile overlaps its neighbour, so the diagonal ones must come last.
    return scan(diagonal, out, jnp.asarray(starts))[0]


@symmetric_product.defjvp
def _symmetric_product_jvp(primals: Any, tangents: Any) -> Any:
    (a, b), (da, db) = primals, tangents
    return symmetric_product(a, b), symmetrize(mm(da.T, b) + mm(a.T, db))


@jax.custom_jvp
def wide_product(z: Array, y: Array) -> Array:
    """z y for a wide z."""
    if z.shape[1] <= _WIDE or y.shape[1] != 1 or not _tiles(z):
        return mm(z, y)
    # XLA makes z on the fly for a sum of slices, but would store it whole for a long product.
    terms, width = z * y.T, len(y) // _SLICES
    folded = sum(terms[:, i * width : (i + 1) * width] for i in range(_SLICES))
    rest = jnp.sum(terms[:, _SLICES * width :], axis=1, keepdims=True)
    return mm(jnp.asarray(folded), jnp.ones((width, 1), terms.dtype)) + rest


@wide_product.defjvp
def _wide_product_jvp(primals: Any, tangents: Any) -> Any:
    return jax.jvp(mm, primals, tangents)


def row_products(z: Array, columns: Callable[[Any, int], Array]) -> Array:
    """z zᵀ, exactly symmetric, for a wide z.

    ``columns(start, size)`` makes a panel of z anew, without a gradient. A CPU works from those,
    since storing the whole of z takes as long as the product.
    """
    p = z.shape[1]
    if p <= _WIDE or not _tiles(z):
        return _as_row_products(z, symmetrize(lax.stop_gradient(mm(z, z.T))))
    whole = p - p % _PANEL

    def product(start: Any, size: int) -> Array:
        panel = columns(start, size)
        return mm(panel, panel.T)

    def add_panel(total: Array, start: Array) -> tuple[Array, None]:
        return total + product(start, _PANEL), None

    total, _ = scan(add_panel, product(whole, p - whole), jnp.arange(0, whole, _PANEL))
    return _as_row_products(z, symmetrize(total))


@jax.custom_jvp
def _as_row_products(z: Array, products: Array) -> Array:
    return products


@_as_row_products.defjvp
def _row_products_jvp(primals: Any, tangents: Any) -> Any:
    return _as_row_products(*primals), 2 * symmetrize(mm(tangents[0], primals[0].T))
