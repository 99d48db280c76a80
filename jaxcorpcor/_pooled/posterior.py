"""One dataset's correlations under the pool's prior, given that it has some.

A pilot estimate shrinks each pair on its own. The final prior is the Wishart covariance at that
pilot, so it lets a dataset move furthest along its own strong factors: a heavy tail, as in an
inverse Wishart prior, at the cost of one linear solve.

A pool here holds its two matrices packed, with one value per pair.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.numerics import clip, mm, once, with_diagonal
from .._linalg.triangle import pack, unpack
from .._sample.permutation import LARGEST
from . import corrections
from .evidence import OUTLIER_VARIANCE, Evidence, Pairs, outlier_log_factor
from .pool import Parts, Pool, mean_log_spread
from .wishart import smooth

_WEAKEST = 0.05  # the least correlation that a column is taken to have with some other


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
    return (1 - jnp.minimum(cor**2, LARGEST**2)) ** 2


def place(w: Array, evidence: Evidence, pool: Pool) -> Place:
    """Averaged over the grid of spreads, and corrected for the dependence between pairs."""
    parts = Parts(*pool.coefficients)
    log_factor = corrections.tempered(evidence.log_factor)
    shares = jax.nn.softmax(log_factor + jnp.log(pool.spread_weights))
    return Place(
        mm(shares, evidence.level),
        parts.level_noise * mm(shares, evidence.level_var),
        jnp.exp(mean_log_spread(shares)) + corrections.masked_spread(w, pool),
    )


def posterior_mean(pairs: Pairs, own: Place, pool: Pool, p: int, *, rough: bool = False) -> Fit:
    """The posterior mean of every pair. For ``rough`` see :func:`smooth`."""
    (r, w), parts = pairs, Parts(*pool.coefficients)
    level, own_spread, spread = once(jnp.stack(corrections.drawn_in(*own, pool)))
    target, target_var = pool.target, pool.target_sd**2
    expected = clip(level * target, -LARGEST, LARGEST)

    surprise = outlier_log_factor(r - expected, w / (1 + w * (own_spread + target_var)))
    own_var = target_var + OUTLIER_VARIANCE * jax.nn.sigmoid(surprise + jnp.log(parts.outliers))
    signal = w * (parts.pilot * spread + own_var)
    pilot = once(expected + (r - expected) * signal / (1 + signal))

    centre = parts.centre * expected
    own_var = once(own_var + parts.relative * spread * pilot**2)
    precision = w / (_noise(pilot) + w * own_var)
    y, weights, shape = once(unpack(once(jnp.stack([r - centre, precision, pilot])), p, 0))
    shared, converged = smooth(
        y, weights, with_diagonal(shape, 1), parts.wishart * spread, rough=rough
    )
    mean = centre + pack(shared)
    mean = once(mean + own_var * precision * (r - mean))
    return Fit(mean, own_var + parts.own_level * own.level_var * target**2, own_spread, converged)


def posterior_variance(fit: Fit, w: Array, p: int, parts: Parts) -> Array:
    """The expected squared error of every pair.

    Before its own rows are seen, a pair has the dataset's spread, less what the other pairs of its
    two columns predict. Their sampling noise comes with that prediction.
    """
    rows, strength = jnp.max(unpack(jnp.stack([w, jnp.abs(fit.mean)]), p, 0), axis=2)
    borrowed = parts.borrowed_noise * clip(strength, _WEAKEST, 1)[None, :]
    known = fit.spread * rows[:, None] / (fit.spread * rows[:, None] + borrowed)
    left = fit.spread * (1 - (1 - parts.unexplained) * pack(known * known.T))
    before = fit.own_var + left
    return before * _noise(fit.mean) / (_noise(fit.mean) + w * before)
