"""The intensity under which held-out rows are most likely. The search is over u = logit λ."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from .._core.control import fori_loop
from .._core.device.kernels import after
from .._core.implicit import first_order_only
from .._core.numerics import eps, once
from .._sample.copies import caution_if_filtered
from .._sample.dependence import Factors
from .._sample.moments import Standardized
from .blocks_out import Blocks, blocks_of
from .intensity import least_intensity
from .rows_out import Rows, rows_of

HeldOut = Rows | Blocks

_GRID, _SECANT_STEPS = 48, 12
_TOP = 14.0  # logit λ, beyond which it is 1


def _score(u: Array, distance: Array, logdet: Array, columns: Array) -> Array:
    return -distance - logdet


def search(
    held: HeldOut, least: Array, score: Callable[..., Array] = _score
) -> tuple[Array, Array]:
    """The best logit λ for λ above ``least``, and whether that lies between the two ends."""
    terms = held.at_any_logit()

    @jax.jit
    def at(u: Array) -> tuple[Array, Array]:
        found = terms(u)
        values, slopes = (u, *found[:2]), (jnp.ones_like(u), *found[2:])
        return jax.jvp(lambda *values: score(*values, held.columns), values, slopes)

    bottom = logit(least)
    spacing = (_TOP - bottom) / (_GRID - 1)
    scores, _ = jax.vmap(at)(bottom + spacing * jnp.arange(_GRID, dtype=least.dtype))
    best = bottom + spacing * jnp.argmax(scores).astype(least.dtype)

    def secant(_: Any, state: Array) -> Array:
        low, u, high, before, earlier_rise, bend = state
        rise = at(u)[1]
        # At the top, slopes differ by rounding alone, and rounding can put a step just outside the
        # bracket, where bisecting would lose the top.
        slack = eps(u) ** 0.4
        bend = jnp.where(jnp.abs(u - before) > slack, (rise - earlier_rise) / (u - before), bend)
        low, high = jnp.where(rise > 0, u, low), jnp.where(rise > 0, high, u)
        step = u - rise / bend
        inside = (bend < 0) & (step >= low - slack) & (step <= high + slack)
        return jnp.stack([low, jnp.where(inside, step, (low + high) / 2), high, u, rise, bend])

    low, high = jnp.maximum(best - spacing, bottom), jnp.minimum(best + spacing, _TOP)
    start = jnp.stack([low, best, high, best, *jnp.zeros(2, best.dtype)])
    u = fori_loop(0, _SECANT_STEPS, secant, start)[1]
    full = (u > _TOP - spacing) | (held.rows < 2.5) | (held.columns < 1.5)
    return once(jnp.where(full, _TOP, u)), ~full & (u > bottom)


def _best_logit(held: HeldOut, least: Array) -> Array:
    return _at_top(held, *search(*lax.stop_gradient((held, least))))


@jax.custom_jvp
def _at_top(held: HeldOut, u: Array, inside: Array) -> Array:
    return u


@_at_top.defjvp
def _at_top_jvp(primals: Any, tangents: Any) -> Any:
    """The score's slope stays 0. One reverse pass gives its derivatives in u and in the data."""
    held, u, inside = first_order_only(primals, primals)

    def rise(u: Array, held: HeldOut) -> Array:
        terms = held.terms(u)
        return -terms.distance_slope - terms.logdet_slope

    bend, gradient = jax.grad(rise, (0, 1), allow_int=True)(u, held)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True)
    moved = sum(jnp.sum(g * change) for g, change in pairs if g.dtype == u.dtype)
    return u, moved * (-1 / jnp.where(inside & (bend < 0), bend, -jnp.inf))


def chosen_logit(
    data: Standardized,
    gram: Array,
    f: Factors | None,
    find: Callable[[HeldOut, Array], Array] = _best_logit,
    leverage: Array | None = None,
) -> tuple[Array, HeldOut]:
    """The logit λ that ``find`` picks, and the rows or blocks that were held out for it.

    A number f does not tell whether the order of the rows matters. So it takes the larger of two:
    the λ from blocks, and f times that from single rows, as the noise in corpcor's λ grows.
    """
    least = least_intensity(gram)
    if f is not None and f.serial:
        blocks = blocks_of(data, gram, f.mean)
        return blocks.unless_determined(find(blocks, least)), blocks
    rows = rows_of(data, gram, leverage)
    u = find(rows, least)
    if f is None:
        caution_if_filtered(data.z, jax.nn.sigmoid(u))
        return u, rows
    blocks = blocks_of(data, gram, after(u, f.mean))
    lam = jnp.maximum(f.mean * rows.rank_share(), 1) * jax.nn.sigmoid(u)
    partial = lam < jax.nn.sigmoid(_TOP - 1)
    raised = jnp.where(partial, logit(jnp.where(partial, lam, 0.5)), _TOP)
    raised = blocks.unless_determined(jnp.maximum(raised, find(blocks, least)))
    return jnp.where(f.mean > 1, raised, u), rows


def likelihood_intensity(
    data: Standardized, gram: Array, f: Factors | None, leverage: Array | None = None
) -> Array:
    """λ for standardised data and the smaller of their Gram matrices.

    ``leverage`` is each row's share in the mean that was taken from it, if that was not the mean
    of all rows.
    """
    u = chosen_logit(data, gram, f, leverage=leverage)[0]
    return jnp.where(u >= _TOP, 1, jax.nn.sigmoid(u))
