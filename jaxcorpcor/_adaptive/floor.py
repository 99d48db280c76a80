"""Choosing the eigenvalue floor by the likelihood of held-out rows."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.control import while_loop
from .._core.device.backend import map_items
from .._core.numerics import with_diagonal
from .._linalg.inverse import spd_inverse
from .._linalg.nearest import nearest_unchecked
from .._sample.folds import Folds
from .._sample.pearson import shift_variables
from .._shrinkage.em.blocks import Rows, group_rows
from .._shrinkage.em.observed import deviance

_CANDIDATES = np.array([0.75, 0.55, 0.4, 0.3, 0.2, 0.15, 0.1, 0.07, 0.04, 0.02, 0.01, 0.005, 0.002])


def choose_floor(x: Array, folds: Folds, estimate: Callable[[Array], Array]) -> Array:
    """The candidate floor under which ``estimate`` of the other rows best predicts each fold.

    The candidates are tried from the highest down, until one does worse. The choice is piecewise
    constant in the data, so its derivative is 0.
    """
    x = lax.stop_gradient(x)
    # A constant column says nothing about the floor, and is left out of the likelihood.
    varies = jnp.nanmax(x, axis=0) > jnp.nanmin(x, axis=0)
    z = jnp.where(jnp.isfinite(x) & varies[None, :], shift_variables(x).z.T, jnp.nan)
    z = (z - jnp.nanmean(z, axis=0, keepdims=True)) / jnp.nanstd(z, axis=0, ddof=1, keepdims=True)
    candidates = jnp.asarray(_CANDIDATES, x.dtype)

    def prepare(fold: tuple[Array, Array]) -> tuple[Array, Rows]:
        rows, train = fold
        held_out = group_rows(rows, ~jnp.isnan(rows), jnp.ones(len(rows), x.dtype))
        cor = estimate(jnp.where(train[:, None], x, jnp.nan))
        return with_diagonal(jnp.where(varies[:, None] & varies[None, :], cor, 0), 1), held_out

    prepared = lax.map(prepare, (folds.of(z, jnp.nan), folds.train))

    def descend(state: Any) -> Any:
        index, best, _ = state

        def misfit(fold: tuple[Array, Rows]) -> Array:
            cor = nearest_unchecked(fold[0], candidates[index + 1]).cor
            return deviance(jnp.zeros_like(x[0]), cor, *spd_inverse(cor), fold[1])[0]

        total = jnp.sum(map_items(misfit, prepared, x.size * x.shape[1]))
        no_worse = total <= best
        return (
            jnp.where(no_worse, index + 1, index),
            total,
            no_worse & (index + 2 < len(candidates)),
        )

    start = jnp.int32(-1), jnp.full((), jnp.inf, x.dtype), jnp.array(True)
    return candidates[jnp.maximum(while_loop(lambda state: state[2], descend, start)[0], 0)]
