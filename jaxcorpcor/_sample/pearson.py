"""Means, variances and covariances of each pair of columns over the rows that it shares.

Arrays here hold one *variable* per row, which is the layout that matrix products are fastest in.
A few masked products give every pair at once, but they subtract large numbers when a pair's
shared rows sit far from the variable's mean, or are constant. Those pairs are detected and
recomputed directly, a few at a time.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import limits
from .._core.device.kernels import extent, transposed
from .._core.device.products import symmetric_product
from .._core.inputs import default_float
from .._core.numerics import clip_rounding, divide, eps, mm, sqrt
from .._core.selective import only_for_pairs

_CROWDED = 0.25  # where the mean lies in the range of the values
# A round recomputes one pair in so many, within these bounds. In real genes one in 1,000 needs it.
_ROUND, _FEWEST_PAIRS, _MOST_CELLS = 2048, 16, 2**24


class Variables(NamedTuple):
    """Variables in rows, centred and scaled; ``z`` is 0 where it is not ``seen``."""

    data: Array  # as it was given, with variables in columns
    seen: Array
    z: Array
    unit: Array


class PairSums(NamedTuple):
    """Per pair, in the units of ``Variables.z``: means, and centred sums of products."""

    n: Array
    mean_x: Array
    mean_y: Array
    xy: Array
    of_x: tuple[Array, ...]  # Σx², and any higher powers that were asked for
    of_y: tuple[Array, ...]


def shift_variables(x: Array) -> Variables:
    """Centre and scale each column of ``x`` over its observed cells, and transpose.

    A column that crowds at its minimum is measured from there. The zeros of a gene then stay
    exactly 0, and a pair that shares nothing else is seen to be constant without being recomputed.
    """
    values = transposed(x)
    seen = jnp.isfinite(values)
    count, lowest, highest, total = extent(lax.stop_gradient(values))
    mean, width = jnp.clip(divide(total, count), lowest, highest), highest - lowest
    center = jnp.where(mean - lowest < _CROWDED * width, lowest, mean)
    unit = jnp.where(width > 0, jnp.maximum(mean - lowest, divide(width, count)), 1)
    z = jnp.where(seen, values - center[:, None], 0) * (1 / unit)[:, None]
    return Variables(lax.stop_gradient(x), seen, z, unit)


def count_pairs(seen_x: Array, seen_y: Array) -> Array:
    """Shared rows of each pair of variables, given masks with variables in rows."""
    dtype = jnp.float32 if seen_x.shape[1] < 2**24 else default_float()  # which can count them
    return mm(seen_x.astype(dtype), seen_y.astype(dtype).T)


def _exact_sums(degree: int, x: Array, unit_x: Array, y: Array, unit_y: Array) -> list[Array]:
    """The sums of one pair, from its values centred on the shared rows."""
    # Without the barrier a GPU would gather the two columns anew for each pass.
    raw, unit = lax.optimization_barrier(jnp.stack([x, y])), jnp.stack([unit_x, unit_y])
    shared = (jnp.isfinite(raw[0]) & jnp.isfinite(raw[1]))[None]
    ones = jnp.ones_like(x)
    origin = jnp.max(jnp.where(shared, raw, -jnp.inf), axis=1, keepdims=True)
    shifted = jnp.where(shared, raw - origin, 0) / unit[:, None]
    mean = divide(mm(shifted, ones), mm(shared.astype(raw.dtype), ones))
    a, b = jnp.where(shared, shifted - mean[:, None], 0)
    terms = jnp.stack([a * b, *(v**k for v in (a, b) for k in range(2, degree + 1))])
    return list(mm(terms, ones))


def _recompute(x: Variables, y: Variables, doubtful: Array, sums: list, degree: int) -> list[Array]:
    """The matrices of ``sums``, exact for the doubtful pairs."""
    limits.PAIRED.check("A pairwise correlation", math.isqrt(doubtful.size - 1) + 1)

    def width(pairs: int) -> int:
        return min(pairs, max(_FEWEST_PAIRS, min(pairs // _ROUND, _MOST_CELLS // len(x.data))))

    exact = functools.partial(_exact_sums, degree)
    return only_for_pairs(doubtful, exact, (x.data, x.unit), (y.data, y.unit), sums, width)


def _about_the_mean(z: Array, seen: Array, n: Array, degree: int) -> tuple[Array, Array, list]:
    """[i, j], of z_i on the rows shared with j: the mean, Σz², and the centred powers from 2 on."""
    s1, s2, *higher = (mm(z**k, seen.T.astype(z.dtype)) for k in range(1, degree + 1))
    m = divide(s1, n)
    sums = [s2 - m * s1]
    if higher:
        s3, s4 = higher
        sums += [s3 - m * (3 * s2 - 2 * m * s1), s4 - m * (4 * s3 - m * (6 * s2 - 3 * m * s1))]
    return m, s2, sums


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3, 4))
def pair_sums(x: Variables, y: Variables, same: bool, degree: int, signs: bool = False) -> PairSums:
    """With powers up to ``degree``, 2 or 4. ``same`` says that y is x.

    With ``signs``, a pair that shares two rows needs no more than the signs of its sums.
    """
    n = count_pairs(x.seen, y.seen).astype(x.z.dtype)
    mean_x, square_x, of_x = mine = _about_the_mean(x.z, y.seen, n, degree)
    theirs = mine if same else _about_the_mean(y.z, x.seen, n.T, degree)
    mean_y, square_y, of_y = jax.tree.map(jnp.transpose, theirs)
    # A pair is doubtful once the subtraction has cost a quarter of the digits.
    margin: Any = eps(n) ** 0.25
    if signs:  # Most doubtful pairs of real genes have two rows.
        margin = jnp.where(n == 2, margin**3, margin).astype(n.dtype)
    doubtful = (n > 1) & ((of_x[0] < margin * square_x) | (of_y[0] < margin * square_y))
    upper = jnp.triu(jnp.ones(n.shape, bool))
    sums = [mm(x.z, y.z.T) - n * mean_x * mean_y, *of_x, *of_y]
    sums = _recompute(x, y, doubtful & upper if same else doubtful, sums, degree)
    xy, *powers = (jnp.where(n > 1, s, 0) for s in sums)
    of_x, of_y = powers[: degree - 1], powers[degree - 1 :]
    if same:
        xy, *of_x = (
            jnp.where(upper, a, b.T) for a, b in zip([xy, *of_x], [xy, *of_y], strict=True)
        )
        of_y = [a.T for a in of_x]
    return PairSums(n, mean_x, mean_y, xy, tuple(of_x), tuple(of_y))


@pair_sums.defjvp
def _pair_sums_jvp(same: bool, degree: int, signs: bool, primals: Any, tangents: Any) -> Any:
    x, y = primals
    m = pair_sums(x, y, same, degree, signs)

    def along(dz: Array, own: Variables, other: Variables, n: Array, means: tuple) -> Any:
        seen = other.seen.T.astype(dz.dtype)
        total = mm(dz, seen)
        powers = [2 * (mm(dz * own.z, seen) - total * means[0])]
        if degree > 2:
            (_, square, sums), (_, _, changes) = jax.jvp(
                lambda z: _about_the_mean(z, other.seen, n, degree), (own.z,), (dz,)
            )
            # The products give these their derivative, unless cancellation has left it no digit.
            powers += [jnp.where(sums[0] < eps(n) ** 0.5 * square, 0, d) for d in changes[1:]]
        return total * divide(1.0, n), mm(dz, other.z.T) - total * means[1], tuple(powers)

    dx = along(tangents[0].z, x, y, m.n, (m.mean_x, m.mean_y))
    dy = dx if same else along(tangents[1].z, y, x, m.n.T, (m.mean_y.T, m.mean_x.T))
    dy = jax.tree.map(jnp.transpose, dy)
    return m, PairSums(jnp.zeros_like(m.n), dx[0], dy[0], dx[1] + dy[1], dx[2], dy[2])


def normalize(xy: Array, xx: Array, yy: Array) -> Array:
    """xy / √(xx·yy), within [-1, 1]; NaN, with a zero gradient, where either is constant."""
    return clip_rounding(divide(xy, sqrt(xx) * sqrt(yy), jnp.nan))


def pairwise_pearson(x: Array, y: Array | None, *, correlation: bool) -> tuple[Array, Array]:
    """Correlations or covariances of columns over shared rows, and the number of such rows."""
    a = shift_variables(x)
    b = a if y is None else shift_variables(y)
    m = pair_sums(a, b, y is None, 2, correlation)
    if correlation:
        r = normalize(m.xy, m.of_x[0], m.of_y[0])
        return jnp.where(m.n == 2, jnp.sign(r), r), m.n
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
    xy = symmetric_product(a, a) if y is None else mm(a.T, b)
    if correlation:
        return normalize(xy, mm(used, a * a)[:, None], mm(used, b * b)[None, :])
    cov = divide(xy, jnp.maximum(n - 1, 0)) * (unit_a[:, None] * unit_b[None, :])
    return jnp.where(n > 1, cov, jnp.nan)
