"""Branches and loops that stay cheap under ``vmap``, and keep their types in ``shard_map``."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .sharding import inside_shard_map, varying, varying_axes

T = TypeVar("T")


def varying_in(fn: Callable[[], Any]) -> frozenset:
    """The ``shard_map`` axes along which anything that ``fn`` returns varies."""
    found: set = set()
    if inside_shard_map():
        jax.eval_shape(lambda: found.update(varying_axes(fn())))
    return frozenset(found)


def _typed(fn: Callable[..., T], axes: frozenset) -> Callable[..., T]:
    return (lambda *args: varying(fn(*args), axes)) if axes else fn


def alike(branches: Sequence[Callable[..., T]], *operands: Any) -> list[Callable[..., T]]:
    """The same branches, with all results varying wherever one does."""
    axes = varying_in(lambda: [branch(*operands) for branch in branches])
    return [_typed(branch, axes) for branch in branches]


def switch(index: Array, branches: Sequence[Callable[..., T]], *operands: Any) -> T:
    """``lax.switch``, likewise."""
    varied = [_typed(branch, varying_axes(index)) for branch in branches]
    return lax.switch(index, alike(varied, *operands), *operands)


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """``lax.cond``, likewise."""
    return switch(condition.astype(jnp.int32), (if_false, if_true))


def while_loop(unfinished: Callable[[Any], Any], step: Callable[[Any], Any], start: Any) -> Any:
    """``lax.while_loop``, with the whole state varying wherever a part of it comes to."""
    axes = varying_in(lambda: (start, unfinished(start), step(start)))
    return lax.while_loop(unfinished, _typed(step, axes), varying(start, axes))


def fori_loop(lower: Any, upper: Any, step: Callable[[Any, Any], Any], start: Any) -> Any:
    """``lax.fori_loop``, likewise."""
    axes = varying_in(lambda: (start, upper, step(jnp.asarray(lower), start)))
    return lax.fori_loop(lower, upper, _typed(step, axes), varying(start, axes))


def scan(step: Callable[[Any, Any], Any], start: Any, xs: Any) -> Any:
    """``lax.scan``, likewise."""
    axes = varying_in(lambda: (start, step(start, jax.tree.map(lambda x: x[0], xs))))
    return lax.scan(_typed(step, axes), varying(start, axes), xs)


def accumulate(add: Callable[[Any, T], T], zeros: T, xs: Any, *, long: bool) -> T:
    """The totals after ``add(x, totals)`` of each x, which a reverse derivative recomputes.

    A ``long`` sum in float32 is Kahan's, since a running one would lose digits.
    """
    step = jax.checkpoint(add)
    if not long or jax.tree.leaves(zeros)[0].dtype != jnp.float32:
        return scan(lambda totals, x: (step(x, totals), None), zeros, xs)[0]

    def compensated(state: Any, x: Any) -> tuple[Any, None]:
        totals, lost = state
        terms = step(x, lost)
        sums = jax.tree.map(jnp.add, totals, terms)
        return (sums, jax.tree.map(lambda t, new, old: t - (new - old), terms, sums, totals)), None

    return scan(compensated, (zeros, zeros), xs)[0][0]


def with_vmap_rule(fn: Callable[..., T], rule: Callable[..., Any]) -> Callable[..., T]:
    """``fn``, which ``vmap`` turns into ``rule`` as in ``jax.custom_batching``."""
    try:
        from jax.custom_batching import custom_vmap
    except ImportError:  # It is experimental. Without it a batch takes every branch, more slowly.
        return fn
    own = custom_vmap(fn)
    own.def_vmap(rule)
    return own


@functools.cache
def _over_the_batch() -> Callable[[Array], Array]:
    def rule(size: int, batched: Any, index: Array) -> tuple[Array, bool]:
        return batch_max(jnp.max(index, axis=0, initial=0)), False

    return with_vmap_rule(lambda index: index, rule)


def batch_max(index: Array) -> Array:
    """An integer, or under ``vmap`` its maximum over the batch, which can steer a real branch."""
    return _over_the_batch()(index)


def rarely(needed: Array, repair: Callable[[T], T], value: T) -> T:
    """``repair(value)`` where ``needed``, else ``value``.

    ``lax.cond`` runs both branches under ``vmap``. Here the repair runs only when some member
    of the batch needs it, so it must be safe, gradient included, for those that do not. Then all
    pay for it, so a repair that decomposes a matrix is for ``selective.only_where``.
    """

    # Clamped as a switch clamps it, so that one kernel makes both.
    own = lax.clamp(jnp.int32(0), needed.astype(jnp.int32), jnp.int32(1))

    def repaired() -> T:
        return select(own > 0, repair(value), value)

    return switch(batch_max(own), (lambda: value, repaired))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """``jnp.where`` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def to_blocks(x: Array, size: int, fill: Any) -> Array:
    """Split the first axis into blocks of ``size``, filling up the last block."""
    padding = [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1)
    return jnp.pad(x, padding, constant_values=fill).reshape(-1, size, *x.shape[1:])


def map_blocks(fn: Callable[[Any], T], xs: Any, size: int) -> T:
    """``jax.vmap(fn)(xs)`` on ``size`` items at a time.

    Unlike ``lax.map(batch_size=)`` it compiles ``fn`` once, with no second copy for a remainder,
    and its reverse derivative recomputes each block instead of storing them all.
    """
    count = jax.tree.leaves(xs)[0].shape[0]
    known = isinstance(count, int)  # jax.export may leave it open
    if known and size >= count:
        return jax.vmap(fn)(xs)
    if size <= 1 or not known:
        return lax.map(jax.checkpoint(fn), xs)
    steps = -(-count // size)
    size = -(-count // steps)
    # The last block is filled with copies of the last item, which is as safe as any.
    index = jnp.minimum(jnp.arange(steps * size), count - 1).reshape(steps, size)
    block = jax.checkpoint(lambda i: jax.vmap(fn)(jax.tree.map(lambda x: jnp.asarray(x)[i], xs)))
    return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], lax.map(block, index))
