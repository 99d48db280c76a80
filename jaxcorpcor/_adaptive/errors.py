"""The standard error of Fisher's z: from the number of rows, or from the values too."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.numerics import clip
from .._sample.bootstrap import fisher_z
from .._sample.permutation import (
    LARGEST,
    MIN_SHARED,
    RANK_INFLATION,
    Permutations,
    normal_score,
    score_if_normal,
)


def normal_error(n: Array, method: str = "pearson") -> Array:
    """The paper's, for normal data. It means nothing where n ≤ 2."""
    freedom = jnp.where(n > 2, n - 1, 1)
    return jnp.sqrt(RANK_INFLATION[method] * (1 / freedom + 2 / freedom**2))


def _score(size: Array, n: Array) -> Array:
    return score_if_normal(size, jnp.where(n > 2, n, 3))


def exact_error(r: Array, n: Array, limit: Any) -> Array:
    """At least :func:`normal_error`, and enough for z/s to be r's score in normal data."""
    error = normal_error(n)
    size = clip(jnp.abs(jnp.nan_to_num(r)), jnp.tanh(error / 2), LARGEST)
    z = fisher_z(jnp.maximum(size, jnp.abs(jnp.nan_to_num(r))), limit)
    return jnp.maximum(error, z / _score(size, n))


def permutation_errors(
    r: Array, n: Array, rows: Array, null: Permutations, method: str, limit: Any
) -> Array:
    """The same among r's permutations, for pairs whose n rows are worth so many ``rows``."""
    r = jnp.nan_to_num(r)
    size, score = normal_score(r, null, method)
    score = score * _score(size, rows) / _score(size, n)
    z = fisher_z(jnp.maximum(size, jnp.abs(r)), limit)
    return jnp.where(n < MIN_SHARED, jnp.inf, jnp.maximum(normal_error(rows, method), z / score))
