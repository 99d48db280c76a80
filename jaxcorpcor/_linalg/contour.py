"""Real powers of a diagonal plus a low-rank matrix, whose eigenvectors no small problem gives.

By Cauchy's formula, with z = exp u,

    R^α y = 1/(2πi) ∮ z^(α+1) (z - R)⁻¹ y du,

and each solve is one of size n by Woodbury's identity. The contour is an ellipse about the
logarithms of the eigenvalues. Their nearest copies lie 2π above and below, so the trapezoid rule
gains a factor exp(asinh(2π/L)) per node, for a half-width L.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.control import rarely, scan
from .._core.numerics import add_diagonal, mm

# By bytes per number: enough for rounding's accuracy up to a condition number of 1e7.
_NODES = {4: 20, 8: 44}
LARGEST_EXPONENT = 16


def _times(a: Array, b: Array) -> Array:
    """A real matrix times a complex one."""
    return lax.complex(mm(a, b.real), mm(a, b.imag))


def repeated_power(
    diagonal: Array, weight: Array, a: Array, null: Array, y: Array, alpha: Array
) -> Array:
    """:func:`low_rank_power` in equal steps of at most 1, for |α| up to ``LARGEST_EXPONENT``."""
    count = jnp.maximum(jnp.ceil(jnp.abs(lax.stop_gradient(alpha))), 1)

    @jax.checkpoint
    def step(y: Array, done: Array) -> tuple[Array, None]:
        power = functools.partial(low_rank_power, diagonal, weight, a, null, alpha=alpha / count)
        return rarely(done < count, power, y), None

    return scan(step, y, jnp.arange(LARGEST_EXPONENT, dtype=y.dtype))[0]


def low_rank_power(
    diagonal: Array, weight: Array, a: Array, null: Array, y: Array, alpha: Array
) -> Array:
    """(diag(diagonal) + weight·aᵀa)^α y, for a positive diagonal, |α| ≤ 1 and ``y`` (p, k).

    ``null`` is a unit vector with aᵀnull = 0. In a system of size n its eigenvalue is raised to
    the size of the others, in whose rounding it would be lost.
    """
    gram = lax.stop_gradient(weight * mm(a, a.T))
    top = jnp.max(diagonal) + jnp.sum(mm(gram, gram) ** 2) ** 0.25
    low, high = jnp.log(lax.stop_gradient(jnp.stack([jnp.min(diagonal), top])))
    width = jnp.maximum((high - low) / 2, 1)
    count = _NODES[y.dtype.itemsize]
    # The lower half of the ellipse gives the conjugates.
    angles = jnp.asarray((np.arange(count) + 0.5) * np.pi / count, y.dtype)
    phases = lax.complex(jnp.broadcast_to(jnp.arcsinh(2 * np.pi / width) / 2, count), angles)

    def complex_(real: Array) -> Array:
        return real.astype(phases.dtype)

    nodes = complex_((low + high) / 2) + complex_(width) * jnp.cosh(phases)
    steps = jnp.exp(complex_(alpha + 1) * nodes) * complex_(width) * jnp.sinh(phases) / count

    @jax.checkpoint
    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        e = 1 / (jnp.exp(node[0]) - complex_(diagonal))[:, None]
        inner = complex_(weight) * _times(a, e * complex_(a.T))
        lift = lax.stop_gradient(jnp.mean(jnp.diagonal(inner)))
        system = add_diagonal(-inner - lift * complex_(jnp.outer(null, null)), 1)
        scores = complex_(weight) * jnp.linalg.solve(system, _times(a, e * complex_(y)))
        return total + (node[1] * e * (complex_(y) + _times(a.T, scores))).real, None

    return scan(add, jnp.zeros_like(y), (nodes, steps))[0]
