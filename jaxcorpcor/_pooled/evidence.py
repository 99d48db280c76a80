"""What one dataset says of each pair, and of its own place in the pool.

Vectors here hold one value per pair, on the scale of Fisher's z. Bayes factors are against no
correlation, and on the log scale.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.device.reductions import count, total
from .._core.numerics import clip, divide, inner, mm, once, sqrt
from .._linalg.triangle import pack
from .._sample.bootstrap import fisher_z
from .._sample.permutation import LARGEST, MIN_SHARED, precision_kept
from .._sample.worth import Prepared
from .pool import LEVEL_VARIANCE, LEVELS, SHARES, SPREADS, Target

# The variance of a pair that is unlike everything else.
OUTLIER_VARIANCE = 0.25
_LOST_ROWS = 2.4  # Less its bias, z has the variance 1/(n - 2.4) to within 6% from 4 rows on.
_FEWEST_ROWS = 2.5  # that dependent rows are worth
_TAIL, _LARGE = 4, 0.4  # The tail starts at so many standard deviations, or at this correlation.
_SPREAD_PER_LEVEL = 0.25
_MOST_COMMON = 0.8  # of a pair's noise


class Pairs(NamedTuple):
    """Each pair's z and its precision, both 0 if unknown.

    ``beside`` is how many other pairs a pair meets in a row: those that have one of its columns,
    and the rest.
    """

    z: Array
    w: Array
    beside: Array


class Evidence(NamedTuple):
    """The Bayes factors of a dataset's possible places, and what its level would be in each.

    Attributes:
        sparse: The factor of each of ``SHARES``.
        nonzero: For each share, each pair's probability of being correlated.
        dense: The factor of each spread and level. The next three have that shape too.
        left: What the level on the grid leaves of the one that fits best, over its variance.
        level_var: That variance.
        common_var: The part of it that comes from the noise that all pairs have in common.
        w: The precision of each pair without that noise.
        optimism: For each spread, what the factor gains on average by the noise that the dataset
            shares with the target. Their covariance is the target's variance.
    """

    sparse: Array
    nonzero: Array
    dense: Array
    left: Array
    level_var: Array
    common_var: Array
    w: Array
    optimism: Array


def _effective_pairs(w: Array) -> Array:
    return jnp.maximum(divide(total(w) ** 2, inner(w, w)), 1)


def _beside(seen: Array, dtype: Any) -> Array:
    """A row of m cells has m(m - 1)/2 pairs. Each shares a column with 2(m - 2) of the others."""
    m = count(seen, dtype, axis=0)
    others = mm(jnp.stack([2 * (m - 2), (m - 2) * (m - 3) / 2]), m * (m - 1))
    return divide(others, inner(m, m - 1))


def _between_errors(rho: Array) -> tuple[Array, Array]:
    """The correlation of the errors of two pairs that share a column, and of two that do not.

    It is for columns that all have the correlation ρ (Pearson and Filon 1898).
    """
    return rho * (1 + 1.5 * rho) / (1 + rho) ** 2, 2 * (rho / (1 + rho)) ** 2


def _common_share(pairs: Pairs, z: Array) -> Array:
    """The mean of that over all pairs, if their correlation is tanh(z)."""
    near, far = _between_errors(jnp.tanh(clip(z, 0, jnp.inf)))
    others = pairs.beside[0] * near + pairs.beside[1] * far
    return clip(others / jnp.maximum(_effective_pairs(pairs.w) - 1, 1), 0, _MOST_COMMON)


def observe(data: Prepared) -> tuple[Pairs, Array, Array]:
    """A dataset's pairs, with its matrices of correlations and of rows."""
    (r, n, null), f = data.permutations(), data.f
    known = pack((n >= MIN_SHARED) & ~jnp.isnan(r))
    known_r = jnp.where(known, pack(r), 0)
    rows = null.n if f is None else 1 + (null.n - 1) / pack(f).astype(r.dtype)
    rows = clip(rows, _FEWEST_ROWS, jnp.inf)
    z = once(fisher_z(known_r, LARGEST) - known_r / (2 * (null.n - 1)))
    # With skewed or tied values, no r may seem rarer than it is among their permutations.
    # That is judged in the long tail: weights that fell with r itself would bias every average.
    far = clip(jnp.abs(known_r), jnp.minimum(_TAIL * null.sd, _LARGE), 1)
    kept = precision_kept(jnp.where(null.skewness < 0, -far, far), null, "pearson")
    w = once(jnp.where(known, (rows - _LOST_ROWS) * kept, 0))
    return Pairs(z, w, _beside(data.variables.seen, r.dtype)), r, n


