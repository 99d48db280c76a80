"""The nearest correlation matrix by the semismooth Newton method of Qi and Sun (2006).

The projection of G on the positive semidefinite matrices with diagonal b is (G + diag y)₊,
where y minimises the convex function θ(y) = ½‖(G + diag y)₊‖² - b Σy.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.control import select
from .._core.implicit import Solution, first_order_only
from .._core.numerics import add_diagonal, divide, eps, mm
from .._core.selective import solver_loop
from .cg import Operator, conjugate_gradients, implicit_solve
from .spectral import Spectrum, compose, positive_part_differences, rotate_scale, spectrum


class _Point(NamedTuple):
    y: Array
    eigen: Spectrum
    value: Array
    gradient: Array
    error: Array  # the root mean square of the gradient
    spread: Array  # the largest eigenvalue in size


def _evaluate(g: Array, b: Array, y: Array) -> _Point:
    eigen = spectrum(add_diagonal(g, y))
    positive = jnp.maximum(eigen.values, 0)
    value = mm(positive, positive) / 2 - mm(jnp.broadcast_to(b, y.shape), y)
    gradient = mm(eigen.vectors**2, positive) - b
    error = jnp.sqrt(mm(gradient, gradient) / len(g))
    return _Point(y, eigen, value, gradient, error, jnp.maximum(-eigen.values[0], eigen.values[-1]))


def _tolerance(point: _Point) -> Array:
    # The diagonal cannot be known better than the eigenvalues that it is rebuilt from.
    return jnp.clip(2 * eps(point.y) * point.spread, eps(point.y) ** 0.75, eps(point.y) ** 0.4)


def _hessian(eigen: Spectrum, ridge: Any) -> tuple[Operator, Operator]:
    """The generalised Hessian of θ, and the inverse of its diagonal."""
    v, omega = eigen.vectors, positive_part_differences(eigen.values)
    ones = jnp.ones_like(eigen.values)
    diagonal = mm(mm(v * v, omega) * v * v, ones) + ridge

    def apply(h: Array) -> Array:
        return mm(mm(v, omega * mm(v.T * h[None, :], v)) * v, ones) + ridge * h

    return apply, lambda r: r / jnp.maximum(diagonal, eps(r))


def _solve(g: Array, b: Array, needed: Array, max_steps: int) -> tuple[Spectrum, Array, Array]:
    def step(state: Any) -> Any:
        point, length, steps = state
        ridge = 1e-2 * jnp.minimum(point.error, 1) / (1 + point.spread)
        operator, precondition = _hessian(point.eigen, ridge)
        accuracy = jnp.minimum(
            jnp.maximum(point.error, divide(_tolerance(point), 10 * point.error)), 1e-2
        )
        direction, _ = conjugate_gradients(
            operator, -point.gradient, precondition, accuracy, 2 * len(g) + 10
        )
        trial = _evaluate(g, b, point.y + length * direction)
        # Close to the solution θ changes by less than its rounding, and the gradient decides.
        noise = 16 * eps(g) * (jnp.abs(point.value) + point.spread**2)
        decrease = point.value - trial.value
        accepted = (steps < 0) | jnp.where(
            jnp.abs(decrease) > noise,
            decrease > -1e-4 * length * mm(point.gradient, direction),
            trial.error < point.error,
        )
        return select(accepted, trial, point), jnp.where(accepted, 1, length / 2), steps + 1

    def unfinished(state: Any) -> Array:
        point, _, steps = state
        return needed & ((steps < 0) | ((point.error > _tolerance(point)) & (steps < max_steps)))

    # Step -1 has length 0 and only evaluates y = 0, so that the evaluation is compiled once.
    zero, zeros = jnp.zeros((), g.dtype), jnp.zeros(len(g), g.dtype)
    start = _Point(zeros, Spectrum(zeros, jnp.zeros_like(g)), zero, zeros, zero, zero)
    point, _, steps = solver_loop(unfinished, step, (start, zero, jnp.int32(-1)))
    return point.eigen, point.error <= _tolerance(point), steps


def _projection(eigen: Spectrum, converged: Array, steps: Array) -> Solution:
    return Solution(compose(eigen.vectors, jnp.maximum(eigen.values, 0)), converged, steps)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def project(g: Array, b: Array, needed: Array, max_steps: int) -> Solution:
    """The positive semidefinite matrix with diagonal ``b`` nearest to ``g``, which has it too.

    Unless it is ``needed`` it is 0, and so is its derivative, and it costs a batch no step.
    """
    return _projection(*_solve(g, b, needed, max_steps))


@project.defjvp
def _project_jvp(max_steps: int, primals: Any, tangents: Any) -> Any:
    (g, b), needed = first_order_only(primals[:2], primals[:2]), primals[2]
    dg, db = (jnp.where(needed, tangent, 0) for tangent in tangents[:2])
    eigen, converged, steps = _solve(g, b, needed, max_steps)
    derivative = functools.partial(
        rotate_scale, eigen.vectors, positive_part_differences(eigen.values)
    )
    operator, precondition = _hessian(eigen, 0.0)
    dy = implicit_solve(operator, db - jnp.diagonal(derivative(dg)), precondition, 10 * len(g) + 20)
    return _projection(eigen, converged, steps).with_tangent(derivative(add_diagonal(dg, dy)))
