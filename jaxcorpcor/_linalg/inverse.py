"""Inverses whose derivative rules are written in terms of themselves, and so hold to any order."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.device.reductions import count, total
from .._core.numerics import diagonal_of, mm, symmetrize
from .._core.selective import only_where
from .spectral import compose, null_tolerance, spectrum


def _triangular_inverse(factor: Array, *, transposed: bool = False) -> Array:
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return lax.linalg.triangular_solve(
        factor, identity, left_side=True, lower=True, transpose_a=transposed
    )


def cholesky_inverse_root(m: Array) -> Array:
    """L⁻¹, for m = LLᵀ."""
    return _triangular_inverse(lax.linalg.cholesky(m, symmetrize_input=False))


@jax.custom_jvp
def spd_inverse(m: Array) -> tuple[Array, Array]:
    """The inverse and log-determinant of a positive definite matrix; NaN for any other."""
    factor = lax.linalg.cholesky(m, symmetrize_input=False)
    root = _triangular_inverse(factor)
    return symmetrize(mm(root.T, root)), 2 * total(jnp.log(jnp.diagonal(factor)))


@spd_inverse.defjvp
def _spd_inverse_jvp(primals: Any, tangents: Any) -> Any:
    inverse, logdet = spd_inverse(*primals)
    (dm,) = tangents
    return (inverse, logdet), (-symmetrize(mm(mm(inverse, dm), inverse)), jnp.sum(inverse * dm))


@jax.custom_jvp
def inverse_root(m: Array, regular: Array) -> tuple[Array, Array, Array, Array]:
    """A G with GᵀG = m⁺, the projection on the null space, the log pseudo-determinant, the rank.

    Where ``m`` is known to be ``regular`` they come from a Cholesky factor, and no rank is decided.
    Any rotation of G would serve, and the derivative is right for results on which all agree.
    """

    def by_eigenvalues(flat: Array) -> tuple[Array, Array, Array]:
        t, v = spectrum(flat.reshape(m.shape).T)
        kept = ~(t <= null_tolerance(t))
        pivots = jnp.sqrt(jnp.where(kept, t, 0))
        root = jnp.where(kept[:, None], v.T / pivots[:, None], 0)
        return root.ravel(), compose(v, (~kept).astype(m.dtype)), pivots

    # Transposed, m lies as LAPACK wants it, and the solution as we do.
    factor = jnp.where(regular, m, jnp.eye(len(m), dtype=m.dtype)).T
    factor = lax.linalg.cholesky(factor, symmetrize_input=False)
    root, pivots = _triangular_inverse(factor, transposed=True).T, diagonal_of(factor.T)
    # Flat arrays enter and leave a branch as they lie, with no copies.
    plain = root.ravel(), jnp.zeros_like(m), pivots
    root, null, pivots = only_where(~regular, by_eigenvalues, (m.ravel(),), plain)
    logdet = 2 * total(jnp.log(jnp.where(pivots == 0, 1, pivots)))
    return root.reshape(m.shape), null, logdet, count(pivots != 0)


@inverse_root.defjvp
def _inverse_root_jvp(primals: Any, tangents: Any) -> Any:
    """At constant rank (Golub and Pereyra 1973)."""
    root, null, _, rank = found = inverse_root(*primals)
    pulled = mm(root, symmetrize(tangents[0]))
    inner, turned = mm(pulled, root.T), mm(root.T, mm(pulled, null))
    change = mm(root, turned) - mm(inner, root) / 2
    return found, (
        change,
        -2 * symmetrize(turned),
        jnp.sum(diagonal_of(inner)),
        jax.custom_derivatives.zero_from_primal(rank),
    )


@jax.custom_jvp
def as_pseudoinverse(m: Array, inverse: Array) -> Array:
    """``inverse``, the pseudo-inverse of ``m``, with its derivative at constant rank."""
    return inverse


@as_pseudoinverse.defjvp
def _pseudoinverse_jvp(primals: Any, tangents: Any) -> Any:
    # Golub and Pereyra (1973), bracketed so that nothing is larger than m itself.
    m, dm = primals[0], tangents[0]
    inverse = as_pseudoinverse(*primals)
    tall = m.shape[0] > m.shape[1]
    a, da, x = (m.T, dm.T, inverse.T) if tall else (m, dm, inverse)
    left = mm(x.T, da.T)
    left = mm(x, left - mm(mm(left, a), x) - mm(da, x))
    right = mm(da.T, mm(x.T, x))
    tangent = left + right - mm(x, mm(a, right))
    return inverse, tangent.T if tall else tangent
