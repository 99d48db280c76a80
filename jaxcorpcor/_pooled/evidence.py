"""What one dataset says of each pair, and of its own place in the pool.

Vectors here hold one value per pair. Pairs are taken to be independent, which they are, two at a
time, when nothing is correlated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.numerics import mm
from .._linalg.triangle import pack
from .._sample.permutation import MIN_SHARED
from .pool import SPREADS

# The variance of a pair that is unlike everything else.
OUTLIER_VARIANCE = 0.25


class Pairs(NamedTuple):
    """Sample correlations, and the precision of each if it were truly 0. Both are 0 if unknown."""

    r: Array
    w: Array


class Evidence(NamedTuple):
    """Per spread: the log Bayes factor against no correlation; the multiple of the target."""

    log_factor: Array
    level: Array
    level_var: Array


def plain_pairs(r: Array, n: Array) -> Pairs:
    """With the precision n - 1, which holds on average over permutations of any values."""
    r, n = pack(r), pack(n)
    known = (n >= MIN_SHARED) & ~jnp.isnan(r)
    return Pairs(jnp.where(known, r, 0), jnp.where(known, n - 1, 0))


def _log_product(m: Array) -> Array:
    """Of each row. A CPU takes float64 logarithms one at a time, so each serves four factors."""
    a, b, c, d = jnp.split(jnp.pad(m, ((0, 0), (0, -m.shape[1] % 4)), constant_values=1), 4, axis=1)
    return mm(jnp.log(a * b * c * d), jnp.ones_like(a[0]))


def weigh(pairs: Pairs, target: Array, target_var: Array) -> Evidence:
    """Under r ~ N(level · target, spread + noise), with level ~ N(1, 1) integrated out."""
    r, w, t = pairs.r[None, :], pairs.w[None, :], target[None, :]
    prior = jnp.asarray(SPREADS, r.dtype)[:, None] + target_var[None, :]
    inflation = jnp.where(w > 0, (1 - t**2) ** 2 + w * prior, 1)
    precision = w / inflation
    fit = mm(w * r**2 - precision * (r - t) ** 2, jnp.ones_like(target)) - _log_product(inflation)
    slope, curvature = mm(precision * (r - t), target), 1 + mm(precision, target**2)
    log_factor = (fit + slope**2 / curvature - jnp.log(curvature)) / 2
    return Evidence(log_factor, 1 + slope / curvature, 1 / curvature)


def outlier_log_factor(residual: Array, precision: Array) -> Array:
    """The log Bayes factor of each pair for being an outlier."""
    ratio = OUTLIER_VARIANCE * precision
    return (residual**2 * precision * ratio / (1 + ratio) - jnp.log1p(ratio)) / 2
