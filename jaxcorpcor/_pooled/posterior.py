"""One dataset's correlations under the pool's prior, given that it has some.

A pilot estimate shrinks each pair on its own. The final prior is the Wishart covariance at that
pilot, so it lets a dataset move furthest along its own strong factors: a heavy tail, as in an
inverse Wishart prior, at the cost of one linear solve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.numerics import clip, divide, mm
from .._linalg.triangle import pack, unpack
from .evidence import OUTLIER_VARIANCE, Evidence, Pairs, outlier_log_factor
from .pool import SPREADS, Parts, Pool
from .wishart import smooth

# Correlated pairs overstate what they say of the spread, by about this much.
OVERSTATEMENT = 4
_LARGEST = 0.99


class Place(NamedTuple):
    """A dataset's own multiple of the target with its variance, and the spread about that."""

    level: Array
    level_var: Array
    spread: Array


class Fit(NamedTuple):
    """Per pair, the posterior mean and the prior variance that it shares with no other."""

    mean: Array
    own_var: Array
    spread: Array
    converged: Array


def _noise(cor: Array) -> Array:
    """The variance of a sample correlation, relative to that at 0."""
    return (1 - jnp.minimum(cor**2, _LARGEST**2)) ** 2


def place(w: Array, evidence: Evidence, pool: Pool) -> Place:
    """Averaged over the grid of spreads, and corrected for the dependence between pairs."""
    parts = Parts(*pool.coefficients)
    shares = jax.nn.softmax(evidence.log_factor / OVERSTATEMENT + jnp.log(pool.spread_weights))
    spread = jnp.exp(mm(shares, jnp.log(jnp.asarray(SPREADS, w.dtype))))
    return Place(
        mm(shares, evidence.level),
        parts.level_noise * mm(shares, evidence.level_var),
        spread + parts.masked_spread * divide(jnp.sum(w), mm(w, w)),
    )


def _drawn_in(own: Place, pool: Pool) -> tuple[Array, Array, Array]:
    """The level, drawn towards 1; the spread about that; and that spread, drawn to the pool's.

    What the first pull hides is added to the spread, and the second can lower it by a factor of e
    at most, so a dataset unlike the pool is not forced into it.
    """
    parts, squares = Parts(*pool.coefficients), jnp.mean(pack(pool.target) ** 2)
    hidden = jnp.maximum(((1 - parts.own_level) * (own.level - 1)) ** 2 - 4 * own.level_var, 0)
    spread = own.spread + hidden * squares
    usual = mm(pool.spread_weights, jnp.log(jnp.asarray(SPREADS, spread.dtype)))
    pull = jnp.maximum((1 - parts.own_spread) * (usual - jnp.log(spread)), -1)
    return 1 + parts.own_level * (own.level - 1), spread, spread * jnp.exp(pull)


def posterior_mean(pairs: Pairs, own: Place, pool: Pool) -> Fit:
    """The posterior mean of every pair."""
    (r, w), parts, p = pairs, Parts(*pool.coefficients), len(pool.target)
    level, own_spread, spread = _drawn_in(own, pool)
    target, target_var = pack(pool.target), pack(pool.target_sd) ** 2
    expected = clip(level * target, -_LARGEST, _LARGEST)

    surprise = outlier_log_factor(r - expected, w / (1 + w * (own_spread + target_var)))
    own_var = target_var + OUTLIER_VARIANCE * jax.nn.sigmoid(surprise + jnp.log(parts.outliers))
    signal = w * (parts.pilot * spread + own_var)
    pilot = expected + (r - expected) * signal / (1 + signal)

    centre = parts.centre * expected
    own_var += parts.relative * spread * pilot**2
    precision = w / (_noise(pilot) + w * own_var)
    matrices = unpack(r - centre, p, 0), unpack(precision, p, 0), unpack(pilot, p, 1)
    shared, converged = smooth(*matrices, parts.wishart * spread)
    mean = centre + pack(shared)
    mean += own_var * precision * (r - mean)
    return Fit(mean, own_var + parts.own_level * own.level_var * target**2, own_spread, converged)


def posterior_variance(fit: Fit, w: Array, p: int, parts: Parts) -> Array:
    """The expected squared error of every pair.

    Before its own rows are seen, a pair has the dataset's spread, less what the other pairs of its
    two columns predict. Their sampling noise comes with that prediction.
    """
    rows = jnp.max(unpack(w, p, 0), axis=1)
    strength = jnp.max(jnp.abs(unpack(fit.mean, p, 0)), axis=1)
    borrowed = parts.borrowed_noise * clip(strength, 0.05, 1)[None, :]
    known = fit.spread * rows[:, None] / (fit.spread * rows[:, None] + borrowed)
    left = fit.spread * (1 - (1 - parts.unexplained) * pack(known * known.T))
    before = fit.own_var + left
    return before * _noise(fit.mean) / (_noise(fit.mean) + w * before)
