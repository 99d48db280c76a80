"""Newton's method within an orthant, for a graphical lasso that splitting cannot finish.

Variables of large variance are hardly penalised, and if they are also collinear a first-order
method crawls. Newton's steps do not depend on the units. Each is found by conjugate gradients on
the entries that may move, with the inverse of the whole Hessian, Θ ⊗ Θ, as the preconditioner.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.control import while_loop
from .._core.implicit import Solution
from .._core.numerics import divide, eps, inner, mm, symmetrize
from .._linalg.cg import conjugate_gradients
from .._linalg.inverse import spd_inverse

_MAX_SOLVES = 600
_SOLVES_PER_STEP = 40
_MAX_GRADIENT_STEPS = 100


def _direction(x: Array, w: Array, gradient: Array, sign: Array, penalty: Array) -> Any:
    """Towards the minimum of the quadratic model within the orthant; and the solves that it took.

    The path stops where an entry reaches 0, holds that one, and aims anew. Cutting a whole step
    back to the orthant instead would undo the balance between collinear variables.
    """

    def leg(state: Any) -> Any:
        free, moved, _, solves = state

        def between(m: Array) -> Any:
            return lambda h: jnp.where(free, mm(mm(m, h), m), 0)

        pull = jnp.where(free, -gradient, 0) - between(w)(moved)
        step = conjugate_gradients(between(w), pull, between(x), 0.01, _MAX_GRADIENT_STEPS)[0]
        step = symmetrize(step)
        closing = (step * sign < 0) & (penalty > 0)
        room = jnp.where(closing, divide(jnp.abs(x + moved), jnp.abs(step)), 2)
        length = jnp.minimum(jnp.min(room), 1)
        held = room <= length
        return free & ~held, jnp.where(held, -x, moved + length * step), held.any(), solves + 1

    start = (sign != 0) | (penalty == 0), jnp.zeros_like(x), jnp.array(True), jnp.int32(0)
    _, moved, _, solves = while_loop(lambda s: s[2] & (s[3] < _SOLVES_PER_STEP), leg, start)
    return moved, solves


def finish(start: Array, s: Array, penalty: Array, tolerance: float, max_steps: Array) -> Solution:
    """Minimise ⟨s, X⟩ - log det X + Σ penalty·|X|, from ``start`` if that is positive definite."""

    def objective(x: Array) -> Array:
        logdet = 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(x))))
        return inner(s, x) - logdet + inner(penalty, jnp.abs(x))

    def step(state: Any) -> Any:
        x, _, _, steps = state
        w = spd_inverse(x)[0]
        smooth = s - w
        sign = jnp.where(
            x != 0, jnp.sign(x), -jnp.sign(smooth) * (jnp.abs(smooth) > penalty).astype(x.dtype)
        )
        gradient = jnp.where(sign != 0, smooth + penalty * sign, 0)
        direction, solves = _direction(x, w, gradient, sign, penalty)
        # Without a solution the gradient fades too, but the decrement stays near 1.
        noise = eps(x) * jnp.max(mm(jnp.abs(w), jnp.abs(x)))
        small = jnp.max(jnp.abs(gradient)) <= jnp.clip(noise, tolerance, 50 * tolerance)
        decrement = -inner(gradient, direction)
        converged = small & (decrement <= 100 * tolerance)
        limit = objective(x) + 8 * eps(x) * inner(jnp.abs(s), jnp.abs(x))

        def too_long(length: Array) -> Array:
            enough = objective(x + length * direction) <= limit - 1e-4 * length * decrement
            return ~enough & (length > 1e-6)

        length = while_loop(too_long, lambda length: length / 2, jnp.ones((), x.dtype))
        found = length > 1e-6
        x = jnp.where(found, x + length * direction, x)
        return x, converged, found & ~converged, steps + solves

    def unfinished(state: Any) -> Array:
        return state[2] & (state[3] + _SOLVES_PER_STEP <= jnp.minimum(max_steps, _MAX_SOLVES))

    start = jnp.where(jnp.isfinite(objective(start)), start, jnp.eye(len(s), dtype=s.dtype))
    initial = start, jnp.array(False), jnp.array(True), jnp.int32(0)
    x, converged, _, steps = while_loop(unfinished, step, initial)
    return Solution(x, converged, steps)
