"""Letting the pairs of a dataset move together, along the factors that stand out of its noise.

That takes the posterior mean of a symmetric Δ ~ N(0, θ A ⊗ A) whose entries are seen with noise.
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
from .._core.numerics import inner, mm, once, rescale, sqrt, symmetrize, with_diagonal
from .._linalg.cg import Operator, conjugate_gradients
from .._linalg.spectral import matrix_function, spectrum
from .._linalg.triangle import pack, unpack

# These three were chosen by the held-out error of GTEx's genes and of simulated ones.
_OWN_FACTORS = 2 / 3  # their weight in the centre, beside the pool's
_SPREAD_LEFT = 1 / 3  # once they are in the centre
_WEAKEST = 0.05  # of the noise's largest eigenvalue: what A keeps in every direction
# Most real genes reach the tolerance in so many steps, of four p x p products each.
_STEPS = 9
_MAX_STEPS = 500
_TOLERANCE = 1e-6


class System(NamedTuple):
    """P, θ and A; B, whose derivative A carries; and the preconditioner."""

    precision: Array
    theta: Array
    shape: Array
    basis: Array
    damping: Array


def _posterior_covariance(system: System, m: Array) -> tuple[Array, Array]:
    """Its product with ``m``, and whether the solve converged."""
    precision, theta, _, basis, damping = system

    def between(b: Array, m: Array) -> Array:
        """b mᵀ bᵀ. A CPU is quickest with b on the right, and both factors read by rows."""
        return mm(mm(m, b.T).T, b.T)

    inward, outward = (functools.partial(between, b) for b in (once(basis.T), basis))

    def solve(operator: Operator, b: Array) -> tuple[Array, Array]:
        return conjugate_gradients(operator, b, damping.__mul__, _TOLERANCE, _MAX_STEPS, _STEPS)

    def operator(w: Array) -> Array:
        return w + inward(theta * precision * outward(w))

    w, residual = lax.custom_linear_solve(
        operator, theta * inward(m), solve, symmetric=True, has_aux=True
    )
    return symmetrize(outward(w)), residual <= _TOLERANCE


@jax.custom_jvp
def posterior_mean(system: System, y: Array) -> tuple[Array, Array]:
    """The mean of Δ given y, and whether it was reached."""
    return _posterior_covariance(system, system.precision * y)


@posterior_mean.defjvp
def _posterior_mean_jvp(primals: Any, tangents: Any) -> Any:
    """From Δ = θ A q A, with q = P ∘ (y - Δ)."""
    (system, y), (change, dy) = first_order_only(primals, primals), tangents
    mean, converged = posterior_mean(system, y)
    a, q = system.shape, system.precision * (y - mean)
    moved = symmetrize(mm(2 * system.theta * change.shape + change.theta * a, mm(q, a)))
    pulled = change.precision * (y - mean) + system.precision * (dy - moved)
    tangent = moved + _posterior_covariance(system, pulled)[0]
    return (mean, converged), (tangent, jax.custom_derivatives.zero_from_primal(converged))


def _beyond(t: Array, edge: Array) -> Array:
    return t - jnp.clip(t, -edge, edge)


def _strength(t: Array, edge: Array) -> Array:
    return jnp.maximum(jnp.abs(t) - edge, 0) + _WEAKEST * edge


def refit(
    pilot: Array, centre: Array, z: Array, w: Array, spread: Array, own_var: Array, p: int
) -> tuple[Array, Array]:
    """A better estimate than ``pilot``, which shrank each z towards its centre by itself.

    The work is done on a scale at which the precisions are about 1. There the eigenvalues of the
    pilot's noise lie within twice the norm of one of its rows (Wigner 1958), and the factors are
    what lies beyond that edge.
    """
    precision, signal = w / (1 + w * own_var), spread + own_var
    noise = w * (signal / (1 + w * signal)) ** 2
    weights, m = once(unpack(once(jnp.stack([precision, pilot])), p, 0))
    totals = mm(weights, jnp.ones_like(m[0])) + p
    root = jnp.sqrt(totals * lax.rsqrt(total(totals)))
    units = pack(root[:, None] * root[None, :])
    edge = 2 * sqrt(2 * inner(noise, units**2) / p) + 1e-6

    # As in factor analysis, a column's strongest correlation stands for its share in the factors.
    m = rescale(with_diagonal(m, jnp.max(jnp.abs(m), axis=1)), root)
    eigen = spectrum(m)
    factors = pack(matrix_function(_beyond, m, eigen, (edge,))) / units
    centre = once(centre + _OWN_FACTORS * (factors - centre))

    shape = matrix_function(_strength, m, eigen, (edge,))
    theta = _SPREAD_LEFT * spread * inner(root, root) / jnp.trace(shape)
    values = _strength(eigen.values, edge)
    basis = eigen.vectors * jnp.sqrt(values)[None, :] / root[:, None]
    damping = 1 / (1 + theta * values[:, None] * values[None, :])
    system = System(weights, theta, rescale(shape, 1 / root), basis, damping)
    shared, converged = posterior_mean(system, unpack(z - centre, p, 0))
    mean = centre + pack(shared)
    return mean + own_var * precision * (z - mean), converged
