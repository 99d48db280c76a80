"""The posterior mean of a symmetric Δ ~ N(0, θ A ⊗ A) whose entries are seen with noise.

With A = BBᵀ and precisions P it is B W Bᵀ, where W + θ Bᵀ(P ∘ B W Bᵀ)B = θ Bᵀ(P ∘ y)B. If P were
aaᵀ, a B from one eigendecomposition would make that diagonal, and it is near enough to serve as the
preconditioner.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.device.reductions import total
from .._core.implicit import first_order_only
from .._core.numerics import mm, once, rescale, symmetrize
from .._linalg.cg import Operator, conjugate_gradients
from .._linalg.spectral import matrix_function, spectrum

# Most real genes reach the tolerance in so many steps, of four p x p products each.
_STEPS = 9
_MAX_STEPS = 500
_TOLERANCE = 1e-6
_ROUGH_STEPS = 5  # with which a pool's estimates are within 0.001 of those from exact derivatives


class _System(NamedTuple):
    precision: Array
    theta: Array
    shape: Array  # A, which carries the derivative of B
    basis: Array  # B
    damping: Array


def _posterior_covariance(system: _System, m: Array, rough: bool = False) -> tuple[Array, Array]:
    """Its product with ``m``, and whether the solve converged."""
    precision, theta, _, basis, damping = system

    def between(b: Array, m: Array) -> Array:
        """b mᵀ bᵀ. A CPU is quickest with b on the right, and both factors read by rows."""
        return mm(mm(m, b.T).T, b.T)

    inward, outward = (functools.partial(between, b) for b in (once(basis.T), basis))

    def solve(operator: Operator, b: Array) -> tuple[Array, Array]:
        steps = (_ROUGH_STEPS, _ROUGH_STEPS) if rough else (_MAX_STEPS, _STEPS)
        return conjugate_gradients(operator, b, lambda r: damping * r, _TOLERANCE, *steps)

    def operator(w: Array) -> Array:
        return w + inward(theta * precision * outward(w))

    w, residual = lax.custom_linear_solve(
        operator, theta * inward(m), solve, symmetric=True, has_aux=True
    )
    return symmetrize(outward(w)), residual <= _TOLERANCE


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _mean(rough: bool, system: _System, y: Array) -> tuple[Array, Array]:
    return _posterior_covariance(system, system.precision * y)


@_mean.defjvp
def _mean_jvp(rough: bool, primals: Any, tangents: Any) -> Any:
    """From Δ = θ A q A, with q = P ∘ (y - Δ)."""
    (system, y), (change, dy) = first_order_only(primals, primals), tangents
    mean, converged = _mean(rough, system, y)
    a, q = system.shape, system.precision * (y - mean)
    moved = symmetrize(mm(2 * system.theta * change.shape + change.theta * a, mm(q, a)))
    pulled = change.precision * (y - mean) + system.precision * (dy - moved)
    tangent = moved + _posterior_covariance(system, pulled, rough)[0]
    return (mean, converged), (tangent, jax.custom_derivatives.zero_from_primal(converged))


def smooth(
    y: Array, precision: Array, shape: Array, theta: Array, *, rough: bool = False
) -> tuple[Array, Array]:
    """The mean of Δ given y, and whether it was reached. A is the positive part of ``shape``.

    ``rough`` derivatives are enough to steer a search.
    """
    totals = mm(precision, jnp.ones_like(y[0])) + len(y)
    root = jnp.sqrt(totals * lax.rsqrt(total(totals)))
    scaled = rescale(shape, root)
    eigen = spectrum(scaled)
    a = rescale(matrix_function(lambda t: jnp.maximum(t, 0), scaled, eigen, ()), 1 / root)
    values = jnp.maximum(eigen.values, 0)
    basis = eigen.vectors * jnp.sqrt(values)[None, :] / root[:, None]
    damping = 1 / (1 + theta * values[:, None] * values[None, :])
    return _mean(rough, _System(precision, theta, a, basis, damping), y)
