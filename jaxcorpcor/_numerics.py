"""Small numerical tools: exact products, operations with safe gradients, rare branches."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def mm(a: Array, b: Array) -> Array:
    """``a @ b`` at the highest precision, which GPUs do not use unless asked."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def inner(a: Array, b: Array) -> Array:
    """Σ a·b. As a product it is one kernel, where XLA makes two or three of a sum."""
    return mm(a.ravel(), b.ravel())


@jax.custom_jvp
def maxima(*vectors: Array) -> tuple[Array, ...]:
    """The maximum of each of several vectors of one length, and -inf of empty ones.

    It is one kernel, where XLA makes up to three of each ``jnp.max``.
    """
    lowest = tuple(np.array(-np.inf, v.dtype) for v in vectors)
    return tuple(lax.reduce(vectors, lowest, lambda a, b: tuple(map(lax.max, a, b)), (0,)))


@maxima.defjvp
def _maxima_jvp(primals: Any, tangents: Any) -> Any:
    return jax.jvp(lambda *vs: tuple(jnp.max(v, initial=-jnp.inf) for v in vs), primals, tangents)


def largest(v: Array) -> Array:
    """The maximum of a non-empty vector in one kernel, for use where no gradient is taken."""
    return lax.dynamic_index_in_dim(v, jnp.argmax(v), keepdims=False, allow_negative_indices=False)


def eps(x: Array) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(x.dtype).eps)


def divide(a: Any, b: Array, otherwise: Any = 0.0) -> Array:
    """``a / b``, or ``otherwise`` where b is 0, with a finite gradient there."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def sqrt(x: Array) -> Array:
    """The square root, taken to be 0 with gradient 0 where x is not positive."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def clip(x: Array, low: Any, high: Any) -> Array:
    """Clip, keeping the whole gradient on the boundary (``jnp.clip`` halves it)."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def diagonal_mask(p: int) -> Array:
    """True on the diagonal of a p x p matrix."""
    return jnp.eye(p, dtype=bool)


def with_diagonal(m: Array, values: Any) -> Array:
    """A copy of ``m`` whose diagonal is a scalar or a vector."""
    return jnp.where(diagonal_mask(len(m)), jnp.asarray(values, m.dtype).reshape(-1, 1), m)


def add_diagonal(m: Array, values: Any) -> Array:
    """``m + diag(values)`` for a scalar or a vector."""
    return jnp.where(diagonal_mask(len(m)), m + jnp.asarray(values, m.dtype).reshape(-1, 1), m)


def rescale(m: Array, scale: Array) -> Array:
    """``diag(scale) @ m @ diag(scale)``; exactly symmetric if ``m`` is."""
    return m * (scale[:, None] * scale[None, :])


def symmetrize(m: Array) -> Array:
    """The symmetric part of a square matrix."""
    return (m + m.T) / 2


@jax.custom_jvp
def clip_rounding(r: Array) -> Array:
    """Clip to [-1, 1] values that only rounding put outside, leaving the derivative alone."""
    return jnp.clip(r, -1, 1)


clip_rounding.defjvp(lambda primals, tangents: (clip_rounding(*primals), tangents[0]))


def as_correlation(m: Array) -> Array:
    """Remove the rounding from a correlation matrix: symmetric, unit diagonal, within [-1, 1]."""
    return with_diagonal(clip_rounding(symmetrize(m)), 1)


def quantile(values: Array, q: Any, where: Array | None = None) -> Array:
    """A quantile by linear interpolation; NaN of no values. Ties share its gradient equally."""
    where = jnp.ones(values.shape, bool) if where is None else where
    frozen = jnp.where(where, lax.stop_gradient(values), jnp.nan)
    ordered = jnp.sort(frozen)
    last = jnp.sum(where, dtype=jnp.int32) - 1
    position = jnp.asarray(q, values.dtype) * last.astype(values.dtype)
    below = jnp.clip(jnp.floor(position).astype(jnp.int32), 0, jnp.maximum(last - 1, 0))

    def order_statistic(index: Array) -> Array:
        tied = frozen == ordered[index]
        change = jnp.sum(jnp.where(tied, values - frozen, 0))
        return ordered[index] + divide(change, tied.sum(dtype=values.dtype))

    fraction = position - below.astype(values.dtype)
    above = jnp.minimum(below + 1, last)
    return (1 - fraction) * order_statistic(below) + fraction * order_statistic(above)


@jax.custom_batching.custom_vmap
def batch_max(index: Array) -> Array:
    """An integer, or under ``vmap`` its maximum over the batch, which can steer a real branch."""
    return index


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: Any, index: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(index, axis=0, initial=0)), False


def rarely(needed: Array, repair: Callable[[T], T], value: T) -> T:
    """``repair(value)`` where ``needed``, else ``value``.

    ``lax.cond`` runs both branches under ``vmap``. Here the repair runs only when some member
    of the batch needs it, so it must be safe, gradient included, for those that do not.
    """

    def repaired() -> T:
        return select(needed, repair(value), value)

    return lax.cond(batch_max(needed.astype(jnp.int32)) > 0, repaired, lambda: value)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """``jnp.where`` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.custom_jvp
def first_order_only(value: Any, depends_on: Any) -> Any:
    """``value``, marked inside a derivative rule that must not be differentiated again."""
    return value


@first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "This function has first derivatives only. Inverses, solve, logdet, mahalanobis and "
        "log_prob have second derivatives; see docs/derivatives.md."
    )


def to_blocks(x: Array, size: int, fill: Any) -> Array:
    """Split the first axis into blocks of ``size``, filling up the last block."""
    padding = [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1)
    return jnp.pad(x, padding, constant_values=fill).reshape(-1, size, *x.shape[1:])


def map_blocks(fn: Callable[[Any], T], xs: Any, size: int) -> T:
    """``jax.vmap(fn)(xs)`` on ``size`` items at a time.

    Unlike ``lax.map(batch_size=)`` it compiles ``fn`` once, with no second copy for a remainder,
    and its reverse derivative recomputes each block instead of storing them all.
    """
    count = len(jax.tree.leaves(xs)[0])
    if size >= count:
        return jax.vmap(fn)(xs)
    if size <= 1:
        return lax.map(jax.checkpoint(fn), xs)
    steps = -(-count // size)
    size = -(-count // steps)
    # The last block is filled with copies of the last item, which is as safe as any.
    index = jnp.minimum(jnp.arange(steps * size), count - 1).reshape(steps, size)
    block = jax.checkpoint(lambda i: jax.vmap(fn)(jax.tree.map(lambda x: x[i], xs)))
    return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], lax.map(block, index))


def on_cpu() -> bool:
    """Whether to arrange work for a CPU. This changes the speed of a result, never its value."""
    return jax.default_backend() == "cpu"


def vmap_width(elements: int) -> int:
    """How many items with temporaries of this size to take at once.

    A CPU is fastest on one at a time, which stays in its cache; an accelerator needs many.
    """
    return 1 if on_cpu() else max(2**25 // max(elements, 1), 1)
