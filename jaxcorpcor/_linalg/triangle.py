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
    """The lower triangle of a square matrix, column by column, with the diagonal if ``diag``.

    >>> print(jc.sm2vec([[0, 1, 2], [1, 0, 3], [2, 3, 0]]))
    [1. 2. 3.]
    """
    check_matrix("m", m)
    return pack(m, diag=diag)


@axes("- --")
@compiled
def sm_index(m: Data, *, diag: bool = False) -> Array:
    """One row (i, j), i ≤ j, counted from 0, for each entry of ``sm2vec(m, diag=diag)``."""
    check_matrix("m", m)
    return jnp.asarray(np.stack(pair_indices(len(m), 0 if diag else 1), axis=1), jnp.int32)


@axes("- --")
@compiled
def vec2sm(vec: Data, *, diag: bool = False, order: Number | None = None) -> Array:
    """Undo :func:`sm2vec`. Without ``diag`` the diagonal is NaN.

    With ``order``, ``vec[i]`` goes to position ``order[i]`` (from 0) of the triangle.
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
