"""Preconditioned conjugate gradients on arrays of any shape."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import fori_loop, while_loop
from .._core.device.backend import per_platform
from .._core.numerics import divide, eps, inner
from .._core.selective import solver_loop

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

    An accelerator takes the first ``min_steps`` without a test, so as not to wait for its host.
    Only the members of a batch that need more take more.
    """
    scale = jnp.max(jnp.abs(b))
    b = divide(b, scale)
    initial = inner(b, b)

    def unfinished(state: Any) -> Array:
        _, residual, _, _, steps = state
        return (inner(residual, residual) > rtol**2 * initial) & (steps < max_steps)

    @jax.jit
    def step(state: Any) -> Any:
        x, residual, direction, previous, steps = state
        z = precondition(residual)
        current = inner(residual, z)
        direction = z + divide(current, previous) * direction
        image = operator(direction)
        length = divide(current, inner(direction, image))
        return x + length * direction, residual - length * image, direction, current, steps + 1

    zero = jnp.zeros_like(b)
    start = zero, b, zero, jnp.zeros((), b.dtype), jnp.int32(0)

    def untested() -> Any:
        return fori_loop(0, min_steps, lambda _, state: step(state), start)

    begun = per_platform(lambda cpu: start if cpu else untested()) if min_steps else start
    x, residual, *_ = (solver_loop if min_steps else while_loop)(unfinished, step, begun)
    return x * scale, jnp.sqrt(divide(inner(residual, residual), initial))


def implicit_solve(operator: Operator, b: Array, precondition: Operator, max_steps: int) -> Array:
    """The linear solve of an implicit derivative: accurate and transposable, or else NaN."""

    def solve(matvec: Operator, b: Array) -> Array:
        x, residual = conjugate_gradients(matvec, b, precondition, eps(b) ** 0.75, max_steps)
        return jnp.where(residual <= eps(b) ** 0.4, x, jnp.nan)

    return lax.custom_linear_solve(operator, b, solve, symmetric=True)
