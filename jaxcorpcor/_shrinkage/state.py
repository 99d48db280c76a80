"""Central moments up to the fourth, of a batch of rows and of two sets of rows together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.control import select
from .._core.numerics import divide, mm, rescale
from .._core.results import public_result

_MOST_ROWS = 2**30 - 1  # so that two counts can be added


@public_result
class RunningState(NamedTuple):
    """All that a fit needs of the rows seen so far. Its shapes and dtypes never change.

    Make one with :func:`running_init`. Below, u is a row less ``mean``, measured in ``unit``.

    Attributes:
        count: The number of rows of positive weight, up to about 1e9. It is -1 after bad values.
        weight: The sum of the weights.
        weight_error: What rounding took from ``weight``.
        typical_weight: The sum of the squared weights, over their sum.
        mean: The weighted mean of each column.
        mean_error: What rounding took from ``mean``.
        unit: A power of 2 for each column, in which its fourth powers stay in range.
        m2: The weighted mean of u_k u_l for each pair of columns, of shape (p, p).
        m3: The same of u_k² u_l.
        m4: The same of u_k² u_l².
    """

    count: Array  # type: ignore[assignment]
    weight: Array
    weight_error: Array
    typical_weight: Array
    mean: Array
    mean_error: Array
    unit: Array
    m2: Array
    m3: Array
    m4: Array


def _exact_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b, and what rounding took from it (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def unit_for(size: Array) -> Array:
    """A power of 2, by which scaling is exact. Above 0, so that a constant column has gradients."""
    least = np.finfo(size.dtype).tiny ** 0.5
    size = jnp.maximum(lax.stop_gradient(size), jnp.asarray(least, size.dtype))
    # From its bits, since a GPU's quotient can be off in the last place, and that adds up.
    integer = np.dtype(f"i{size.dtype.itemsize}")
    exponent = lax.bitcast_convert_type(size, integer) & np.array(np.inf, size.dtype).view(integer)
    return 2 * lax.bitcast_convert_type(exponent, size.dtype)


def over_devices(reduce: Any, value: Any, axis_name: Any) -> Any:
    return value if axis_name is None else jax.tree.map(lambda v: reduce(v, axis_name), value)


def of_rows(x: Array, w: Array, axis_name: Any) -> RunningState:
    """Of one batch, whose rows may be spread over a named axis."""
    used = w[:, None] > 0

    def total(value: Any) -> Any:
        return over_devices(lax.psum, value, axis_name)

    def largest(values: Array) -> Array:
        own = jnp.max(jnp.where(used, lax.stop_gradient(values), -jnp.inf), axis=0)
        found = over_devices(lax.pmax, own, axis_name)
        return jnp.where(jnp.isfinite(found), found, 0)

    count, weight = total((jnp.sum(used, dtype=jnp.int32), jnp.sum(w)))
    share = divide(w, weight)
    # Measured from one of its own values, a constant column is exactly 0.
    origin = largest(x)
    shifted = jnp.where(used, x - origin[None, :], 0)
    offset, typical = total((mm(share, shifted), mm(share, w)))
    centered = jnp.where(used, shifted - offset[None, :], 0)
    unit = unit_for(largest(jnp.abs(centered)))
    u = centered / unit[None, :]
    moments = total([mm(a.T * share[None, :], b) for a, b in ((u, u), (u**2, u), (u**2, u**2))])
    mean = _exact_sum(origin, offset)
    return RunningState(count, weight, jnp.zeros_like(weight), typical, *mean, unit, *moments)


def _about(state: RunningState, shift: Array, unit: Array) -> tuple[Array, Array, Array]:
    """The moments of u + shift in a new unit, by the binomial theorem."""
    r, d = state.unit / unit, shift / unit
    m2, m4 = rescale(state.m2, r), rescale(state.m4, r**2)
    m3 = state.m3 * (r[:, None] ** 2 * r[None, :])
    dk, dl, vk = d[:, None], d[None, :], jnp.diagonal(m2)[:, None]
    half = 2 * m3 * dl + vk * dl**2
    return (
        m2 + dk * dl,
        m3 + 2 * dk * m2 + (vk + dk**2) * dl,
        m4 + half + half.T + dk * dl * (4 * m2 + dk * dl),
    )


def merged(a: RunningState, b: RunningState) -> RunningState:
    """Of the rows of both. The lighter moves the heavier, which loses the fewest digits."""
    heavy, light = select(a.weight >= b.weight, (a, b), (b, a))
    light = select(
        light.weight > 0, light, heavy._replace(weight=0 * a.weight, weight_error=0 * a.weight)
    )
    weight, lost = _exact_sum(heavy.weight, light.weight)
    weights = _exact_sum(weight, lost + heavy.weight_error + light.weight_error)
    share = divide(light.weight, weights[0])
    gap = (light.mean - heavy.mean) + (light.mean_error - heavy.mean_error)
    mean = _exact_sum(heavy.mean, heavy.mean_error + share * gap)

    def size(state: RunningState) -> Array:
        return state.unit * jnp.maximum(jnp.diagonal(state.m4), 0) ** 0.25

    unit = unit_for(jnp.maximum(size(heavy), share**0.25 * jnp.maximum(size(light), jnp.abs(gap))))
    typical, *moments = jax.tree.map(
        lambda old, new: old + share * (new - old),
        (heavy.typical_weight, *_about(heavy, -share * gap, unit)),
        (light.typical_weight, *_about(light, (1 - share) * gap, unit)),
    )
    count = jnp.minimum(a.count + b.count, _MOST_ROWS)
    return RunningState(count, *weights, typical, *mean, unit, *moments)
