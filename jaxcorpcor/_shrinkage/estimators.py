"""The shrinkage estimators under corpcor's names.

Each is one reading of :func:`shrinkage_fit`. With ``protect`` the estimate leaves the family that
the fit describes, and is handled densely.
"""

import jax.numpy as jnp
from jax import Array

from .._core.axes import COLUMNS, axes
from .._core.compiled import Data, Grouping, Number, Sample, Weights, compiled_with
from .._core.numerics import symmetrize
from .._core.requirements import require
from .._linalg.svd import pseudoinverse
from .._linalg.triangle import pack, unpack
from .._sample.convert import cor2pcor, rebuild_cov
from .._sample.dependence import Dependence
from .fit import ShrinkageFit, by_em, fitting, shrinkage_fit
from .protect import limit_translation


def _protected_var(fit: ShrinkageFit, protect: Array | None) -> Array:
    fit._require_converged()
    return fit.var if protect is None else limit_translation(fit._sample_var, fit.var, protect)


def _protected_cor(x: Array, w: Array | None, fit: ShrinkageFit, protect: Array) -> Array:
    sample = shrinkage_fit(x, lam=0, lam_var=0, w=w).cor()
    return unpack(limit_translation(pack(sample), pack(fit.cor()), protect), len(sample), 1)


def _fit(
    x: Array,
    lam: Array | float | str | None,
    lam_var: Array | float | str | None,
    w: Array | None,
    missing: str,
    dependence: Dependence,
    protect: Array | None = None,
) -> ShrinkageFit:
    if protect is not None and missing == "em":
        raise ValueError("protect needs sample correlations, which missing='em' lacks. Omit one.")
    return shrinkage_fit(x, lam=lam, lam_var=lam_var, w=w, missing=missing, dependence=dependence)


@fitting
def var_shrink(
    x: Sample,
    *,
    lam_var: Number | None = None,
    w: Weights | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Grouping | str | None = None,
) -> Array:
    """Variances that are shrunk towards their median (Opgen-Rhein and Strimmer 2007).

    With v the sample variances, the result is::

        (1 - λ_var) v + λ_var median(v)

    So each depends on the units of the other columns. As in R, a constant column counts in the
    median.

    Args:
        x: As in :func:`shrinkage_fit`.
        lam_var: The intensity λ_var, which by default is estimated.
        w: As in :func:`shrinkage_fit`.
        protect: As in :func:`cov_shrink`.
        missing: As in :func:`shrinkage_fit`.
        dependence: As in :func:`shrinkage_fit`.

    Returns:
        A vector of shape (p,).

    Example:
        >>> print(jc.var_shrink([[1, 2], [2, 6], [3, 4]], lam_var=0.5))
        [1.75 3.25]
    """
    lam = None if missing == "em" else 1.0
    return _protected_var(_fit(x, lam, lam_var, w, missing, dependence, protect), protect)


@fitting
def cor_shrink(
    x: Sample,
    *,
    lam: Number | str | None = None,
    w: Weights | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Grouping | str | None = None,
) -> Array:
    """A correlation matrix that is shrunk towards the identity (Schäfer and Strimmer 2005).

    With R the sample correlations, the result is::

        R* = (1 - λ) R + λ I

    For λ > 0 it is positive definite, however few rows there are.

    Args:
        x: As in :func:`shrinkage_fit`.
        lam: As in :func:`shrinkage_fit`.
        w: As in :func:`shrinkage_fit`.
        protect: As in :func:`cov_shrink`.
        missing: As in :func:`shrinkage_fit`.
        dependence: As in :func:`shrinkage_fit`.

    Returns:
        A matrix of shape (p, p).

    Example:
        >>> print(jc.cor_shrink([[1, 1], [2, 3], [3, 2]], lam=0.2))
        [[1.  0.4]
         [0.4 1. ]]
    """
    fit = _fit(x, lam, 0.0, w, missing, dependence, protect)
    return fit.cor() if protect is None else _protected_cor(x, w, fit, protect)


