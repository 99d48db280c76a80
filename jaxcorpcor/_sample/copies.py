"""Rows that nearly determine each other: noisy or rounded copies, and filtered series.

They leave tiny eigenvalues, as a low rank with a little noise does. But a new row would be close to
the span of the others only in that last case.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._core.control import rarely
from .._core.device.reductions import count, total
from .._core.numerics import diagonal_of, divide, eps, mm, rescale
from .._core.requirements import caution

_GAP = 1.5  # the least ratio of the eigenvalues of the distinct rows to those of their noise
# A few large or loose groups are classes, from which new rows will come too.
_MOST_COPIES, _FEWEST_GROUPS, _MOST_NOISE = 6, 5, 0.1
_ROWS_PER_COLUMN = 4  # beyond which even a series shows every direction
_NEIGHBOURS, _BEYOND_CHANCE = 0.3, 3.0  # their correlation, and its standard errors
_TINY = 0.02  # of a column's variance


def noise_of_copies(
    values: Array, rounding: Array, products: Callable[[], Array], scale: Array
) -> Array:
    """A bound between the eigenvalues of the rows and those that near copies add; 0 for none.

    ``values`` ascend, and are those of the (n, n) ``products`` of the rows times ``scale``. Those
    up to ``rounding`` are 0. The bound lies in the widest gap of the others, if the rows form as
    many tight groups as it has values above it.
    """
    values, scale = lax.stop_gradient((values, scale))
    real, used = values > rounding, scale > 0
    above, rows = jnp.arange(len(values), 0, -1, dtype=values.dtype), count(used, values.dtype)
    lower = jnp.concatenate([values[:1], values[:-1]])
    possible = jnp.roll(real, 1).at[0].set(False) & (_MOST_COPIES * (above + 1) >= rows)
    earlier = mm(jnp.tri(len(values), k=-1, dtype=values.dtype), values)
    small = earlier <= _MOST_NOISE * (earlier[-1] + values[-1])
    possible = possible & small & (above + 1 >= _FEWEST_GROUPS)
    gap = jnp.argmax(jnp.where(possible, divide(values, lower), 0))
    low, high = lower[gap], values[gap]

    def confirmed(_: Array) -> Array:
        # The variance along the difference of two rows is no more than that of the noise.
        most = 1.1 * low + 4 * eps(low) * values[-1]
        g, squares = lax.stop_gradient(products()), scale**2
        apart = diagonal_of(g)[:, None] * squares[None, :] - rescale(g, scale)
        close = apart + apart.T <= most * (squares[:, None] + squares[None, :])
        sizes = count(close & used[None, :], low.dtype, axis=1)
        groups = total(jnp.where(used, divide(1.0, sizes), 0))
        below = count(real, low.dtype) - above[gap]
        agree = 4 * jnp.abs(groups - 1 - above[gap]) <= below
        return jnp.where(agree, jnp.sqrt(jnp.abs(low * high)), 0)

    return rarely(possible[gap] & (high > _GAP * low), confirmed, jnp.zeros_like(low))


def caution_if_filtered(centered: Array, least: Array) -> None:
    """``least`` is the smallest variance of an estimate, as a share of that of a column."""
    if len(centered) > _ROWS_PER_COLUMN * centered.shape[1]:
        return
    centered = lax.stop_gradient(centered)
    alike = divide(jnp.sum(centered[1:] * centered[:-1]), jnp.sum(centered**2))
    caution(
        (least < _TINY) & (alike > max(_NEIGHBOURS, _BEYOND_CHANCE / len(centered) ** 0.5)),
        "Neighbouring rows nearly determine each other, as in a filtered series, so the estimate "
        "gives some directions far too little variance. If the rows are in order of time, use "
        "gaussian_fit or shrinkage_fit with dependence='serial'.",
    )
