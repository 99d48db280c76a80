"""One solver for the graphical lasso and PDSCE: Douglas-Rachford splitting, Anderson-accelerated.

Both minimise  a/2 ‖X‖² - ⟨B, X⟩ - τ log det X + Σ penalty·|X|  over positive definite X. The
proximal map of the smooth part acts on eigenvalues, and that of the penalty is a soft threshold.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control import select
from .._implicit import Solution, first_order_only
from .._linalg.cg import implicit_solve
from .._linalg.inverse import spd_inverse
from .._linalg.spectral import compose, spectrum
from .._numerics import add_diagonal, divide, eps, mm, symmetrize
from .newton import finish

_MEMORY = 10
_RETUNE_EVERY = 50
_BEFORE_NEWTON = 400


class Problem(NamedTuple):
    """The coefficients of the objective; ``b`` and ``penalty`` are symmetric matrices."""

    a: Array
    b: Array
    tau: Array
    penalty: Array


class _Point(NamedTuple):
    v: Array
    sparse: Array
    residual: Array
    eigenvalues: Array
    violation: Array  # of the optimality conditions at the sparse iterate, to first order


def soft_threshold(x: Array, threshold: Array) -> Array:
    """Move ``x`` towards 0 by ``threshold``, stopping there."""
    return jnp.where(jnp.abs(x) >= threshold, x - jnp.sign(x) * threshold, 0)


def _evaluate(problem: Problem, v: Array, rho: Array) -> _Point:
    sparse = soft_threshold(v, problem.penalty / rho)
    t, vectors = spectrum(problem.b + rho * (2 * sparse - v))
    # The positive root of (a + ρ)x² - tx - τ, in the form that does not cancel.
    total = jnp.sqrt(t**2 + 4 * (problem.a + rho) * problem.tau) + jnp.abs(t)
    x = jnp.where(t > 0, total / (2 * (problem.a + rho)), 2 * problem.tau / total)
    residual = symmetrize(compose(vectors, x)) - sparse
    inverse = compose(vectors, 1 / x)
    violation = (problem.a + rho) * residual + problem.tau * mm(mm(inverse, residual), inverse)
    return _Point(v, sparse, residual, x, jnp.max(jnp.abs(violation)))


def _solve(problem: Problem, max_steps: Array, lasso: bool) -> Solution:
    b = problem.b

    tolerance = 1e-9 if b.dtype.itemsize == 8 else 1e-5

    def converged(point: _Point) -> Array:
        """Whether the optimality conditions hold, or the residual is down to rounding."""
        noise = 4 * eps(b) * jnp.maximum(point.eigenvalues[-1], jnp.max(jnp.abs(point.v)))
        return (point.violation <= tolerance) | (jnp.max(jnp.abs(point.residual)) <= noise)

    def unfinished(limit: Array, state: Any) -> Array:
        point, *_, steps = state
        return ~converged(point) & jnp.isfinite(point.residual).all() & (steps < limit)

    def step(state: Any) -> Any:
        point, rho, moves, changes, steps = state
        gram = mm(changes, changes.T)
        ridge = eps(b) ** 0.65 * jnp.diagonal(gram) + (jnp.diagonal(gram) == 0).astype(b.dtype)
        factor = jnp.linalg.cholesky(add_diagonal(gram, ridge))
        mix = jax.scipy.linalg.cho_solve((factor, True), mm(changes, point.residual.ravel()))
        v = symmetrize(point.v + point.residual - mm(mix, moves).reshape(b.shape))

        # ρ should match the typical curvature. Changing it keeps the primal and dual iterates.
        curvature = problem.a + 4 * problem.tau / point.eigenvalues**2
        ideal = jnp.exp(jnp.mean(jnp.log(curvature)))
        retune = (steps % _RETUNE_EVERY == 5) & (jnp.abs(jnp.log(ideal / rho)) > 0.5)
        v = jnp.where(retune, point.sparse + (point.v - point.sparse) * rho / ideal, v)
        rho = jnp.where(retune, ideal, rho)
        trial = _evaluate(problem, v, rho)

        # A plain step never raises the residual, so a mixed step that does is dropped.
        plain = ~jnp.any(changes != 0)
        accepted = plain | (jnp.sum(trial.residual**2) <= jnp.sum(point.residual**2))
        change = (trial.residual - point.residual).ravel()
        keep = accepted & ~retune
        moves = jnp.where(keep, jnp.vstack([(v - point.v).ravel() + change, moves[:-1]]), 0)
        changes = jnp.where(keep, jnp.vstack([change, changes[:-1]]), 0)
        return select(accepted | retune, trial, point), rho, moves, changes, steps + 1

    rho = jnp.ones((), b.dtype)
    history = jnp.zeros((_MEMORY, b.size), b.dtype)
    start = (_evaluate(problem, jnp.eye(len(b), dtype=b.dtype), rho), rho, history, history)

    def split(state: Any, limit: Array) -> tuple[Any, Solution]:
        state = lax.while_loop(functools.partial(unfinished, limit), step, state)
        point, *_, steps = state
        definite = jnp.all(jnp.diagonal(jnp.linalg.cholesky(point.sparse)) > 0)
        return state, Solution(point.sparse, converged(point) & definite, steps)

    if not lasso:
        return split((*start, jnp.int32(0)), max_steps)[1]

    def stage(carried: Any, limit: Array) -> Any:
        """Splitting, and Newton's method if that was not enough."""
        state, best = carried
        state, found = split((*state[:-1], best.steps), jnp.where(best.converged, 0, limit))
        # In float32 splitting stops a digit short of what a last Newton step reaches.
        settled = found.converged & (state[0].violation <= tolerance) & (b.dtype.itemsize == 8)
        left = jnp.where(best.converged | settled, 0, max_steps - found.steps)
        newton = finish(found.value, -b, problem.penalty, tolerance, left)
        found = select(newton.converged, newton, found)._replace(steps=found.steps + newton.steps)
        return (state, select(best.converged, best, found)), None

    nothing = Solution(b, jnp.array(False), jnp.int32(0))
    limits = jnp.stack([jnp.minimum(max_steps, _BEFORE_NEWTON), max_steps])
    return lax.scan(stage, ((*start, jnp.int32(0)), nothing), limits)[0][1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def minimize(problem: Problem, max_steps: Array, lasso: bool) -> Solution:
    """The minimiser, with exact zeros. Its derivative holds the pattern of zeros fixed.

    ``lasso`` says that a = 0 and τ = 1.
    """
    return _solve(problem, max_steps, lasso)


@minimize.defjvp
def _minimize_jvp(lasso: bool, primals: Any, tangents: Any) -> Any:
    problem, max_steps = first_order_only(primals, primals)
    change = tangents[0]
    solution = _solve(problem, max_steps, lasso)
    x, inverse = solution.value, spd_inverse(solution.value)[0]
    free = (x != 0) | (problem.penalty == 0)

    def restricted(m: Array) -> Array:
        return jnp.where(free, symmetrize(m), 0)

    def hessian(h: Array) -> Array:
        h = restricted(h)
        return restricted(problem.a * h + problem.tau * mm(mm(inverse, h), inverse))

    d = jnp.diagonal(inverse)
    scale = divide(1.0, problem.a + problem.tau * d[:, None] * d[None, :])
    pushed = change.b - change.a * x + change.tau * inverse - change.penalty * jnp.sign(x)
    dx = implicit_solve(hessian, restricted(pushed), lambda r: scale * r, 20 * x.size)
    return solution.with_tangent(restricted(dx))
