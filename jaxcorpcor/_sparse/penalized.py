"""Sparse estimates of a correlation, covariance or precision matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import limits
from .._core.compiled import Data, Number, compiled, compiled_with
from .._core.inputs import check_count, check_shape, choose
from .._core.numerics import rescale, with_diagonal
from .._core.requirements import require, require_finite, require_no_infinity, require_symmetric
from .._core.results import public_result
from .._linalg.inverse import spd_inverse
from .splitting import Problem, minimize, soft_threshold


@public_result
class GraphicalLasso(NamedTuple):
    """The result of :func:`graphical_lasso`.

    Attributes:
        cov: The covariance, of shape (p, p).
        precision: Its inverse, which is sparse.
        converged: Whether the solver reached its tolerance.
        steps: The number of steps that it took.
    """

    cov: Array
    precision: Array
    converged: Array
    steps: Array


@public_result
class PDSCE(NamedTuple):
    """The result of :func:`pdsce`.

    Attributes:
        cov: The sparse positive definite covariance, of shape (p, p).
        converged: Whether the solver reached its tolerance.
        steps: The number of steps that it took.
    """

    cov: Array
    converged: Array
    steps: Array


def _penalty_matrix(name: str, penalty: Array, m: Array) -> Array:
    check_shape(name, penalty, (), m.shape)
    require(jnp.isfinite(penalty) & (penalty >= 0), f"{name} must be finite and not negative.")
    return require_symmetric(name, jnp.broadcast_to(penalty, m.shape))


def _checked_cov(s: Array) -> Array:
    s = require_symmetric("s", s)
    limits.ITERATED.check("A penalised estimator", len(s))
    require_finite("s", s)
    require(jnp.diagonal(s) > 0, "s has a variance that is not positive. Drop constant columns.")
    return s


@compiled_with(like="r")
def threshold_cor(r: Data, threshold: Number, *, rule: str = "soft") -> Array:
    """Set the small correlations to 0. The result need not be positive definite.

    For a threshold t, each entry r off the diagonal becomes::

        soft:  sign(r) · max(|r| - t, 0)
        hard:  r if |r| > t, and otherwise 0

    Args:
        r: A symmetric matrix of shape (p, p). Its diagonal and any NaN stay as they are.
        threshold: A non-negative number, or a symmetric matrix with one for each pair.
        rule: ``"soft"`` or ``"hard"``.

    Returns:
        A matrix of shape (p, p).

    Example:
        >>> print(jc.threshold_cor([[1, 0.5], [0.5, 1]], 0.2))
        [[1.  0.3]
         [0.3 1. ]]
    """
    r = require_symmetric("r", r)
    require_no_infinity("r", r)
    threshold = _penalty_matrix("threshold", threshold, r)
    if choose("rule", rule, ("soft", "hard")) == "soft":
        result = soft_threshold(r, threshold)
    else:
        result = jnp.where(jnp.abs(r) > threshold, r, 0)
    return with_diagonal(jnp.where(jnp.isnan(r), jnp.nan, result), jnp.diagonal(r))


@compiled
def graphical_lasso(
    s: Data, penalty: Number, *, penalize_diagonal: bool = False, max_steps: int = 5000
) -> GraphicalLasso:
    """A covariance whose inverse is sparse, so that it describes a network.

    It is the estimator of Friedman, Hastie and Tibshirani (2008). The precision Θ minimises::

        tr(sΘ) - log det Θ + Σ_{i≠j} penalty · |θ_ij|

    The penalty is in the units of ``s``, so the result depends on the units of the variables.

    Args:
        s: A covariance or correlation matrix of shape (p, p).
        penalty: A non-negative number, or a symmetric matrix with one for each pair.
        penalize_diagonal: Whether the sum includes i = j. By default it does not, as in
            scikit-learn. In R's ``glasso`` it does.
        max_steps: The most steps to take. Each is an eigendecomposition or a linear solve.

    Returns:
        A :class:`GraphicalLasso`. If ``s`` is singular or indefinite and the penalty is too small,
        there is no solution, and ``converged`` is false.

    Example:
        >>> print(jc.graphical_lasso([[1, 0.5], [0.5, 1]], 0.2).cov)
        [[1.  0.3]
         [0.3 1. ]]
    """
    check_count("max_steps", max_steps, 1)
    s = _checked_cov(s)
    penalty = _penalty_matrix("penalty", penalty, s)
    variances = jnp.diagonal(s + penalty if penalize_diagonal else s)
    # The problem is solved in the units in which the fitted variances are 1.
    scale = 1 / jnp.sqrt(variances)
    r, penalty = with_diagonal(rescale(s, scale), 1), with_diagonal(rescale(penalty, scale), 0)
    zero = jnp.zeros((), s.dtype)
    precision, converged, steps = minimize(
        Problem(zero, -r, zero + 1, penalty), jnp.int32(max_steps), True
    )
    cov = with_diagonal(rescale(spd_inverse(precision)[0], 1 / scale), variances)
    return GraphicalLasso(cov, rescale(precision, scale), converged, steps)


@compiled
def pdsce(s: Data, penalty: Number, *, barrier: Number = 1e-4, max_steps: int = 5000) -> PDSCE:
    """A covariance that has exact zeros and is still positive definite (Rothman 2012).

    With R the correlations of ``s``, it finds the matrix C that minimises::

        ½‖C - R‖² - barrier · log det C + Σ_{i≠j} penalty · |c_ij|

    C is then scaled back by the standard deviations. Its diagonal is free, and ends slightly
    above 1.

    Args:
        s: As in :func:`graphical_lasso`.
        penalty: As in :func:`graphical_lasso`.
        barrier: A small positive number, which keeps the eigenvalues above 0.
        max_steps: The most steps to take. Each is one eigendecomposition.

    Returns:
        A :class:`PDSCE`.

    Example:
        >>> print(jc.pdsce([[1, 0.5], [0.5, 1]], 0.2).cov)
        [[1.  0.3]
         [0.3 1. ]]
    """
    check_count("max_steps", max_steps, 1)
    check_shape("barrier", barrier, ())
    require(jnp.isfinite(barrier) & (barrier > 0), "barrier must be positive and finite.")
    s = _checked_cov(s)
    penalty = with_diagonal(_penalty_matrix("penalty", penalty, s), 0)
    sd = jnp.sqrt(jnp.diagonal(s))
    problem = Problem(jnp.ones((), s.dtype), with_diagonal(rescale(s, 1 / sd), 1), barrier, penalty)
    cor, converged, steps = minimize(problem, jnp.int32(max_steps), False)
    return PDSCE(rescale(cor, sd), converged, steps)
