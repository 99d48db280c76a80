"""The singular value decomposition and what is read from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compiled import Data, Number, compiled, require, require_finite
from .._implicit import first_order_only
from .._inputs import check_matrix, check_shape
from .._numerics import divide, mm
from .inverse import as_pseudoinverse
from .spectral import rank_tolerance


class SVD(NamedTuple):
    """``m = u @ diag(d) @ v.T`` with min(n, p) columns, all zero past ``rank``."""

    d: Array
    u: Array
    v: Array
    rank: Array


class RankCondition(NamedTuple):
    """The numerical rank, the condition number, and the tolerance that was used."""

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
    u, d, vt = jnp.linalg.svd(lax.stop_gradient(m), full_matrices=False)
    kept = d > rank_tolerance(d, max(m.shape), lax.stop_gradient(tol))
    return jnp.where(kept, d, 0), jnp.where(kept[None], u, 0), jnp.where(kept[None], vt.T, 0)


@jax.custom_jvp
def _as_svd(m: Array, factors: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    return factors


@_as_svd.defjvp
def _svd_jvp(primals: Any, tangents: Any) -> Any:
    m, dm = primals[0], tangents[0]
    d, u, v = first_order_only(primals[1], m)
    right, left = mm(dm, v), mm(dm.T, u)
    inner = mm(u.T, right)
    # Within a repeated singular value the basis is arbitrary, so it is held still.
    gap = d[None, :] - d[:, None]
    gap = jnp.where(jnp.abs(gap) > rank_tolerance(d, max(m.shape)), gap, 0)
    shared = (inner + inner.T) * divide(0.5, gap)
    opposed = (inner - inner.T) * divide(0.5, d[None, :] + d[:, None])
    reciprocal = divide(1.0, d)[None, :]
    du = mm(u, shared + opposed) + (right - mm(u, inner)) * reciprocal
    dv = mm(v, shared - opposed) + (left - mm(v, inner.T)) * reciprocal
    return (d, u, v), (jnp.diagonal(inner), du, dv)


@compiled
def fast_svd(m: Data, *, tol: Number | None = None) -> SVD:
    """The singular values above ``tol`` and their vectors.

    Args:
        m: A matrix of shape (n, p).
        tol: Singular values up to this count as zero. Default: max(n, p) · max(d) · eps.

    Shapes are static, so there are always min(n, p) columns; those past ``rank`` are zero.

    >>> int(jc.fast_svd([[1, 2], [2, 4], [3, 6]]).rank)
    1
    """
    m = _checked(m, tol)
    d, u, v = _as_svd(m, _truncated_svd(m, tol))
    return SVD(d, u, v, jnp.sum(d > 0, dtype=jnp.int32))


@compiled
def pseudoinverse(m: Data, *, tol: Number | None = None) -> Array:
    """The Moore-Penrose inverse, of shape (p, n). Arguments as in :func:`fast_svd`.

    >>> print(jc.pseudoinverse([[1, 2], [1, 2]]))
    [[0.1 0.1]
     [0.2 0.2]]
    """
    return pseudoinverse_unchecked(_checked(m, tol), tol)


def pseudoinverse_unchecked(m: Array, tol: Array | None = None) -> Array:
    """:func:`pseudoinverse` of a matrix that is known to be finite."""
    d, u, v = _truncated_svd(m, tol)
    return as_pseudoinverse(m, mm(v * divide(1.0, d)[None, :], u.T))


@compiled
def rank_condition(m: Data, *, tol: Number | None = None) -> RankCondition:
    """The number of singular values above ``tol``, and the largest over the smallest.

    Arguments as in :func:`fast_svd`. The condition number of a singular matrix may be infinite.
    """
    d = jnp.linalg.svd(_checked(m, tol), compute_uv=False)
    tol = rank_tolerance(d, max(m.shape), tol)
    return RankCondition(jnp.sum(d > tol, dtype=jnp.int32), divide(d[0], d[-1], jnp.inf), tol)
