"""The nearest correlation matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core import limits
from .._core.compiled import Data, Number, compiled
from .._core.control import rarely
from .._core.inputs import check_count, check_shape
from .._core.numerics import (
    clip_rounding,
    divide,
    eps,
    rescale,
    sqrt,
    symmetrize,
    with_diagonal,
)
from .._core.requirements import require, require_finite, require_symmetric
from .._core.results import public_result
from .floor import is_above
from .nearest_dual import project
from .nearest_weighted import project_weighted


@public_result
class NearestCorrelation(NamedTuple):
    """The result of :func:`nearest_correlation`.

    Attributes:
        cor: The repaired matrix, of shape (p, p).
        converged: Whether the solver reached its tolerance.
        steps: The number of steps that it took.
    """

    cor: Array
    converged: Array
    steps: Array


def eigenvalue_floor(m: Array, min_eigenvalue: Array | str | None) -> Array:
    """The given floor, or by default one just high enough for Cholesky to succeed."""
    if isinstance(min_eigenvalue, str):
        raise ValueError(
            f"min_eigenvalue must be a number here, not {min_eigenvalue!r}. Only corshrink_data "
            "and its relatives take 'auto', which needs the errors of the entries."
        )
    if min_eigenvalue is None:
        return jnp.asarray(2 * (len(m) + 8) * eps(m), m.dtype)
    check_shape("min_eigenvalue", min_eigenvalue, ())
    require(
        (min_eigenvalue >= 0) & (min_eigenvalue <= 1),
        "min_eigenvalue must lie in [0, 1], since the eigenvalues of a correlation average 1.",
    )
    return min_eigenvalue


def _relative_weights(weights: Array, m: Array) -> Array:
    check_shape("weights", weights, m.shape)
    weights = with_diagonal(weights, 0)
    require(
        jnp.isfinite(weights) & (weights >= 0),
        "weights must be finite and non-negative off the diagonal. Use 0 for an unknown entry.",
    )
    weights = require_symmetric("weights", weights)
    # Entries of weight 0 keep a slight pull, which makes the solution unique.
    return jnp.maximum(divide(weights, jnp.mean(weights)), eps(m) ** 0.4)


@compiled
def nearest_correlation(
    m: Data,
    *,
    min_eigenvalue: Number | str | None = None,
    weights: Number | None = None,
    max_steps: int = 500,
) -> NearestCorrelation:
    """The valid correlation matrix that is nearest to a given symmetric one.

    Use it to repair pairwise or thresholded correlations, which need not be positive definite.
    Among the matrices X with a diagonal of 1 and no eigenvalue below ``min_eigenvalue``, it
    minimises::

        Σ weights · (X - m)²

    Args:
        m: A symmetric matrix of shape (p, p). A valid correlation matrix comes back unchanged.
        min_eigenvalue: No eigenvalue of the result is below this. The default is just enough for
            a Cholesky factorisation to succeed: 2(p + 8) times the precision of the dtype.
        weights: A symmetric non-negative matrix, such as the precision of each entry. Only the
            ratios off the diagonal matter. By default all are equal, which is much faster.
        max_steps: The most steps to take. Each is one eigendecomposition.

    Returns:
        A :class:`NearestCorrelation`. If ``converged`` is false, ``cor`` is still a valid
        correlation matrix, but not the nearest one.

    Example:
        >>> print(jc.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]]).cor)
        [[1.    0.761 0.157]
         [0.761 1.    0.761]
         [0.157 0.761 1.   ]]
    """
    check_count("max_steps", max_steps, 1)
    m = require_symmetric("m", m)
    require_finite("m", m)
    weights = None if weights is None else _relative_weights(weights, m)
    return nearest_unchecked(
        with_diagonal(m, 1), eigenvalue_floor(m, min_eigenvalue), max_steps, weights
    )


def nearest_unchecked(
    m: Array, floor: Array, max_steps: int = 500, weights: Array | None = None
) -> NearestCorrelation:
    """:func:`nearest_correlation` of a symmetric matrix with a unit diagonal, unchecked."""
    limits.ITERATED.check("The nearest correlation matrix", len(m))

    def repair(_: NearestCorrelation) -> NearestCorrelation:
        # At a floor of 1 only the identity is left, and the dual problem has no solution.
        room = 1 - floor
        g = with_diagonal(jnp.where(room > 0, m, 0), room)
        if weights is None:
            matrix, converged, steps = project(g, room, ~valid, max_steps)
        else:
            matrix, converged, steps = project_weighted(g, weights, max_steps)
        # A congruence makes the diagonal exact and, unlike overwriting it, keeps the floor.
        scale = lax.stop_gradient(sqrt(divide(room, jnp.diagonal(matrix))))
        repaired = with_diagonal(rescale(symmetrize(matrix), scale), 1)
        return NearestCorrelation(repaired, converged, steps)

    # Half of the default floor is left for rounding, so that a result counts as valid input.
    valid = is_above(m, floor - eigenvalue_floor(m, None) / 2)
    result = rarely(~valid, repair, NearestCorrelation(m, jnp.array(True), jnp.int32(0)))
    return result._replace(cor=clip_rounding(result.cor))
