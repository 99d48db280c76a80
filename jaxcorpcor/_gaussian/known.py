"""The Gaussian of a covariance that is already known."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.axes import ROWS, axes
from .._core.compiled import Data, Sample, compiled_with, uses_values
from .._core.inputs import check_matrix, check_shape, float_type, to_array
from .._core.narrowing import check_narrowed_beside
from .._core.requirements import require, require_finite, require_symmetric
from .conditional import Conditional
from .covariance import caution_if_lost, factorized
from .dense import Dense
from .distribution import Gaussian, LowRank
from .low_rank import Form, diagonal_plus


def _of_parts(diag: Array, factor: Array) -> tuple[Array, tuple[Array, Form]]:
    if diag.ndim != 1 or not diag.size or factor.ndim != 2 or len(factor) != len(diag):
        raise ValueError(
            f"cov must have a diag of shape (p,) and a factor of shape (p, k), not {diag.shape} "
            f"and {factor.shape}. For many of them use jax.vmap."
        )
    require_finite("cov", diag)
    require_finite("cov", factor)
    require(diag >= 0, "cov has a negative variance.")
    # One column of zeros stands for none, since checkpoints refuse empty arrays.
    factor = factor if factor.size else jnp.zeros((len(diag), 1), diag.dtype)
    var, ones = diag + jnp.sum(factor**2, axis=1), jnp.ones(factor.shape[1], diag.dtype)
    return var, diagonal_plus(diag, ones[0], factor.T, ones, 0 * ones)


def _sd(cov: Any) -> np.ndarray:
    if isinstance(cov, LowRank):
        diag, factor = (np.asarray(to_array("cov", part)) for part in cov)
        return np.sqrt(np.abs(diag)) + np.abs(factor).max(initial=0)
    cov = np.asarray(to_array("cov", cov))
    return np.sqrt(np.abs(np.diagonal(cov) if cov.ndim == 2 else cov))


def _check_offsets(cov: Any, mean: Any, x: Any = None) -> None:
    check_narrowed_beside("mean", mean, cov, _sd)
    check_narrowed_beside("x", x, cov, _sd)


@compiled_with(checks=_check_offsets)
def gaussian(cov: Data | LowRank, *, mean: Data | None = None) -> Gaussian:
    """The distribution N(mean, cov) for a covariance that you already have, factorised once.

    Args:
        cov: A positive definite matrix of shape (p, p), from any estimator. Or a :class:`LowRank`
            whose ``diag`` is positive, or a vector of p variances: these build no p x p matrix.
        mean: A vector of shape (p,). By default it is 0.

    Returns:
        A :class:`Gaussian`.

    Example:
        >>> print(jc.gaussian([[4, 0], [0, 1]], mean=[1, 1]).mahalanobis([3, 1]))
        1.0
    """
    if isinstance(cov, LowRank):
        dtype = float_type(jnp.result_type(*cov)) if mean is None else mean.dtype
        var, form = _of_parts(*(jnp.asarray(part, dtype) for part in cov))
    elif cov.ndim == 1:
        var, form = _of_parts(cov, jnp.zeros((len(cov), 0), cov.dtype))
    else:
        cov = require_symmetric("cov", cov)
        require_finite("cov", cov)
        var, form = jnp.diagonal(cov), (jnp.ones_like(cov[0]), Dense(jnp.zeros_like(cov[0]), cov))
    mean = jnp.zeros_like(var) if mean is None else mean
    check_shape("mean", mean, var.shape)
    require_finite("mean", mean)
    parts = factorized(*form)
    require(
        jnp.isfinite(parts.logdet),
        "cov is not positive definite, or is singular to rounding. Pass a shrunk estimate, or add "
        "a small variance to its diagonal.",
    )
    caution_if_lost(parts)
    return Gaussian(mean, var, jnp.zeros((), var.dtype), parts)


@axes(ROWS, x=ROWS)
@compiled_with(like="x", shared_axis=-1, uses=uses_values, checks=_check_offsets)
def condition(cov: Data, x: Sample, *, mean: Data | None = None) -> Conditional:
    """Predict the missing cells of each row from its other cells, under N(mean, cov).

    For the missing cells m and the observed cells o of a row, they have::

        mean:        mean_m + Σ_mo Σ_oo⁻¹ (x_o - mean_o)
        covariance:  Σ_mm - Σ_mo Σ_oo⁻¹ Σ_om

    It is short for ``gaussian(cov, mean=mean).condition(x)``.

    Args:
        cov: A positive definite matrix of shape (p, p).
        x: Rows of shape (..., p), with NaN for the cells to predict. Each row costs one
            factorisation.
        mean: As in :func:`gaussian`.

    Returns:
        A :class:`Conditional`, with the mean and standard deviation of each cell.

    Example:
        >>> result = jc.condition([[1, 0.6], [0.6, 1]], [2, np.nan])
        >>> print(result.mean, result.sd)
        [2.  1.2] [0.  0.8]
    """
    check_matrix("cov", cov)
    return gaussian(cov, mean=mean).condition(x)
