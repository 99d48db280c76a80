"""Inverses whose derivative rules are written in terms of themselves, and so hold to any order."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.numerics import mm, symmetrize


@jax.custom_jvp
def spd_inverse(m: Array) -> tuple[Array, Array]:
    """The inverse and log-determinant of a positive definite matrix; NaN for any other."""
    factor = lax.linalg.cholesky(m, symmetrize_input=False)
    identity = jnp.eye(len(m), dtype=m.dtype)
    root = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    return symmetrize(mm(root.T, root)), 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))


@spd_inverse.defjvp
def _spd_inverse_jvp(primals: Any, tangents: Any) -> Any:
    inverse, logdet = spd_inverse(*primals)
    (dm,) = tangents
    return (inverse, logdet), (-symmetrize(mm(mm(inverse, dm), inverse)), jnp.sum(inverse * dm))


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
