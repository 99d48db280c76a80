"""The intensity under which held-out rows are most likely. The search is over u = logit λ."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit
from jax.tree_util import Partial

from .._core.control import while_loop
from .._core.implicit import first_order_only
from .._core.numerics import divide, eps, mm, once
from .._sample.dependence import Factors
from .._sample.moments import Standardized
from .._sample.thinning import thinned
from .blocks_out import Blocks, blocks_of
from .intensity import is_wide, least_intensity, row_scale, small_gram
from .rows_out import Rows, Terms, rows_of

HeldOut = Rows | Blocks

_GRID, _SECANT_STEPS = 48, 12
_TOP = 14.0  # logit λ, beyond which it is 1


def _score(u: Array, distance: Array, logdet: Array, columns: Array) -> Array:
    return -distance - logdet


def _with_slope(score: Partial, u: Array, terms: Terms, columns: Array) -> tuple[Array, Array]:
    values, slopes = (u, *terms[:2]), (jnp.ones_like(u), *terms[2:])
    return jax.jvp(lambda *values: score(*values, columns), values, slopes)


def _search(held: HeldOut, least: Array, score: Partial) -> tuple[Array, Array]:
    """The best logit λ for λ above ``least``, and whether that lies between the two ends."""
    terms = held.at_any_logit()

    @jax.jit
    def at(u: Array) -> tuple[Array, Array]:
        return _with_slope(score, u, terms(u), held.columns)

    bottom = logit(least)
    spacing = (_TOP - bottom) / (_GRID - 1)
    scores, _ = jax.vmap(at)(bottom + spacing * jnp.arange(_GRID, dtype=least.dtype))
    best = bottom + spacing * jnp.argmax(scores).astype(least.dtype)

    def secant(state: Array) -> Array:
        low, u, high, before, earlier_rise, bend, steps = state
        rise = at(u)[1]
        # At the top, slopes differ by rounding alone, and rounding can put a step just outside the
        # bracket, where bisecting would lose the top.
        slack = eps(u) ** 0.4
        bend = jnp.where(jnp.abs(u - before) > slack, (rise - earlier_rise) / (u - before), bend)
        low, high = jnp.where(rise > 0, u, low), jnp.where(rise > 0, high, u)
        step = u - rise / bend
        inside = (bend < 0) & (step >= low - slack) & (step <= high + slack)
        return jnp.stack(
            [low, jnp.where(inside, step, (low + high) / 2), high, u, rise, bend, steps + 1]
        )

    low, high = jnp.maximum(best - spacing, bottom), jnp.minimum(best + spacing, _TOP)
    start = jnp.stack([low, best, high, best, *jnp.zeros(3, best.dtype)])

    def unfinished(state: Array) -> Array:
        _, u, _, before, *_, steps = state
        return (steps == 0) | ((steps < _SECANT_STEPS) & (jnp.abs(u - before) > eps(u) ** 0.6))

    u = while_loop(unfinished, secant, start)[1]
    full = (u > _TOP - spacing) | (held.rows < 2.5) | (held.columns < 1.5)
    return once(jnp.where(full, _TOP, u)), ~full & (u > bottom)


def _best_logit(held: HeldOut, least: Array, score: Partial) -> Array:
    return _at_top((held, score), *_search(*lax.stop_gradient((held, least, score))))


@jax.custom_jvp
def _at_top(problem: tuple[HeldOut, Partial], u: Array, inside: Array) -> Array:
    return u


@_at_top.defjvp
def _at_top_jvp(primals: Any, tangents: Any) -> Any:
    """The score's slope stays 0. One reverse pass gives its derivatives in u and in the data."""
    problem, u, inside = first_order_only(primals, primals)

    def rise(u: Array, problem: tuple[HeldOut, Partial]) -> Array:
        held, score = problem
        return _with_slope(score, u, held.terms(u), held.columns)[1]

    bend, gradient = jax.grad(rise, (0, 1), allow_int=True)(u, problem)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True)
    moved = sum(jnp.sum(g * change) for g, change in pairs if g.dtype == u.dtype)
    return u, moved * (-1 / jnp.where(inside & (bend < 0), bend, -jnp.inf))


def chosen_logit(
    data: Standardized, rows: Rows, f: Factors | None, count: Array, least: Array, score: Partial
) -> tuple[Array, HeldOut]:
    """The logit λ of the best ``score``, and the rows or blocks that were held out for it.

    A number f does not tell whether the order of the rows matters. So it takes the larger of two:
    the λ from blocks, and f times that from single rows, as the noise in corpcor's λ grows. That
    f is of all the ``count`` rows, of which the single ones have allowed for repeats already.
    """
    if f is None:
        return _best_logit(rows, least, score), rows
    blocks = blocks_of(data, rows.gram, f.mean)
    by_blocks = _best_logit(blocks, least_intensity(rows.gram), score)
    if f.serial:
        return blocks.unless_determined(by_blocks), blocks
    u = _best_logit(rows, least, score)
    lam = jnp.maximum(f.mean * (rows.rows - 1) / (count - 1), 1) * jax.nn.sigmoid(u)
    partial = lam < jax.nn.sigmoid(_TOP - 1)
    raised = jnp.where(partial, logit(jnp.where(partial, lam, 0.5)), _TOP)
    raised = blocks.unless_determined(jnp.maximum(raised, by_blocks))
    return jnp.where(f.mean > 1, raised, u), rows


def without_repeats(
    data: Standardized, gram: Array, f: Factors | None
) -> tuple[Standardized, Array]:
    """The data as they can be held out, and the smaller of their Gram matrices."""
    if f is not None and f.serial:
        return data, gram
    thin = thinned(data, gram if is_wide(data) else None, series=f is None)
    if not is_wide(data):
        return thin, small_gram(thin).matrix
    centering = jnp.eye(len(gram), dtype=gram.dtype) - thin.w[None, :]
    change = row_scale(thin)[:, None] * centering * divide(1.0, row_scale(data))[None, :]
    return thin, mm(mm(change, gram), change.T)


def likelihood_intensity(
    data: Standardized, gram: Array, f: Factors | None, leverage: Array | None = None
) -> Array:
    """λ for standardised data and the smaller of their Gram matrices.

    ``leverage`` is each row's share in the mean that was taken from it, if that was not the mean
    of all rows.
    """
    thin, gram = without_repeats(data, gram, f)
    leverage = None if leverage is None else leverage * divide(thin.w, data.w)
    count, rows = jnp.sum(data.w > 0, dtype=gram.dtype), rows_of(thin, gram, leverage)
    u = chosen_logit(thin, rows, f, count, least_intensity(gram), Partial(_score))[0]
    return jnp.where(u >= _TOP, 1, jax.nn.sigmoid(u))
