"""Weighted means and variances, and the standardised data that shrinkage starts from."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import LIKE_DATA, axes
from .._core.compiled import Sample, Use, Weights, compiled, compiled_with
from .._core.device.reductions import both_everywhere
from .._core.inputs import check_dataset, check_shape
from .._core.numerics import divide, mm, sqrt
from .._core.requirements import INFINITY, require
from .._core.results import public_result

INCOMPLETE = (
    "x contains NaN, and this function needs complete data. Drop those rows or give them "
    "weight 0; for missing cells use corshrink_data, or missing='em' on a shrinkage estimator."
)
# Σw² of weights that sum to 1. Beyond it the effective rows, 1/Σw², round to one.
MOST_CONCENTRATED = 2 / 3
BAD_WEIGHTS = "w has a negative, NaN or infinite entry. Use a weight of 0 to leave a row out."


@public_result
class Moments(NamedTuple):
    """The result of :func:`wt_moments`.

    Attributes:
        mean: The weighted mean of each column.
        var: The unbiased weighted variance of each column.
    """

    mean: Array
    var: Array


class Standardized(NamedTuple):
    """A dataset at mean 0 and variance 1. Constant columns and rows of weight 0 are all 0."""

    z: Array
    centered: Array
    mean: Array
    sd: Array
    fourth: Array  # Σ w z⁴
    w: Array  # sums to 1
    concentration: Array  # Σw²
    h: Array  # 1 / (1 - Σw²), the factor that makes a variance unbiased
    columns: Callable[[Any, int], Array]  # makes z[:, start : start + size], without a gradient
    own_share: Array  # of each variance: that of z, so 0 if constant, and below 1 with eps
    eps_share: Array | None  # the rest; None without eps


def rescaled(data: Standardized, factor: Array) -> Standardized:
    """With each column of z multiplied by a constant, for the intensities that read only z."""

    def columns(start: Any, size: int) -> Array:
        return data.columns(start, size) * lax.dynamic_slice_in_dim(factor, start, size)[None, :]

    return data._replace(z=data.z * factor[None, :], columns=columns)


def has_rows(w: Array, least: int) -> Array:
    """Whether weights leave so many rows, and for a variance more than one effective row."""
    w = w / jnp.max(w)
    spread = jnp.sum(w**2) < MOST_CONCENTRATED * jnp.sum(w) ** 2
    return (jnp.sum(w > 0) >= least) & (spread | (least < 2))


def row_weights(x: Array, w: Array | None, min_rows: int) -> Array:
    """Check a dataset's shape and its weights, and normalise them to sum to 1."""
    check_dataset("x", x, min_rows=min_rows)
    if w is None:
        return jnp.full(len(x), 1 / len(x), x.dtype)
    check_shape("w", w, (len(x),))
    require(jnp.isfinite(w) & (w >= 0), BAD_WEIGHTS)
    enough = has_rows(w, min_rows)
    require(
        enough,
        f"w gives positive weight to fewer than {min_rows} rows, or nearly all of it to one. "
        "Weight more of them.",
    )
    w = jnp.where((w > 0) & enough, w, 0) / lax.stop_gradient(jnp.max(w))
    return w / jnp.sum(w)


def _heaviest_row(x: Array, weights: Array) -> Array:
    """By a sum, since indexing would gather sharded rows."""
    chosen = jnp.arange(len(x), dtype=jnp.int32) == jnp.argmax(weights).astype(jnp.int32)
    return jnp.sum(jnp.where(chosen[:, None], x, 0), axis=0)


def given_eps(eps: Array) -> Array:
    """Check a variance that is to be added to every column's."""
    check_shape("eps", eps, ())
    require(jnp.isfinite(eps) & (eps >= 0), "eps must be a finite variance, 0 or above.")
    return jnp.where(eps > 0, eps, 0)


