"""The intensity under which held-out rows are most likely. The search is over u = logit λ."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from .._core.control import fori_loop
from .._core.device.kernels import after
from .._core.implicit import first_order_only
from .._core.numerics import divide, eps
from .._linalg.spectral import slope
from .._sample.copies import caution_if_filtered
from .._sample.dependence import Factors
from .._sample.moments import Standardized
from .blocks_out import Blocks, blocks_of
from .intensity import least_intensity
from .rows_out import Rows, rows_of

HeldOut = Rows | Blocks

_GRID, _NEWTON_STEPS = 48, 8
_TOP = 14.0  # logit λ, beyond which it is 1


def _score(u: Array, distance: Array, logdet: Array, columns: Array) -> Array:
    return -distance - logdet


def search(
    held: HeldOut, least: Array, score: Callable[..., Array] = _score
) -> tuple[Array, Array]:
    """The best logit λ for λ above ``least``, and the curvature there; 0 at either end."""
    terms = held.quick_terms()

    def at(u: Array) -> Array:
        return score(u, *terms(u), held.columns)

    grid = jnp.linspace(logit(least), _TOP, _GRID)
    best = jnp.argmax(jax.vmap(at)(grid))

    def newton(_: Any, state: Any) -> Any:
        low, u, high, _ = state
        rise, bend = jax.jvp(slope(at), (u,), (jnp.ones_like(u),))
        low, high = jnp.where(rise > 0, u, low), jnp.where(rise > 0, high, u)
        step = u - divide(rise, bend)
        # At the top, rounding can put a step just outside, and bisecting would then lose the top.
        slack = eps(u) ** 0.4
        inside = (bend < 0) & (step >= low - slack) & (step <= high + slack)
        return low, jnp.where(inside, step, (low + high) / 2), high, bend

    around = grid[jnp.clip(best + jnp.arange(-1, 2, dtype=best.dtype), 0, _GRID - 1)]
    _, u, _, bend = fori_loop(0, _NEWTON_STEPS, newton, (*around, jnp.zeros_like(grid[0])))
    full = (u > grid[-2]) | (held.rows < 2.5) | (held.columns < 1.5)
    return jnp.where(full, _TOP, u), jnp.where(full | (u <= grid[0]), 0, jnp.minimum(bend, 0))


@jax.custom_jvp
def _best_logit(held: HeldOut, least: Array) -> Array:
    return search(held, least)[0]


@_best_logit.defjvp
def _best_logit_jvp(primals: Any, tangents: Any) -> Any:
    held, least = first_order_only(primals, primals)
    u, bend = search(held, least)

    def rise(held: HeldOut) -> Array:
        return slope(lambda u: _score(u, *held.terms(u), held.columns))(u)

    return u, -jax.jvp(rise, (held,), tangents[:1])[1] * divide(1.0, bend)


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
