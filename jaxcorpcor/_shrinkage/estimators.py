"""The shrinkage estimators under corpcor's names.

Each is one reading of :func:`shrinkage_fit`, which documents the shared arguments. With
``protect`` the estimate leaves the family that the fit describes, and is handled densely.
"""

import jax.numpy as jnp
from jax import Array

from .._core.axes import COLUMNS, axes
from .._core.compiled import Data, Number, Sample, compiled, compiled_with
from .._core.numerics import symmetrize
from .._core.requirements import require
from .._linalg.svd import pseudoinverse
from .._linalg.triangle import pack, unpack
from .._sample.convert import cor2pcor, rebuild_cov
from .._sample.dependence import Dependence
from .fit import ShrinkageFit, shrinkage_fit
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
    lam_var: Array | float | None,
    w: Array | None,
    missing: str,
    dependence: Dependence,
    protect: Array | None = None,
) -> ShrinkageFit:
    if protect is not None and missing == "em":
        raise ValueError("protect needs sample correlations, which missing='em' lacks. Omit one.")
    return shrinkage_fit(x, lam=lam, lam_var=lam_var, w=w, missing=missing, dependence=dependence)


@compiled
def var_shrink(
    x: Sample,
    *,
    lam_var: Number | None = None,
    w: Number | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Number | str | None = None,
) -> Array:
    """Variances shrunk towards their median, of shape (p,). Arguments as in :func:`cov_shrink`.

    Each depends on the units of the other columns. As in R, a constant column counts in the median.
    """
    lam = None if missing == "em" else 1.0
    return _protected_var(_fit(x, lam, lam_var, w, missing, dependence, protect), protect)


@compiled
def cor_shrink(
    x: Sample,
    *,
    lam: Number | str | None = None,
    w: Number | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Number | str | None = None,
) -> Array:
    """The correlation matrix shrunk towards the identity. Arguments as in :func:`cov_shrink`.

    >>> print(jc.cor_shrink([[1, 1], [2, 3], [3, 2]], lam=0.2))
    [[1.  0.4]
     [0.4 1. ]]
    """
    fit = _fit(x, lam, 0.0, w, missing, dependence, protect)
    return fit.cor() if protect is None else _protected_cor(x, w, fit, protect)


@compiled
def cov_shrink(
    x: Sample,
    *,
    lam: Number | str | None = None,
    lam_var: Number | None = None,
    w: Number | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Number | str | None = None,
) -> Array:
    """The covariance matrix of shrunk correlations and shrunk variances, of shape (p, p).

    ``x``, ``lam``, ``lam_var``, ``w``, ``missing`` and ``dependence`` are those of
    :func:`shrinkage_fit`. ``protect``, a fraction in [0, 1], caps the shrinkage of that share of
    the entries which would move most; 1 gives the sample values. A protected estimate need not be
    positive definite. Unless ``lam_var`` is 0, the result depends on the units of the columns.
    """
    fit = _fit(x, lam, lam_var, w, missing, dependence, protect)
    if protect is None:
        return fit.cov()
    return rebuild_cov(_protected_cor(x, w, fit, protect), _protected_var(fit, protect))


@compiled
def invcor_shrink(
    x: Sample,
    *,
    lam: Number | str | None = None,
    w: Number | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Number | str | None = None,
) -> Array:
    """The inverse of :func:`cor_shrink`, or its pseudo-inverse if it is singular."""
    if protect is None:
        return _fit(x, lam, 0.0, w, missing, dependence).invcor()
    return symmetrize(
        pseudoinverse(
            cor_shrink(x, lam=lam, w=w, protect=protect, missing=missing, dependence=dependence)
        )
    )


@compiled
def invcov_shrink(
    x: Sample,
    *,
    lam: Number | str | None = None,
    lam_var: Number | None = None,
    w: Number | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Number | str | None = None,
) -> Array:
    """The inverse of :func:`cov_shrink`. It depends on the units unless ``lam_var`` is 0."""
    fit = _fit(x, lam, lam_var, w, missing, dependence, protect)
    if protect is None:
        return fit.invcov()
    var = _protected_var(fit, protect)
    require(var > 0, "A protected variance is 0, so there is no inverse. Drop constant columns.")
    return rebuild_cov(
        invcor_shrink(x, lam=lam, w=w, protect=protect, dependence=dependence), 1 / var
    )


@compiled
def pcor_shrink(
    x: Sample,
    *,
    lam: Number | str | None = None,
    w: Number | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Number | str | None = None,
) -> Array:
    """The partial correlations of :func:`cor_shrink`: each pair given all other variables."""
    if protect is None:
        return _fit(x, lam, 0.0, w, missing, dependence).pcor()
    return cor2pcor(
        cor_shrink(x, lam=lam, w=w, protect=protect, missing=missing, dependence=dependence)
    )


@compiled
def pvar_shrink(
    x: Sample,
    *,
    lam: Number | str | None = None,
    lam_var: Number | None = None,
    w: Number | None = None,
    protect: Number | None = None,
    missing: str = "error",
    dependence: Number | str | None = None,
) -> Array:
    """The partial variances of :func:`cov_shrink`: each variable given all others.

    They depend on the units of the other columns unless ``lam_var`` is 0.
    """
    fit = _fit(x, lam, lam_var, w, missing, dependence, protect)
    if protect is None:
        return fit.pvar()
    precision = jnp.diagonal(invcor_shrink(x, lam=lam, w=w, protect=protect, dependence=dependence))
    require(precision > 0, "The protected correlation matrix is indefinite. Lower protect.")
    return _protected_var(fit, protect) / precision


@compiled
def powcor_shrink(
    x: Sample,
    alpha: Number,
    *,
    lam: Number | str | None = None,
    w: Number | None = None,
    missing: str = "error",
    dependence: Number | str | None = None,
) -> Array:
    """:func:`cor_shrink` to the power ``alpha``, from a decomposition of size min(n, p)."""
    return _fit(x, lam, 0.0, w, missing, dependence).power(alpha)


@axes(COLUMNS, y=COLUMNS)
@compiled_with(like="y")
def crossprod_powcor_shrink(
    x: Sample,
    y: Data,
    alpha: Number,
    *,
    lam: Number | str | None = None,
    w: Number | None = None,
    missing: str = "error",
    dependence: Number | str | None = None,
) -> Array:
    """``powcor_shrink(x, alpha) @ y`` in O(np) memory, for ``y`` of shape (p,) or (p, k).

    >>> x = jax.random.normal(jax.random.key(0), (10, 50_000))
    >>> jc.crossprod_powcor_shrink(x, x[0], -0.5).shape
    (50000,)
    """
    return _fit(x, lam, 0.0, w, missing, dependence).apply_power(y, alpha)
