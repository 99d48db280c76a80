"""Inverses whose derivative rules are written in terms of themselves, and so hold to any order."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from .._core.control import rarely
from .._core.numerics import divide, mm, symmetrize
from .spectral import compose, null_tolerance, spectrum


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
def psd_inverse(m: Array, regular: Array) -> tuple[Array, Array, Array, Array]:
    """The pseudo-inverse, the projection on the null space, the log pseudo-determinant, the rank.

    Where ``m`` is known to be ``regular`` they come from a Cholesky factor, and no rank is decided.
    """
    identity = jnp.eye(len(m), dtype=m.dtype)

    def by_eigenvalues(_: Any) -> tuple[Array, ...]:
        t, v = spectrum(m)
        kept = ~(t <= null_tolerance(t))
        inverse = symmetrize(compose(v, divide(1.0, jnp.where(kept, t, 0))))
        null, logs = compose(v, (~kept).astype(m.dtype)), jnp.log(jnp.where(kept, t, 1))
        return inverse, null, jnp.sum(logs), jnp.sum(kept, dtype=jnp.int32)

    inverse, logdet = spd_inverse(jnp.where(regular, m, identity))
    plain: Any = inverse, jnp.zeros_like(m), logdet, jnp.int32(len(m))
    return rarely(~regular, by_eigenvalues, plain)


@psd_inverse.defjvp
def _psd_inverse_jvp(primals: Any, tangents: Any) -> Any:
    """At constant rank (Golub and Pereyra 1973)."""
    inverse, null, _, rank = found = psd_inverse(*primals)
    pulled = mm(inverse, symmetrize(tangents[0]))
    turned = mm(pulled, null)
    change = symmetrize(2 * mm(inverse, turned) - mm(pulled, inverse))
    return found, (
        change,
        -2 * symmetrize(turned),
        jnp.sum(inverse * tangents[0]),
        zero_from_primal(rank),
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
