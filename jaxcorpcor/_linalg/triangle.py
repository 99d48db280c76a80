"""Between a symmetric matrix and the vector of its lower triangle, column by column."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.axes import axes
from .._core.compiled import Data, Number, compiled
from .._core.inputs import check_matrix, check_shape
from .._core.limits import pair_indices
from .._core.requirements import require


def pack(m: Array, *, diag: bool = False) -> Array:
    """The lower triangle of the last two axes."""
    p = m.shape[-1]
    columns, rows = pair_indices(p, 0 if diag else 1)
    return m.reshape(*m.shape[:-2], p * p)[..., rows * p + columns]


def unpack(vec: Array, p: int, fill: float | None) -> Array:
    """Undo :func:`pack`. ``fill`` is the diagonal, or None if the vector holds that too."""
    columns, rows = pair_indices(p, 0 if fill is None else 1)
    index = np.full((p, p), vec.shape[-1], np.int32)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    if fill is not None:
        vec = jnp.concatenate([vec, jnp.full((*vec.shape[:-1], 1), fill, vec.dtype)], axis=-1)
    return vec[..., index]


@axes("- --")
@compiled
def sm2vec(m: Data, *, diag: bool = False) -> Array:
    """The lower triangle of a symmetric matrix as a vector, column by column.

    Args:
        m: A square matrix of shape (p, p).
        diag: Whether the diagonal is included.

    Returns:
        A vector of length p(p - 1)/2, or p(p + 1)/2 with the diagonal.

    Example:
        >>> print(jc.sm2vec([[0, 1, 2], [1, 0, 3], [2, 3, 0]]))
        [1. 2. 3.]
    """
    check_matrix("m", m)
    return pack(m, diag=diag)


@axes("- --")
@compiled
def sm_index(m: Data, *, diag: bool = False) -> Array:
    """The pair of variables that each entry of :func:`sm2vec` belongs to.

    Args:
        m: A square matrix of shape (p, p). Only its shape is used.
        diag: As in :func:`sm2vec`.

    Returns:
        Integers with one row (i, j) for each entry, where i ≤ j and both count from 0.

    Example:
        >>> print(jc.sm_index(np.eye(3)))
        [[0 1]
         [0 2]
         [1 2]]
    """
    check_matrix("m", m)
    return jnp.asarray(np.stack(pair_indices(len(m), 0 if diag else 1), axis=1), jnp.int32)


@axes("- --")
@compiled
def vec2sm(vec: Data, *, diag: bool = False, order: Number | None = None) -> Array:
    """The symmetric matrix whose lower triangle is a given vector. It undoes :func:`sm2vec`.

    Args:
        vec: A vector whose length fills a triangle: 1, 3, 6, 10 and so on.
        diag: Whether ``vec`` includes the diagonal. If not, the diagonal of the result is NaN.
        order: Where each entry belongs: ``vec[i]`` goes to position ``order[i]`` of the triangle,
            counted from 0. By default the entries are in order.

    Returns:
        A symmetric matrix.

    Example:
        >>> print(jc.vec2sm([1, 2, 3], diag=True))
        [[1. 2.]
         [2. 3.]]
    """
    side = (math.isqrt(8 * vec.size + 1) - 1) // 2
    if vec.ndim != 1 or side * (side + 1) // 2 != vec.size:
        raise ValueError(
            f"vec must be a vector whose length fills a triangle (1, 3, 6, 10, ...) but has "
            f"shape {vec.shape}."
        )
    if order is not None:
        check_shape("order", order, vec.shape)
        source = jnp.argsort(order)
        require(
            order[source] == jnp.arange(len(vec), dtype=vec.dtype),
            f"order must hold each of 0 to {len(vec) - 1} once. Subtract 1 from R's indices.",
        )
        vec = vec[source]
    return unpack(vec, side, None) if diag else unpack(vec, side + 1, jnp.nan)
