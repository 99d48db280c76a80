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

from .._core.control import cond, fori_loop
from .._core.device.backend import per_platform
from .._core.implicit import Solution, first_order_only
from .._core.numerics import diagonal_mask, divide, eps, mm
from .._core.selective import solver_loop

_ROUGH_GAP = 1e-13
_EM_STEPS = 8
_START_GAP = 0.01  # Σ x·s


class _Point(NamedTuple):
    x: Array
    s: Array
    v: Array
    f: Array
    g: Array  # L (w/f), which is at most 1 at the optimum


def _newton_solver(
    like: Array, curvature: Array, barrier: Array, rough: Array | None = None
) -> Callable[[Array], Array]:
    """Solve with L diag(curvature) Lᵀ + diag(barrier), formed in float32 if ``rough``."""

    root, diagonal = jnp.sqrt(curvature), diagonal_mask(len(like))

    def product(dtype: Any) -> Array:
        scaled = (like * root[None, :]).astype(dtype)
        gram = mm(scaled, scaled.T).astype(like.dtype)
        # Neighbouring components are collinear to rounding, and the ridge is of that size.
        return jnp.where(diagonal, (1 + 32 * eps(scaled)) * gram + barrier[:, None], gram)

    if rough is None or like.dtype == jnp.float32:
        hessian = product(like.dtype)
    else:
        single, double = (functools.partial(product, t) for t in (jnp.float32, like.dtype))
        # Under vmap the branch would compute both, so only a CPU takes it. It gains 15%.
        hessian = per_platform(lambda cpu: cond(rough, single, double) if cpu else double())
    factor = lax.linalg.cholesky(hessian, symmetrize_input=False)
    return lambda b: cho_solve((factor, True), b)


def _warm_start(like: Array, w: Array) -> Array:
    """A few EM steps, all but the last of double length. CorShrink gains 30% by them."""
    even = jnp.full(len(like), 1 / len(like), like.dtype)

    def step(left: Array, x: Array) -> Array:
        g = mm(like, w / mm(x, like))
        factor = jnp.where(left < -1, g * g, g)
        return x * factor / mm(x, factor) + jnp.where(left < -1, 1e-6, 0.02).astype(x.dtype) * even

    return fori_loop(-_EM_STEPS, 0, step, even)


def _solve(like: Array, w: Array, max_steps: int) -> tuple[_Point, Array, Array]:
    double = like.dtype.itemsize == 8
    gap_tolerance, residual_tolerance = (1e-15, 1e-11) if double else (1e-9, 2e-5)

    def point_at(x: Array, s: Array, v: Array | None) -> _Point:
        f = mm(x, like)
        return _Point(x, s, w / f if v is None else v, f, mm(like, w / f))

    def step(state: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        (x, s, v, f, g), _, steps = state
        gap = mm(x, s) / len(x)
        # Far from the optimum a rough Hessian steers as well, and the residuals stay exact.
        solve = _newton_solver(like, v / f, s / x, gap > _ROUGH_GAP)

        def direction(b: Array, target_xs: Any, target_vf: Array) -> tuple[Array, ...]:
            dx = solve(b)
            df = mm(dx, like)
            ds, dv = (target_xs - s * dx) / x - s, (target_vf - v * df) / f - v
            # The reciprocal of the longest step that stays positive.
            blocking = jnp.maximum(jnp.max(jnp.maximum(-dx / x, -ds / s)), jnp.max(divide(-dv, v)))
            return dx, ds, dv, df, blocking

        dx, ds, dv, df, blocking = direction(g - 1, 0, w)
        length = 1 / jnp.maximum(blocking, 1)
        reduction = mm(x + length * dx, s + length * ds) / mm(x, s)
        target = jnp.maximum(gap * jnp.minimum(reduction, 1) ** 3, gap_tolerance / 4)
        target_xs, second_order = target - length * dx * ds, length * dv * df
        b = g - 1 + target_xs / x - mm(like, second_order / f)
        dx, ds, dv, _, blocking = direction(b, target_xs, w - second_order)
        length = 1 / jnp.maximum(blocking / jnp.maximum(0.999, 1 - jnp.sqrt(gap * len(x))), 1)
        p = point_at(x + length * dx, s + length * ds, v + length * dv)
        residual = jnp.max(jnp.abs(1 - p.g - p.s)) / residual_tolerance
        return p, jnp.maximum(mm(p.x, p.s) / len(x) / gap_tolerance, residual), steps + 1

    # The error is in units of the tolerance, and NaN ends the loop.
    x = _warm_start(like, w)
    start = (
        point_at(x, _START_GAP / len(x) / x, None),
        jnp.full((), jnp.inf, like.dtype),
        jnp.int32(0),
    )
    point, error, steps = solver_loop(lambda s: (s[1] > 1) & (s[2] < max_steps), step, start)
    return point, error <= 1, steps


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _maximize(like: Array, w: Array, max_steps: int) -> Solution:
    point, converged, steps = _solve(like, w, max_steps)
    return Solution(point.x, converged, steps)


@_maximize.defjvp
def _maximize_jvp(max_steps: int, primals: Any, tangents: Any) -> Any:
    like, w = first_order_only(primals, primals)
    dlike, dw = tangents
    (x, s, _, f, _), converged, steps = _solve(like, w, max_steps)
    dg = mm(dlike, w / f) + mm(like, (dw - w * mm(x, dlike) / f) / f)
    # s/x is huge for a weight at 0, which holds it there, and negligible for the others.
    dx = _newton_solver(like, w / f**2, s / x)(dg)
    return Solution(x, converged, steps).with_tangent(dx)


def fit_mixture(
    like: Array, counts: Array, used: Array, null_count: Array, max_steps: int
) -> Solution:
    """Maximise Σ_j counts_j log Σ_k π_k like_kj + null_count · log π_0 over the used components."""
    # The penalty is one more observation, which only the first component explains.
    first = (jnp.arange(len(like)) == 0).astype(like.dtype)
    used_like = used.astype(like.dtype)
    unit = 1 / lax.stop_gradient(mm(used_like, like))
    like = jnp.concatenate([like * used_like[:, None] * unit[None, :], first[:, None]], axis=1)
    total = mm(counts, jnp.ones_like(counts))
    null_count = jnp.where(total > 0, null_count, 1)
    w = jnp.append(counts, null_count) / (total + null_count)
    x, converged, steps = _maximize(like, w, max_steps)
    return Solution(x * used_like / mm(x, used_like), converged, steps)
