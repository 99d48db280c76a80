"""Preconditioned conjugate gradients on arrays of any shape."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._core.control import fori_loop, while_loop
from .._core.numerics import divide, eps, inner

Operator = Callable[[Array], Array]


def conjugate_gradients(
    operator: Operator,
    b: Array,
    precondition: Operator,
    rtol: Any,
    max_steps: int,
    min_steps: int = 0,
) -> tuple[Array, Array]:
    """Solve ``operator(x) = b`` from x = 0. Also returns the relative residual.

    The first ``min_steps`` are taken without a test, so a device need not wait for its host.
    """
    scale = jnp.max(jnp.abs(b))
    b = divide(b, scale)
    initial = inner(b, b)

    def unfinished(state: Any) -> Array:
        _, residual, _, _, steps = state
        return (inner(residual, residual) > rtol**2 * initial) & (steps < max_steps)

    def step(state: Any) -> Any:
        x, residual, direction, previous, steps = state
        z = precondition(residual)
        current = inner(residual, z)
        direction = z + divide(current, previous) * direction
        image = operator(direction)
        length = divide(current, inner(direction, image))
        return x + length * direction, residual - length * image, direction, current, steps + 1

    zero = jnp.zeros_like(b)
    start = zero, b, zero, jnp.zeros((), b.dtype), 0
    if min_steps:
        start = fori_loop(0, min_steps, lambda _, state: step(state), start)
    x, residual, *_ = while_loop(unfinished, step, start)
    return x * scale, jnp.sqrt(divide(inner(residual, residual), initial))


def implicit_solve(operator: Operator, b: Array, precondition: Operator, max_steps: int) -> Array:
    """The linear solve of an implicit derivative: accurate and transposable, or else NaN."""

    def solve(matvec: Operator, b: Array) -> Array:
        x, residual = conjugate_gradients(matvec, b, precondition, eps(b) ** 0.75, max_steps)
        return jnp.where(residual <= eps(b) ** 0.4, x, jnp.nan)

    return lax.custom_linear_solve(operator, b, solve, symmetric=True)
