"""Large symmetric products, in tiles that a CPU keeps in its cache."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import mm, on_cpu, symmetrize

_TILE = 512
_PANEL = 4096


@jax.custom_jvp
def symmetric_product(a: Array, b: Array) -> Array:
    """aᵀb, which is symmetric but for rounding, made exactly so."""
    p = a.shape[1]
    if p <= 2 * _TILE or not on_cpu():
        return symmetrize(mm(a.T, b))
    # Computing one triangle of tiles and mirroring it halves both the work and the memory.
    count = -(-p // _TILE)
    size = -(-p // count)
    starts = np.minimum(size * np.arange(count, dtype=np.int32), p - size)

    def tile(i: Array, j: Array) -> Array:
        left, right = (lax.dynamic_slice_in_dim(m, k, size, axis=1) for m, k in ((a, i), (b, j)))
        return mm(left.T, right)

    def off_diagonal(out: Array, corner: Any) -> tuple[Array, None]:
        i, j = corner
        block = tile(i, j)
        out = lax.dynamic_update_slice(out, block, (i, j))
        return lax.dynamic_update_slice(out, block.T, (j, i)), None

    def diagonal(out: Array, i: Array) -> tuple[Array, None]:
        return lax.dynamic_update_slice(out, symmetrize(tile(i, i)), (i, i)), None

    corners = tuple(starts[index] for index in np.triu_indices(count, 1))
    out, _ = lax.scan(off_diagonal, jnp.zeros((p, p), a.dtype), corners)
    # The last tile overlaps its neighbour, so the diagonal ones must come last.
    return lax.scan(diagonal, out, jnp.asarray(starts))[0]


@symmetric_product.defjvp
def _symmetric_product_jvp(primals: Any, tangents: Any) -> Any:
    (a, b), (da, db) = primals, tangents
    return symmetric_product(a, b), symmetrize(mm(da.T, b) + mm(a.T, db))


@jax.custom_jvp
def row_products(z: Array) -> Array:
    """z zᵀ for a wide z, exactly symmetric."""
    p = z.shape[1]
    if p <= 2 * _PANEL or not on_cpu():
        return symmetrize(mm(z, z.T))
    whole = p - p % _PANEL

    def add_panel(total: Array, start: Array) -> tuple[Array, None]:
        panel = lax.dynamic_slice_in_dim(z, start, _PANEL, axis=1)
        return total + mm(panel, panel.T), None

    rest = mm(z[:, whole:], z[:, whole:].T)
    return symmetrize(lax.scan(add_panel, rest, jnp.arange(0, whole, _PANEL))[0])


@row_products.defjvp
def _row_products_jvp(primals: Any, tangents: Any) -> Any:
    return row_products(*primals), 2 * symmetrize(mm(tangents[0], primals[0].T))
