"""Work that only some members of a batch need, and that only they pay for.

Under ``vmap`` a branch runs for every member, and a loop runs until the slowest one is done. Here
the members that have work left are gathered instead, a few at a time, over all nested ``vmap``s at
once. An accelerator first works on the whole batch for as long as many members have work left,
since several narrow launches take it longer than a wide one. No derivative passes through.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .control import cond, select, to_blocks, varying_in, while_loop, with_vmap_rule
from .device.backend import known_cpu, per_platform
from .device.kernels import BITS, IN_BOUNDS, count_bits, pack_bits, take
from .sharding import shards

T = TypeVar("T")

_FEW = 8  # a round takes one in so many members
_SHORT_SEARCH = 256  # words, up to which a search compares them all
# For each operand, its axis for each axis of the batch; None if the members along that share it.
_Axes = tuple[tuple[int | None, ...], ...]


class _Work(NamedTuple):
    """Functions of the state and the operands of one member that has work left."""

    finish: Callable[[Any, list], Any]  # gives the final state
    step: Callable[[Any, list], tuple[Array, Any]] | None  # whether any is left, and the next state
    width: Callable[[int], int] = lambda members: -(-members // _FEW)


def _members(operand: Array, axes: tuple[int | None, ...], index: tuple[Array, ...]) -> Array:
    """Its parts for the members at ``index``, along a new first axis, by a single gather."""
    own = {axis: i for axis, i in zip(axes, index, strict=True) if axis is not None}
    if not own:
        return operand
    taken = tuple(sorted(own))
    return lax.gather(
        operand,
        jnp.stack([own[axis] for axis in taken], axis=1),
        lax.GatherDimensionNumbers(tuple(range(1, operand.ndim - len(own) + 1)), taken, taken),
        tuple(1 if axis in own else size for axis, size in enumerate(operand.shape)),
        mode="promise_in_bounds",
    )


def _finder(flags: Array) -> tuple[Callable[[Array], Array], Array]:
    """From k to the place of the k-th flag that is set, counted from 0; and how many are set."""
    (words,) = pack_bits(to_blocks(flags, len(BITS), False))
    ends = jnp.cumsum(count_bits(words), dtype=jnp.int32)

    def place(k: Array) -> Array:
        def search(cpu: bool) -> Array:
            long = "scan" if cpu else "scan_unrolled"  # whichever makes fewer kernels
            method = "compare_all" if len(ends) <= _SHORT_SEARCH else long
            return jnp.searchsorted(ends[:-1], k, side="right", method=method).astype(jnp.int32)

        word = per_platform(search)
        from_bit_on = count_bits(take(words, word)[:, None] & ~(BITS - 1)[None, :])
        bits = jnp.sum(from_bit_on >= (take(ends, word) - k)[:, None], axis=1, dtype=jnp.int32)
        return jnp.minimum(len(BITS) * word + bits - 1, len(flags) - 1)

    return place, ends[-1]


def _in_rounds(work: _Work, axes: _Axes, left: Array, state: T, operands: list) -> T:
    """Finish the members that are ``left``. The state has the axes of the batch in front."""
    (place, count), width = _finder(left.ravel()), work.width(left.size)
    mapped = [0 if any(axis is not None for axis in own) else None for own in axes]

    def one_round(loop: tuple[Array, T]) -> tuple[Array, T]:
        done, state = loop
        k = done * width + jnp.arange(width, dtype=jnp.int32)
        some = place(jnp.minimum(k, count - 1))  # the last one fills the round
        sizes = (np.int32(math.prod(left.shape[level + 1 :])) for level in range(left.ndim))
        where = tuple(
            lax.rem(lax.div(some, size), np.int32(n))
            for size, n in zip(sizes, left.shape, strict=True)
        )
        found = jax.vmap(work.finish, (0, mapped))(
            jax.tree.map(lambda leaf: take(leaf, some), state),
            [_members(*pair, where) for pair in zip(operands, axes, strict=True)],
        )
        put = jax.tree.map(lambda old, new: old.at[some].set(new, **IN_BOUNDS), state, found)
        return done + 1, put

    flat = jax.tree.map(lambda leaf: leaf.reshape(left.size, *leaf.shape[left.ndim :]), state)
    # Counted in steps of 1, since up to JAX 0.10 XLA can miss the last trip of a longer stride.
    rounds = (count + (width - 1)) // width
    _, flat = while_loop(lambda loop: loop[0] < rounds, one_round, (jnp.int32(0), flat))
    return jax.tree.map(lambda new, old: new.reshape(old.shape), flat, state)


def _all_together(work: _Work, axes: _Axes, left: Array, state: T, operands: list) -> Any:
    """Step the whole batch, until one round can take the members that are left."""

    def one_step(left: Array, state: T, operands: list) -> tuple[Array, T]:
        assert work.step is not None
        return select(left, work.step(state, operands), (left, state))

    step: Any = one_step
    for level in reversed(range(left.ndim)):
        step = jax.vmap(step, (0, 0, [None if own[level] is None else 0 for own in axes]))
    return while_loop(
        lambda loop: jnp.sum(loop[0], dtype=jnp.int32) > work.width(left.size),
        lambda loop: step(*loop, operands),
        (left, state),
    )


def _run(work: _Work, axes: _Axes, left: Array, state: T, operands: list) -> T:
    """Each ``vmap`` around this becomes one more leading axis of its batch."""

    def as_it_is(left: Array, state: T, operands: list) -> T:
        def together() -> T:
            start = left, state
            few, stepped = start if left.size == 1 else _all_together(work, axes, *start, operands)
            return _in_rounds(work, axes, few, stepped, operands)

        def arranged(cpu: bool) -> T:
            # A CPU would copy the state in a branch. An accelerator waits once for it, not twice.
            if cpu:
                return _in_rounds(work, axes, left, state, operands)
            return cond(jnp.any(left), together, lambda: state)

        if not left.size:
            return state
        if work.step is None:
            return _in_rounds(work, axes, left, state, operands)
        if not left.ndim:
            return cond(left, lambda: work.finish(state, operands), lambda: state)
        return per_platform(arranged)

    def one_more_axis(size: Any, batched: list, left: Array, state: T, operands: list) -> Any:
        left, state = jax.tree.map(
            lambda leaf, has: leaf if has else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            (left, state),
            tuple(batched[:2]),
        )
        # jax.export may leave the number of members open, and those on several devices stay there.
        countable = isinstance(size, int) and left.size <= np.iinfo(np.int32).max
        if not countable or max(map(shards, [left, *operands])) > 1:
            mapped = [0 if has else None for has in batched[2]]
            each = functools.partial(jax.vmap(as_it_is, (0, 0, mapped)), left, state, operands)
            found = cond(jnp.any(left), each, lambda: state)
        else:
            wider = tuple(
                (0, *(None if k is None else k + 1 for k in old)) if has else (None, *old)
                for old, has in zip(axes, batched[2], strict=True)
            )
            found = _run(work, wider, left, state, operands)
        return found, jax.tree.map(lambda _: True, found)

    return with_vmap_rule(as_it_is, one_more_axis)(*lax.stop_gradient((left, state, operands)))


def only_where(needed: Array, fn: Callable[..., T], operands: tuple, otherwise: T) -> T:
    """``fn(*operands)`` where ``needed``, else ``otherwise``, for an ``fn`` that is costly.

    It must close over no array, and be safe for members that do not need it.
    """
    leaves, tree = jax.tree.flatten(operands)
    # An operand that is also to be replaced is read from the state, which saves a copy of it.
    places = {id(leaf): k for k, leaf in enumerate(jax.tree.leaves(otherwise))}
    own, rest = [places.get(id(v)) for v in leaves], [v for v in leaves if id(v) not in places]

    @jax.jit
    def finish(state: T, rest: list) -> T:
        others, old = iter(rest), jax.tree.leaves(state)
        return fn(*jax.tree.unflatten(tree, [next(others) if k is None else old[k] for k in own]))

    work = _Work(finish, lambda state, rest: (jnp.array(False), finish(state, rest)))
    return _run(work, ((),) * len(rest), needed, otherwise, rest)


def only_for_pairs(
    needed: Array, fn: Callable[..., T], a: tuple, b: tuple, otherwise: T, width: Callable
) -> T:
    """Likewise at each [i, j], of index i in the last axes of ``a`` and j in those of ``b``.

    ``width`` gives the pairs of a round, from the number of all pairs in the batch.
    """
    axes = *((v.ndim - 1, None) for v in a), *((None, v.ndim - 1) for v in b)
    work = _Work(lambda _, operands: fn(*operands), None, width)
    return _run(work, axes, needed, otherwise, [*a, *b])


def _opened(fn: Callable[[Any], T], example: Any) -> tuple[Callable[[list, Any], T], list]:
    """``fn``, with the arrays that it closes over as a first argument; and those arrays."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(example)

    def call(arrays: list, argument: Any) -> T:
        leaves = jax.core.eval_jaxpr(closed.jaxpr, arrays, *jax.tree.leaves(argument))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return call, [jnp.asarray(v) if isinstance(v, np.ndarray) else v for v in closed.consts]


def solver_loop(unfinished: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """``lax.while_loop``, for steps that are costly and whose number differs between datasets."""
    # A CPU that is called directly has no batch, and would only take longer to trace this. Inside
    # `shard_map` a gather would change the types that were traced.
    if known_cpu.value or varying_in(lambda: (start, unfinished(start), step(start))):
        return while_loop(unfinished, step, start)
    (test, of_test), (body, of_body) = _opened(unfinished, start), _opened(step, start)

    def advance(state: T, arrays: list) -> tuple[Array, T]:
        state = body(arrays[len(of_test) :], state)
        return test(arrays[: len(of_test)], state), state

    def finish(state: T, arrays: list) -> T:
        begun = jnp.array(True), state
        return while_loop(lambda loop: loop[0], lambda loop: advance(loop[1], arrays), begun)[1]

    arrays = [*of_test, *of_body]
    return _run(_Work(finish, advance), ((),) * len(arrays), unfinished(start), start, arrays)
