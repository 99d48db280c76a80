"""Removing covariates by least squares."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import LIKE_DATA, axes
from .._core.compiled import Sample, compiled_with
from .._core.control import batch_max, switch
from .._core.device.backend import map_items
from .._core.inputs import check_dataset
from .._core.numerics import add_diagonal, divide, eps, mm
from .._core.requirements import require_no_infinity
from .._core.selective import only_where
from .._linalg.decompose import thin_svd
from .._linalg.inverse import as_pseudoinverse, cholesky_inverse_root
from .._linalg.spectral import rank_tolerance

_COPIES = 4  # of the design, that one column has at a time


def _centred(columns: Array, seen: Array) -> Array:
    """On the rows ``seen``, and 0 elsewhere. A constant column is exactly 0."""
    clean = jnp.where(seen[:, None], columns, 0)
    shifted = jnp.where(seen[:, None], clean - clean[jnp.argmax(seen)][None, :], 0)
    mean = divide(jnp.sum(shifted, axis=0), jnp.sum(seen, dtype=columns.dtype))
    return jnp.where(seen[:, None], shifted - mean[None, :], 0)


def _mostly_tied(y: Array, seen: Array) -> Array:
    y = jnp.where(seen, lax.stop_gradient(y), jnp.nan)
    return 2 * jnp.sum(y == jnp.sort(y)[jnp.sum(seen) // 2]) > jnp.sum(seen)


def _design(covariates: Array, seen: Array) -> tuple[Array, Array]:
    """Centred on the rows ``seen``, and divided by their sizes there; and those sizes."""
    z = _centred(covariates, seen)
    sizes = lax.stop_gradient(jnp.max(jnp.abs(z), axis=0))
    return divide(z, sizes[None, :]), sizes


def _whitening(z: Array) -> Array:
    """A square T for which the columns of zT span those of z, and are orthonormal or 0."""
    _, d, vt = thin_svd(z)
    t = vt.T * jnp.where(d > rank_tolerance(d, max(z.shape)), divide(1.0, d), 0)[None, :]
    return jnp.pad(t, ((0, 0), (0, len(t) - len(d))))


def _rewhitened(z: Array, guess: Array, unused: Array, rounding: Any) -> Array:
    """The same from a Cholesky factor, if zT is far enough from collinear for T = ``guess``.

    The ``unused`` columns of T are 0, and ``rounding`` is the relative error of that product.
    """
    z, guess = lax.stop_gradient((z, guess))
    w = mm(z, guess)
    gram = add_diagonal(mm(w.T, w), unused)
    root = cholesky_inverse_root(gram)
    # The normal equations may lose half the digits, which the second pass over the rows restores.
    sound = rounding * jnp.linalg.norm(mm(root, root.T)) < eps(z) ** 0.5
    return only_where(~sound, _whitening, (z,), mm(guess, root.T))


def _residuals(y: Array, seen: Array, z: Array, t: Array, adjust_tied: bool) -> Array:
    """Of columns that are ``seen`` on the same rows, where ``t`` whitens the design ``z``."""
    inverse = as_pseudoinverse(z, mm(t, mm(lax.stop_gradient(z), t).T))
    residuals = centred = _centred(y, seen)
    for _ in range(2):  # the second pass removes what rounding left
        residuals -= mm(z, mm(inverse, residuals))
    # Where the fit is exact only rounding is left, which must not be correlated.
    left, before = (jnp.max(jnp.abs(v), axis=0, keepdims=True) for v in (residuals, centred))
    residuals -= lax.stop_gradient(jnp.where(left <= eps(y) ** 0.75 * before, residuals, 0))
    if not adjust_tied:
        tied = jax.vmap(_mostly_tied, (1, None))(y, seen)
        residuals = jnp.where(tied[None, :], centred, residuals)
    spare = jnp.sum(seen, dtype=jnp.int32) > 1 + jnp.sum(jnp.any(t != 0, axis=0), dtype=jnp.int32)
    return jnp.where(seen[:, None] & spare, residuals, jnp.nan)


def shared_residuals(x: Array, covariates: Array, adjust_tied: bool = True) -> tuple[Array, Array]:
    """Of covariates that all columns share; and the rank of those, beside the intercept.

    They are decomposed once. A column with gaps only corrects that for its rows.
    """
    usable = jnp.isfinite(covariates).all(axis=1)
    z, sizes = _design(covariates, usable)
    t = _whitening(z)
    # Whitening magnifies the rounding of the design by as much as this.
    rounding = eps(x) * jnp.linalg.norm(lax.stop_gradient(z)) * jnp.linalg.norm(t) / len(t)

    def one(y: Array) -> Array:
        seen = usable & jnp.isfinite(y)
        own, own_sizes = _design(covariates, seen)
        guess = divide(own_sizes, sizes)[:, None] * t
        own_t = _rewhitened(own, guess, jnp.all(t == 0, axis=0), rounding)
        return _residuals(y[:, None], seen, own, own_t, adjust_tied)

    gaps = jnp.any(usable[:, None] & ~jnp.isfinite(x)).astype(jnp.int32)
    ways = (
        lambda: _residuals(x, usable, z, t, adjust_tied),
        lambda: map_items(one, x.T, _COPIES * covariates.size)[:, :, 0].T,
    )
    return switch(batch_max(gaps), ways), jnp.sum(jnp.any(t != 0, axis=0), dtype=x.dtype)


def _of_own(y: Array, covariates: Array, adjust_tied: bool) -> Array:
    seen = jnp.isfinite(y) & jnp.isfinite(covariates).all(axis=1)
    z, sizes = _design(covariates, seen)
    guess = jnp.diag(divide(1.0, jnp.linalg.norm(lax.stop_gradient(z), axis=0)))
    t = _rewhitened(z, guess, sizes == 0, eps(y))
    return _residuals(y[:, None], seen, z, t, adjust_tied)[:, 0]


@axes(LIKE_DATA, covariates="n n- pn-")
@compiled_with(like="x")
def residualize(x: Sample, covariates: Sample, *, adjust_tied: bool = True) -> Array:
    """Remove the effect of covariates from each column, by least squares on its observed rows.

    With C the covariates and an intercept, a column x becomes x - C(CᵀC)⁺Cᵀx. Residuals are not
    independent. For error rates give ``covariates`` to :func:`corshrink_data` or
    :func:`pooled_cor` instead, which remove them and allow for that in one step.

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
    if covariates.ndim == 2:
        return shared_residuals(columns, covariates, adjust_tied)[0].reshape(x.shape)
    pairs, elements = (columns.T, covariates), _COPIES * covariates[0].size
    return map_items(
        lambda pair: _of_own(pair[0], pair[1], adjust_tied), pairs, elements
    ).T.reshape(x.shape)
