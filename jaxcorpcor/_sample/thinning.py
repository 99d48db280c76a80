"""Thinning rows until none gives another away, so that each can be held out as a new one.

A row beside its own copy, or beside its neighbour in a series, is predicted far better than a new
row would be. Rows are compared by r = 2xy/(x² + y²), which is 1 only for equal ones. Independent
rows are left as they are.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.device.kernels import IN_BOUNDS
from .._core.numerics import clip, diagonal_of, divide, eps, mm, rescale
from .moments import Standardized

_APART = 0.15  # rows of a series whose correlation is below this pass for independent
_BEYOND_CHANCE = 4.0  # standard errors
_FOR_LAGS = 128  # pairs of rows at each lag
_FEWEST = 8  # rows that a series is thinned to
# Copies of more distinct rows for each column than this would raise distances by under a half.
_ROWS_PER_COLUMN = 3
_PAIRS = 2**16  # that are compared however few the columns are
_ALIKE, _EQUAL = 0.5, 0.999  # the least r of replicates, and of copies
_FALSE_COPIES = 0.01  # the chance that any two independent rows pass for copies
# Looser replicates count if there are this many for each row, where chance would make this many.
_MANY, _BY_CHANCE = 0.25, 0.1
_LARGEST_GROUP = 0.22  # of the rows. Under five groups are classes, from which new rows come too.


def _by_lag(m: Array) -> Array:
    """The sums along the diagonals of a tall matrix that is 0 above the main one."""
    row, column = (lax.broadcasted_iota(jnp.int32, m.shape, axis) for axis in (0, 1))
    return jnp.zeros(len(m), m.dtype).at[jnp.maximum(row - column, 0)].add(m, **IN_BOUNDS)


def _far_apart(r: Array, pairs: Array, used: Array) -> Array:
    """Of a series, the rows that lie a step apart within its first season."""
    r, count = r[:, :_FOR_LAGS], _by_lag(pairs[:, :_FOR_LAGS].astype(r.dtype))
    mean, chance = divide(_by_lag(r), count), divide(jnp.sum(r**2), jnp.sum(count))
    real = (mean > 0) & (count * mean**2 > _BEYOND_CHANCE**2 * chance)
    # In a table that is sorted by class, neighbours are no closer than the next but one.
    decay = jnp.minimum(mean[1], divide(mean[1] - mean[2], 1 - mean[1], 1.0))
    steps = jnp.log(_APART) // jnp.log(clip(decay, 0.01, 0.999))
    most = jnp.maximum(jnp.sum(used, dtype=r.dtype) // _FEWEST, 1)
    step = jnp.where(real[1], clip(steps, 1, most), 1).astype(jnp.int32)
    lag = jnp.arange(len(r), dtype=jnp.int32)
    returns = real & (mean - lax.cummin(jnp.where(lag > 0, mean, 1)) > _ALIKE)
    season = jnp.min(jnp.where(returns & (lag >= _FEWEST * step), lag, len(r)))
    time = lag - jnp.argmax(used).astype(jnp.int32)
    return (time % step == 0) & (time < season)


def _least_likeness(r: Array, pairs: Array, used: Array, loosely: bool) -> Array:
    """The r that independent rows do not reach."""
    rows = jnp.sum(used, dtype=r.dtype)
    # In d dimensions r² averages 1/d, and 1 - r² falls below b with a chance of about b^(d/2).
    power = 2 * divide(jnp.sum(r**2), jnp.sum(pairs, dtype=r.dtype))
    tight, loose = (
        clip(jnp.sqrt(1 - chance**power), _ALIKE, 1 - 64 * eps(r))
        for chance in (_FALSE_COPIES / rows**2, _BY_CHANCE / rows)
    )
    many = jnp.sum(jnp.max(r, axis=1) > loose, dtype=r.dtype) > _MANY * rows
    return jnp.where(many, loose, tight) if loosely else tight


def _leaders(alike: Array, used: Array) -> Array:
    """For each row the first that it is ``alike``, or else itself."""
    own = jnp.arange(len(used), dtype=jnp.int32)
    first = jnp.min(jnp.where(alike, own[None, : alike.shape[1]], own[:, None]), axis=1)
    members = jnp.zeros(len(own), jnp.int32).at[first].add(1)
    most = jnp.maximum(_LARGEST_GROUP * jnp.sum(used, dtype=jnp.float32), 2).astype(jnp.int32)
    return jnp.where((first[first] == first) & (members[first] <= most), first, own)


def _likeness(
    data: Standardized, gram: Array | None
) -> Callable[[Array], tuple[Array, Array, Array]]:
    """From the rows in use: the r of each with earlier ones; which pairs those are; the rows."""
    (n, p), z = data.z.shape, lax.stop_gradient(data.z)
    if gram is None:
        sizes, products = (
            jnp.sum(z**2, axis=1),
            mm(z, z[: max(_ROWS_PER_COLUMN * p, _PAIRS // n)].T),
        )
    else:
        products = lax.stop_gradient(rescale(gram, divide(1.0, jnp.sqrt(data.h * data.w))))
        sizes = diagonal_of(products)
    k = products.shape[1]

    def among(used: Array) -> tuple[Array, Array, Array]:
        pairs = used[:, None] & used[None, :k] & jnp.tri(n, k, -1, dtype=bool)
        whole = jnp.where(pairs, sizes[:, None] + sizes[None, :k], 0)
        return divide(2 * products, whole), pairs, used

    return among


def first_copies(data: Standardized, gram: Array | None) -> Array:
    """For each row the first that it all but equals. ``gram`` is AAᵀ, if the data are wide."""
    r, _, used = _likeness(data, gram)(data.w > 0)
    return _leaders(r > _EQUAL, used)


def thinned(data: Standardized, gram: Array | None, *, series: bool) -> Standardized:
    """The data with each set of copies as one row, which has the weight of them all.

    With ``series``, so are loose replicates, and runs of neighbours are left out. The columns are
    centred anew, and keep their units.
    """
    among, w = _likeness(data, gram), data.w
    if series:
        w = jnp.where(_far_apart(*among(w > 0)), w, 0)
    r, pairs, used = among(w > 0)
    w = jax.ops.segment_sum(w, _leaders(r > _least_likeness(r, pairs, used, series), used), len(w))
    w = w / jnp.sum(w)
    concentration, mean = mm(w, w), mm(w, data.z)[None, :]

    def columns(start: Any, size: int) -> Array:
        offset = lax.dynamic_slice_in_dim(lax.stop_gradient(mean), start, size, 1)
        return data.columns(start, size) - offset

    h = 1 / (1 - concentration)
    return data._replace(z=data.z - mean, w=w, concentration=concentration, h=h, columns=columns)
