"""Rows with any leading axes, under one distribution or a batch of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiled import compiled
from .._core.inputs import is_traced
from .._core.requirements import INFINITY, require_each

Shape = tuple[int, ...]


def checked_rows(name: str, x: Array, p: int, *, gaps: bool = False) -> Array:
    """``x``, of shape (..., p). A bad value becomes a NaN, which will spoil its row alone."""
    if x.shape[-1:] != (p,):
        raise ValueError(
            f"{name} must have shape ({p},) or (k, {p}), with any further leading axes, but has "
            f"shape {x.shape}."
        )
    require_each(~jnp.isinf(x), f"{name} {INFINITY}")
    if not gaps:
        require_each(
            ~jnp.isnan(x),
            f"{name} contains NaN, which only condition and log_prob(x, missing='marginalize') "
            "take.",
        )
    return jnp.where(jnp.isinf(x), jnp.nan, x)


def _padded(shapes: Sequence[Shape]) -> tuple[Shape, list[Shape]]:
    """What the shapes broadcast to, and each of them at that rank."""
    try:
        shape = jnp.broadcast_shapes(*shapes)
    except (ValueError, TypeError):
        raise ValueError(
            f"The leading axes {' and '.join(map(str, shapes))} do not broadcast. To pair every "
            "row or member with every member of a batch, add an axis, as in x[:, None]."
        ) from None
    return shape, [(1,) * (len(shape) - len(own)) + own for own in shapes]


def broadcast_map(fn: Callable[..., Any], trees: Sequence[Any], batches: Sequence[Shape]) -> Any:
    """``fn(*trees)`` for each index of their leading axes, ``batches``. No member is copied."""
    if not any(batches):
        return fn(*trees)
    shape, padded = _padded(batches)
    for axis in reversed([axis for axis, size in enumerate(shape) if size != 1]):
        fn = jax.vmap(fn, [None if own[axis] == 1 else 0 for own in padded])

    def reshaped(tree: Any, rank: int, leading: Sequence[int]) -> Any:
        return jax.tree.map(lambda a: a.reshape((*leading, *a.shape[rank:])), tree)

    squeezed = (
        reshaped(t, len(b), [n for n in b if n != 1]) for t, b in zip(trees, batches, strict=True)
    )
    return reshaped(fn(*squeezed), sum(size != 1 for size in shape), shape)


def over_rows(fn: Callable[..., Any], tree: Any, batch: Shape, *xs: Array) -> Any:
    """``fn(member, *rows)``, where ``xs`` of shape (..., p) broadcast against the batch.

    Each member takes all of its rows at once, as a matrix.
    """
    shape, (sizes, given) = _padded([batch, xs[0].shape[:-1]])
    own = list(range(len(shape) - len(batch), len(shape)))
    shared = [axis for axis in range(len(shape)) if sizes[axis] == 1]
    order = [axis for axis in own if axis not in shared] + shared
    leading = tuple(1 if axis in shared else given[axis] for axis in own)
    count = math.prod(given[axis] for axis in shared)

    def grouped(x: Array) -> Array:
        p = x.shape[-1]
        return x.reshape((*given, p)).transpose(*order, len(order)).reshape((*leading, count, p))

    def restored(y: Array) -> Array:
        y = y.reshape((*(shape[axis] for axis in order), *y.shape[len(batch) + 1 :]))
        return y.transpose((*np.argsort(order), *range(len(order), y.ndim)))

    results = broadcast_map(fn, [tree, *map(grouped, xs)], [batch] + [leading] * len(xs))
    return jax.tree.map(restored, results)


def over_columns(fn: Callable[..., Array], tree: Any, batch: Shape, y: Array, p: int) -> Array:
    """The same for the columns of ``y``, which is (p,) or (..., p, k)."""
    if (y.shape if y.ndim == 1 else y.shape[-2:-1]) != (p,):
        raise ValueError(f"y must have shape ({p},) or ({p}, k) but has shape {y.shape}.")
    require_each(jnp.isfinite(y), "y contains NaN or infinity. Pass finite values only.")
    y = jnp.where(jnp.isinf(y), jnp.nan, y)
    if y.ndim == 1:
        return over_rows(fn, tree, batch, y)
    return broadcast_map(fn, [tree, y.mT], [batch, y.shape[:-2]]).mT


def members(tree: Any, batch: Shape, index: Any) -> Any:
    """``tree`` at an index of its leading axes."""
    if not batch:
        raise TypeError(f"This is one {type(tree).__name__}, not a batch such as jax.vmap gives.")
    if not is_traced(index):
        np.broadcast_to(0, batch)[index]  # raises past the end, where a traced index gives NaN
    # Through the flat positions, so that an ellipsis stands for leading axes only.
    size, index = math.prod(batch), np.asarray(index) if isinstance(index, list) else index
    positions = jnp.arange(size).reshape(batch).at[index].get(mode="fill", fill_value=size)
    return _at(tree, positions, len(batch))


@compiled
def _at(tree: Any, positions: Array, rank: int) -> Any:
    def at(leaf: Array) -> Array:
        flat = jnp.asarray(leaf).reshape(math.prod(leaf.shape[:rank]), *leaf.shape[rank:])
        return flat.at[positions].get(mode="fill", fill_value=False if leaf.dtype == bool else None)

    return jax.tree.map(at, tree)
