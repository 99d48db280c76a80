"""Small numerical tools: exact products, and operations with safe gradients."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .device.reductions import count
from .inputs import known_size
from .sharding import shards

LONG_SUM, VERY_LONG_SUM = 4096, 32_768
# A variance this far below the largest is taken for rounding, whatever the dtype.
NEGLIGIBLE_VARIANCE = 1e-19


def mm(a: Array, b: Array) -> Array:
    """``a @ b`` at the highest precision, which GPUs do not use unless asked.

    A running float32 sum of a million terms keeps two digits, so long ones are taken in blocks.
    """
    highest, length = lax.Precision.HIGHEST, a.shape[-1]
    if length <= LONG_SUM or b.ndim > 2 or not a.dtype == b.dtype == np.float32:
        return jnp.matmul(a, b, precision=highest)
    # No block spans two devices, and the partial products are no larger than the operands.
    pieces = math.gcd(length, max(shards(a), shards(b)))
    size = max(2 ** (length.bit_length() // 2), min(known_size(a), known_size(b)) // length)

    def blocks(v: Array, axis: int) -> Array:
        before, after = v.shape[:axis], v.shape[axis + 1 :]
        padding = [(0, 0)] * (axis + 1) + [(0, -(length // pieces) % size)] + [(0, 0)] * len(after)
        v = jnp.pad(v.reshape(*before, pieces, length // pieces, *after), padding)
        return v.reshape(*before, pieces * v.shape[axis + 1] // size, size, *after)

    axes = ((a.ndim,), (1,)), ((a.ndim - 1,), (0,))
    parts = lax.dot_general(blocks(a, a.ndim - 1), blocks(b, 0), axes, highest)
    return jnp.tensordot(jnp.ones(len(parts), a.dtype), parts, 1, precision=highest)


def tangent_product(a: Array, b: Array) -> Array:
    """:func:`mm` in a derivative rule. Reversed, its blocks would be copies that help no sum."""
    if a.shape[-1] > VERY_LONG_SUM:
        return mm(a, b)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def inner(a: Array, b: Array) -> Array:
    """Σ a·b, over arrays of any shape."""
    return mm(a.ravel(), b.ravel())


def power_of_two(most: int) -> int:
    """The largest that is no more than ``most``, and at least 1."""
    return 1 << max(most.bit_length() - 1, 0)


def eps(x: Array) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(x.dtype).eps)


def divide(a: Any, b: Array, otherwise: float | None = None) -> Array:
    """``a / b``, or where b is 0 ``otherwise`` (by default 0), with a finite gradient there."""
    # XLA stores a quotient, but would repeat a selection after it for every use of an element.
    quotient = jnp.where(b == 0, 0, a) / jnp.where(b == 0, 1, b)
    return quotient if otherwise is None else jnp.where(b == 0, otherwise, quotient)


def once(x: Array) -> Array:
    """``x``, which XLA then stores, as it does any quotient.

    It would repeat the cheap steps that lead to x in every kernel that uses it, and compile them
    as often. That is a tenth of the first gradient of a density.
    """
    return x / lax.optimization_barrier(jnp.ones((), x.dtype))


def sqrt(x: Array) -> Array:
    """The square root, taken to be 0 with gradient 0 where x is not positive."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def clip(x: Array, low: Any, high: Any) -> Array:
    """Clip, keeping the whole gradient on the boundary (``jnp.clip`` halves it)."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def diagonal_mask(p: int) -> Array:
    """True on the diagonal of a p x p matrix."""
    return jnp.eye(p, dtype=bool)


def diagonal_of(m: Array) -> Array:
    """``jnp.diagonal``, as a slice: a third of the kernels to compile, its gradient included."""
    return lax.slice(m.ravel(), (0,), (m.size,), (len(m) + 1,))


def with_diagonal(m: Array, values: Any) -> Array:
    """A copy of ``m`` whose diagonal is a scalar or a vector."""
    return jnp.where(diagonal_mask(len(m)), jnp.asarray(values, m.dtype).reshape(-1, 1), m)


def add_diagonal(m: Array, values: Any) -> Array:
    """``m + diag(values)`` for a scalar or a vector."""
    return jnp.where(diagonal_mask(len(m)), m + jnp.asarray(values, m.dtype).reshape(-1, 1), m)


def rescale(m: Array, scale: Array) -> Array:
    """``diag(scale) @ m @ diag(scale)``; exactly symmetric if ``m`` is."""
    return m * (scale[:, None] * scale[None, :])


def variable_sizes(m: Array) -> Array:
    """Positive sizes with |m_ij| ≤ √(size_i · size_j): the diagonal, if m is a covariance."""
    a = jnp.abs(lax.stop_gradient(jnp.where(jnp.isfinite(m), m, 0)))
    a = jnp.maximum(a, a.T)
    sizes = jnp.max(a * divide(a, jnp.maximum(jnp.diagonal(a)[None, :], a)), axis=1)
    real = sizes > NEGLIGIBLE_VARIANCE * jnp.max(sizes)
    return jnp.where(real, sizes, jnp.where(real.any(), jnp.max(sizes), 1))


def symmetrize(m: Array) -> Array:
    """The symmetric part of a square matrix."""
    # In (m + m.T) / 2 a product that made m would be fused into the sum, unrounded on one side.
    return m / 2 + m.T / 2


@jax.custom_jvp
def clip_rounding(r: Array) -> Array:
    """Clip to [-1, 1] values that only rounding put outside, leaving the derivative alone."""
    return jnp.clip(r, -1, 1)


clip_rounding.defjvp(lambda primals, tangents: (clip_rounding(*primals), tangents[0]))


def as_correlation(m: Array) -> Array:
    """Remove the rounding from a correlation matrix: symmetric, unit diagonal, within [-1, 1]."""
    return with_diagonal(clip_rounding(symmetrize(m)), 1)


class Bracket(NamedTuple):
    """The two values that a quantile lies between, and how far it is from the first."""

    ends: Array
    fraction: Array

    def between(self, ends: Array) -> Array:
        """The quantile of a rising function, from its values at the two ends."""
        return (1 - self.fraction) * ends[0] + self.fraction * ends[1]


@jax.custom_jvp
def _order_statistics(values: Array, positions: Array) -> Array:
    return jnp.sort(values).at[positions].get(mode="clip", wrap_negative_indices=False)


@_order_statistics.defjvp
def _order_statistics_jvp(primals: Any, tangents: Any) -> Any:
    found = _order_statistics(*primals)
    tied = primals[0][None, :] == found[:, None]
    change = jnp.sum(jnp.where(tied, tangents[0][None, :], 0), axis=1)
    return found, change / jnp.maximum(count(tied, found.dtype, axis=1), 1)


def bracket(values: Array, q: Any, where: Array | None = None) -> Bracket:
    """For linear interpolation; NaN of no values. Ties share the gradient equally."""
    last = jnp.int32(len(values) - 1) if where is None else count(where) - 1
    position = jnp.asarray(q, values.dtype) * last.astype(values.dtype)
    below = jnp.clip(jnp.floor(position).astype(jnp.int32), 0, jnp.maximum(last - 1, 0))
    ends = _order_statistics(
        values if where is None else jnp.where(where, values, jnp.nan),
        jnp.minimum(below + jnp.arange(2, dtype=jnp.int32), last),
    )
    return Bracket(ends, position - below.astype(values.dtype))


def quantile(values: Array, q: Any, where: Array | None = None) -> Array:
    """Of the values ``where`` that is true."""
    around = bracket(values, q, where)
    return around.between(around.ends)
