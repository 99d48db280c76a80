"""Inverting many small matrices, with the batch on the last axis, where it vectorises."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..control import fori_loop
from .kernels import take


def triangle_indices(k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column of each entry of a packed triangle, and the entry of each (k, k) cell."""
    i, j = (index.astype(np.int32) for index in np.tril_indices(k))
    entry = np.empty((k, k), np.int32)
    entry[i, j] = entry[j, i] = np.arange(len(i))
    return i, j, entry


@jax.custom_jvp
def invert_packed(
    blocks: Array, vectors: Array, pivots: Array | None
) -> tuple[Array, Array, Array]:
    """M⁻¹, M⁻¹b and log det M, for k x k matrices M that are I past any ``pivots``.

    Each column of ``blocks`` is one lower triangle, and each of ``vectors`` one b, which rides
    along as a last row. Subtracting uuᵀ, with u = (row j - e_j)/√pivot, for every j turns M into
    2I - M⁻¹ (the sweep operator). k is even, and two pivots are taken per pass over the data.
    """
    k, size = len(vectors), len(blocks)
    row, column, entry = triangle_indices(k + 1)
    index = jnp.arange(k + 1, dtype=jnp.int32)[:, None]

    def at(a: Any, j: Any) -> Array:
        return lax.dynamic_index_in_dim(a, j, keepdims=False, allow_negative_indices=False)

    def outer(u: Array) -> Array:
        return take(u, row) * take(u, column)

    def prepare(a: Array, j: Any) -> tuple[Array, Array, Array]:
        first = take(a, at(entry, j))
        u = (first - (index == j).astype(a.dtype)) * lax.rsqrt(at(first, j))[None, :]
        second = take(a, at(entry, j + 1)) - u * at(u, j + 1)[None, :]
        v = (second - (index == j + 1).astype(a.dtype)) * lax.rsqrt(at(second, j + 1))[None, :]
        # Two negative pivots must not pass for a positive determinant; rsqrt made them NaN.
        return u, v, at(first, j) * at(second, j + 1) + 0 * at(v, j + 1)

    # u and v are carried over from the previous pass, or XLA would recompute them per element.
    def sweep(i: Array, state: Any) -> Any:
        a, (u, v, determinant), logdet = state
        a = a - outer(u) - outer(v)
        return a, prepare(a, 2 * i + 2), logdet + jnp.log(determinant)

    joined = jnp.concatenate([blocks, vectors, jnp.zeros_like(vectors[:1])])
    start = (joined, prepare(joined, 0), jnp.zeros_like(blocks[0]))
    passes = np.int32(k // 2) if pivots is None else (pivots + 1) // 2
    swept, _, logdet = fori_loop(np.int32(0), passes, sweep, start)
    identity = (row == column)[:size, None].astype(blocks.dtype)
    return 2 * identity - swept[:size], swept[size:-1], logdet


@invert_packed.defjvp
def _invert_jvp(primals: Any, tangents: Any) -> Any:
    packed, solved, logdet = invert_packed(*primals)
    row, column, entry = triangle_indices(len(solved))
    inverse, tangent = take(packed, entry), take(tangents[0], entry)
    product = functools.partial(jnp.einsum, "ijr,j...r->i...r", precision=lax.Precision.HIGHEST)
    return (packed, solved, logdet), (
        -product(product(inverse, tangent), inverse)[row, column],
        product(inverse, tangents[1] - product(tangent, solved)),
        jnp.sum(inverse * tangent, axis=(0, 1)),
    )
