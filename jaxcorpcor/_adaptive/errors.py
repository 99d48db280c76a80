"""The standard error of Fisher's z: from the number of rows, or from the values too."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._linalg.triangle import pack
from .._sample.bootstrap import fisher_z
from .._sample.permutation import MIN_SHARED, Permutations, normal_score

# Var(z) of a rank correlation relative to Pearson's (Fieller, Hartley and Pearson 1957).
_INFLATION = {"pearson": 1.0, "spearman": 1.06, "kendall": 0.437}


def normal_error(n: Array, method: str = "pearson") -> Array:
    """For normal data. It means nothing where n ≤ 2."""
    freedom = jnp.where(n > 2, n - 1, 1)
    return jnp.sqrt(_INFLATION[method] * (1 / freedom + 2 / freedom**2))


def permutation_errors(
    r: Array, n: Array, null: Permutations, method: str, clip: Any = 0.99
) -> Array:
    """Per pair, at least :func:`normal_error`, and enough for z/s to be a permutation score."""
    r, n = pack(jnp.nan_to_num(r)), pack(n)
    size, score = normal_score(r, null, method)
    z = fisher_z(jnp.maximum(size, jnp.abs(r)), clip)
    return jnp.where(n < MIN_SHARED, jnp.inf, jnp.maximum(normal_error(n, method), z / score))
