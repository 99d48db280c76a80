"""The element-weighted nearest correlation matrix, by an augmented Lagrangian method.

It minimises ½ Σ w (X - G)² over the off-diagonal entries of X ⪰ 0 (Qi and Sun 2011). For a
multiplier Z and a penalty σ, semismooth Newton steps minimise ½ Σ w (X - G)² + ‖(Z - σX)₊‖²/2σ;
then Z becomes (Z - σX)₊.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import select, while_loop
from .._core.implicit import Solution, first_order_only
from .._core.numerics import eps, mm, symmetrize, with_diagonal
from .._core.selective import solver_loop
from .cg import Operator, conjugate_gradients
from .spectral import Spectrum, compose, positive_part_differences, rotate_scale, spectrum

_CG_STEPS = 200


class _Point(NamedTuple):
    x: Array
    z: Array
    sigma: Array
    eigen: Spectrum
    next_z: Array
    value: Array
    gradient: Array


def _evaluate(g: Array, w: Array, x: Array, z: Array, sigma: Array) -> _Point:
    eigen = spectrum(z - sigma * x)
    positive = jnp.maximum(eigen.values, 0)
    next_z = symmetrize(compose(eigen.vectors, positive))
    value = (jnp.sum(w * (x - g) ** 2) + jnp.sum(positive**2) / sigma) / 2
    return _Point(x, z, sigma, eigen, next_z, value, with_diagonal(w * (x - g) - next_z, 0))


def _hessian(point: _Point, w: Array) -> tuple[Operator, Operator, Operator]:
    """The derivative of the projection, the Newton operator, and its preconditioner."""
    v, omega = point.eigen.vectors, positive_part_differences(point.eigen.values)
    diagonal = symmetrize(w + point.sigma * mm(mm(v * v, omega), (v * v).T))

    def derivative(h: Array) -> Array:
        return symmetrize(rotate_scale(v, omega, h))

    def operator(h: Array) -> Array:
        return with_diagonal(w * h + point.sigma * derivative(h), 0)

    return derivative, operator, lambda r: r / diagonal


def _solve(g: Array, w: Array, max_steps: int) -> tuple[_Point, Array, Array]:
    tolerance = eps(g) ** 0.65
    largest_sigma = eps(g) ** -0.2

    def errors(point: _Point) -> tuple[Array, Array, Array]:
        """Stationarity, feasibility, and the level that rounding leaves in the former."""
        noise = 4 * eps(g) * jnp.max(jnp.abs(point.eigen.values))
        feasibility = jnp.max(jnp.abs(point.next_z - point.z)) / point.sigma
        return jnp.max(jnp.abs(point.gradient)), feasibility, jnp.maximum(noise, tolerance / 10)

    def converged(point: _Point) -> Array:
        stationarity, feasibility, noise = errors(point)
        return (stationarity <= noise) & (feasibility <= tolerance)

    def unfinished(state: Any) -> Array:
        point, _, steps = state
        return ~converged(point) & jnp.isfinite(point.value) & (steps < max_steps)

    def step(state: Any) -> Any:
        point, length, steps = state
        stationarity, feasibility, noise = errors(point)
        solved = stationarity <= jnp.maximum(0.05 * feasibility, noise)
        _, operator, precondition = _hessian(point, w)
        direction, _ = conjugate_gradients(
            operator, jnp.where(solved, 0, -point.gradient), precondition, 0.02, _CG_STEPS
        )
        trial = _evaluate(
            g,
            w,
            point.x + length * direction,
            jnp.where(solved, point.next_z, point.z),
            jnp.where(solved, jnp.minimum(3 * point.sigma, largest_sigma), point.sigma),
        )
        decrease = point.value - trial.value
        rounding = 16 * eps(g) * point.value + noise * jnp.trace(point.next_z) / point.sigma
        accepted = solved | jnp.where(
            jnp.abs(decrease) > rounding,
            decrease > -1e-4 * length * jnp.sum(point.gradient * direction),
            jnp.sum(trial.gradient**2) < jnp.sum(point.gradient**2),
        )
        return select(accepted, trial, point), jnp.where(accepted, 1, length / 2), steps + 1

    one = jnp.ones((), g.dtype)
    start = _evaluate(g, w, g, jnp.zeros_like(g), one)
    point, _, steps = solver_loop(unfinished, step, (start, one, jnp.int32(0)))
    return point, converged(point), steps


def _projection(point: _Point, converged: Array, steps: Array) -> Solution:
    # (σX - Z)₊/σ tends to X, and is positive semidefinite all along.
    matrix = compose(point.eigen.vectors, jnp.maximum(-point.eigen.values, 0) / point.sigma)
    return Solution(matrix, converged, steps)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def project_weighted(g: Array, w: Array, max_steps: int) -> Solution:
    """The positive semidefinite matrix with the diagonal of ``g`` that is nearest to it.

    The weights ``w`` are positive and of order 1.
    """
    return _projection(*_solve(g, w, max_steps))


@project_weighted.defjvp
def _project_weighted_jvp(max_steps: int, primals: Any, tangents: Any) -> Any:
    g, w = first_order_only(primals, primals)
    dg, dw = tangents
    point, converged, steps = _solve(g, w, max_steps)
    derivative, operator, precondition = _hessian(point, w)
    sigma = point.sigma

    # The optimality conditions, linearised in the off-diagonal of X and in Z: a symmetric system,
    # which the same multiplier iteration solves.
    def system(unknowns: Array) -> Array:
        dx, dz = unknowns
        moved = derivative(dz - sigma * dx)
        return jnp.stack([with_diagonal(w * dx - moved, 0), (moved - dz) / sigma])

    def solve(matvec: Operator, b: Array) -> Array:
        b = jnp.stack([with_diagonal(symmetrize(b[0]), 0), symmetrize(b[1])])
        size = jnp.max(jnp.abs(b))

        def unfinished(state: Any) -> Array:
            _, residual, count = state
            return (jnp.max(jnp.abs(residual)) > eps(g) ** 0.6 * size) & (count < max_steps)

        def refine(state: Any) -> Any:
            (dx, dz), residual, count = state
            change, _ = conjugate_gradients(operator, residual[0], precondition, 1e-3, _CG_STEPS)
            dx = dx + change
            unknowns = jnp.stack([dx, derivative(dz - sigma * dx) - sigma * b[1]])
            return unknowns, b - matvec(unknowns), count + 1

        unknowns, residual, _ = while_loop(unfinished, refine, (jnp.zeros_like(b), b, 0))
        return jnp.where(jnp.max(jnp.abs(residual)) <= eps(g) ** 0.3 * size, unknowns, jnp.nan)

    diagonal = dg - with_diagonal(dg, 0)
    pushed = derivative(diagonal)
    b = jnp.stack([with_diagonal(w * dg - dw * (point.x - g) - sigma * pushed, 0), pushed])
    dx = lax.custom_linear_solve(system, b, solve, symmetric=True)[0]
    return _projection(point, converged, steps).with_tangent(dx + diagonal)
