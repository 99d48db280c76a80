"""Means, variances and covariances of each pair of columns over the rows that it shares.

Arrays here hold one *variable* per row, which is the layout that matrix products are fastest in.
A few masked products give every pair at once, but they subtract large numbers when a pair's
shared rows sit far from the variable's mean, or are constant. Those pairs are detected and
recomputed directly, a few at a time.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import while_loop
from .._core.device.kernels import count_and_minimum, transposed
from .._core.inputs import default_float
from .._core.numerics import clip_rounding, divide, eps, inner, mm, sqrt, symmetrize


class Variables(NamedTuple):
    """Variables in rows, centred and scaled; ``z`` is 0 where ``seen`` is 0."""

    raw: Array
    seen: Array
    z: Array
    unit: Array


class _Moments(NamedTuple):
    """Per pair, in the units of ``Variables.z``: means, and centred sums of squares."""

    n: Array
    mean_x: Array
    mean_y: Array
    xx: Array
    yy: Array
    xy: Array


def shift_variables(x: Array) -> Variables:
    """Centre and scale each column of ``x`` over its observed cells, and transpose.

    A column that crowds at its minimum is measured from there. The zeros of a gene then stay
    exactly 0, and a pair that shares nothing else is seen to be constant without being recomputed.
    """
    values, ones = transposed(x), jnp.ones(len(x), x.dtype)
    observed = jnp.isfinite(values)
    seen, clean = observed.astype(x.dtype), jnp.where(observed, values, 0)
    raw = lax.stop_gradient(clean)
    count, lowest = count_and_minimum(lax.stop_gradient(values))
    share = divide(1.0, count.astype(x.dtype))
    mean = mm(raw, ones) * share
    unit = mm(seen * jnp.abs(raw - mean[:, None]), ones) * share
    unit = jnp.where(unit > 0, unit, 1)
    center = jnp.where(jnp.abs(mean - lowest) < 2 * unit, lowest, mean)
    return Variables(raw, seen, (clean - seen * center[:, None]) * (1 / unit)[:, None], unit)


def count_pairs(seen_x: Array, seen_y: Array) -> Array:
    """Shared rows of each pair of variables, given masks with variables in rows."""
    dtype = jnp.float32 if seen_x.shape[1] < 2**24 else default_float()  # which can count them
    return mm(seen_x.astype(dtype), seen_y.astype(dtype).T)


def center_pairs(x: Variables, y: Variables, i: Array, j: Array) -> Array:
    """[side, pair, row]: the raw values of the pairs (i, j), centred on their shared rows."""
    raw, unit = jnp.stack([x.raw[i], y.raw[j]]), jnp.stack([x.unit[i], y.unit[j]])
    shared = (x.seen[i] * y.seen[j] > 0)[None]
    ones = jnp.ones(raw.shape[-1], raw.dtype)
    origin = jnp.max(jnp.where(shared, raw, -jnp.inf), axis=2, keepdims=True)
    shifted = jnp.where(shared, raw - origin, 0) / unit[..., None]
    mean = divide(mm(shifted, ones), mm(shared.astype(raw.dtype), ones))
    return jnp.where(shared, shifted - mean[..., None], 0)


def recompute(
    directly: Callable[[Array, Array], Array], doubtful: Array, sums: Array, rows: int
) -> Array:
    """Three matrices of ``sums``, with ``directly(i, j)`` in place of the doubtful pairs."""
    columns = doubtful.shape[1]
    width = min(doubtful.size, max(16, min(doubtful.size // 128, 2**22 // rows)))

    def step(state: Any) -> Any:
        sums, left = state
        flat = lax.top_k(left, width)[1].astype(jnp.uint32)
        exact = directly(flat // columns, flat % columns)
        # Where fewer are left, top_k adds sound pairs, which recomputing does not harm.
        return sums.at[:, flat].set(exact), left.at[flat].set(0)

    start = sums.reshape(3, -1), doubtful.ravel().astype(jnp.float32)
    return while_loop(lambda state: inner(state[1], state[1]) > 0, step, start)[0].reshape(
        sums.shape
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _moments(x: Variables, y: Variables, same: bool) -> _Moments:
    n = count_pairs(x.seen, y.seen).astype(x.z.dtype)
    sum_x, square_x = mm(x.z, y.seen.T), mm(x.z**2, y.seen.T)
    sum_y, square_y = (sum_x.T, square_x.T) if same else (mm(x.seen, y.z.T), mm(x.seen, y.z.T**2))
    mean_x = divide(sum_x, n)
    mean_y = mean_x.T if same else divide(sum_y, n)
    xx, yy = square_x - sum_x * mean_x, square_y - sum_y * mean_y
    sums = jnp.stack([xx, yy, mm(x.z, y.z.T) - sum_x * mean_y])
    # A pair is doubtful once the subtraction has cost a quarter of the digits.
    margin = eps(n) ** 0.25
    doubtful = (n > 1) & ((xx < margin * square_x) | (yy < margin * square_y))
    upper = jnp.triu(jnp.ones(n.shape, bool))
    doubtful = doubtful & upper if same else doubtful

    def directly(i: Array, j: Array) -> Array:
        a, b = center_pairs(x, y, i, j)
        return mm(jnp.stack([a * a, b * b, a * b]), jnp.ones(a.shape[1], a.dtype))

    sums = recompute(directly, doubtful, sums, x.z.shape[1])
    xx, yy, xy = jnp.where((n > 1)[None], sums, 0)
    if same:
        xx, xy = jnp.where(upper, xx, yy.T), jnp.where(upper, xy, xy.T)
        yy = xx.T
    return _Moments(n, mean_x, mean_y, xx, yy, xy)


@_moments.defjvp
def _moments_jvp(same: bool, primals: Any, tangents: Any) -> Any:
    x, y = primals
    m = _moments(x, y, same)

    def along(dz: Array, own: Variables, other: Variables, own_mean: Array, mean: Array) -> Any:
        total = mm(dz, other.seen.T)
        square = 2 * (mm(dz * own.z, other.seen.T) - total * own_mean)
        return total, square, mm(dz, other.z.T) - total * mean

    dx = along(tangents[0].z, x, y, m.mean_x, m.mean_y)
    dy = dx if same else along(tangents[1].z, y, x, m.mean_y.T, m.mean_x.T)
    share = divide(1.0, m.n)
    zero = jnp.zeros_like(m.n)
    return m, _Moments(zero, dx[0] * share, dy[0].T * share, dx[1], dy[1].T, dx[2] + dy[2].T)


def normalize(xy: Array, xx: Array, yy: Array) -> Array:
    """xy / √(xx·yy), within [-1, 1]; NaN, with a zero gradient, where either is constant."""
    return clip_rounding(divide(xy, sqrt(xx) * sqrt(yy), jnp.nan))


def pairwise_pearson(x: Array, y: Array | None, *, correlation: bool) -> tuple[Array, Array]:
    """Correlations or covariances of columns over shared rows, and the number of such rows."""
    a = shift_variables(x)
    b = a if y is None else shift_variables(y)
    m = _moments(a, b, y is None)
    if correlation:
        return normalize(m.xy, m.xx, m.yy), m.n
    cov = divide(m.xy, jnp.maximum(m.n - 1, 0)) * (a.unit[:, None] * b.unit[None, :])
    return jnp.where(m.n > 1, cov, jnp.nan), m.n


def complete_pearson(x: Array, y: Array | None, rows: Array, *, correlation: bool) -> Array:
    """Correlations or covariances over the given rows, where finite data are assumed."""
    used = rows.astype(x.dtype)
    n = mm(used, used)

    def centered(v: Array) -> tuple[Array, Array]:
        origin = lax.stop_gradient(v[jnp.argmax(rows)])
        shifted = jnp.where(rows[:, None], v - origin[None, :], 0)
        unit = lax.stop_gradient(divide(mm(used, jnp.abs(shifted)), n))
        unit = jnp.where(unit > 0, unit, 1)
        shifted = shifted / unit[None, :]
        return jnp.where(rows[:, None], shifted - divide(mm(used, shifted), n)[None, :], 0), unit

    a, unit_a = centered(x)
    b, unit_b = (a, unit_a) if y is None else centered(y)
    xy = symmetrize(mm(a.T, b)) if y is None else mm(a.T, b)
    if correlation:
        return normalize(xy, mm(used, a * a)[:, None], mm(used, b * b)[None, :])
    cov = divide(xy, jnp.maximum(n - 1, 0)) * (unit_a[:, None] * unit_b[None, :])
    return jnp.where(n > 1, cov, jnp.nan)
