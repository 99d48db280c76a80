"""Shrinkage towards constant, one-factor or given correlations (Ledoit and Wolf 2003, 2004b)."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.compiled import Number, Sample, Weights, compiled
from .._core.device.products import symmetric_product
from .._core.inputs import check_shape, choose
from .._core.numerics import add_diagonal, divide, eps, inner, mm, rescale, with_diagonal
from .._core.requirements import require, require_finite, require_symmetric
from .._shrinkage.intensity import noise_fraction
from .linear import LinearShrinkage, centered_data


def _pairs(a: Array, b: Array) -> Array:
    """Σ a_i b_j over i ≠ j and over the rows. A total less its diagonal would cancel."""
    return inner(a[:, 1:], jnp.cumsum(b[:, :-1], axis=1)) + inner(
        b[:, 1:], jnp.cumsum(a[:, :-1], axis=1)
    )


def _off_diagonal_sum(m: Array) -> Array:
    return jnp.sum(jnp.sum(with_diagonal(m, 0), axis=1))


# Each target gives F off the diagonal, and ρ + Σ F_ij s_ij. A row's weight u is 1/(n - 1) if all
# are equal.


def _constant(x: Array, sd: Array, u: Array) -> tuple[Array, Array]:
    z = x * divide(1.0, sd)[None, :]
    count = jnp.sum(sd > 0, dtype=x.dtype)
    mean = divide(_pairs(u * z, z), count * (count - 1))
    require(
        jnp.minimum(1 - mean, 1 + (count - 1) * mean) > 64 * eps(x),
        "The constant-correlation target is singular: the columns are all alike, or their "
        "standardised values sum to 0. Drop a redundant column, or use cov_shrink.",
    )
    return mean * (sd[:, None] * sd[None, :]), mean * _pairs(u * x * x * z, x * sd[None, :])


def _factor(x: Array, sd: Array, u: Array) -> tuple[Array, Array]:
    f = jnp.mean(x, axis=1)
    v = mm(u[:, 0] * f, f)
    b = divide(mm(u[:, 0] * f, x), v)
    explained = (sd > 0) & (v * b * b >= (1 - 64 * eps(x)) * sd**2)
    require(
        (v > eps(x) * jnp.mean(sd**2) / len(sd)) & (jnp.sum(explained) < 2),
        "The one-factor target is singular: the row means are constant, or explain several "
        "columns fully. Use target='constant', or cov_shrink.",
    )
    fitted = f[:, None] * b[None, :] * x
    return v * (b[:, None] * b[None, :]), _pairs(2 * x * x - fitted, u * fitted)


def _given(target: Array, p: int) -> Array:
    check_shape("target", target, (p, p))
    require_finite("target", target)
    target = require_symmetric("target", target)
    require(
        jnp.abs(jnp.diagonal(target) - 1) <= eps(target) ** 0.25,
        "target must be a correlation matrix, with 1 on its diagonal. cov2cor makes one.",
    )
    margin = add_diagonal(lax.stop_gradient(target), -p * eps(target))
    require(
        jnp.diagonal(jnp.linalg.cholesky(margin)) > 0,
        "target is singular or indefinite. Mend it with nearest_correlation(min_eigenvalue=...).",
    )
    return target


@compiled
def target_shrinkage(
    x: Sample, *, target: Number | str = "constant", w: Weights | None = None
) -> LinearShrinkage:
    """A covariance that is shrunk towards a pattern of correlations (Ledoit and Wolf 2003, 2004b).

    Use it when one factor moves every variable, as with stock returns. With S the sample
    covariance, and F the matrix with the variances of S and the target's correlations, it is::

        (1 - δ) S + δ F

    δ is estimated for the least squared error. That weighs the pairs by their variances, so it
    depends on the units of the columns.

    Args:
        x: Complete data of shape (n, p). A constant column keeps its variance of 0.
        target: ``"constant"`` gives every pair the mean correlation. ``"factor"`` gives it what a
            regression of each column on the row means implies. You may also give a positive
            definite correlation matrix.
        w: As in :func:`ledoit_wolf`.

    Returns:
        A :class:`LinearShrinkage`.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (20, 50))
        >>> result = jc.target_shrinkage(x + x[:, :1])
        >>> result.cov.shape, bool(result.shrinkage > 0.3)
        ((50, 50), True)
    """
    x, sd, unit, w, n = centered_data(x, w, min_rows=3)
    u = (w * n / (n - 1))[:, None]
    s = symmetric_product(x, u * x)
    if isinstance(target, str):
        kind = choose("target, if not a matrix,", target, ("constant", "factor"))
        f, shared = (_constant if kind == "constant" else _factor)(x, sd, u)
        rho = shared - _off_diagonal_sum(f * s)
    else:
        f, rho = rescale(_given(target, len(s)), sd), jnp.zeros_like(unit)
    squares, distance = _off_diagonal_sum(s * s), _off_diagonal_sum((s - f) ** 2)
    # With two variables F may be S but for rounding.
    distance = jnp.where(distance > (16 * eps(x)) ** 2 * squares, distance, 0)
    shrinkage = noise_fraction(_pairs(u * x * x, x * x) - squares - rho, (n - 1) * distance)
    cov = with_diagonal(s + shrinkage * (f - s), sd**2)
    return LinearShrinkage(cov * unit * unit, shrinkage)
