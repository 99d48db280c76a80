"""The mode that maximises the log-likelihood.

The profile log-likelihood F(mode) has many local maxima and some kinks. But the logarithm of
anything convolved with N(0, s²) has curvature of at least -1/s², so between two evaluated modes F
cannot rise above their chord by more than a parabola of curvature I = Σ 1/s². Branch and bound on
that finds the global maximum, and bisection on the slope then pins it down.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import fori_loop, while_loop
from .._core.implicit import first_order_only
from .._core.numerics import divide, eps
from .posterior import FitOptions, Scores, fit_prior

_MAX_EVALUATIONS = 2048
_LOGLIK_TOLERANCE = 1e-3


def _profile(mode: Array, scores: Scores, null_count: Array, options: FitOptions) -> Array:
    return jnp.sum(fit_prior(scores, mode, null_count, options).posterior.loglik)


def _information(scores: Scores) -> Array:
    return jnp.maximum(jnp.sum(jnp.where(scores.informative, scores.s**-2, 0)), 1)


def _search(profile: Any, scores: Scores) -> tuple[Array, Array, Array, Array]:
    """The best mode found, its value, the gap to its neighbours, and whether the bound closed."""
    z, information = scores.z, _information(scores)
    low = jnp.min(z, initial=jnp.inf, where=scores.informative)
    high = jnp.max(z, initial=-jnp.inf, where=scores.informative)
    low, high = (jnp.where(scores.informative.any(), end, 0) for end in (low, high))

    # Point i and point following[i] bound an interval; the first two points are the ends.
    def best_bound(modes: Array, values: Array, following: Array) -> tuple[Array, Array, Array]:
        width, rise = modes[following] - modes, values[following] - values
        bulge = information * width**2 / 2
        t = jnp.clip(0.5 + divide(rise, 2 * bulge), 0, 1)
        open_ = (width > 4 * eps(z)) & jnp.isfinite(rise)
        bound = jnp.where(open_, values + t * rise + bulge * t * (1 - t), -jnp.inf)
        i = jnp.argmax(bound).astype(jnp.int32)
        return i, modes[i] + jnp.clip(t[i], 0.25, 0.75) * width[i], bound[i] - jnp.max(values)

    def unfinished(state: Any) -> Array:
        *table, count = state
        promising = best_bound(*table)[2] > _LOGLIK_TOLERANCE
        return (count < 2) | (promising & (count < _MAX_EVALUATIONS))

    def step(state: Any) -> Any:
        modes, values, following, count = state
        i, mode, _ = best_bound(modes, values, following)
        mode = jnp.where(count < 2, modes[count], mode)
        split = following.at[count].set(following[i]).at[i].set(count)
        following = jnp.where(count < 2, following, split)
        return modes.at[count].set(mode), values.at[count].set(profile(mode)), following, count + 1

    start = (
        jnp.full(_MAX_EVALUATIONS, high).at[0].set(low),
        jnp.full(_MAX_EVALUATIONS, -jnp.inf, z.dtype),
        jnp.ones(_MAX_EVALUATIONS, jnp.int32),
        jnp.int32(0),
    )
    modes, values, following, count = while_loop(unfinished, step, start)
    best = jnp.argmax(values).astype(jnp.int32)
    before = jnp.where(best == 0, 0, jnp.argmax(following == best))
    bracket = jnp.stack([modes[before], modes[following[best]]])
    return modes[best], values[best], bracket, count < _MAX_EVALUATIONS


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def estimate_mode(scores: Scores, null_count: Array, options: FitOptions) -> tuple[Array, Array]:
    """The best mode within the range of the informative z, and whether the search finished."""
    profile = functools.partial(_profile, scores=scores, null_count=null_count, options=options)
    found, found_value, bracket, finished = _search(profile, scores)

    def bisect(_: int, state: Any) -> Any:
        (low, high), mode, _, _ = state
        value, slope = jax.jvp(profile, (mode,), (jnp.ones_like(mode),))
        bracket = jnp.where(slope > 0, jnp.stack([mode, high]), jnp.stack([low, mode]))
        return bracket, jnp.mean(bracket), mode, value

    halvings = 32 if found.dtype.itemsize == 8 else 12
    _, _, mode, value = fori_loop(0, halvings, bisect, (bracket, found, found, found_value))
    return jnp.where(value >= found_value - _LOGLIK_TOLERANCE, mode, found), finished


@estimate_mode.defjvp
def _estimate_mode_jvp(options: FitOptions, primals: Any, tangents: Any) -> Any:
    scores, null_count = first_order_only(primals, primals)
    mode, finished = estimate_mode(scores, null_count, options)
    # The maximum lies where F is equal a little to its left and to its right. Unlike F' = 0, that
    # condition holds at a kink too, and needs only first derivatives.
    step = eps(mode) ** 0.25 / jnp.sqrt(_information(scores))

    def contrast(mode: Array, scores: Scores, null_count: Array) -> Array:
        ends = jnp.stack([mode - step, mode + step])
        left, right = lax.map(lambda end: _profile(end, scores, null_count, options), ends)
        return right - left

    _, slope = jax.jvp(lambda m: contrast(m, scores, null_count), (mode,), (jnp.ones_like(mode),))
    _, change = jax.jvp(functools.partial(contrast, mode), (scores, null_count), tangents)
    # At an end of the range the mode simply moves with the extreme z.
    z, informative = scores.z, scores.informative
    at_mode = informative & (jnp.abs(z - mode) < step * eps(mode) ** 0.25)
    ends = [
        jnp.min(z, initial=jnp.inf, where=informative),
        jnp.max(z, initial=-jnp.inf, where=informative),
    ]
    at_end = at_mode & ((z == ends[0]) | (z == ends[1]))
    share = divide(at_end.astype(z.dtype), jnp.sum(at_end, dtype=z.dtype))
    inside = jnp.where(at_end.any(), 0, divide(-1.0, slope))
    tangent = inside * change + jnp.sum(share * tangents[0].z)
    return (mode, finished), (tangent, jax.custom_derivatives.zero_from_primal(finished))
