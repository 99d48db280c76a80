"""One dataset's z under the pool's prior, given that it is neither null nor sparse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.device.reductions import total
from .._core.numerics import clip, divide, inner, mm, once
from .._linalg.triangle import unpack
from .evidence import OUTLIER_VARIANCE, Evidence, Pairs, outlier_factor
from .factors import refit
from .pool import LEVEL_VARIANCE, LEVELS, SPREADS, Target

_OUTLIER_LOG_ODDS = -8.0  # A pair is taken for one from about 4.5 standard deviations on.
# The shares of correlated pairs that a dense dataset may have, and their prior probabilities.
_CORRELATED, _CORRELATED_PRIOR = (1, 0.75, 0.5), (0.6, 0.2, 0.2)
# The step along the factors is halved with this many columns beyond two, and halved again where
# the noise along them, times the second number, equals the spread. Both come from held-out errors.
_FEW_COLUMNS, _CONFUSION = 8, 0.7
_CERTAIN = 30  # a log Bayes factor


class Posterior(NamedTuple):
    """The mean and the variance of each pair, and the probability that it is not exactly 0."""

    mean: Array
    var: Array
    nonzero: Array


def _nonzero(z: Array, w: Array, centre: Array, var: Array) -> Array:
    """A mean and a variance may also come from a share q of the pairs, beside exact zeros.

    No normal prior allows for that, and it would give the zeros the sign of the rest.
    """
    q, w, z = jnp.asarray(_CORRELATED, z.dtype)[:, None], w[None, :], z[None, :]
    mean = centre[None, :] / q
    inflation = 1 + w * clip(var[None, :] / q - (1 - q) * mean**2, 0, jnp.inf)
    factor = clip(w * (z**2 - (z - mean) ** 2 / inflation) / 2, -_CERTAIN, jnp.inf)
    large = clip(factor - _CERTAIN, 0, jnp.inf)
    correlated = once(q * jnp.exp(factor - large) * lax.rsqrt(inflation))
    either = 1 - q + correlated
    likelihood = mm(jnp.log(either) + large, jnp.ones_like(centre))
    chances = jax.nn.softmax(likelihood + jnp.log(jnp.asarray(_CORRELATED_PRIOR, z.dtype)))
    return mm(chances, correlated / either)


def _noise_along_factors(pairs: Pairs, z: Array, p: int) -> Array:
    """The share of the noise that lies along a dataset's factors, and so passes for them.

    Pairs have such noise as far as they are seen in the same rows. It misses a pair only where
    neither column belongs to a factor, and a column's strongest correlation says how far it does.
    """
    explained = jnp.mean(jnp.max(unpack(jnp.abs(jnp.tanh(z)), p, 0), axis=1))
    return pairs.beside[0] / (2 * (p - 2)) * (1 - (1 - explained) ** 2)


def dense_posterior(
    pairs: Pairs, evidence: Evidence, chances: Array, places: Array, target: Target, p: int
) -> tuple[Posterior, Array]:
    """With whether it converged.

    ``chances`` are the probabilities of the spreads, and ``places`` those of the levels given each.
    """
    z, w, pattern = pairs.z, evidence.w, target.pattern
    spreads, grid = jnp.asarray(SPREADS, z.dtype), jnp.asarray(LEVELS, z.dtype)

    def given_spread(of_places: Array) -> Array:
        return mm(places * of_places, jnp.ones_like(grid))

    # What a point of the grid leaves of the best level is partly the dataset's, and partly noise.
    levels = grid[None, :] + LEVEL_VARIANCE * evidence.left
    level, noise = given_spread(levels), given_spread(evidence.common_var * evidence.left)
    within = LEVEL_VARIANCE * (1 - LEVEL_VARIANCE / evidence.level_var)
    level_var = given_spread(within + (levels - level[:, None]) ** 2)
    common_var = given_spread(evidence.common_var)
    spread, centre = inner(chances, spreads), target.z + inner(chances, level) * pattern
    cleaned = z - inner(chances, noise) * pattern

    surprise = outlier_factor(cleaned - centre, w / (1 + w * (spread + target.var)))
    own_var = once(target.var + OUTLIER_VARIANCE * jax.nn.sigmoid(surprise + _OUTLIER_LOG_ODDS))

    # For each spread, the share of a pair's distance from its centre that is taken for noise.
    prior = spreads[:, None] + own_var[None, :]
    shrink = 1 / (1 + w[None, :] * prior)
    centres = target.z[None, :] + level[:, None] * pattern[None, :]
    means = centres + (1 - shrink) * (z[None, :] - noise[:, None] * pattern[None, :] - centres)
    mean = mm(chances, means)
    of_level = level_var[:, None] * shrink**2 + common_var[:, None] * (1 - shrink) ** 2
    var = mm(chances, prior * shrink + of_level * pattern[None, :] ** 2 + (means - mean[None]) ** 2)
    if p == 2:
        return Posterior(mean, var, jnp.ones_like(var)), jnp.bool_(True)

    refitted, converged = refit(mean, centre, cleaned, w, spread, own_var, p)
    alike = _noise_along_factors(pairs, mean, p)
    doubt = _CONFUSION * divide(alike, spread * jnp.mean(pairs.w))
    change = (p - 2) / (p - 2 + _FEW_COLUMNS) / (1 + doubt**2) * (refitted - mean)
    # By the law of total variance, what a better estimate moves by is error that it no longer has.
    kept = clip(1 - divide(inner(change, change), total(var)), (1 + alike) / 2, 1)
    nonzero = _nonzero(z, pairs.w, centre, spread + own_var)
    return Posterior(mean + change, kept * var, nonzero), converged
