"""Plain operations, spelt so that XLA makes few and fast kernels of them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..control import cond
from ..numerics import LONG_SUM, mm
from .backend import per_platform

BITS = np.uint32(1) << np.arange(32, dtype=np.uint32)
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def anywhere(flags: Array, axis: int | None = None) -> Array:
    """``jnp.any``. XLA splits a long reduction into many kernels, unless it has two operands."""
    axes = tuple(range(flags.ndim)) if axis is None else (axis,)
    if math.prod(flags.shape[k] for k in axes) <= LONG_SUM:
        return jnp.any(flags, axis)
    pair = flags, ~flags
    some, _ = lax.reduce(pair, (False, True), lambda a, b: (a[0] | b[0] | ~b[1], a[1] & b[1]), axes)
    return some


def sums(*terms: Array) -> tuple[Array, ...]:
    """Sums of integers over the last axis, in one vectorised loop that stores none of the terms."""
    # With a single operand XLA would store the terms, to sum them in stages.
    both = terms if len(terms) > 1 else (terms[0], ~terms[0])
    zeros = tuple(np.zeros((), term.dtype) for term in both)
    totals = lax.reduce(both, zeros, lambda a, b: tuple(map(lax.add, a, b)), (terms[0].ndim - 1,))
    return tuple(totals[: len(terms)])


def _extent_as_integers(m: Array) -> tuple[Array, ...]:
    """On a CPU their comparison vectorises, as that of floats does not."""
    finite, integer = jnp.isfinite(m), np.dtype(f"i{m.dtype.itemsize}")
    top = np.array(np.iinfo(integer).max, integer)

    def flip(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ top, bits)

    keys = flip(lax.bitcast_convert_type(m, integer))
    count, *ends = lax.reduce(
        (finite.astype(integer), jnp.where(finite, keys, top), jnp.where(finite, keys, ~top)),
        (np.zeros((), integer), top, ~top),
        lambda a, b: (a[0] + b[0], lax.min(a[1], b[1]), lax.max(a[2], b[2])),
        (1,),
    )
    low, high = (lax.bitcast_convert_type(flip(k), m.dtype) for k in ends)
    total = mm(jnp.where(finite, m, 0), jnp.ones(m.shape[1], m.dtype))
    return count.astype(m.dtype), low, high, total


def extent(m: Array) -> tuple[Array, ...]:
    """The count, least, greatest and sum of the finite values in each row; 0 if it has none."""

    def plain() -> tuple[Array, ...]:
        finite = jnp.isfinite(m)
        low = jnp.min(m, axis=1, initial=jnp.inf, where=finite)
        high = jnp.max(m, axis=1, initial=-jnp.inf, where=finite)
        return finite.sum(1, m.dtype), low, high, jnp.sum(m, axis=1, where=finite)

    found = per_platform(lambda cpu: _extent_as_integers(m) if cpu else plain())
    return tuple(jnp.where(found[0] > 0, v, 0) for v in found)


def pack_bits(*flags: Array) -> tuple[Array, ...]:
    """Last axes of 32 flags as words, the first flag in the lowest bit."""
    return sums(*(jnp.where(f, jnp.broadcast_to(BITS, f.shape), 0) for f in flags))


def count_bits(words: Array) -> Array:
    """How many bits of each word are set."""
    return lax.population_count(words).astype(jnp.int32)


def take(a: Array, index: Any) -> Array:
    """``a[index]`` for indices that are known to lie in range."""
    return a.at[index].get(**IN_BOUNDS)


def filled(length: int, value: Any, dtype: Any) -> Array:
    """A constant vector. XLA would sum a long one while compiling, at a microsecond an element."""
    vector = jnp.full(length, value, dtype)
    return lax.optimization_barrier(vector) if length > LONG_SUM else vector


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
    """The maximum of a non-empty vector in one kernel."""
    half = -(-len(v) // 2)
    return lax.max(*maxima(v[:half], v[-half:]))


def stored(make: Callable[[], Array]) -> Array:
    """``make()``, written to memory once. For a CPU's arrangement.

    XLA would repeat a transposition or an index calculation inside every kernel that uses it, and
    those would not vectorise. It fuses through a barrier, but not through a branch.
    """
    shape = jax.eval_shape(make)
    always = lax.optimization_barrier(jnp.array(True))
    return cond(always, make, lambda: jnp.zeros(shape.shape, shape.dtype))


def transposed(x: Array) -> Array:
    """``x.T``, on a CPU laid out as that. A flat array leaves XLA no choice of layout."""

    def laid_out() -> Array:
        return stored(lambda: x.T.ravel()).reshape(x.shape[::-1])

    return per_platform(lambda cpu: laid_out() if cpu else x.T)
