"""Short reductions, which a CPU takes as one kernel each.

XLA's CPU compiler turns a reduction of over 32 values into three or four kernels, and each takes as
long to compile as any other. It leaves alone a reduction with two results, so these are given a
second one. That saves about a fifth of a first call. Long ones keep their stages, which vectorise
and use every core.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..inputs import known_size
from ..sharding import shards
from .backend import per_platform

_ONE_STAGE = 32
_SHORT_FLOATS, _SHORT = 2**11, 2**15  # values in all; a loop over floats takes one at a time


def _is_short(x: Array, axis: int | None, most: int) -> bool:
    lengths = x.shape if axis is None else (x.shape[axis],)
    return known_size(x) <= most and max(lengths, default=0) > _ONE_STAGE and shards(x) == 1


def _two_sum(a: Any, b: Any) -> tuple[Array, Array]:
    """The second result gathers what each addition rounds away (Knuth)."""
    both = lax.add(a[0], b[0])
    part = lax.sub(both, a[0])
    lost = lax.add(lax.sub(a[0], lax.sub(both, part)), lax.sub(b[0], part))
    return both, lax.add(lax.add(a[1], b[1]), lost)


@functools.partial(jax.jit, static_argnums=(0, 1, 3))
def _reduced(op: Callable[..., Array], start: Any, x: Array, axis: int | None) -> Array:
    first = np.array(start, x.dtype)
    x, axes = (x.ravel(), (0,)) if axis is None else (x, (axis % x.ndim,))

    def in_one_loop() -> Array:
        both = (x, lax.full_like(x, first)), (first, first)
        if op is not lax.add or x.dtype.kind != "f":
            return op(*lax.reduce(*both, lambda a, b: tuple(map(op, a, b)), axes))
        rounded, lost = lax.reduce(*both, _two_sum, axes)
        return lax.select(lax.is_finite(rounded), lax.add(rounded, lost), rounded)

    return per_platform(lambda cpu: in_one_loop() if cpu else lax.reduce(x, first, op, axes))


def every(flags: Array) -> Array:
    """``jnp.all``."""
    short = _is_short(flags, None, _SHORT)
    return _reduced(lax.bitwise_and, True, flags, None) if short else jnp.all(flags)


def both_everywhere(a: Array, b: Array) -> tuple[Array, Array]:
    """``jnp.all`` of two vectors."""
    if not _is_short(a, 0, _SHORT):
        return jnp.all(a), jnp.all(b)
    return lax.reduce((a, b), (np.True_, np.True_), lambda a, b: (a[0] & b[0], a[1] & b[1]), (0,))


def count(flags: Array, dtype: Any = jnp.int32, axis: int | None = None) -> Array:
    """How many are true."""
    if not _is_short(flags, axis, _SHORT):
        return jnp.sum(flags, axis, dtype)
    return _reduced(lax.add, 0, flags.astype(jnp.int32), axis).astype(dtype)


def largest(x: Array) -> Array:
    """``jnp.max``, without a derivative."""
    x = lax.stop_gradient(x)
    return _reduced(lax.max, -np.inf, x, None) if _is_short(x, None, _SHORT_FLOATS) else jnp.max(x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _short_sum(x: Array, axis: int | None) -> Array:
    return _reduced(lax.add, 0, x, axis)


_short_sum.defjvp(lambda axis, x, dx: (_short_sum(x[0], axis), jnp.sum(dx[0], axis)))


def total(x: Array, axis: int | None = None) -> Array:
    """``jnp.sum`` of floats. It has no transpose, so it is not for tangents."""
    return _short_sum(x, axis) if _is_short(x, axis, _SHORT_FLOATS) else jnp.sum(x, axis)
