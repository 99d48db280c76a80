"""What is learnt across datasets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.numerics import mm
from .._core.results import public_result

# The variances that a dataset's correlations may have about its own multiple of the target.
SPREADS = 1e-5 * 3.0 ** np.arange(10)


def mean_log_spread(shares: Array) -> Array:
    """Under a distribution over those."""
    return mm(shares, jnp.log(jnp.asarray(SPREADS, shares.dtype)))


@public_result
class Pool(NamedTuple):
    """The prior that :func:`learn_pool` finds. It fits any datasets with the same p columns.

    Its fields are plain arrays. Save it with ``np.savez(path, **pool._asdict())``, and read it back
    with ``Pool(**np.load(path))``.

    Attributes:
        target: The average correlation of each pair, of shape (p, p).
        target_sd: The standard error of that average, of shape (p, p).
        null_mass: The share of datasets that have no correlation at all.
        spread_weights: How the other datasets are divided between ten variances about the target.
            Those start at 1e-5, and each is three times the one before.
        coefficients: The weights of the prior's parts, which the page on methods lists.
    """

    target: Array
    target_sd: Array
    null_mass: Array
    spread_weights: Array
    coefficients: Array


class Parts(NamedTuple):
    """``Pool.coefficients`` by name. All are positive."""

    own_level: Array  # how far the centre follows the dataset's own multiple of the target
    own_spread: Array  # likewise, for its own spread
    masked_spread: Array  # the spread that noise hides from a dataset, in units of that noise
    centre: Array  # the centre of the prior, in units of that multiple
    pilot: Array  # the variance that the pilot estimate assumes, in units of the spread
    wishart: Array  # the weight of the Wishart covariance at the pilot, in the same units
    relative: Array  # each pair's own variance, in units of the spread times its square
    outliers: Array  # the odds that a pair is far from everything else
    unexplained: Array  # for sd: the share of the spread that other pairs cannot predict
    borrowed_noise: Array  # for sd: the weight of the noise that comes with their help
    level_noise: Array  # how much noisier the level is than if pairs were independent


# Where learning starts, and what it falls back on when rows are too few to hold any out.
USUAL_PARTS = np.array([0.5, 0.5, 0.15, 0.6, 1.2, 0.35, 1.0, 0.001, 0.4, 1.0, 4.0])


def any_pool(p: int) -> Pool:
    """One that has the types of a real one, to compile with."""
    weights = np.ones_like(SPREADS) / len(SPREADS)
    arrays: Any = np.eye(p), np.full((p, p), 0.01), np.array(0.5), weights, USUAL_PARTS
    return Pool(*arrays)
