"""Choosing the eigenvalue floor by the likelihood of held-out rows."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._control import map_blocks, to_blocks, vmap_width
from .._linalg.marginal import marginal_log_density
from .._linalg.nearest import nearest_unchecked
from .._numerics import divide, sqrt
from .._sample.pearson import center_variables

_FOLDS = 5
_CANDIDATES = np.array([0.002, 0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55, 0.75])


def choose_floor(x: Array, estimate: Callable[[Array], Array]) -> Array:
    """The candidate floor under which ``estimate`` of the other rows best predicts each fold.

    Row i belongs to fold i mod 5. The choice is piecewise constant in the data, so its
    derivative is 0.
    """
    x = lax.stop_gradient(x)
    variables = center_variables(x)
    # A constant column says nothing about the floor, and is left out of the likelihood.
    varies = jnp.nanmax(x, axis=0) > jnp.nanmin(x, axis=0)
    variance = divide(jnp.sum(variables.z**2, axis=1), jnp.sum(variables.seen, axis=1) - 1)
    z = divide(variables.z.T, sqrt(variance)[None, :])
    folds = to_blocks(
        jnp.where((variables.seen.T > 0) & varies[None, :], z, jnp.nan), _FOLDS, jnp.nan
    )
    candidates = jnp.asarray(_CANDIDATES, x.dtype)

    def fold_scores(fold: Array) -> Array:
        left_out = jnp.arange(len(x), dtype=jnp.int32) % _FOLDS == fold
        unrepaired = estimate(jnp.where(left_out[:, None], jnp.nan, x))
        rows = folds[:, fold]

        def repair(floor: Array) -> Array:
            return nearest_unchecked(unrepaired, floor).cor

        def score(cor: Array) -> Array:
            return jnp.sum(marginal_log_density(cor, jnp.nan_to_num(rows), ~jnp.isnan(rows)))

        return lax.map(score, map_blocks(repair, candidates, vmap_width(8 * unrepaired.size)))

    scores = lax.map(fold_scores, jnp.arange(_FOLDS, dtype=jnp.int32))
    return candidates[jnp.argmax(jnp.sum(scores, axis=0))]
