"""Removing covariates by least squares."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import LIKE_DATA, axes
from .._core.compiled import Sample, compiled_with
from .._core.device.backend import map_items
from .._core.inputs import check_dataset
from .._core.numerics import divide, eps, mm
from .._core.requirements import require_no_infinity
from .._linalg.svd import pseudoinverse_unchecked


def _centred(columns: Array, seen: Array) -> Array:
    """On the rows ``seen``, and 0 elsewhere. A constant column is exactly 0."""
    clean = jnp.where(seen[:, None], columns, 0)
    shifted = jnp.where(seen[:, None], clean - clean[jnp.argmax(seen)][None, :], 0)
    mean = divide(jnp.sum(shifted, axis=0), jnp.sum(seen, dtype=columns.dtype))
    return jnp.where(seen[:, None], shifted - mean[None, :], 0)


def _mostly_tied(y: Array, seen: Array) -> Array:
    y = jnp.where(seen, lax.stop_gradient(y), jnp.nan)
    return 2 * jnp.sum(y == jnp.sort(y)[jnp.sum(seen) // 2]) > jnp.sum(seen)


def _residuals(y: Array, covariates: Array, adjust_tied: bool) -> Array:
    seen = jnp.isfinite(y) & jnp.isfinite(covariates).all(axis=1)
    z = _centred(covariates, seen)
    z = divide(z, lax.stop_gradient(jnp.max(jnp.abs(z), axis=0, keepdims=True)))
    inverse = pseudoinverse_unchecked(z)
    residuals = centred = _centred(y[:, None], seen)[:, 0]
    for _ in range(2):  # the second pass removes what rounding left
        residuals -= mm(z, mm(inverse, residuals))
    # Where the fit is exact only rounding is left, which must not be correlated.
    exact = jnp.max(jnp.abs(residuals)) <= eps(y) ** 0.75 * jnp.max(jnp.abs(centred))
    residuals -= lax.stop_gradient(jnp.where(exact, residuals, 0))
    if not adjust_tied:
        residuals = jnp.where(_mostly_tied(y, seen), centred, residuals)
    freedom = jnp.sum(seen, dtype=y.dtype) - 1 - jnp.sum(inverse.T * z)
    return jnp.where(seen & (freedom > 0.5), residuals, jnp.nan)


@axes(LIKE_DATA, covariates="n n- pn-")
@compiled_with(like="x")
def residualize(x: Sample, covariates: Sample, *, adjust_tied: bool = True) -> Array:
    """Remove the effect of covariates from each column, by least squares on its observed rows.

    With C the covariates and an intercept, a column x becomes x - C(CᵀC)⁺Cᵀx. Residuals are not
    independent: after k shared covariates, pass ``dependence=(n - 1) / (n - 1 - k)`` to an
    estimator.

    Args:
        x: Data of shape (n, p) or (n,), with NaN for missing cells.
        covariates: An array of shape (n, k) or (n,) for all columns. Or one of shape (p, n, k),
            filled up with zeros, which gives each column its own. They may be collinear or
            constant.
        adjust_tied: If false, a column that is mostly one value is only centred. Its tied values
            would otherwise take on the covariates' pattern, and correlate with others that did.

    Returns:
        An array of the shape of ``x``. A row with a missing covariate becomes missing. So does a
        whole column that has no more rows than its fit has terms.

    Example:
        >>> print(jc.residualize([1, 3, 10, 14, np.nan], [0, 0, 1, 1, 1]).round(3))
        [-1.  1. -2.  2. nan]
    """
    columns = x[:, None] if x.ndim == 1 else x
    check_dataset("x", columns)
    n, p = columns.shape
    covariates = covariates[:, None] if covariates.ndim == 1 else covariates
    if covariates.shape[:-1] not in ((n,), (p, n)):
        raise ValueError(
            f"covariates must have shape ({n}, k) or ({p}, {n}, k) but has shape "
            f"{covariates.shape}. Rows are observations: a GTEx covariates file must be transposed."
        )
    require_no_infinity("x", x)
    require_no_infinity("covariates", covariates)
    if not covariates.shape[-1]:
        covariates = jnp.zeros((n, 1), x.dtype)
    own = covariates if covariates.ndim == 3 else None

    def one(column: tuple[Array, Array | None]) -> Array:
        return _residuals(column[0], covariates if column[1] is None else column[1], adjust_tied)

    return map_items(one, (columns.T, own), n * max(n, covariates.shape[-1])).T.reshape(x.shape)
