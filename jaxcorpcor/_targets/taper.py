"""Shrinkage that grows with the distance between two variables: a taper that the rows choose."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.device.products import own_products
from .._core.inputs import check_shape
from .._core.numerics import (
    clip,
    diagonal_mask,
    diagonal_of,
    divide,
    quantile,
    rescale,
    with_diagonal,
)
from .._core.requirements import require, require_symmetric
from .._linalg.spectral import matrix_function, spectrum
from .._sample.dependence import Factors
from .._sample.moments import Standardized

# Pairs are grouped by the logarithm of their distance over that of typical neighbours.
_GROUPS, _PER_DOUBLING = 40, 2.5
_NEAREST = 2  # groups, for pairs that are closer still
LEAST_SHARE = 0.02  # no eigenvalue of the taper, and so of the correlations, is below it


def _groups(distance: Array) -> Array:
    apart = jnp.where(distance > 0, distance, jnp.inf)
    nearest = jnp.min(apart, axis=1)
    unit = jnp.nan_to_num(quantile(nearest, 0.5, nearest < jnp.inf), nan=1.0)
    place = jnp.round(_PER_DOUBLING * jnp.log2(distance / unit) + 0.01) + _NEAREST
    return clip(place, 0, _GROUPS - 1).astype(jnp.int32)


def _falling_ratio(parts: Array, wholes: Array) -> Array:
    """The non-increasing sequence nearest to parts/wholes, weighted by the wholes."""
    index = jnp.arange(len(parts))
    # Sums over each range [i, j]; a difference of running sums would lose the small groups.
    ordered = index[:, None] <= index[None, :]
    part, whole = (jnp.cumsum(jnp.where(ordered, v[None, :], 0), axis=1) for v in (parts, wholes))
    ratios = jnp.where(whole > 0, divide(part, whole), -1)
    highest = jnp.max(jnp.where(ordered[None], ratios[:, None, :], -1), axis=2)
    return jnp.min(jnp.where(ordered, highest, 1), axis=0)


def _raised(t: Array) -> Array:
    return jnp.where(t > LEAST_SHARE, t, LEAST_SHARE)


def taper(data: Standardized, distance: Array, f: Factors | None) -> Array:
    """1 - λ of each pair, with corpcor's λ for each group of distances.

    It is made positive definite, so that its product with any covariance is too (Schur).
    """
    p = len(data.sd)
    check_shape("distance", distance, (p, p))
    require(distance >= 0, "distance has a negative or NaN entry.")
    group = _groups(lax.stop_gradient(require_symmetric("distance", distance))).ravel()
    a = data.z.T * jnp.sqrt(jnp.where(data.w > 0, data.w, 1))[None, :]
    squares, fourth = own_products(a) ** 2, own_products(a * data.z.T)
    noise = (data.h - 1) * (fourth - squares) * (1 if f is None else f.mean)
    signal, whole = (
        jax.ops.segment_sum(jnp.where(diagonal_mask(p), 0, m).ravel(), group, _GROUPS)
        for m in (squares - noise, squares)
    )
    kept = with_diagonal(clip(_falling_ratio(signal, whole), 0, 1)[group].reshape(p, p), 1)
    kept = matrix_function(_raised, kept, spectrum(kept), ())
    return rescale(kept, lax.rsqrt(diagonal_of(kept)))
