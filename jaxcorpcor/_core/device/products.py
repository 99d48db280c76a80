"""Large products, in tiles that a CPU keeps in its cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..control import scan
from ..inputs import known_size
from ..numerics import VERY_LONG_SUM, mm, symmetrize, tangent_product
from ..sharding import shards
from .backend import per_platform

_TILE, _ACCELERATOR_TILE = 512, 2560
_PANEL = 2048
_WIDE = 8192
_SLICES = 8


def _on_one_cpu(tiled: Callable[[], Array], plain: Callable[[], Array], a: Array) -> Array:
    """Tiles would cut across the pieces of ``a`` that several devices hold."""
    return plain() if shards(a) > 1 else per_platform(lambda cpu: tiled() if cpu else plain())


def add_product(c: Array, a: Array, b: Array) -> Array:
    """c + ab. With a plus sign XLA would store the larger factor: 35% on a wide fit's power."""
    return c - (mm(a, -b) if known_size(b) < known_size(a) else mm(-a, b))


@jax.custom_jvp
def symmetric_product(a: Array, b: Array) -> Array:
    """aᵀb, which is symmetric but for rounding, made exactly so."""

    def arranged(tile: int) -> Array:
        whole = a.shape[1] <= 2 * tile or shards(a) > 1
        return symmetrize(mm(a.T, b)) if whole else _mirrored(a, b, tile)

    if a.shape[1] <= 2 * _TILE:
        return arranged(_TILE)
    return per_platform(lambda cpu: arranged(_TILE if cpu else _ACCELERATOR_TILE))


def _mirrored(a: Array, b: Array, most: int) -> Array:
    p = a.shape[1]
    # Computing one triangle of tiles and mirroring it halves both the work and the memory.
    # `pcor_shrink` of 100 x 5,000 takes 1.7 to 1.9 times as long without.
    count = -(-p // most)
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
    """z y for a wide z. On a CPU its density gains 15% by panels, and a power up to 30%."""
    if z.shape[1] <= _WIDE:
        return mm(z, y)
    return _on_one_cpu(
        lambda: (_folded if y.shape[1] == 1 else _by_slices)(z, y), lambda: mm(z, y), z
    )


def stored_product(z: Array, y: Array) -> Array:
    """The same in a derivative rule. That stores z, so that panels only cost time to compile."""
    return wide_product(z, y) if len(y) > VERY_LONG_SUM else tangent_product(z, y)


def _by_slices(z: Array, y: Array) -> Array:
    def product(start: Any, size: int) -> Array:
        a, b = (lax.dynamic_slice_in_dim(v, start, size, 1) for v in (z, y.T))
        return mm(a, b.T)

    return _over_panels(len(y), product)


def _folded(z: Array, y: Array) -> Array:
    # XLA makes z on the fly for a sum of slices, but would store it whole for a long product.
    terms, width = z * y.T, len(y) // _SLICES
    folded = sum(terms[:, i * width : (i + 1) * width] for i in range(_SLICES))
    rest = jnp.sum(terms[:, _SLICES * width :], axis=1, keepdims=True)
    return mm(jnp.asarray(folded), jnp.ones((width, 1), terms.dtype)) + rest


@wide_product.defjvp
def _wide_product_jvp(primals: Any, tangents: Any) -> Any:
    (z, y), (dz, dy) = primals, tangents
    return stored_product(z, y), tangent_product(dz, y) + tangent_product(z, dy)


def own_products(z: Array, *, exactly: bool = True) -> Array:
    """z zᵀ, symmetric ``exactly`` or to rounding. Its derivative takes one product, not two."""
    products = mm(*lax.stop_gradient((z, z.T)))
    return as_row_products(z, symmetrize(products) if exactly else products)


def row_products(z: Array, columns: Callable[[Any, int], Array]) -> Array:
    """z zᵀ, exactly symmetric, for a wide z.

    ``columns(start, size)`` makes a panel of z anew, without a gradient. A CPU works from those,
    since storing the whole of z takes as long as the product: a fit gains 25 to 70%.
    """
    p, frozen = z.shape[1], lax.stop_gradient(z)

    def plain() -> Array:
        return mm(frozen, frozen.T)

    def product(start: Any, size: int) -> Array:
        panel = columns(start, size)
        return mm(panel, panel.T)

    total = plain() if p <= _WIDE else _on_one_cpu(lambda: _over_panels(p, product), plain, z)
    return as_row_products(z, symmetrize(total))


def _over_panels(p: int, product: Callable[[Any, int], Array]) -> Array:
    """Σ ``product(start, size)`` over panels of p columns."""
    whole = p - p % _PANEL

    def add_panel(total: Array, start: Array) -> tuple[Array, None]:
        return total + product(start, _PANEL), None

    return scan(add_panel, product(whole, p - whole), jnp.arange(0, whole, _PANEL))[0]


@jax.custom_jvp
def as_row_products(z: Array, products: Array) -> Array:
    """``products``, which are z zᵀ, with their derivative."""
    return products


@as_row_products.defjvp
def _row_products_jvp(primals: Any, tangents: Any) -> Any:
    z, products = primals
    return as_row_products(z, products), 2 * symmetrize(tangent_product(tangents[0], z.T))
