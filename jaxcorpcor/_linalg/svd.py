"""What is read from the singular value decomposition: the rank and the pseudo-inverse."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import axes
from .._core.compiled import Data, Number, compiled
from .._core.control import fori_loop, rarely, select
from .._core.inputs import check_matrix, check_shape
from .._core.numerics import NEGLIGIBLE_VARIANCE, divide, mm
from .._core.requirements import caution, require, require_finite
from .._core.results import public_result
from .._core.selective import only_where
from .decompose import as_svd, singular_values, thin_svd
from .graded import UNEQUAL_UNITS, is_graded
from .inverse import as_pseudoinverse
from .spectral import rank_tolerance


@public_result
class SVD(NamedTuple):
    """The result of :func:`fast_svd`, in which ``m = u @ diag(d) @ v.T`` and k = min(n, p).

    Attributes:
        d: The k singular values, from the largest down. Those past ``rank`` are 0.
        u: The left singular vectors, of shape (n, k). Columns past ``rank`` are 0.
        v: The right singular vectors, of shape (p, k). Columns past ``rank`` are 0.
        rank: The number of singular values above the tolerance.
    """

    d: Array
    u: Array
    v: Array
    rank: Array


@public_result
class RankCondition(NamedTuple):
    """The result of :func:`rank_condition`.

    Attributes:
        rank: The number of singular values above ``tol``.
        condition: The largest singular value over the smallest.
        tol: The tolerance that was used.
    """

    rank: Array
    condition: Array
    tol: Array


def check_tolerance(tol: Array | None) -> None:
    """A tolerance is a non-negative scalar."""
    if tol is not None:
        check_shape("tol", tol, ())
        require(tol >= 0, "tol is negative or NaN. Pass a value of at least 0, or omit it.")


def _checked(m: Array, tol: Array | None) -> Array:
    check_matrix("m", m, square=False)
    check_tolerance(tol)
    require_finite("m", m)
    # LAPACK may never return from a matrix that holds infinity.
    return jnp.where(jnp.isfinite(m).all(), m, 0)


def _truncated_svd(m: Array, tol: Array | None) -> tuple[Array, Array, Array]:
    u, d, vt = thin_svd(m)
    kept = d > rank_tolerance(d, max(m.shape), lax.stop_gradient(tol))
    return jnp.where(kept, d, 0), jnp.where(kept[None], u, 0), jnp.where(kept[None], vt.T, 0)


def _balanced(m: Array) -> tuple[Array, Array]:
    """Scales that bring the largest entry of each row and column near 1 (Ruiz 2001)."""
    a = jnp.abs(lax.stop_gradient(m))

    def step(_: int, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        b = a * scales[0][:, None] * scales[1][None, :]
        rows, columns = (
            jnp.where(jnp.max(a, axis=k) > NEGLIGIBLE_VARIANCE * jnp.max(a), jnp.max(b, axis=k), 1)
            for k in (1, 0)
        )
        return scales[0] * lax.rsqrt(rows), scales[1] * lax.rsqrt(columns)

    start = lax.rsqrt(jnp.where(jnp.max(a) > 0, jnp.max(a), 1))
    return fori_loop(0, 10, step, (jnp.full(len(a), start), jnp.full(a.shape[1], start)))


def numerical_rank(m: Array) -> Array:
    """Of a finite matrix, at the default tolerance."""
    d = singular_values(m)
    return jnp.sum(d > rank_tolerance(d, max(m.shape)), dtype=jnp.int32)


def _has_higher_rank(m: Array, rank: Array) -> Array:
    rows, columns = _balanced(m)
    spread = jnp.max(rows) / jnp.min(rows) * (jnp.max(columns) / jnp.min(columns))
    graded = is_graded(jnp.stack([spread, jnp.ones_like(spread)]))
    return only_where(graded, numerical_rank, (m * rows[:, None] * columns[None, :],), rank) > rank


def _hidden_by_units(m: Array, rank: Array) -> Array:
    """Whether ``m`` has a higher rank than this once its rows and columns are of one size."""
    m = lax.stop_gradient(m)
    return rarely(rank < min(m.shape), lambda _: _has_higher_rank(m, rank), jnp.array(False))


def _rank(d: Array) -> Array:
    return jnp.sum(d > 0, dtype=jnp.int32)


def inverse_and_rank(m: Array, tol: Array | None = None) -> tuple[Array, Array]:
    """The pseudo-inverse and the rank of a finite matrix, without a derivative."""
    d, u, v = _truncated_svd(m, tol)
    return mm(v * divide(1.0, d)[None, :], u.T), _rank(d)


def _inverse_in_any_units(m: Array, plain: tuple[Array, Array]) -> tuple[Array, Array]:
    """At full rank the scale of each short side can be taken out, and put back exactly."""
    m, (n, p) = lax.stop_gradient(m), m.shape
    if n == p:
        rows, columns = _balanced(m)
    else:
        size = jnp.max(jnp.abs(m), axis=int(n < p))
        short = 1 / jnp.where(size > NEGLIGIBLE_VARIANCE**0.5 * jnp.max(size), size, jnp.max(size))
        short = jnp.where(jnp.isfinite(short), short, 1)
        long = jnp.ones(max(n, p), m.dtype)
        rows, columns = (short, long) if n < p else (long, short)

    extremes = jnp.stack([jnp.min(rows) * jnp.min(columns), jnp.max(rows) * jnp.max(columns)])
    balanced, graded = m * rows[:, None] * columns[None, :], is_graded(extremes)
    inverse, rank = only_where(graded, inverse_and_rank, (balanced,), plain)
    inverse = inverse * columns[:, None] * rows[None, :]
    return select(graded & (rank == min(n, p)), (inverse, rank), plain)


@axes(m="np", d="-", u="n-", v="p-")
@compiled
def fast_svd(m: Data, *, tol: Number | None = None) -> SVD:
    """The singular value decomposition m = U diag(d) Vᵀ, without the part that is only rounding.

    Args:
        m: A matrix of shape (n, p).
        tol: Singular values up to this size count as zero. By default it is max(n, p) times the
            largest singular value times the precision of the dtype.

    Returns:
        An :class:`SVD`. Shapes in JAX cannot depend on values, so it always has min(n, p)
        columns, and those past its ``rank`` are zero.

    Example:
        >>> int(jc.fast_svd([[1, 2], [2, 4], [3, 6]]).rank)
        1
    """
    m = _checked(m, tol)
    d, u, v = as_svd(m, _truncated_svd(m, tol))
    if tol is None:
        caution(_hidden_by_units(m, _rank(d)), UNEQUAL_UNITS)
    return SVD(d, u, v, _rank(d))


@axes("pn", m="np")
@compiled
def pseudoinverse(m: Data, *, tol: Number | None = None) -> Array:
    """The Moore-Penrose inverse, which exists for any matrix.

    For m = U diag(d) Vᵀ it is V diag(1/d) Uᵀ, over the singular values above ``tol``.

    Args:
        m: A matrix of shape (n, p).
        tol: As in :func:`fast_svd`. Without it, a matrix that has full rank once its rows and
            columns are of one size is inverted whole, whatever their units.

    Returns:
        A matrix of shape (p, n).

    Example:
        >>> print(jc.pseudoinverse([[1, 2], [1, 2]]))
        [[0.1 0.1]
         [0.2 0.2]]
    """
    m = _checked(m, tol)
    inverse, rank = inverse_and_rank(m, tol)
    if tol is None:
        inverse, rank = _inverse_in_any_units(m, (inverse, rank))
        caution(_hidden_by_units(m, rank), UNEQUAL_UNITS)
    return as_pseudoinverse(m, inverse)


@axes(m="np")
@compiled
def rank_condition(m: Data, *, tol: Number | None = None) -> RankCondition:
    """The numerical rank and the condition number of a matrix.

    The rank is the number of singular values above ``tol``. The condition number is the largest
    singular value over the smallest, and may be infinite.

    Args:
        m: A matrix of shape (n, p).
        tol: As in :func:`fast_svd`.

    Returns:
        A :class:`RankCondition`.

    Example:
        >>> result = jc.rank_condition([[4, 0], [0, 1]])
        >>> print(result.rank, result.condition)
        2 4.0
    """
    m = _checked(m, tol)
    d = singular_values(m)
    level = rank_tolerance(d, max(m.shape), tol)
    rank = jnp.sum(d > level, dtype=jnp.int32)
    if tol is None:
        caution(_hidden_by_units(m, rank), UNEQUAL_UNITS)
    return RankCondition(rank, divide(d[0], d[-1], jnp.inf), level)
