"""The null distribution of a correlation, with density ∝ (1 - r²)^((κ - 3)/2), and its fit.

In v = √(-a log(1 - r²)), a = (κ - 1)/2, the density is exp(-v²) times a smooth factor, so one
Gauss-Legendre rule serves every κ. (``jax.scipy.special.betainc`` has no derivative in κ, and
loses its digits when κ is large.)
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.control import fori_loop, scan, while_loop
from .._core.numerics import clip, divide, eps, inner, mm, sqrt
from .._core.sharding import varying, varying_axes

KAPPA_RANGE = 3.0, 1e9
# By the bytes in a float: the nodes of the rule, and the v² whose exp(-v²) is lost in rounding.
_NODES, _FADED = {4: 12, 8: 24}, {4: 18.0, 8: 37.0}
_SHIFT, _STIRLING = 8, (31 / 18432, -17 / 14336, 1 / 640, -1 / 192, 1 / 8)


class Null(NamedTuple):
    """The degrees of freedom κ, and the share of the values that the null explains."""

    kappa: Array
    share: Array


def surprise(r: Array) -> Array:
    """-log(1 - r²), kept finite."""
    return -jnp.log1p(-clip(r * r, 0, 1 - eps(r)))


def _density(v: Array, a: Array) -> Array:
    s = v * v / a
    small = s < eps(s)
    return jnp.exp(-v * v) * jnp.sqrt(jnp.where(small, 1, s) / -jnp.where(small, -1, jnp.expm1(-s)))


def _rule(dtype: Any) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES[dtype.itemsize])
    return jnp.asarray((nodes + 1) / 2, dtype), jnp.asarray(weights / 2, dtype)


def _whole(a: Array) -> Array:
    """The integral of that density, √(πa)/2 · Γ(a)/Γ(a + 1/2), by Stirling's series further out."""
    b = a + _SHIFT
    back = math.prod(1 + 0.5 / (a + k) for k in range(_SHIFT))
    series = jnp.polyval(jnp.asarray(_STIRLING, a.dtype), 1 / b**2) / b
    return jnp.sqrt(math.pi / 4 * a / b) * jnp.exp(series) * back


def tail(r: Array, kappa: Array) -> Array:
    """The probability of a correlation further from 0 than ``r``."""
    return tail_beyond(surprise(r), kappa)


def tail_beyond(surprising: Array, kappa: Array) -> Array:
    """The same, from its :func:`surprise`."""
    a, faded = (kappa - 1) / 2, _FADED[surprising.dtype.itemsize]
    v = sqrt(a * surprising)
    width = faded / (jnp.sqrt(v * v + faded) + v)

    @jax.checkpoint
    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        return total + node[1] * _density(v + node[0] * width, a), None

    share = width * scan(add, jnp.zeros_like(v), _rule(v.dtype))[0] / _whole(a)
    return jnp.where(surprising == 0, 1, clip(share, 0, 1))


def _mean_surprise(cutoff: Array, kappa: Array) -> Array:
    """Under the null truncated at ``cutoff``. Where it equals the data's, the likelihood peaks."""
    a, (nodes, weights) = (kappa - 1) / 2, _rule(kappa.dtype)
    v = nodes * sqrt(clip(a * surprise(cutoff), 0, _FADED[a.dtype.itemsize]))
    mass = weights * _density(v, a)
    return mm(mass, v * v) / jnp.sum(mass) / a


def _root(falling: Callable[[Array], Array], data: Array) -> Array:
    """The κ at which a falling function is 0, or else the nearer end of the range."""
    ends = varying(jnp.asarray(KAPPA_RANGE, data.dtype), varying_axes(data))

    def bisect(f: Callable[[Array], Array], start: Array) -> Array:
        def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            middle, step = state
            return middle + jnp.where(f(middle) > 0, step, -step), step / 2

        return fori_loop(0, 7 * start.dtype.itemsize, halve, (start, jnp.ptp(jnp.log(ends)) / 4))[0]

    def of_log(log_kappa: Array) -> Array:
        return falling(jnp.exp(log_kappa))

    def undo(linear: Callable[[Array], Array], y: Array) -> Array:
        return y * divide(1.0, linear(jnp.ones_like(y)))

    inside = jnp.exp(lax.custom_root(of_log, jnp.mean(jnp.log(ends)), bisect, undo))
    low, high = lax.stop_gradient(jax.vmap(falling)(ends))
    return jnp.where(high >= 0, ends[1], jnp.where(low <= 0, ends[0], inside))


def sorted_quantile(ascending: Array, count: Array, q: Any) -> Array:
    """Of the first ``count`` values."""
    position = q * (count - 1).astype(ascending.dtype)
    index = jnp.minimum(position.astype(jnp.int32), count - 2)
    low, high = ascending[index], ascending[index + 1]
    return low + (position - index.astype(ascending.dtype)) * (high - low)


def _cutoff(sizes: Array, count: Array, quartile_range: Array) -> Array:
    """The |r| up to which the values are taken to be null, judged by a first, rough fit."""
    frozen, total = lax.stop_gradient(sizes), count.astype(sizes.dtype)
    kappa = _root(lambda kappa: tail(quartile_range / 2, kappa) - 0.5, sizes)
    levels = jnp.arange(19, dtype=sizes.dtype) / 20
    reaching = jnp.searchsorted(-tail(frozen, kappa), -levels, side="right").astype(sizes.dtype)
    share = jnp.quantile(jnp.minimum(reaching / total / (1 - levels), 1), 0.1)

    def false_nulls(x: Array) -> Array:
        below = jnp.searchsorted(frozen, x).astype(x.dtype) / total
        return jnp.maximum(1 - divide(share * (1 - tail(x, kappa)), below, 1.0), 0)

    start = sorted_quantile(sizes, count, jnp.minimum(share, 0.99))

    def improves(factor: Array) -> Array:
        x = factor * lax.stop_gradient(start)
        after, before = jax.vmap(false_nulls)(jnp.stack([0.9 * x, x]))
        return after < before

    return start * while_loop(improves, lambda factor: 0.9 * factor, jnp.ones_like(share))


def fit_null(sizes: Array, count: Array, quartile_range: Array) -> Null:
    """From the interquartile range of r, and ``count`` ascending |r| padded with 2s."""
    cutoff = _cutoff(sizes, count, lax.stop_gradient(quartile_range))
    within = (sizes <= cutoff).astype(sizes.dtype)
    nulls = inner(within, within)
    observed = divide(inner(within, surprise(sizes)), nulls)
    kappa = _root(lambda kappa: _mean_surprise(cutoff, kappa) - observed, sizes)
    share = divide(nulls / count.astype(nulls.dtype), 1 - tail(cutoff, kappa), 1.0)
    return Null(kappa, clip(share, 0, 1))
