"""Penalised EM for a mean and a covariance, accelerated by L-BFGS.

In standardised units it minimises (1 - λ)·deviance + λ·(log det Σ + tr Σ⁻¹T). The stationary points
are the fixed points of the EM step Σ ← (1 - λ) E[S] + λT, which is a gradient step in the metric
G ↦ ΣGΣ. Plain EM treats every pair as fully observed and crawls where few rows are shared, so
each pair's step is divided by its share of the information, and L-BFGS learns the rest
(after Jamshidian and Jennrich 1997). Parameters are one (p + 1, p) array: the mean above Σ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.control import rarely, select
from ..._core.device.backend import per_platform
from ..._core.device.kernels import take
from ..._core.implicit import Solution, first_order_only
from ..._core.numerics import (
    divide,
    eps,
    inner,
    mm,
    rescale,
    sqrt,
    symmetrize,
)
from ..._core.selective import solver_loop
from ..._linalg.cg import implicit_solve
from ..._linalg.inverse import spd_inverse
from ..._linalg.spectral import compose, spectrum
from .blocks import Rows
from .observed import deviance

_MEMORY = 20
_MAX_STEPS = 3000
_REFRESH_EVERY = 12


class Problem(NamedTuple):
    """The data, the intensity and its target, and the weight of the rows that each pair shares."""

    rows: Rows
    lam: Array
    target: Array
    overlap: Array


class _History(NamedTuple):
    """The latest changes of the parameters and of the gradient, flattened, in a ring."""

    moves: Array
    turns: Array
    newest: Array  # its place
    curvature: Array  # of each pair
    inverse: Array  # of moves @ turns.T, less the entries in which the move is the newer

    def extended(self, kept: Array, move: Array, turn: Array, curvature: Array) -> "_History":
        """With one more pair in place of the oldest, if it is to be ``kept``."""
        place = (self.newest + 1) % _MEMORY
        there = kept & (jnp.arange(_MEMORY, dtype=jnp.int32) == place)

        def put(ring: Array, row: Array) -> Array:
            def in_place() -> Array:  # which saves a CPU a fifth of a step
                new = jnp.where(kept, row.ravel(), take(ring, place))
                return lax.dynamic_update_index_in_dim(ring, new, place, 0)

            return per_platform(
                lambda cpu: (
                    in_place() if cpu else jnp.where(there[:, None], row.reshape(1, -1), ring)
                )
            )

        moves, rest = put(self.moves, move), jnp.where(there[:, None], 0, self.inverse)
        column = jnp.where(there, 1, -mm(rest, jnp.where(there, 0, mm(moves, turn.ravel()))))
        return _History(
            moves,
            put(self.turns, turn),
            jnp.where(kept, place, self.newest),
            jnp.where(there, curvature, self.curvature),
            jnp.where(there[None, :], divide(column, curvature)[:, None], rest),
        )


class _State(NamedTuple):
    params: Array
    value: Array
    gradient: Array
    direction: Array
    root: Array


def _objective(params: Array, problem: Problem) -> tuple[Array, Array]:
    mean, cov, lam = params[0], symmetrize(params[1:]), problem.lam
    inverse, logdet = spd_inverse(cov)
    value, by_mean, by_cov = deviance(mean, cov, inverse, logdet, problem.rows)
    by_cov = symmetrize(
        (1 - lam) * by_cov + lam * (inverse - mm(mm(inverse, problem.target), inverse))
    )
    value = (1 - lam) * value + lam * (logdet + jnp.sum(inverse * problem.target) - len(cov))
    return value, jnp.vstack([(1 - lam) * by_mean, by_cov])


def _root(params: Array) -> Array:
    eigen = spectrum(params[1:])
    return compose(eigen.vectors, sqrt(eigen.values))


def _em_metric(root: Array, problem: Problem) -> Callable[[Array], Array]:
    """From a gradient to an approximate Newton step, given a square root of the covariance."""
    observed = (1 - problem.lam) * problem.overlap
    per_pair = divide(1.0, observed + problem.lam)
    # The covariance of the columns' own means is a little above that of the best ones.
    means = rescale(mm(root, root) * observed, divide(1.0, jnp.diagonal(observed))) / 2

    def apply(gradient: Array) -> Array:
        middle = per_pair * mm(mm(root, gradient[1:]), root)
        return jnp.vstack([mm(means, gradient[0]), symmetrize(mm(mm(root, middle), root))])

    return apply


def _quasi_newton(gradient: Array, history: _History, metric: Callable[[Array], Array]) -> Array:
    """The L-BFGS direction, with its two loops written as products (Byrd and others 1994)."""
    (s, y, newest, curvature, inverse), shape = history, gradient.shape
    gradient, last = gradient.ravel(), take(y, newest)
    alpha = mm(inverse, mm(s, gradient))
    scale = divide(take(curvature, newest), mm(last, metric(last.reshape(shape)).ravel()), 1.0)
    step = scale * metric((gradient - mm(alpha, y)).reshape(shape)).ravel()
    return -(step + mm(mm(curvature * alpha - mm(y, step), inverse), s)).reshape(shape)


@jax.custom_jvp
def minimize(start: Array, problem: Problem) -> Solution:
    """The minimum reached from ``start``, whose covariance is positive definite."""
    tolerance = 1e-7 if start.dtype.itemsize == 8 else 1e-5

    def converged(state: _State) -> Array:
        # Where no minimum exists, Σ turns singular in ever shorter steps, with as steep a slope.
        slope = mm(state.params[1:], state.gradient[1:])
        return (inner(slope, slope.T) <= 1e-3) & (jnp.max(jnp.abs(state.direction)) <= tolerance)

    def unfinished(loop: Any) -> Array:
        state, _, length, steps = loop
        alive = jnp.isfinite(state.value) & (length > 1e-9) & (steps < _MAX_STEPS)
        return (steps == 0) | (~converged(state) & alive)

    def step(loop: Any) -> Any:
        state, history, length, steps = loop
        move = length * state.direction
        value, gradient = _objective(state.params + move, problem)
        turn = gradient - state.gradient
        # Once the values differ only by rounding, the trapezoid rule on the slopes stands in.
        slope, curvature = inner(state.gradient, move), inner(turn, move)
        rounding = 64 * eps(value) * (jnp.abs(value) + len(start))
        change = value - state.value
        change = jnp.where(jnp.abs(change) <= rounding, slope + curvature / 2, change)
        accepted = (steps == 0) | (change <= 1e-4 * slope)

        history = history.extended(accepted & (curvature > 0), move, turn, curvature)
        params = state.params + move
        # Under vmap a dataset that has finished keeps its count, and must not ask every time.
        due = (steps % _REFRESH_EVERY == 0) & unfinished(loop)
        root = rarely(due, lambda _: _root(params), state.root)
        direction = _quasi_newton(gradient, history, _em_metric(root, problem))
        state = select(accepted, _State(params, value, gradient, direction, root), state)
        return state, history, jnp.where(accepted, 1, length / 3), steps + 1

    # The first step has length 0 and only evaluates the start, so the E step is compiled once.
    zero, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    ring = jnp.zeros((_MEMORY, start.size), start.dtype)
    square = jnp.zeros((_MEMORY, _MEMORY), start.dtype)
    history = _History(ring, ring, jnp.int32(0), square[0], square)
    initial = _State(start, one, zero, zero, zero[1:]), history, one, jnp.int32(0)
    state, *_, steps = solver_loop(unfinished, step, initial)
    return Solution(state.params, converged(state) & jnp.isfinite(state.value), steps - 1)


@minimize.defjvp
def _minimize_jvp(primals: Any, tangents: Any) -> Any:
    start, problem = first_order_only(primals, primals)
    solution = minimize(start, problem)
    params = solution.value
    _, pushed = jax.jvp(lambda problem: _objective(params, problem)[1], (problem,), (tangents[1],))

    def hessian(change: Array) -> Array:
        return jax.jvp(lambda params: _objective(params, problem)[1], (params,), (change,))[1]

    # The objective sees only the symmetric part of Σ, and at λ = 1 it does not see the mean.
    def visible(change: Array) -> Array:
        seen = (1 - problem.lam) * jnp.diagonal(problem.overlap) > 0
        return jnp.vstack([jnp.where(seen, change[0], 0), symmetrize(change[1:])])

    change = visible(
        implicit_solve(hessian, -pushed, _em_metric(_root(params), problem), _MAX_STEPS)
    )
    return solution.with_tangent(change)
