"""Plain operations, spelt so that XLA makes few and fast kernels of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..control import cond
from ..numerics import mm
from ..sharding import gathered, inside_shard_map, shards
from .backend import per_platform

BITS = np.uint32(1) << np.arange(32, dtype=np.uint32)
# Without the checks of its indices, Spearman's correlation gains up to 18%.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def sums(*terms: Array, axis: int = -1) -> tuple[Array, ...]:
    """Sums of integers, or of several floats, in one vectorised loop that stores none of the terms.

    With ``jnp.sum`` Kendall's correlation takes half as long again, and a learned target twice.
    """
    # With a single operand XLA would store the terms, to sum them in stages.
    both = terms if len(terms) > 1 else (terms[0], ~terms[0])
    zeros = tuple(np.zeros((), term.dtype) for term in both)
    totals = lax.reduce(
        both, zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis % terms[0].ndim,)
    )
    return tuple(totals[: len(terms)])


def _extent_as_integers(m: Array) -> tuple[Array, ...]:
    """On a CPU their comparison vectorises, as that of floats does not: 15% of pairwise Pearson."""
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


def stored(make: Callable[[], Array]) -> Array:
    """``make()``, written to memory once. For a CPU's arrangement.

    XLA would repeat a transposition or an index calculation inside every kernel that uses it, and
    those would not vectorise. It fuses through a barrier, but not through a branch. EM gains 20%.
    """
    shape = jax.eval_shape(make)
    always = lax.optimization_barrier(jnp.array(True))
    return cond(always, make, lambda: jnp.zeros(shape.shape, shape.dtype))


def transposed(x: Array) -> Array:
    """``x.T``, on a CPU laid out as that, which a flat array forces: 10% of pairwise Pearson."""

    def laid_out() -> Array:
        return stored(lambda: x.T.ravel()).reshape(x.shape[::-1])

    return per_platform(lambda cpu: laid_out() if cpu else x.T)


def lag_sums(y: Array, *, pooled: bool = False) -> Array:
    """Σ_t y_t y_{t+τ} along each row, from τ = 0 on.

    ``pooled`` sums the rows, and at a quarter of the cost wraps the lags around a power of two.

    On CPU devices the rows are gathered first. Where JAX 0.10.1 gathers them for an FFT itself, it
    lays them out in an order that the FFT then refuses.
    """

    def whole(a: Array) -> Array:
        return per_platform(lambda cpu: gathered(a) if cpu else a) if shards(a) > 1 else a

    n = y.shape[-1]
    size = 1 << (n - 1 if pooled else 2 * n - 1).bit_length()
    # JAX 0.8.1 has no gradient of rfft inside shard_map.
    fft = jnp.fft.fft if inside_shard_map() else jnp.fft.rfft
    rows = whole(y)[None]  # with fewer axes XLA would gather sharded columns on any device
    transform = fft(rows, size)[..., : size // 2 + 1]
    power = transform.real**2 + transform.imag**2
    power = jnp.sum(power, axis=1, keepdims=True) if pooled else power
    return whole(jnp.fft.irfft(power, size)[0, :, : size if pooled else n])