def with_eps(unit: Array, squares: Array, eps: Array) -> tuple[Array, Array, Array, Array]:
    """For the variances unit²·squares + eps: the sd, unit/sd, and the share of each term."""
    larger = jnp.maximum(unit, lax.stop_gradient(jnp.sqrt(eps)))
    ratio = divide(unit, larger)
    spread, per_spread, *shares = _shares(squares * ratio**2, divide(divide(eps, larger), larger))
    return larger * spread, ratio * per_spread, shares[0], shares[1]


def _shares(own: Array, added: Array) -> tuple[Array, Array, Array, Array]:
    """The root of their sum, its reciprocal, and the share of each; 0 where the sum is."""
    spread, whole = sqrt(own + added), own + added
    per_spread, *shares = divide(jnp.stack([spread, own, added]), whole[None, :])
    return spread, per_spread, shares[0], shares[1]


class _Scaled(NamedTuple):
    z: Array
    offset: Array
    sd: Array
    factor: Array  # 1/sd, or 0
    fourth: Array
    own_share: Array
    eps_share: Array


def used_rows(values: Array, weights: Array, weighted: bool) -> Array:
    return jnp.where(weights[:, None] > 0, values, 0) if weighted else values


def _concentration(weights: Array, weighted: bool) -> Array:
    return mm(weights, weights) if weighted else jnp.asarray(1 / len(weights), weights.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _scale(weighted: bool, shifted: Array, w: Array, unit: Array, eps: Array | None) -> _Scaled:
    offset = mm(w, shifted)
    centered = used_rows(shifted - offset[None, :], w, weighted)
    # Squares are taken in units of the column's own size, so they neither overflow nor underflow.
    unit = unit if eps is None else jnp.maximum(unit, jnp.sqrt(eps))
    reciprocal = divide(1.0, unit)
    squares = mm(w, (centered * reciprocal[None, :]) ** 2) / (1 - _concentration(w, weighted))
    if eps is None:
        spread, own_share, eps_share = sqrt(squares), (squares > 0).astype(w.dtype), 0 * unit
        sd, factor = unit * spread, divide(reciprocal, spread)
    else:
        spread, factor, own_share, eps_share = _shares(squares, eps * reciprocal * reciprocal)
        sd, factor = unit * spread, factor * reciprocal
    z = centered * factor[None, :]
    return _Scaled(z, offset, sd, factor, mm(w, z**4), own_share, eps_share)


@_scale.defjvp
def _scale_jvp(weighted: bool, primals: Any, tangents: Any) -> Any:
    """In terms of z alone, so that the reverse pass keeps nothing else of the data's size."""
    s, (_, w, _, eps), (dx, dw, _, deps) = _scale(weighted, *primals), primals, tangents
    z, f, h, offset = s.z, s.factor, 1 / (1 - _concentration(w, weighted)), mm(w, dx)
    offset = offset + mm(dw, z) * s.sd if weighted else offset
    u = used_rows(dx - offset[None, :], w, weighted) * f[None, :]
    own = h * mm(w, z * u)  # half of the change in the column's own variance, over sd²
    own = own + h * (mm(dw, z**2) / 2 + mm(w, dw) * s.own_share) if weighted else own
    added = 0 if eps is None else deps * f * f / 2
    growth = own + added
    dz = u - z * growth[None, :]
    fourth = 4 * mm(w, z**3 * dz)
    fourth = fourth + mm(dw, z**4) if weighted else fourth
    share = 2 * (own * s.eps_share - added * s.own_share)
    return s, _Scaled(dz, offset, s.sd * growth, -s.factor * growth, fourth, share, -share)


def shifted_rows(x: Array, w: Array | None, min_rows: int) -> tuple[Array, Array, Array]:
    """The normalised weights, one of the rows, and all of them less that one.

    Measured from one of its own values, a constant column is exactly 0; from its mean it is not.
    """
    weights = row_weights(x, w, min_rows)
    origin = lax.stop_gradient(x[0] if w is None else _heaviest_row(x, weights))
    origin = jnp.where(jnp.isfinite(origin), origin, 0)
    return weights, origin, used_rows(x - origin[None, :], weights, w is not None)


def standardize(
    x: Array, w: Array | None, *, min_rows: int = 2, eps: Array | None = None
) -> Standardized:
    """Check complete data and standardise it, whatever its offset and scale.

    ``eps`` is added to each variance first.
    """
    (weights, origin, shifted), weighted = shifted_rows(x, w, min_rows), w is not None
    unit = lax.stop_gradient(mm(weights, jnp.abs(shifted)))
    complete, bounded = both_everywhere(~jnp.isnan(unit), ~jnp.isinf(unit))
    require(complete, INCOMPLETE)
    require(bounded, f"x {INFINITY}")
    s = _scale(weighted, shifted, weights, unit, eps)
    concentration = _concentration(weights, weighted)
    frozen = lax.stop_gradient((x, origin[None, :], s.offset[None, :], s.factor[None, :]))

    def columns(start: Any, size: int) -> Array:
        x, origin, offset, factor = (lax.dynamic_slice_in_dim(v, start, size, 1) for v in frozen)
        return used_rows(x - origin - offset, weights, weighted) * factor

    return Standardized(
        z=s.z,
        centered=used_rows(shifted - s.offset[None, :], weights, weighted),
        mean=origin + s.offset,
        sd=s.sd,
        fourth=s.fourth,
        w=weights,
        concentration=concentration,
        h=1 / (1 - concentration),
        columns=columns,
        own_share=s.own_share,
        eps_share=None if eps is None else s.eps_share,
    )


@compiled
def wt_moments(x: Sample, *, w: Weights | None = None) -> Moments:
    """The weighted mean and variance of each column.

    With the weights scaled to sum to 1, they are::

        mean = Σ w x
        var  = Σ w (x - mean)² / (1 - Σ w²)

    Args:
        x: Complete data of shape (n, p).
        w: As in :func:`shrinkage_fit`.

    Returns:
        :class:`Moments`, with two vectors of shape (p,).

    Example:
        >>> print(*jc.wt_moments([[1, 2], [2, 6], [3, 4]]))
        [2. 4.] [1. 4.]
    """
    data = standardize(x, w)
    return Moments(data.mean, data.sd**2)


@compiled
def wt_var(x: Sample, *, w: Weights | None = None) -> Array:
    """The weighted variance of a vector.

    With the weights scaled to sum to 1, it is Σ w (x - mean)² / (1 - Σ w²).

    Args:
        x: A vector of n values.
        w: As in :func:`shrinkage_fit`.

    Returns:
        A scalar.

    Example:
        >>> print(jc.wt_var([1, 2, 3, 100], w=[1, 1, 1, 0]).round(3))
        1.0
    """
    if x.ndim != 1:
        raise ValueError(f"x must be a vector but has shape {x.shape}. Use wt_moments on a matrix.")
    return wt_moments(x[:, None], w=w).var[0]


@axes(LIKE_DATA)
@compiled_with(like="x", uses=lambda center, **_: Use.SPREAD if center else Use.VALUES)
def wt_scale(
    x: Sample, *, w: Weights | None = None, center: bool = True, scale: bool = True
) -> Array:
    """Standardise each column: (x - mean) / √var, with the moments of :func:`wt_moments`.

    Args:
        x: Complete data of shape (n, p).
        w: One non-negative weight per row. A row of weight 0 does not count in the moments, but
            is transformed like the others.
        center: Whether to subtract the mean.
        scale: Whether to divide by the standard deviation. A constant column then becomes 0.

    Returns:
        An array of shape (n, p).

    Example:
        >>> print(jc.wt_scale([[1, 2], [2, 6], [3, 4]])[0])
        [-1. -1.]
    """
    data = standardize(x, w)
    left_out = data.w[:, None] == 0
    # Whatever such a row holds must stay out of the gradient of the others.
    unusable = left_out & ~jnp.isfinite(x)
    result = jnp.where(unusable, 0, x)
    if center:
        result = jnp.where(left_out, result - data.mean[None, :], data.centered)
    if scale:
        result = result * divide(1.0, data.sd)[None, :]
    return jnp.where(unusable, jnp.nan, result)
