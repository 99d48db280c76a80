"""What one dataset says of each pair, and of its own place in the pool.

Vectors here hold one value per pair. Pairs are taken to be independent, which they are, two at a
time, when nothing is correlated.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.numerics import divide, mm
from .._linalg.triangle import pack
from .._sample.permutation import MIN_SHARED, Permutations, normal_score
from .pool import SPREADS

# The variance of a pair that is unlike everything else.
OUTLIER_VARIANCE = 0.25
_SPARSE_SHARES = (0.02, 0.07, 0.2)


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


def honest_pairs(r: Array, n: Array, null: Permutations, inflation: Array | None) -> Pairs:
    """With the lesser of two precisions that allow for skewed and tied values.

    At a true correlation ρ the variance grows by a factor of about 1 + ρ times the two columns'
    skewnesses; the dataset's average stands in for ρ. And no r is to seem rarer than it is among
    permutations. ``inflation`` multiplies the variances, where covariates have been removed.
    """
    r, w = plain_pairs(r, n)
    size, score = normal_score(r, null, "pearson")
    average = jnp.maximum(divide(mm(w, r), jnp.sum(w)), 0.01)
    skewed = 1 / (1 + average * jnp.sqrt(null.n) * jnp.maximum(null.skewness, 0))
    w = w if inflation is None else w / pack(inflation).astype(w.dtype)
    return Pairs(r, w * jnp.minimum(skewed, (score * null.sd / size) ** 2))


def weigh(pairs: Pairs, target: Array, target_var: Array) -> Evidence:
    """Under r ~ N(level · target, spread + noise), with level ~ N(1, 1) integrated out."""
    r, w, t = pairs.r[None, :], pairs.w[None, :], target[None, :]
    prior = jnp.asarray(SPREADS, r.dtype)[:, None] + target_var[None, :]
    inflation = jnp.where(w > 0, (1 - t**2) ** 2 + w * prior, 1)
    precision = w / inflation
    fit = mm(w * r**2 - precision * (r - t) ** 2 - jnp.log(inflation), jnp.ones_like(target))
    slope, curvature = mm(precision * (r - t), target), 1 + mm(precision, target**2)
    log_factor = (fit + slope**2 / curvature - jnp.log(curvature)) / 2
    return Evidence(log_factor, 1 + slope / curvature, 1 / curvature)


def outlier_log_factor(residual: Array, precision: Array) -> Array:
    """The log Bayes factor of each pair for being an outlier."""
    ratio = OUTLIER_VARIANCE * precision
    return (residual**2 * precision * ratio / (1 + ratio) - jnp.log1p(ratio)) / 2


def sparse_evidence(pairs: Pairs) -> tuple[Array, Array]:
    """Under most pairs being exactly 0 and the rest outliers, in a share that is not known.

    Gives the log Bayes factor against no correlation, and each pair's probability of being 0.
    """
    shares = jnp.asarray(_SPARSE_SHARES, pairs.r.dtype)[:, None]
    zero = jnp.log1p(-shares)
    either = jnp.logaddexp(zero, jnp.log(shares) + outlier_log_factor(*pairs)[None, :])
    log_factors = mm(either, jnp.ones_like(pairs.r))
    average = jax.nn.logsumexp(log_factors) - math.log(len(shares))
    return average, mm(jax.nn.softmax(log_factors), jnp.exp(zero - either))
