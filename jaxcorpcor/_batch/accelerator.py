"""An accelerator's way: wide chunks of one size, sent in pieces while others are computed."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.device.backend import autotuning_options
from .._core.device.host import PIECE_BYTES, fetched
from .._core.device.memory import check_program, nbytes
from .._core.device.sweep import triangle_indices
from .._core.numerics import power_of_two
from .._core.sharding import on_any_mesh, placed
from .chunks import read
from .plan import Plan
from .run import Program, empty_results, in_lanes, on_devices

_LANES = 3  # one chunk is sent, one is computed and one comes back
_ASSUMED_BYTES = 2**32
# A chunk is filled up whatever the number of datasets, so it is no larger than keeps a card busy:
# in datasets, in bytes of input and results, and in the cubes of the sides that it factorises.
_MAX_CHUNK, _MOST_BYTES, _MOST_CUBES = 4096, 2**29, 2**30
_SWITCHED_CHUNK = 32  # on a CPU that runs this code
_TRIANGLES = range(2, 513)  # the sides of matrices that may come back as one
_computing = threading.Lock()  # so that only one chunk holds temporary memory


def _room(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES) // 2


def most_at_once(plan: Plan, device: Any) -> int:
    """The datasets that fit in half of a device's memory, as a power of two."""
    return min(power_of_two(_room(device) // plan.peak_bytes(_LANES)), _MAX_CHUNK)


def chunk_width(plan: Plan, device: Any) -> int:
    """The datasets that a device takes in each call."""
    most = min(
        _MOST_BYTES // max(plan.io_bytes, 1), _MOST_CUBES // max(plan.largest_factored, 1) ** 3
    )
    most = min(most, _SWITCHED_CHUNK) if device.platform == "cpu" else most
    return min(most_at_once(plan, device), power_of_two(most))


class _Found(NamedTuple):
    """A field of a chunk's results, with two leading axes: the pieces, and their datasets."""

    whole: Array
    triangle: Array | None = None
    symmetric: Array | None = None


def _with_triangle(whole: Array) -> _Found:
    if whole.ndim < 4 or (p := whole.shape[-1]) != whole.shape[-2] or p not in _TRIANGLES:
        return _Found(whole)
    rows, columns, _ = triangle_indices(p)
    same = (whole == whole.mT) | (whole != whole) & (whole.mT != whole.mT)
    triangle = whole.reshape(*whole.shape[:-2], -1)[..., rows * p + columns]
    return _Found(whole, triangle, jnp.all(same, axis=range(2, whole.ndim)))


@functools.lru_cache(maxsize=32)
def _program(fn: Callable[..., Any], devices: tuple, options: tuple) -> Program:
    def run_chunk(pieces: list, shared: tuple) -> list[_Found]:
        traced = jax.jit(fn)  # which finds the trace that the plan was made from
        chunk = jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)
        found = jax.tree.leaves(jax.vmap(lambda item: traced(item, *shared))(chunk))
        shape = len(pieces), len(jax.tree.leaves(pieces)[0])
        return [_with_triangle(leaf.reshape(*shape, *leaf.shape[1:])) for leaf in found]

    return on_devices(run_chunk, devices, dict(options), result_axis=1)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _cut(x: Array, start: Array, count: Array, pieces: int, length: int) -> list[Array]:
    def cut(x: Array) -> list[Array]:
        index = start + jnp.arange(pieces * length, dtype=start.dtype) % count
        return [x.at[part].get(mode="promise_in_bounds") for part in index.reshape(pieces, -1)]

    return placed(on_any_mesh(cut, x), x, whole=True)


@functools.partial(jax.jit, static_argnums=1)
def _joined(chunks: list[list[Array]], total: int) -> list[Array]:
    fields = (jnp.concatenate(parts) for parts in zip(*chunks, strict=True))
    return [v.reshape(v.shape[0] * v.shape[1], *v.shape[2:])[:total] for v in fields]


def _bring_back(found: list[_Found], targets: list[np.ndarray]) -> None:
    """Into the host's arrays. Of matrices that are all symmetric, only a triangle is copied."""
    flags = jax.device_get([field.symmetric for field in found])
    halved = [flag is not None and flag.all() for flag in flags]
    parts = fetched([f.triangle if h else f.whole for f, h in zip(found, halved, strict=True)])  # type: ignore[misc]
    for target, part, half in zip(targets, parts, halved, strict=True):
        part = part.reshape(part.shape[0] * part.shape[1], *part.shape[2:])[: len(target)]
        if half:
            np.take(part, triangle_indices(target.shape[-1])[2], -1, target, mode="clip")
        else:
            target[...] = part


def run(
    plan: Plan, xs: Any, shared: tuple, devices: tuple, chunk_size: int | None, advance: Callable
) -> Any:
    """Input that is on a device stays there, as do its results.

    For no datasets from the host, the program is only compiled.
    """
    leaves, tree = jax.tree.flatten(xs)
    total, resident = leaves[0].shape[0], all(isinstance(x, Array) for x in leaves)
    each = -(-chunk_size // len(devices)) if chunk_size else chunk_width(plan, devices[0])
    pieces = math.gcd(each, power_of_two(2 * each * nbytes(plan.arguments[0]) // PIECE_BYTES))
    length = each // pieces * len(devices)
    options = None if plan.autotuned else autotuning_options(plan.arguments[0])
    program = _program(plan.fn, devices, tuple((options or {}).items()))
    shared = jax.device_put(shared, program.whole)
    results = empty_results(plan, 0 if resident else total)

    def sent(x: Any, start: int, count: int) -> list[Array]:
        """The pieces of a chunk. Its filling repeats its datasets, which costs what they do."""
        if isinstance(x, Array):
            parts = _cut(x, np.int32(start), np.int32(count), pieces, length)
            return jax.device_put(parts, program.split)
        parts = []
        for first in range(start, start + count, length):
            part = read(x, first, min(first + length, start + count), plan.ranks)
            part = part if len(part) == length else part[np.arange(length) % len(part)]
            parts.append(jax.device_put(part, program.split))
        return [parts[i % len(parts)] for i in range(pieces)]

    def run_chunk(start: int) -> list[Array]:
        count = min(pieces * length, total - start)
        parts = zip(*(sent(x, start, count) for x in leaves), strict=True)
        chunk = jax.block_until_ready([jax.tree.unflatten(tree, part) for part in parts])
        if not start and each * plan.peak_bytes(_LANES) > _room(devices[0]):
            check_program("fn", program.call, chunk, shared, device=devices[0])
        with _computing:
            found = jax.block_until_ready(program.call(chunk, shared))
        if not resident:
            _bring_back(found, [v[start : start + count] for v in jax.tree.leaves(results)])
        advance(count)
        return [field.whole for field in found] if resident else []

    if not total:
        if resident:
            return jax.device_put(results)
        zeros = jax.tree.map(lambda s: np.zeros((length, *s.shape), s.dtype), plan.arguments[0])
        program.call.lower([jax.device_put(zeros, program.split)] * pieces, shared).compile()
        return results
    chunks = in_lanes(run_chunk, range(0, total, pieces * length), _LANES)
    return (
        jax.tree.unflatten(jax.tree.structure(results), _joined(chunks, total))
        if resident
        else results
    )
