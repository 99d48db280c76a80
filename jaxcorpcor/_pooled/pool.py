"""What is learnt across datasets, and the grids on which it is stated."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.numerics import inner, mm
from .._core.results import public_result

# On the scale of Fisher's z: how far a dataset lies above the target, and its variance about that.
LEVELS = np.linspace(-2, 2, 81)
SPREADS = np.geomspace(5e-4, 0.5, 10)
# The variance of a level about its point of the grid. It joins neighbouring points.
LEVEL_VARIANCE = 0.03**2
# In a sparse dataset this share of the pairs is correlated, and the rest are exactly 0.
SHARES = np.array([0.002, 0.02, 0.07, 0.2])
# A target of 0 has no pattern. This much is added to it, so that a level then moves all pairs.
_LEAST_PATTERN = 0.05
# The shape of the coefficients in releases up to 0.4, and their spreads.
EARLIER_COEFFICIENTS = (11,)
_EARLIER_SPREADS = 1e-5 * 3.0 ** np.arange(10)


@public_result
class Pool(NamedTuple):
    """The prior that :func:`learn_pool` finds. It fits any datasets with the same p columns.

    Its fields are plain arrays. Save it with ``np.savez(path, **pool._asdict())``, and read it back
    with ``Pool(**np.load(path))``.

    Attributes:
        target: The usual correlation of each pair, of shape (p, p).
        target_sd: The standard error of that, of shape (p, p).
        null_mass: The share of datasets that have no correlation at all.
        spread_weights: How the datasets are divided between ten variances of Fisher's z about
            their own level. Those rise by equal factors from 0.0005 to 0.5.
        coefficients: How the correlated datasets are divided between the prior's parts: four
            sparse ones, and then 81 levels. The page on methods lists them.
    """

    target: Array
    target_sd: Array
    null_mass: Array
    spread_weights: Array
    coefficients: Array


class Target(NamedTuple):
    """Per pair, as Fisher's z: the target, its variance, and the pattern that a level moves by."""

    z: Array
    var: Array
    pattern: Array


def as_target(z: Array, var: Array, whole: Array | None = None) -> Target:
    """The pattern is the target itself, with a root mean square of 1.

    The target of some datasets takes its sign from that of the ``whole`` pool. Near 0 it would
    else point away from each dataset that was left out, and all would seem to have one level.
    """
    negative = jnp.sum(z if whole is None else whole) < 0
    pattern = z + jnp.where(negative, -_LEAST_PATTERN, _LEAST_PATTERN).astype(z.dtype)
    return Target(z, var, pattern * jax.lax.rsqrt(inner(pattern, pattern) / len(z)))


def vague_pool(p: int) -> Pool:
    """Where learning starts. It also has the types of a real pool, to compile with."""
    levels = np.exp(-np.abs(LEVELS) / 0.6)
    parts = np.append(np.full(len(SHARES), 0.2 / len(SHARES)), 0.8 * levels / levels.sum())
    spreads = np.full(len(SPREADS), 1 / len(SPREADS))
    arrays: Any = np.eye(p), np.full((p, p), 0.01), np.array(0.5), spreads, parts
    return Pool(*arrays)


def converted(pool: Pool, target: Target) -> Pool:
    """With today's weights, for a pool of release 0.4 or before.

    Its datasets lay about a multiple of the target, which had a mean of 1. The first of its
    coefficients was the sd of that multiple.
    """
    dtype = target.z.dtype
    nearest = np.abs(np.log(_EARLIER_SPREADS[:, None] / SPREADS)).argmin(axis=1)
    spreads = mm(pool.spread_weights, jnp.asarray(np.eye(len(SPREADS))[nearest], dtype))
    variance = pool.coefficients[0] ** 2 * jnp.mean(target.z**2) + LEVEL_VARIANCE
    levels = jax.nn.softmax(-jnp.asarray(LEVELS**2, dtype) / (2 * variance))
    parts = jnp.pad(levels, (len(SHARES), 0)) + jnp.asarray(vague_pool(1).coefficients / 512, dtype)
    return pool._replace(spread_weights=spreads, coefficients=parts / jnp.sum(parts))
