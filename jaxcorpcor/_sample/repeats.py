"""Rows that are exact copies of others, as a join or a resample leaves them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.control import rarely
from .._core.device.kernels import sums
from .._core.numerics import mm

_MOST = 0.9
_ODD = np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B)


def _mixed(bits: Array) -> Array:
    for factor in _ODD:
        bits = (bits ^ (bits >> 16)) * factor
    return bits ^ (bits >> 16)


def _runs(rows: Array, *hashes: Array) -> tuple[Array, Array]:
    """In the order of the ``hashes``: the row numbers, and which of ``rows`` starts a new value."""
    index = jnp.arange(len(rows), dtype=jnp.int32)
    unused, *keys, order = lax.sort((~rows, *hashes, index), num_keys=len(hashes) + 2)
    differs = jnp.stack([key != jnp.roll(key, 1) for key in keys]).any(axis=0)
    return order, ~unused & (differs | (index == 0))


def occurrences(z: Array, seen: Array) -> Array:
    """How often each row occurs, at its first place; 0 at the others.

    ``z`` holds the columns in its rows, as ``Variables.z`` does. A row with under two values is
    never a copy, and nor is one that is all 0 there, as an empty sample of sparse counts is.
    """
    z = lax.stop_gradient(z)
    p, n = z.shape
    bits = lax.bitcast_convert_type(jnp.where(z == 0, 0, z), np.dtype(f"u{z.dtype.itemsize}"))
    low = bits.astype(jnp.uint32)
    low = low + (bits >> 32).astype(jnp.uint32) * _ODD[1] if z.dtype.itemsize == 8 else low
    column = jnp.arange(1, p + 1, dtype=jnp.uint32)[:, None]
    # Copies may differ in the gaps of a few columns.
    counts = mm(seen.astype(z.dtype), jnp.ones_like(z[0]))
    full = counts == jnp.max(counts)
    few = _MOST * jnp.sum(counts > 0, dtype=z.dtype) <= jnp.sum(full, dtype=z.dtype)
    cells = jnp.where(seen & (full | ~few)[:, None], _mixed(low + column * _ODD[0]), 0)
    whole, left, present, nonzero = sums(
        cells,
        jnp.where(2 * column <= p, cells, 0),
        seen.astype(jnp.uint32),
        (z != 0).astype(jnp.uint32),
        axis=0,
    )
    rows, index = (present > 1) & (nonzero > 0) & (whole != 0), jnp.arange(n, dtype=jnp.int32)

    def counted(ones: Array) -> Array:
        order, first = _runs(rows, left, whole)
        start = lax.cummax(jnp.where(first | ~rows[order], index, 0))
        times = jnp.zeros_like(ones).at[order[start]].add(1)
        halves = (jnp.sum(_runs(rows, half)[1], dtype=z.dtype) for half in (left, whole - left))
        distinct, most = jnp.sum(first, dtype=z.dtype), jnp.max(times).astype(z.dtype)
        # Coarse values agree by chance. Then far more rows agree in half the columns than in all.
        copies = (jnp.maximum(*halves) >= _MOST * distinct - 1) & (distinct >= most)
        return jnp.where(copies, times, ones)

    keys = jnp.sort(jnp.where(rows, whole, index.astype(jnp.uint32)))
    return rarely(jnp.any(keys[1:] == keys[:-1]), counted, jnp.ones(n, jnp.int32))
