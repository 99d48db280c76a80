"""The mean and scatter of rows, or of a running state, in the units that they came in."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._core.device.products import own_products
from .._core.numerics import diagonal_of, divide, mm, rescale, sqrt
from .._core.requirements import require_each
from .._sample.moments import (
    INCOMPLETE,
    shifted_rows,
    used_rows,
)
from .._shrinkage.running import squared_weights
from .._shrinkage.state import RunningState


class Scatter(NamedTuple):
    """S = AᵀA for A = diag(row_scale) centered."""

    mean: Array
    var: Array
    gram: Callable[[], Array]  # the smaller of AᵀA and AAᵀ
    concentration: Any  # Σw²
    kurtosis: Callable[[Array], Array]  # h²·Σ w ‖centered‖⁴, in the units of a given variance
    rows: tuple[Array, Array] | None  # centered and row_scale, unless it is of a state
    anew: Partial | None = None  # makes A from x, so that a rare use need not keep it in memory


def _scaled_rows(x: Array, origin: Array, offset: Array, row_scale: Array) -> Array:
    return used_rows(x - origin[None, :] - offset[None, :], row_scale, True) * row_scale[:, None]


def of_rows(x: Array, w: Array | None, min_rows: int) -> Scatter:
    weights, origin, shifted = shifted_rows(x, w, min_rows)
    n, p = x.shape
    offset = jnp.mean(shifted, axis=0) if w is None else mm(weights, shifted)
    require_each(~jnp.isnan(offset), INCOMPLETE)
    require_each(~jnp.isinf(offset), "x contains infinity (the logarithm of 0?). Replace it.")
    centered = used_rows(shifted - offset[None, :], weights, w is not None)
    concentration = 1 / n if w is None else mm(weights, weights)
    row_scale = sqrt(weights / (1 - concentration))
    a = centered * row_scale[:, None]

    @functools.cache
    def gram() -> Array:
        if p > n:
            return rescale(own_products(centered, exactly=False), row_scale)
        return own_products(a.T, exactly=False)

    def kurtosis(unit: Array) -> Array:
        squares = divide(diagonal_of(gram()) if p > n else jnp.sum(a**2, axis=1), unit)
        return jnp.sum(divide(squares**2, weights))

    var = jnp.sum(a**2, axis=0) if p > n else diagonal_of(gram())
    anew = Partial(_scaled_rows, x, origin, offset, row_scale)
    return Scatter(origin + offset, var, gram, concentration, kurtosis, (centered, row_scale), anew)


def of_state(state: RunningState, min_rows: int) -> Scatter:
    concentration = squared_weights("x", state, min_rows)
    gram = rescale(state.m2, state.unit) / (1 - concentration)

    def kurtosis(unit: Array) -> Array:
        return jnp.sum(rescale(state.m4, divide(state.unit**2, unit) / (1 - concentration)))

    return Scatter(state.mean, diagonal_of(gram), lambda: gram, concentration, kurtosis, None)
