"""The posterior mean of a symmetric Δ ~ N(0, θ A ⊗ A) whose entries are seen with noise."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.numerics import mm, rescale, sqrt, symmetrize
from .._linalg.cg import Operator, conjugate_gradients
from .._linalg.spectral import matrix_function, rotate_scale, spectrum

# Ten steps, of six p x p products each, reach the tolerance on real genes. More are taken only
# where they are needed.
_STEPS = 10
_MAX_STEPS = 500
_TOLERANCE = 1e-5


def smooth(y: Array, precision: Array, shape: Array, theta: Array) -> tuple[Array, Array]:
    """The mean of Δ given y = Δ + noise, and whether it was reached.

    A is the positive part of ``shape``. With S = √precision taken entrywise, the mean is
    θ A (S ∘ U) A, where U + S ∘ (θ A (S ∘ U) A) = S ∘ y. If the precision were aaᵀ, one
    eigendecomposition would solve that, and it is near enough to precondition it.
    """
    totals = jnp.sum(precision, axis=1) + len(y)
    root = jnp.sqrt(totals / jnp.sqrt(jnp.sum(totals)))
    scaled = rescale(shape, root)
    eigen = spectrum(scaled)
    a = rescale(matrix_function(lambda t: jnp.maximum(t, 0), scaled, eigen, ()), 1 / root)
    values = jnp.maximum(eigen.values, 0)
    damping = 1 / (1 + lax.stop_gradient(theta) * values[:, None] * values[None, :])
    s, seen = sqrt(precision), (precision > 0).astype(y.dtype)

    def prior(m: Array) -> Array:
        return theta * mm(mm(a, m), a)

    def operator(u: Array) -> Array:
        return u + s * prior(s * u)

    def precondition(m: Array) -> Array:
        return jnp.where(seen > 0, rotate_scale(eigen.vectors, damping, m * seen), m)

    def solve(operator: Operator, b: Array) -> tuple[Array, Array]:
        return conjugate_gradients(operator, b, precondition, _TOLERANCE, _MAX_STEPS, _STEPS)

    u, residual = lax.custom_linear_solve(operator, s * y, solve, symmetric=True, has_aux=True)
    return symmetrize(prior(s * u)), residual <= _TOLERANCE