def outlier_factor(residual: Array, precision: Array) -> Array:
    """The Bayes factor of each pair for being an outlier."""
    ratio = OUTLIER_VARIANCE * precision
    return (residual**2 * precision * ratio / (1 + ratio) - jnp.log1p(ratio)) / 2


def _log_product(m: Array) -> Array:
    """Of each row. A CPU takes float64 logarithms one at a time, so each serves four factors."""
    a, b, c, d = jnp.split(jnp.pad(m, ((0, 0), (0, -m.shape[1] % 4)), constant_values=1), 4, axis=1)
    return mm(jnp.log(a * b * c * d), jnp.ones_like(a[0]))


def _sparse(z: Array, w: Array) -> tuple[Array, Array]:
    """Each pair is 0, or with the probability q an outlier: the factor is Π(1 - q + q·B)."""
    q, factor = jnp.asarray(SHARES, z.dtype)[:, None], outlier_factor(z, w)
    large = clip(factor, 0, jnp.inf)  # is taken out of the product, which could overflow
    outlier = q * once(jnp.exp(factor - large))[None, :]
    either = (1 - q) * once(jnp.exp(-large))[None, :] + outlier
    return total(large) + _log_product(either), outlier / either


def widened(target: Target, pairs: Pairs, p: int) -> Target:
    """The target as a prior for one dataset.

    The pool's spreads are those of its usual datasets. Pairs differ in proportion to their level,
    so one that is far stronger has a wider spread.
    """
    along = pairs.w * target.pattern
    above = clip(divide(inner(along, pairs.z - target.z), inner(along, target.pattern)), 0, jnp.inf)
    return target._replace(var=target.var + (1 - 2 / p) * (_SPREAD_PER_LEVEL * above) ** 2)


def weigh(pairs: Pairs, target: Target) -> Evidence:
    """Under z ~ N(target + (level + common noise) · pattern, spread + own noise)."""
    (z, w, _), pattern = pairs, target.pattern
    seen, usual, slant = divide(mm(jnp.stack([z, target.z, pattern]), w), total(w))
    common, grid = _common_share(pairs, seen), jnp.asarray(LEVELS, z.dtype)[None, :]
    prior = jnp.asarray(SPREADS, z.dtype)[:, None] + target.var[None, :]
    inflation = jnp.where(w[None, :] > 0, 1 - common + w[None, :] * prior, 1)
    precision, y = w[None, :] / inflation, z - target.z
    terms = jnp.stack([y * y, y * pattern, pattern * pattern, target.var], axis=1)
    squares, slope, curvature, optimism = mm(precision, terms).T
    curvature = curvature + 1e-6  # A dataset without pairs then has every level at once.
    level = slope / curvature
    best = inner(w, z * z) - squares + slope * level - _log_product(inflation)
    # Correlated pairs repeat each other's errors, and so say less about the spread than they seem.
    strength = clip(divide(inner(w, jnp.tanh(z) ** 2) - count(w > 0, w.dtype), total(w)), 0, 1)
    repeats = 1 + inner(pairs.beside, jnp.stack(_between_errors(sqrt(strength))) ** 2)
    best = jnp.max(best) + (best - jnp.max(best)) / repeats

    # The noise of the level is that at each point of the grid. That at the level seen would give
    # the datasets that fell low more weight than those that fell high.
    at_grid = _common_share(pairs, usual + grid * slant)
    at_grid = at_grid + (common - at_grid) / _effective_pairs(w)
    common_var = once(at_grid * divide(total(w), inner(w * w, pattern**2)))
    level_var = (1 / curvature + LEVEL_VARIANCE)[:, None] + common_var
    distance = level[:, None] - grid
    dense = (best[:, None] - jnp.log(level_var * curvature[:, None]) - distance**2 / level_var) / 2
    left = distance / level_var
    return Evidence(*_sparse(z, w), dense, left, level_var, common_var, w / (1 - common), optimism)
