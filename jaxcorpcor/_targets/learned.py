"""A diagonal target that is learnt from how well each row is predicted by the others.

Variances blend each column's own with a constant, twice: first for the errors about the mean, then
for the errors of each cell given the rest of its row. After each, the held-out likelihood
weighs that diagonal against the sample covariance. All is in units of each column's own variance,
and constant columns take no part.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.control import fori_loop
from .._core.device.kernels import after, sums
from .._core.numerics import divide, mm
from .._sample.dependence import Factors
from .._sample.moments import Standardized, rescaled
from .._shrinkage.intensity import row_scale, small_gram
from .._shrinkage.likelihood import HeldOut, chosen_logit, search
from .._shrinkage.rows_out import Rows, rows_of

# Stopping early is part of the estimator. Run to the end, the second blend drops the constant
# on a dozen rows of mostly dead features, and loses several nats a cell on new rows.
_UPDATES = 5, 8
_MOSTLY = 0.501  # more than half, with no tie for rounding to decide
# λ is at least this part of the diagonal's share, which keeps S from having a weight above 1.
_LEAST_LAMBDA = 0.1


class _Mixture(NamedTuple):
    """size·((1 - share)·S + share·diag(t)), with share = sigmoid(u); and its single rows."""

    size: Array
    u: Array
    rows: Rows


def _blend(parts: Sequence[Array], errors: Array, w: Array, live: Array, updates: int) -> Array:
    """Weights u ≥ 0 that raise -Σ w (log s + errors/s), s = Σ u·part, by multiplicative updates."""

    def update(_: Any, u: Array) -> Array:
        s = sum(weight * part for weight, part in zip(u, parts, strict=True))
        precision = 1 / jnp.where(live[None, :] & (s > 0), s, jnp.inf)
        terms = [w * precision * part for part in parts]
        found = sums(
            *terms,
            *(term * precision * errors for term in terms),
            axis=int(np.argmin(errors.shape)),
        )
        below, above = jnp.sum(jnp.stack(found), axis=1).reshape(2, -1)
        return u * jnp.where(above > 0, divide(above, below), 1)

    return fori_loop(0, updates, update, jnp.full(len(parts), 1 / len(parts), errors.dtype))


def _harmonic_mean(values: Array, live: Array) -> Array:
    """The constant starts from this, where it drowns no column, whatever their units."""
    values = jnp.where(live, values, jnp.inf)
    least = jnp.min(values)
    return least * jnp.sum(live, dtype=least.dtype) / jnp.sum(least / values)


def _size(u: Array, distance: Array, columns: Array) -> Array:
    most = (1 - _LEAST_LAMBDA * jax.nn.sigmoid(u)) / jax.nn.sigmoid(-u)
    size = divide(distance, columns)
    return jnp.where(size > 0, jnp.minimum(size, most), 1)


def _score_at_best_size(u: Array, distance: Array, logdet: Array, columns: Array) -> Array:
    size = _size(u, distance, columns)
    return -distance / size - logdet - columns * jnp.log(size)


def _best_logit(held: HeldOut, least: Array) -> Array:
    return search(held, least, _score_at_best_size)[0]


def _mixture(data: Standardized, f: Factors | None) -> _Mixture:
    """For data in the units of t."""
    gram = small_gram(data).matrix
    u, held = chosen_logit(data, gram, f, _best_logit)
    size = _size(u, held.at_any_logit()(u).distance, held.columns)
    if f is not None:  # dependent rows can seem nearer to each other than new ones will be
        size = jnp.where(f.mean > 1, jnp.maximum(size, 1), size)
    return _Mixture(size, u, held if isinstance(held, Rows) else rows_of(data, after(u, gram)))


def _cell_errors(data: Standardized, u: Array, rows: Rows) -> Array:
    """The squared error of each cell, given the rest of its row under the fit of the other rows,
    as a variance: times the precision of that cell, over the precision that the diagonal has alone.
    """
    (t, vectors), z, w = rows.eigen, data.z, data.w
    share, c = jax.nn.sigmoid(u), rows.kappa * jax.nn.sigmoid(-u)
    _, per_d, k = rows.left_out()(u)
    spread = share / (share + c * jnp.maximum(t, 0))
    kept = vectors * jnp.where(t > rows.threshold, spread, 0)[None, :]
    # s is z times the inverse of I + cR/share, whose diagonal is the precision.
    if rows.a is None:
        scale = row_scale(data)
        s = mm(mm(kept, vectors.T) * (divide(1.0, scale)[:, None] * scale[None, :]), z)
        precision = jnp.maximum(1 - c / share * data.h * mm(w, s * z), jnp.min(spread))
    else:
        s, precision = mm(z, mm(kept, vectors.T)), mm(vectors**2, spread)
    precision = precision + c / share * data.h * mm(w * w * k * per_d, s**2)
    return (s * (k * per_d)[:, None]) ** 2 / precision[None, :]


def _least_variance(data: Standardized) -> Array:
    """For a column that is at its minimum in most rows, as a unit that is nearly dead is.

    Its few other values say little about the next, least of all where rows resemble each other.
    So it gets what one more row would give it, with the mean variance of such columns.
    """
    lowest = jnp.min(jnp.where(data.w[:, None] > 0, data.z, 0), axis=0)
    rare = mm(data.w, (data.z == lowest[None, :]).astype(lowest.dtype)) > _MOSTLY
    var = data.sd**2
    count = jnp.sum(rare & (var > 0), dtype=var.dtype)
    typical = divide(jnp.sum(jnp.where(rare, var, 0)), count)
    typical = jnp.where(count > 0, typical, _harmonic_mean(var, var > 0))
    return jnp.where(rare, typical * mm(data.w, data.w), 0)


def learned_target(data: Standardized, f: Factors | None) -> tuple[Array, Array]:
    """λ, and the diagonal λT. Neither has a derivative."""
    z, w, var = data.z, data.w[:, None], data.sd**2
    live, k = var > 0, 1 / (1 - w)

    def per_column(constant: Array) -> Array:
        return divide(constant, var, 1.0)

    def normalized(t: Array) -> tuple[Array, Standardized]:
        """The unit in which t is typically 1, and the data in units of t over that."""
        unit = _harmonic_mean(t, live)
        return unit, rescaled(data, jnp.where(live, jnp.sqrt(unit / t), 0))

    freedom = 1 - w - (mm(data.w, data.w) - w * w) * k
    own = jnp.maximum(divide(1 / data.h - w * k * z**2, freedom), 0)  # without each row
    constant = _harmonic_mean(var, live)
    u = _blend([own, per_column(constant)[None, :]], (k * z) ** 2, w, live, _UPDATES[0])
    constant = u[1] * constant
    own, t = (u[0] * v + per_column(constant)[None, :] for v in (own, 1))
    t = t[0]

    scaled = normalized(t)[1]
    errors = _cell_errors(scaled, *_mixture(scaled, f)[1:])
    errors = divide(errors, jnp.sum(mm(data.w, errors)) / jnp.sum(live, dtype=z.dtype)) * t[None, :]
    typical, more = mm(data.w, errors), _harmonic_mean(t * var, live)
    parts = jnp.maximum(typical[None, :] - w * errors, 0) * k, own, per_column(more)[None, :]
    u = _blend(parts, errors, w, live, _UPDATES[1])
    t, constant = u[0] * typical + u[1] * t + u[2] * per_column(more), u[1] * constant + u[2] * more

    unit, scaled = normalized(t)
    size, logit, _ = _mixture(scaled, f)
    share = jax.nn.sigmoid(logit)
    diagonal = size * share / unit * jnp.where(live, t * var, constant)
    diagonal = jnp.maximum(diagonal, _least_variance(data))
    lam = jnp.maximum(1 - size * (1 - share), _LEAST_LAMBDA * share)
    return jnp.where(live.any(), lam, 1), jnp.where(live.any(), diagonal, 0)
