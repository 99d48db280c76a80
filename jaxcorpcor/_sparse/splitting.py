"""One solver for the graphical lasso and PDSCE: Douglas-Rachford splitting, Anderson-accelerated.

Both minimise  a/2 ‖X‖² - ⟨B, X⟩ - τ log det X + Σ penalty·|X|  over positive definite X. The
proximal map of the smooth part acts on eigenvalues, and that of the penalty is a soft threshold.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.control import rarely, scan, select
from .._core.implicit import Solution, first_order_only
from .._core.numerics import add_diagonal, divide, eps, inner, mm, symmetrize
from .._core.selective import solver_loop
from .._linalg.cg import implicit_solve
from .._linalg.inverse import spd_inverse
from .._linalg.spectral import compose, spectrum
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


class _History(NamedTuple):
    """The latest steps, in a ring."""

    moves: Array
    changes: Array  # of the residual
    gram: Array  # of the changes
    used: Array


def _tolerance(m: Array) -> float:
    return 1e-9 if m.dtype.itemsize == 8 else 1e-5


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

    def violation(_: Array) -> Array:
        inverse = compose(vectors, 1 / x)
        curved = problem.tau * mm(mm(inverse, residual), inverse)
        return jnp.max(jnp.abs((problem.a + rho) * residual + curved))

    # Until the first term is small, the second need not be known.
    first = (problem.a + rho) * jnp.max(jnp.abs(residual))
    return _Point(v, sparse, residual, x, rarely(first <= 3 * _tolerance(v), violation, first))


def _mixed(history: _History, residual: Array) -> Array:
    """Anderson's correction: the moves, weighted as their changes best explain the residual."""
    used = history.used & (jnp.diagonal(history.gram) > 0)
    gram = jnp.where(used[:, None] & used[None, :], history.gram, 0)
    ridge = jnp.where(used, eps(gram) ** 0.65 * jnp.diagonal(gram), 1)
    factor = jnp.linalg.cholesky(add_diagonal(gram, ridge))
    overlap = jnp.where(used, mm(history.changes, residual.ravel()), 0)
    mix = jax.scipy.linalg.cho_solve((factor, True), overlap)
    return mm(mix, history.moves).reshape(residual.shape)


def _remember(history: _History, slot: Array, move: Array, change: Array, keep: Array) -> _History:
    """With one more step, or unless ``keep`` with none."""
    move, change = (jnp.where(keep, m, 0).ravel() for m in (move, change))
    changes = history.changes.at[slot].set(change)
    products = mm(changes, change)
    gram = history.gram.at[slot].set(products).at[:, slot].set(products)
    used = history.used.at[slot].set(True) & keep
    return _History(history.moves.at[slot].set(move), changes, gram, used)


def _solve(problem: Problem, max_steps: Array, lasso: bool) -> Solution:
    b, tolerance = problem.b, _tolerance(problem.b)

    def converged(point: _Point) -> Array:
        """Whether the optimality conditions hold, or the residual is down to rounding."""
        noise = 4 * eps(b) * jnp.maximum(point.eigenvalues[-1], jnp.max(jnp.abs(point.v)))
        return (point.violation <= tolerance) | (jnp.max(jnp.abs(point.residual)) <= noise)

    def unfinished(limit: Array, state: Any) -> Array:
        point, *_, steps = state
        return ~converged(point) & jnp.isfinite(point.violation) & (steps < limit)

    def step(state: Any) -> Any:
        point, rho, history, steps = state
        v = symmetrize(point.v + point.residual - _mixed(history, point.residual))

        # ρ should match the typical curvature. Changing it keeps the primal and dual iterates.
        curvature = problem.a + 4 * problem.tau / point.eigenvalues**2
        ideal = jnp.exp(jnp.mean(jnp.log(curvature)))
        retune = (steps % _RETUNE_EVERY == 5) & (jnp.abs(jnp.log(ideal / rho)) > 0.5)
        v = jnp.where(retune, point.sparse + (point.v - point.sparse) * rho / ideal, v)
        rho = jnp.where(retune, ideal, rho)
        trial = _evaluate(problem, v, rho)

        # A plain step never raises the residual, so a mixed step that does is dropped.
        accepted = ~history.used.any() | (
            inner(*[trial.residual] * 2) <= inner(*[point.residual] * 2)
        )
        change = trial.residual - point.residual
        history = _remember(
            history, steps % _MEMORY, v - point.v + change, change, accepted & ~retune
        )
        return select(accepted | retune, trial, point), rho, history, steps + 1

    rho, ring = jnp.ones((), b.dtype), jnp.zeros((_MEMORY, b.size), b.dtype)
    history = _History(ring, ring, jnp.zeros((_MEMORY, _MEMORY), b.dtype), jnp.zeros(_MEMORY, bool))
    start = (_evaluate(problem, jnp.eye(len(b), dtype=b.dtype), rho), rho, history)

    def split(state: Any, limit: Array) -> tuple[Any, Solution]:
        state = solver_loop(functools.partial(unfinished, limit), step, state)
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
    return scan(stage, ((*start, jnp.int32(0)), nothing), limits)[0][1]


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
