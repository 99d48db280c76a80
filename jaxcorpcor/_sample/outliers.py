"""Weights that take outlying rows out of an estimate, and leave ordinary rows alone.

Rows are first measured from the column medians, which a fifth of bad rows cannot move far. Then, a
few times over, each is measured under the shrunk correlations of the others, with their weights.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import axes
from .._core.compiled import Sample, compiled_with
from .._core.control import fori_loop
from .._core.inputs import check_dataset
from .._core.numerics import add_diagonal, divide, eps, mm, quantile
from .._core.requirements import require_no_infinity

_ROUNDS = 6
_QUARTILE = 0.6745  # of the standard normal
# The upper quartile of |x| over its median is 1.7 in normal values, and under this beside a fifth
# of bad ones. Beyond it a column is quiet in most rows, and the others are no outliers.
_UPPER = 2.5
_FARTHEST = 1e6  # in robust units; its square stays in range
# In robust units. A rare value does not stand out by itself, and a wild one cannot hide.
_SD_RANGE = 0.7, 3.0
_LEAST_LAMBDA = 0.02
# A row is ordinary up to this many standard deviations, which 0.3% of normal rows pass, and up to
# this multiple of the median distance. Its weight is 0 from this multiple of that limit on.
_USUAL, _LEAST_LIMIT, _GROSS = 2.7, 2.0, 5.0
# What estimating the fit from n rows adds to that variance: these over n, in parts and in all.
_RELATIVE_NOISE, _NOISE = 6.0, 0.4
# A shift along a common factor is lost among many columns' distances. So the mean square of a row,
# which has at worst the tail of one normal value, has limits of its own.
_LARGE, _VAST = 10.0, 22.0


def _robust_scores(x: Array, seen: Array) -> Array:
    """Of one column. Ties with the median are left out of the scale, which they could make 0."""
    x = jnp.where(seen, x / 2 - quantile(x / 2, 0.5, seen), 0)
    middle, upper = (quantile(jnp.abs(x), q, x != 0) for q in (0.5, 0.75))
    scale = jnp.nan_to_num(jnp.maximum(middle, upper / _UPPER))
    return jnp.clip(divide(x, scale) * _QUARTILE, -_FARTHEST, _FARTHEST)


def _falling(value: Array, start: Any, end: Any) -> Array:
    """1 up to ``start``, 0 from ``end`` on, and linear in 1/value between them."""
    return jnp.where(value > start, jnp.maximum(end / value - 1, 0) / (end / start - 1), 1)


def _by_distance(distance: Array, cells: Array, rows: Array) -> Array:
    """The cube root of a χ² over its degrees of freedom is nearly normal (Wilson and Hilferty)."""
    variance = divide(2 / 9, cells)
    root = jnp.cbrt(divide(distance, cells)) / (1 - variance)
    spread = jnp.sqrt(variance + (_RELATIVE_NOISE * variance + _NOISE) / rows) / (1 - variance)
    # Where most rows are all but equal, as in sparse data, the upper quartile sets the scale.
    median, upper = (quantile(root, q, root > 0) for q in (0.5, 0.75))
    middle = jnp.maximum(median, upper / (1 + _USUAL * spread / 2))
    limit = jnp.maximum((1 + _USUAL * spread) ** 3, _LEAST_LIMIT)
    return _falling((root / middle) ** 3, limit, _GROSS * limit)


def _solved(z: Array, v: Array, lam: Array) -> tuple[Array, Array]:
    """z (λI + zᵀ diag(v) z)⁻¹ through the smaller side, and that inverse's trace less p/λ."""
    a = z * jnp.sqrt(v)[:, None]
    wide = z.shape[1] > len(z)
    factor = jnp.linalg.cholesky(add_diagonal(mm(a, a.T) if wide else mm(a.T, a), lam))
    root = lax.linalg.triangular_solve(factor, jnp.eye(len(factor), dtype=z.dtype), lower=True)
    trace = jnp.sum(root**2) - len(root) / lam
    if not wide:
        return mm(z, mm(root.T, root)), trace
    basis = mm(root, a)
    return (z - mm(mm(z, basis.T), basis)) / lam, trace


@axes("n")
@compiled_with(like="x")
def outlier_weights(x: Sample) -> Array:
    """Weights that keep a few bad rows from deciding an estimate. Pass them as ``w``.

    Each row is measured by its Mahalanobis distance from the others, under shrunk correlations. So
    a row is found if its values are too large, and also if they only break strong correlations.
    Beyond a limit its weight falls linearly in 1/distance, and reaches 0 at five times that limit.
    Up to a fifth of the rows may be bad. The weights do not depend on the units of the columns,
    and derivatives treat them as constants.

    Args:
        x: Data of shape (n, p), with NaN for missing cells.

    Returns:
        One weight per row. It is exactly 1 for an ordinary row, and exactly 0 for one that is far
        out or has no value.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (100, 20))
        >>> print(jc.outlier_weights(x.at[1].multiply(10))[:3])
        [1. 0. 1.]
    """
    check_dataset("x", x, min_rows=3)
    require_no_infinity("x", x)
    x = lax.stop_gradient(x)
    present = jnp.isfinite(x)
    scores = jax.vmap(_robust_scores, 1, 1)(x, present)
    varies = jnp.any(scores != 0, axis=0)
    seen, used = present & varies[None, :], present.any(axis=1).astype(x.dtype)
    mask = seen.astype(x.dtype)
    cells, columns = jnp.sum(mask, axis=1), jnp.sum(varies, dtype=x.dtype)
    rows = jnp.sum(used)
    lam = jnp.maximum(divide(columns, columns + rows), _LEAST_LAMBDA)

    def again(_: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        w, guesses, lam = state
        z = mask * (scores - divide(mm(w, scores), mm(w, mask))[None, :])
        sd = jnp.sqrt(divide(mm(w, z * z), mm(w, mask)))
        z = jnp.where(seen, z / jnp.clip(sd, *_SD_RANGE)[None, :], guesses)
        v = divide(w, jnp.sum(w))
        z = z - mm(v, z)[None, :]
        solved, trace = _solved(z, v, lam)
        # Without the row itself, in the fit or in the mean.
        solved = divide(
            solved, jnp.maximum(1 - v - v * jnp.sum(solved * z, axis=1), eps(v))[:, None]
        )
        distance = divide(jnp.sum(solved * z, axis=1), 1 - v)
        size = divide(jnp.sum(mask * z * z, axis=1), cells)
        w = _by_distance(distance, cells, rows) * _falling(
            size / (1 + _LARGE / rows), _LARGE, _VAST
        )
        # λ takes a step towards its best likelihood, and each missing cell towards its best guess.
        gain = divide(mm(v, jnp.sum(solved**2, axis=1)), trace + columns / lam)
        return used * w, z - lam * solved, jnp.clip(lam * gain, _LEAST_LAMBDA, 1)

    first = used * _by_distance(jnp.sum(scores**2, axis=1), cells, rows)
    return fori_loop(0, _ROUNDS, again, (first, jnp.zeros_like(x), lam))[0]
