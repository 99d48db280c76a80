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
    """The covariance, its sparse inverse, and how the solver fared."""

    cov: Array
    precision: Array
    converged: Array
    steps: Array


@public_result
class PDSCE(NamedTuple):
    """The sparse positive definite covariance, and how the solver fared."""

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
    """Set the correlations of size up to ``threshold`` (a scalar or a matrix) to 0.

    ``"soft"`` also moves the others towards 0 by ``threshold``; ``"hard"`` leaves them. The
    diagonal and NaN stay as they are. The result need not be positive definite.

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
    """The precision Θ that minimises ⟨s, Θ⟩ - log det Θ + Σ_{i≠j} penalty·|θ_ij|.

    Args:
        s: A covariance or correlation matrix.
        penalty: A non-negative scalar or symmetric matrix.
        penalize_diagonal: By default the diagonal is free, as in scikit-learn. R's ``glasso``
            penalises it by default, as ``True`` does.
        max_steps: The cap on steps, each an eigendecomposition or a linear solve.

    Friedman, Hastie and Tibshirani (2008). With too small a penalty a singular or indefinite
    ``s`` has no solution, and ``converged`` is false. The penalty is in the units of ``s``.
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
    """The positive definite sparse covariance estimator of Rothman (2012).

    With R the correlations of ``s``, it minimises ½‖Σ - R‖² - barrier·log det Σ +
    Σ_{i≠j} penalty·|σ_ij| and scales Σ back by the standard deviations. The diagonal of Σ is free,
    so it ends slightly above 1. Other arguments as in :func:`graphical_lasso`.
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