@fitting
def cov_shrink(
    x: Sample,
    *,
    lam: Number | str | None = None,
    lam_var: Number | str | None = "auto",
    w: Weights | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Grouping | str | None = None,
) -> Array:
    """A covariance matrix made of shrunk correlations and shrunk variances.

    With R* from :func:`cor_shrink` and v* from :func:`var_shrink`, the result is::

        Σ* = diag(√v*) R* diag(√v*)

    Unless ``lam_var`` is 0, it depends on the units of the columns.

    Args:
        x: As in :func:`shrinkage_fit`.
        lam: As in :func:`shrinkage_fit`.
        lam_var: As in :func:`shrinkage_fit`.
        w: As in :func:`shrinkage_fit`.
        protect: A fraction in [0, 1]. That share of the entries, the ones that would move most, is
            shrunk no further than the others, and 1 gives the sample values. A protected estimate
            need not be positive definite. It cannot be combined with ``missing="em"``.
        missing: As in :func:`shrinkage_fit`.
        dependence: As in :func:`shrinkage_fit`.

    Returns:
        A matrix of shape (p, p).

    Example:
        >>> print(jc.cov_shrink([[1, 2], [2, 6], [3, 4]], lam=0.2, lam_var=0))
        [[1.  0.8]
         [0.8 4. ]]
    """
    fit = _fit(x, lam, lam_var, w, missing, dependence, protect)
    if protect is None:
        return fit.cov()
    return rebuild_cov(_protected_cor(x, w, fit, protect), _protected_var(fit, protect))


@fitting
def invcor_shrink(
    x: Sample,
    *,
    lam: Number | str | None = None,
    w: Weights | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Grouping | str | None = None,
) -> Array:
    """The inverse of the shrunk correlation matrix of :func:`cor_shrink`.

    It is ((1 - λ) R + λ I)⁻¹, and comes from a factorisation of size min(n, p).

    Args:
        x: As in :func:`shrinkage_fit`.
        lam: As in :func:`shrinkage_fit`.
        w: As in :func:`shrinkage_fit`.
        protect: As in :func:`cov_shrink`.
        missing: As in :func:`shrinkage_fit`.
        dependence: As in :func:`shrinkage_fit`.

    Returns:
        A matrix of shape (p, p). If the estimate is singular, it is the pseudo-inverse.

    Example:
        >>> print(jc.invcor_shrink([[1, 1], [2, 3], [3, 2]], lam=0.2))
        [[ 1.19  -0.476]
         [-0.476  1.19 ]]
    """
    if protect is None:
        return _fit(x, lam, 0.0, w, missing, dependence).invcor()
    return symmetrize(
        pseudoinverse(
            cor_shrink(x, lam=lam, w=w, protect=protect, missing=missing, dependence=dependence)
        )
    )


@fitting
def invcov_shrink(
    x: Sample,
    *,
    lam: Number | str | None = None,
    lam_var: Number | str | None = "auto",
    w: Weights | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Grouping | str | None = None,
) -> Array:
    """The inverse of the shrunk covariance matrix of :func:`cov_shrink`.

    With R* the shrunk correlations and v* the shrunk variances, the result is::

        diag(1/√v*) R*⁻¹ diag(1/√v*)

    Unless ``lam_var`` is 0, it depends on the units of the columns.

    Args:
        x: As in :func:`shrinkage_fit`.
        lam: As in :func:`shrinkage_fit`.
        lam_var: As in :func:`shrinkage_fit`.
        w: As in :func:`shrinkage_fit`.
        protect: As in :func:`cov_shrink`.
        missing: As in :func:`shrinkage_fit`.
        dependence: As in :func:`shrinkage_fit`.

    Returns:
        A matrix of shape (p, p).

    Example:
        >>> print(jc.invcov_shrink([[1, 2], [2, 6], [3, 4]], lam=0.2, lam_var=0))
        [[ 1.19  -0.238]
         [-0.238  0.298]]
    """
    fit = _fit(x, lam, lam_var, w, missing, dependence, protect)
    if protect is None:
        return fit.invcov()
    var = _protected_var(fit, protect)
    require(var > 0, "A protected variance is 0, so there is no inverse. Drop constant columns.")
    return rebuild_cov(
        invcor_shrink(x, lam=lam, w=w, protect=protect, dependence=dependence), 1 / var
    )


