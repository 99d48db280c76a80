"""Maximum-likelihood mixture weights, by a primal-dual interior-point method.

With Σw = 1, the x ≥ 0 that maximises Σ_j w_j log f_j - Σ_k x_k, f = Lᵀx, lies on the simplex. Its
optimality conditions are bilinear in x and two dual vectors v and s:

    L v + s = 1,    v ∘ f = w,    x ∘ s = 0.

Mehrotra's predictor-corrector follows x ∘ s = μ down to 0. Keeping v as an unknown, rather than
w/f, is what makes long steps safe when one observation depends on one component.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from .._numerics import add_diagonal, divide, eps, first_order_only, mm, rescale


class Mixture(NamedTuple):
    """The weights, and how the solver fared."""

    weights: Array
    converged: Array
    steps: Array


class _Point(NamedTuple):
    x: Array
    s: Array
    v: Array
    f: Array
    g: Array  # L (w/f), which is at most 1 at the optimum


def _newton_solver(like: Array, curvature: Array, barrier: Array) -> Callable[[Array], Array]:
    """Solve with L diag(curvature) Lᵀ + diag(barrier)."""
    hessian = add_diagonal(mm(like * curvature[None, :], like.T), barrier)
    scale = lax.rsqrt(jnp.diagonal(hessian))
    # Neighbouring components are collinear to rounding, and the ridge is of that size.
    balanced = add_diagonal(rescale(hessian, scale), 32 * eps(like))
    factor = lax.linalg.cholesky(balanced, symmetrize_input=False)
    return lambda b: scale * cho_solve((factor, True), scale * b)


def _solve(like: Array, w: Array, max_steps: int) -> tuple[_Point, Array, Array]:
    double = like.dtype.itemsize == 8
    gap_tolerance, residual_tolerance = (1e-15, 1e-11) if double else (1e-9, 2e-5)

    def point_at(x: Array, s: Array, v: Array | None) -> _Point:
        f = mm(x, like)
        return _Point(x, s, w / f if v is None else v, f, mm(like, w / f))

    def errors(p: _Point) -> tuple[Array, Array]:
        return jnp.mean(p.x * p.s), jnp.max(jnp.abs(1 - p.g - p.s))

    def converged(p: _Point) -> Array:
        gap, residual = errors(p)
        return (gap <= gap_tolerance) & (residual <= residual_tolerance)

    def unfinished(state: tuple[_Point, Array]) -> Array:
        p, steps = state
        return ~converged(p) & jnp.isfinite(sum(errors(p))) & (steps < max_steps)

    def step(state: tuple[_Point, Array]) -> tuple[_Point, Array]:
        (x, s, v, f, g), steps = state
        solve = _newton_solver(like, v / f, s / x)

        def direction(b: Array, target_xs: Any, target_vf: Array) -> tuple[Array, ...]:
            dx = solve(b)
            df = mm(dx, like)
            ds, dv = (target_xs - s * dx) / x - s, (target_vf - v * df) / f - v
            # The reciprocal of the longest step that stays positive.
            blocking = jnp.max(jnp.concatenate([-dx / x, -ds / s, divide(-dv, v)]))
            return dx, ds, dv, df, blocking

        dx, ds, dv, df, blocking = direction(g - 1, 0, w)
        length = 1 / jnp.maximum(blocking, 1)
        gap = jnp.mean(x * s)
        reduction = jnp.mean((x + length * dx) * (s + length * ds)) / gap
        target = jnp.maximum(gap * jnp.minimum(reduction, 1) ** 3, gap_tolerance / 4)
        target_xs, second_order = target - length * dx * ds, length * dv * df
        b = g - 1 + target_xs / x - mm(like, second_order / f)
        dx, ds, dv, _, blocking = direction(b, target_xs, w - second_order)
        length = 1 / jnp.maximum(blocking / 0.995, 1)
        return point_at(x + length * dx, s + length * ds, v + length * dv), steps + 1

    ones = jnp.ones(len(like), like.dtype)
    start = point_at(ones / len(like), ones, None)
    point, steps = lax.while_loop(unfinished, step, (start, jnp.int32(0)))
    return point, converged(point), steps


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _maximize(like: Array, w: Array, max_steps: int) -> Mixture:
    point, converged, steps = _solve(like, w, max_steps)
    return Mixture(point.x, converged, steps)


@_maximize.defjvp
def _maximize_jvp(max_steps: int, primals: Any, tangents: Any) -> Any:
    like, w = first_order_only(primals, primals)
    dlike, dw = tangents
    (x, s, _, f, _), converged, steps = _solve(like, w, max_steps)
    dg = mm(dlike, w / f) + mm(like, (dw - w * mm(x, dlike) / f) / f)
    # s/x is huge for a weight at 0, which holds it there, and negligible for the others.
    dx = _newton_solver(like, w / f**2, s / x)(dg)
    none = jnp.zeros((), jax.dtypes.float0)
    return Mixture(x, converged, steps), Mixture(dx, none, none)


def fit_mixture(
    like: Array, counts: Array, used: Array, null_count: Array, max_steps: int
) -> Mixture:
    """Maximise Σ_j counts_j log Σ_k π_k like_kj + null_count · log π_0 over the used components."""
    # The penalty is one more observation, which only the first component explains.
    first = (jnp.arange(len(like)) == 0).astype(like.dtype)
    used_like = used.astype(like.dtype)
    unit = 1 / lax.stop_gradient(mm(used_like, like))
    like = jnp.concatenate([like * used_like[:, None] * unit[None, :], first[:, None]], axis=1)
    w = jnp.append(counts, jnp.where(jnp.any(counts > 0), null_count, 1))
    x, converged, steps = _maximize(like, w / jnp.sum(w), max_steps)
    return Mixture(x * used_like / jnp.sum(x * used_like), converged, steps)
