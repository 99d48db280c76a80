"""Powers of a symmetric matrix; testing and restoring positive definiteness."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.compiled import Data, Number, compiled
from .._core.control import rarely
from .._core.inputs import check_shape, choose
from .._core.numerics import add_diagonal, variable_sizes
from .._core.requirements import require, require_finite, require_symmetric
from .graded import is_graded, own_rounding, spectrum_in_any_units
from .second_order import smooth_function
from .spectral import Spectrum, matrix_function, spectrum
from .svd import check_tolerance


def check_exponent(alpha: Array) -> None:
    """An exponent is a finite scalar."""
    check_shape("alpha", alpha, ())
    require_finite("alpha", alpha)


def _decomposed(m: Array, tol: Array | None) -> tuple[Array, Spectrum, Array]:
    m = require_symmetric("m", m)
    require_finite("m", m)
    check_tolerance(tol)
    return m, *spectrum_in_any_units(m, tol)


def nonzero_power(t: Array, alpha: Array, tol: Array) -> Array:
    """t^alpha where |t| > tol, else 0. A negative t needs a whole alpha."""
    kept = jnp.abs(t) > tol
    sign = jnp.where((t < 0) & (alpha % 2 == 1), -1, 1).astype(t.dtype)
    return jnp.where(kept, sign * jnp.where(kept, jnp.abs(t), 1) ** alpha, 0)


def _power(t: Array, alpha: Array, tol: Array) -> Array:
    # At 0 the slope is 1 for alpha = 1 and 0 above. Below 1 it is infinite, but only along
    # directions that raise the rank, and 0 keeps all the others right.
    zero = t - lax.stop_gradient(t)
    at_zero = jnp.select([alpha == 0, alpha == 1, alpha == 2], [1 + 0 * zero, zero, zero**2])
    return jnp.where(jnp.abs(t) > tol, nonzero_power(t, alpha, tol), at_zero)


@compiled
def mpower(m: Data, alpha: Number, *, pseudo: bool = False, tol: Number | None = None) -> Array:
    """A real power of a symmetric matrix, such as its square root or its inverse.

    For the eigendecomposition m = V diag(t) Vᵀ the result is::

        V diag(t^alpha) Vᵀ

    Args:
        m: A symmetric matrix of shape (p, p).
        alpha: The exponent. If ``m`` has a negative eigenvalue, it must be a whole number.
        pseudo: Whether to leave out the eigenvalues that are zero, as a pseudo-inverse does.
        tol: Eigenvalues up to this size count as zero. By default it is p times the largest
            eigenvalue times the precision of the dtype. If the variables are in very unequal
            units, each eigenvalue is compared with the rounding of its own variables instead.

    Returns:
        A symmetric matrix of shape (p, p).

    Example:
        >>> print(jc.mpower([[5, 4], [4, 5]], 0.5))
        [[2. 1.]
         [1. 2.]]
    """
    check_exponent(alpha)
    m, eigen, tol = _decomposed(m, tol)
    require(
        (eigen.values >= -tol) | (alpha == jnp.round(alpha)),
        "m has a negative eigenvalue, so a fractional power is not real. "
        "Repair it with make_positive_definite, or raise tol.",
    )
    if not pseudo:
        require(
            (jnp.abs(eigen.values) > tol) | (alpha >= 0),
            "m is singular, so a negative power does not exist. Pass pseudo=True.",
        )
    return smooth_function(nonzero_power if pseudo else _power, m, eigen, (alpha,), tol)


def _log(t: Array, _: Array) -> Array:
    return jnp.log(t)


def _exp(t: Array, shift: Array, _: Array) -> Array:
    return jnp.exp(t - shift)


@compiled
def mlog(m: Data) -> Array:
    """The logarithm of a positive definite matrix, as in log-Euclidean means and tangent spaces.

    For the eigendecomposition m = V diag(t) Vᵀ the result is V diag(log t) Vᵀ. Its first and
    second derivatives hold at repeated eigenvalues.

    Args:
        m: A positive definite matrix of shape (p, p).

    Returns:
        A symmetric matrix of shape (p, p).

    Example:
        >>> print(jc.mlog([[2, 1], [1, 2]])[0])
        [0.549 0.549]
    """
    m, eigen, tol = _decomposed(m, None)
    require(
        eigen.values > tol,
        "m is singular or indefinite, so it has no logarithm. Pass a shrunk estimate.",
    )
    return smooth_function(_log, m, eigen, (), jnp.zeros((), m.dtype))


@compiled
def mexp(m: Data) -> Array:
    """The exponential of a symmetric matrix, which undoes :func:`mlog`.

    For the eigendecomposition m = V diag(t) Vᵀ the result is V diag(exp t) Vᵀ. Its first and
    second derivatives hold at repeated eigenvalues.

    Args:
        m: A symmetric matrix of shape (p, p).

    Returns:
        A positive definite matrix of shape (p, p).

    Example:
        >>> print(jc.mexp(jc.mlog([[2, 1], [1, 2]]))[0])
        [2. 1.]
    """
    m = require_symmetric("m", m)
    require_finite("m", m)
    t, vectors = spectrum(m)
    require(jnp.exp(t[-1]) < jnp.inf, "The exponential of m is beyond the dtype's range.")
    # Divided differences judge a gap beside the size of its ends, so those are moved clear of 0.
    shift = 1 - t[0]
    eigen, zero = Spectrum(t + shift, vectors), jnp.zeros((), m.dtype)
    return smooth_function(_exp, add_diagonal(m, shift), eigen, (shift,), zero)


@compiled
def is_positive_definite(m: Data, *, tol: Number | None = None, method: str = "eigen") -> Array:
    """Whether a symmetric matrix is positive definite, so that it can serve as a covariance.

    Args:
        m: A symmetric matrix of shape (p, p).
        tol: As in :func:`mpower`.
        method: ``"eigen"`` asks whether every eigenvalue is above ``tol``. ``"chol"`` asks whether
            a Cholesky factorisation succeeds, and ignores ``tol``.

    Returns:
        A boolean scalar.

    Example:
        >>> print(jc.is_positive_definite([[1, 2], [2, 1]]))
        False
    """
    m, eigen, tol = _decomposed(m, tol)
    if choose("method", method, ("eigen", "chol"), abbreviate=True) == "chol":
        return jnp.all(jnp.diagonal(jnp.linalg.cholesky(lax.stop_gradient(m))) > 0)
    return jnp.all(eigen.values > tol)


def _shortfall(t: Array, floor: Array) -> Array:
    return jnp.where(t < floor, floor - t, 0)


@compiled
def make_positive_definite(m: Data, *, tol: Number | None = None) -> Array:
    """Make a symmetric matrix positive definite by raising its smallest eigenvalues.

    For the eigendecomposition m = V diag(t) Vᵀ the result is::

        V diag(max(t, 2·tol)) Vᵀ

    This changes the diagonal. To keep a diagonal of 1, use :func:`nearest_correlation`.

    Args:
        m: A symmetric matrix of shape (p, p).
        tol: As in :func:`mpower`.

    Returns:
        A positive definite matrix of shape (p, p).

    Example:
        >>> print(jc.make_positive_definite([[1, 2], [2, 1]], tol=0.5))
        [[2. 1.]
         [1. 2.]]
    """
    m, eigen, level = _decomposed(m, tol)
    lifted = m + matrix_function(_shortfall, m, eigen, (2 * level,))
    if tol is not None:
        return lifted

    def rebuilt(_: Array) -> Array:
        """A sum of squares, since the one above cancels in the small variables."""
        positive = matrix_function(lambda t: jnp.maximum(t, 0), m, eigen, ())
        return add_diagonal(positive, 2 * own_rounding(positive))

    return rarely(is_graded(variable_sizes(m)) & jnp.any(eigen.values < 2 * level), rebuilt, lifted)