@fitting
def pcor_shrink(
    x: Sample,
    *,
    lam: Number | str | None = None,
    w: Weights | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Grouping | str | None = None,
) -> Array:
    """Shrunk partial correlations: each pair's correlation given all other variables.

    They are the edges of a Gaussian network, and :func:`edge_test` tests them. With Ω the inverse
    of the matrix of :func:`cor_shrink`, the entries off the diagonal are::

        -ω_ij / √(ω_ii ω_jj)

    Args:
        x: As in :func:`shrinkage_fit`.
        lam: As in :func:`shrinkage_fit`.
        w: As in :func:`shrinkage_fit`.
        protect: As in :func:`cov_shrink`.
        missing: As in :func:`shrinkage_fit`.
        dependence: As in :func:`shrinkage_fit`.

    Returns:
        A matrix of shape (p, p) with a diagonal of 1.

    Example:
        >>> a, b, c = jax.random.normal(jax.random.key(0), (3, 1000))
        >>> x = jnp.column_stack([a, a + b, a + b + c])  # a chain
        >>> print(abs(jc.pcor_shrink(x)[0]) > 0.2)  # its two ends are not linked
        [ True  True False]
    """
    if protect is None:
        return _fit(x, lam, 0.0, w, missing, dependence).pcor()
    return cor2pcor(
        cor_shrink(x, lam=lam, w=w, protect=protect, missing=missing, dependence=dependence)
    )


@fitting
def pvar_shrink(
    x: Sample,
    *,
    lam: Number | str | None = None,
    lam_var: Number | str | None = "auto",
    w: Weights | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Grouping | str | None = None,
) -> Array:
    """Shrunk partial variances: each variable's variance given all other variables.

    With Σ* the matrix of :func:`cov_shrink`, they are 1 / diag(Σ*⁻¹). Unless ``lam_var`` is 0, each
    depends on the units of the other columns.

    Args:
        x: As in :func:`shrinkage_fit`.
        lam: As in :func:`shrinkage_fit`.
        lam_var: As in :func:`shrinkage_fit`.
        w: As in :func:`shrinkage_fit`.
        protect: As in :func:`cov_shrink`.
        missing: As in :func:`shrinkage_fit`.
        dependence: As in :func:`shrinkage_fit`.

    Returns:
        A vector of shape (p,).

    Example:
        >>> print(jc.pvar_shrink([[1, 2], [2, 6], [3, 4]], lam=0.2, lam_var=0))
        [0.84 3.36]
    """
    fit = _fit(x, lam, lam_var, w, missing, dependence, protect)
    if protect is None:
        return fit.pvar()
    precision = jnp.diagonal(invcor_shrink(x, lam=lam, w=w, protect=protect, dependence=dependence))
    require(precision > 0, "The protected correlation matrix is indefinite. Lower protect.")
    return _protected_var(fit, protect) / precision


@fitting
def powcor_shrink(
    x: Sample,
    alpha: Number,
    *,
    lam: Number | str | None = None,
    w: Weights | None = None,
    missing: str = "error",
    dependence: Grouping | str | None = None,
) -> Array:
    """A real power of the shrunk correlation matrix of :func:`cor_shrink`.

    It is ((1 - λ) R + λ I)^alpha, and comes from a decomposition of size min(n, p).

    Args:
        x: As in :func:`shrinkage_fit`.
        alpha: The exponent. If λ is 0, the power is taken over the eigenvalues that are not 0.
        lam: As in :func:`shrinkage_fit`.
        w: As in :func:`shrinkage_fit`.
        missing: As in :func:`shrinkage_fit`.
        dependence: As in :func:`shrinkage_fit`.

    Returns:
        A matrix of shape (p, p).

    Example:
        >>> print(jc.powcor_shrink([[1, 1], [2, 3], [3, 2]], 2, lam=0.2))
        [[1.16 0.8 ]
         [0.8  1.16]]
    """
    return _fit(x, lam, 0.0, w, missing, dependence).power(alpha)


@axes(COLUMNS, y=COLUMNS)
@compiled_with(like="y", one_blas_thread=by_em)
def crossprod_powcor_shrink(
    x: Sample,
    y: Data,
    alpha: Number,
    *,
    lam: Number | str | None = None,
    w: Weights | None = None,
    missing: str = "error",
    dependence: Grouping | str | None = None,
) -> Array:
    """A power of the shrunk correlation matrix times a vector, without building the matrix.

    It equals ``powcor_shrink(x, alpha) @ y``. For complete data it takes O(np) memory.

    Args:
        x: As in :func:`shrinkage_fit`.
        y: A vector of shape (p,), or k of them as columns, of shape (p, k).
        alpha: As in :func:`powcor_shrink`.
        lam: As in :func:`shrinkage_fit`.
        w: As in :func:`shrinkage_fit`.
        missing: As in :func:`shrinkage_fit`.
        dependence: As in :func:`shrinkage_fit`.

    Returns:
        An array of the shape of ``y``.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (10, 50_000))
        >>> jc.crossprod_powcor_shrink(x, x[0], -0.5).shape
        (50000,)
    """
    return _fit(x, lam, 0.0, w, missing, dependence).apply_power(y, alpha)
