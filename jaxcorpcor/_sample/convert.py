"""Between covariances, correlations, precisions and partial correlations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.compiled import Data, Number, compiled
from .._core.inputs import check_matrix, check_shape
from .._core.numerics import (
    clip_rounding,
    diagonal_of,
    divide,
    eps,
    rescale,
    sqrt,
    symmetrize,
    with_diagonal,
)
from .._core.requirements import (
    caution,
    require,
    require_finite,
    require_no_infinity,
    require_symmetric,
)
from .._core.results import public_result
from .._core.selective import only_where
from .._linalg.graded import UNEQUAL_UNITS, is_graded
from .._linalg.inverse import as_pseudoinverse, spd_inverse
from .._linalg.spectral import rank_tolerance
from .._linalg.svd import check_tolerance, inverse_and_rank, numerical_rank


@public_result
class CovDecomposition(NamedTuple):
    """The result of :func:`decompose_cov`.

    Attributes:
        r: The correlations, of shape (p, p).
        v: The variances, of shape (p,).
    """

    r: Array
    v: Array


@public_result
class InvcovDecomposition(NamedTuple):
    """The result of :func:`decompose_invcov`.

    Attributes:
        pr: The partial correlations, of shape (p, p).
        pv: The partial variances, of shape (p,).
    """

    pr: Array
    pv: Array


def _unit_diagonal(m: Array) -> Array:
    """Scale to a unit diagonal; NaN, with a zero gradient, where that or the entry is unknown."""
    diagonal = jnp.diagonal(m)
    usable = diagonal > 0
    known = usable[:, None] & usable[None, :] & ~jnp.isnan(m)
    r = rescale(jnp.where(known, m, 0), 1 / jnp.sqrt(jnp.where(usable, diagonal, 1)))
    # An indefinite matrix can have entries well beyond 1, and those must show.
    r = jnp.where(jnp.abs(r) <= 1 + 64 * eps(m), clip_rounding(r), r)
    return with_diagonal(jnp.where(known, r, jnp.nan), 1)


def _checked(name: str, m: Array) -> Array:
    m = require_symmetric(name, m)
    require_no_infinity(name, m)
    require(~(jnp.diagonal(m) < 0), f"{name} has a negative diagonal entry, which is no variance.")
    return m


def _negate_off_diagonal(m: Array) -> Array:
    return with_diagonal(-m, jnp.diagonal(m))


def _by_svd(m: Array, balanced: Array, tol: Array | None) -> tuple[Array, Array, Array]:
    """The pseudo-inverse, whether it is that of ``balanced``, and whether units hid some rank."""
    if tol is not None:
        return inverse_and_rank(m, tol)[0], jnp.array(False), jnp.array(False)
    rank = numerical_rank(balanced)
    inverse, found = inverse_and_rank(jnp.where(rank == len(m), balanced, m))
    return inverse, rank == len(m), found < rank


def _scaled_inverse(m: Array, tol: Array | None) -> Array:
    """The pseudo-inverse of ``m``, scaled to a unit diagonal."""
    require_finite("m", m)
    check_tolerance(tol)
    m = jnp.where(jnp.isfinite(m), m, 0)  # LAPACK may never return from infinity
    # An invertible matrix gives the same result in any units, and in these the rank
    # tolerance cannot mistake a variable of small variance for a null direction.
    scale = divide(1.0, sqrt(diagonal_of(m)), 1.0)
    balanced = rescale(m, scale)
    inverse = spd_inverse(lax.stop_gradient(balanced))[0]
    # The Frobenius norms bound the largest eigenvalue, and the reciprocal of the smallest.
    level = rank_tolerance(jnp.linalg.norm(lax.stop_gradient(balanced)), len(m), tol)
    regular = level * jnp.linalg.norm(inverse if tol is None else rescale(inverse, scale)) < 1
    plain = inverse, jnp.array(True), jnp.array(False)
    inverse, of_balanced, hidden = only_where(~regular, _by_svd, (m, balanced, tol), plain)
    caution(hidden & is_graded(scale**2), UNEQUAL_UNITS)
    inverse = symmetrize(as_pseudoinverse(jnp.where(of_balanced, balanced, m), inverse))
    require(
        jnp.diagonal(inverse) >= -eps(m) * jnp.max(jnp.abs(inverse)),
        "The matrix to invert is indefinite. Repair it with nearest_correlation first.",
    )
    constant = jnp.diagonal(m) == 0
    return _unit_diagonal(with_diagonal(inverse, jnp.where(constant, 0, jnp.diagonal(inverse))))


@compiled
def cov2cor(v: Data) -> Array:
    """The correlations of a covariance matrix: r_ij = v_ij / √(v_ii v_jj).

    Args:
        v: A covariance matrix of shape (p, p).

    Returns:
        A matrix of shape (p, p) with a diagonal of 1. A variable whose variance is 0 or NaN has
        NaN off the diagonal.

    Example:
        >>> print(jc.cov2cor([[4, 1], [1, 1]]))
        [[1.  0.5]
         [0.5 1. ]]
    """
    return _unit_diagonal(_checked("v", v))


@compiled
def cor2pcor(m: Data, *, tol: Number | None = None) -> Array:
    """The partial correlations of a matrix: each pair's correlation given all other variables.

    With Ω the pseudo-inverse of ``m``, they are -ω_ij / √(ω_ii ω_jj). If you have the data,
    :func:`pcor_shrink` is faster.

    Args:
        m: A correlation or covariance matrix of shape (p, p).
        tol: As in :func:`fast_svd`.

    Returns:
        A matrix of shape (p, p) with a diagonal of 1.

    Example:
        >>> print(jc.cor2pcor([[1, 0.5, 0.5], [0.5, 1, 0.5], [0.5, 0.5, 1]])[0])
        [1.    0.333 0.333]
    """
    return with_diagonal(-_scaled_inverse(_checked("m", m), tol), 1)


@compiled
def pcor2cor(m: Data, *, tol: Number | None = None) -> Array:
    """The correlations that have given partial correlations. It undoes :func:`cor2pcor`.

    The signs off the diagonal are reversed, and the pseudo-inverse of that matrix is scaled to a
    diagonal of 1.

    Args:
        m: Partial correlations or partial covariances, of shape (p, p).
        tol: As in :func:`fast_svd`.

    Returns:
        A correlation matrix of shape (p, p).

    Example:
        >>> print(jc.pcor2cor([[1, 0.2, 0.2], [0.2, 1, 0.2], [0.2, 0.2, 1]])[0])
        [1.   0.25 0.25]
    """
    return _scaled_inverse(_negate_off_diagonal(_checked("m", m)), tol)


def _check_parts(names: tuple[str, str], m: Array, variances: Array) -> None:
    check_matrix(names[0], m)
    check_shape(names[1], variances, (len(m),))
    require_no_infinity(names[0], m)
    require_finite(names[1], variances)


@compiled
def rebuild_cov(r: Data, v: Data) -> Array:
    """The covariance with given correlations and variances: r_ij · √(v_i v_j).

    Args:
        r: Correlations of shape (p, p).
        v: Variances of shape (p,).

    Returns:
        A matrix of shape (p, p).

    Example:
        >>> print(jc.rebuild_cov([[1, 0.5], [0.5, 1]], [4, 1]))
        [[4. 1.]
         [1. 1.]]
    """
    _check_parts(("r", "v"), r, v)
    require(v >= 0, "v has a negative entry, which is no variance.")
    known = ~jnp.isnan(r)
    return jnp.where(known, rescale(jnp.where(known, r, 0), sqrt(v)), jnp.nan)


@compiled
def rebuild_invcov(pr: Data, pv: Data) -> Array:
    """The inverse covariance with given partial correlations and partial variances.

    Its diagonal is 1 / pv_i, and its other entries are -pr_ij / √(pv_i pv_j).

    Args:
        pr: Partial correlations of shape (p, p).
        pv: Positive partial variances of shape (p,).

    Returns:
        A matrix of shape (p, p).

    Example:
        >>> print(jc.rebuild_invcov([[1, 0.5], [0.5, 1]], [0.25, 1]))
        [[ 4. -1.]
         [-1.  1.]]
    """
    _check_parts(("pr", "pv"), pr, pv)
    require(pv > 0, "pv must be positive, since its reciprocal is a precision.")
    return rebuild_cov(_negate_off_diagonal(pr), 1 / pv)


@compiled
def decompose_cov(m: Data) -> CovDecomposition:
    """Split a covariance into its correlations and variances. It undoes :func:`rebuild_cov`.

    The variances are m_ii, and the correlations m_ij / √(m_ii m_jj).

    Args:
        m: A covariance matrix of shape (p, p).

    Returns:
        A :class:`CovDecomposition`.

    Example:
        >>> r, v = jc.decompose_cov([[4, 1], [1, 1]])
        >>> print(r[0, 1], v)
        0.5 [4. 1.]
    """
    return CovDecomposition(_unit_diagonal(_checked("m", m)), jnp.diagonal(m))


@compiled
def decompose_invcov(m: Data) -> InvcovDecomposition:
    """Split an inverse covariance into its partial correlations and partial variances.

    The partial variances are 1 / m_ii, and the partial correlations -m_ij / √(m_ii m_jj).

    Args:
        m: The inverse of a covariance matrix, of shape (p, p).

    Returns:
        An :class:`InvcovDecomposition`.

    Example:
        >>> pr, pv = jc.decompose_invcov([[4, -1], [-1, 1]])
        >>> print(pr[0, 1], pv)
        0.5 [0.25 1.  ]
    """
    r, precisions = decompose_cov(m)
    return InvcovDecomposition(with_diagonal(-r, 1), 1 / precisions)
