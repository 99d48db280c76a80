"""A diagonal target that is learnt from how well each row is predicted by the others.

Variances blend each column's own with a constant, twice: first for the errors about the mean, then
for the errors of each cell given the rest of its row. After each, the held-out likelihood
weighs that diagonal against the sample covariance. All is in units of each column's own variance,
and constant columns take no part.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._core.control import cond, fori_loop
from .._core.device.kernels import sums
from .._core.numerics import clip, diagonal_of, divide, eps, mm, rescale
from .._linalg.spectral import matrix_function
from .._sample.dependence import Factors
from .._sample.moments import Standardized, rescaled
from .._shrinkage.intensity import is_wide, row_scale, small_gram
from .._shrinkage.likelihood import chosen_logit, without_repeats
from .._shrinkage.rows_out import Rows, rows_of

# Stopping early is part of the estimator. Run to the end, a blend drops the constant on a dozen
# rows of mostly dead features, and loses several nats a cell on new rows.
_UPDATES = 8
_MOSTLY = 0.501  # more than half, with no tie for rounding to decide
# λ is at least this part of the diagonal's share, which keeps S from having a weight above 1.
_LEAST_LAMBDA = 0.1
# The likelihood would give up the variance of a few factors to fit faint noise in many directions.
# So the total variance may fall short of the sample's by only this over √n, until it keeps so much.
_SHORTFALL, _KEPT = 2.0, 0.87
_FAINTEST = 1e-14  # of the largest eigenvalue: what the cells of a float64 matrix still show


class _Estimate(NamedTuple):
    """λ and λT, and what the next blend starts from."""

    lam: Array
    diagonal: Array
    t: Array  # the blend, whose size is arbitrary
    constant: Array  # its part that all columns share, in their units
    errors: Array  # of each column: Σ w e², Σ w² e⁴ and Σ w² e² z²


def _moments(data: Standardized, squares: Array) -> Array:
    w = data.w[:, None]
    shares = w * squares
    return jnp.stack(sums(shares, shares**2, shares * w * data.z**2, axis=0))


def _blend(seen: Array, unseen: Array, errors: Array, live: Array) -> Array:
    """Weights u ≥ 0 that lower Σ log(u·seen) + errors/(u·unseen), by multiplicative updates.

    ``unseen`` is each part without the row of an error, averaged over the errors by their size.
    """

    def update(_: Any, u: Array) -> Array:
        low, high = (1 / jnp.where(live, mm(u, parts), jnp.inf) for parts in (unseen, seen))
        return u * divide(mm(unseen, errors * low**2), mm(seen, high))

    return fori_loop(0, _UPDATES, update, jnp.full(len(seen), 1 / len(seen), seen.dtype))


def _harmonic_mean(values: Array, live: Array) -> Array:
    """The constant starts from this, where it drowns no column, whatever their units."""
    count = jnp.sum(live, dtype=values.dtype)
    return divide(count, jnp.sum(divide(1.0, jnp.where(live, values, 0))), 1.0)


def _size(least: Array, mean_t: Array, u: Array, distance: Array, columns: Array) -> Array:
    """The best size of size·((1 - share)·S + share·diag(t)), with share = sigmoid(u)."""
    share, rest = jax.nn.sigmoid(u), jax.nn.sigmoid(-u)
    size = jnp.maximum(divide(distance, columns), least / (rest + share * mean_t))
    return jnp.minimum(size, (1 - _LEAST_LAMBDA * share) / rest)


def _score(size_at: Any, u: Array, distance: Array, logdet: Array, columns: Array) -> Array:
    size = size_at(u, distance, columns)
    return -distance / size - logdet - columns * jnp.log(size)


def _spread(t: Array, rho: Array) -> Array:
    return 1 / (1 + rho * jnp.maximum(t, 0))


def _cell_errors(data: Standardized, u: Array, rows: Rows) -> Array:
    """The squared error of each cell, given the rest of its row under the fit of the other rows,
    as a variance: times the precision of that cell, over the precision that the diagonal has alone.
    """
    z, w, rho = data.z, data.w, rows.kappa * jnp.exp(-u)
    per_d = rows.left_out()(u)[1]
    inverse, k = matrix_function(_spread, rows.gram, rows.eigen, (rho,)), divide(1.0, 1 - w)
    # s is z times the inverse of I + ρR, whose diagonal is the precision.
    if rows.a is None:
        scale = row_scale(data)
        s = mm(inverse * (divide(1.0, scale)[:, None] * scale[None, :]), z)
        precision = 1 - rho * data.h * mm(w, s * z)
    else:
        s, precision = mm(z, inverse), diagonal_of(inverse)
    precision = jnp.maximum(precision, eps(z)) + rho * data.h * mm(w * w * k * per_d, s**2)
    return (s * (k * per_d)[:, None]) ** 2 / precision[None, :]


def _least_variance(data: Standardized) -> Array:
    """For a column that is at its minimum in most rows, as a unit that is nearly dead is; else 0.

    Its few other values say little about the next, least of all where rows resemble each other.
    So it gets what one more row would give it, with the mean variance of such columns.
    """
    lowest = jnp.min(jnp.where(data.w[:, None] > 0, data.z, 0), axis=0)
    rare = mm(data.w, (data.z == lowest[None, :]).astype(lowest.dtype)) > _MOSTLY
    var = data.sd**2
    count = jnp.sum(rare & (var > 0), dtype=var.dtype)
    typical = divide(jnp.sum(jnp.where(rare, var, 0)), count)
    typical = jnp.where(count > 0, typical, _harmonic_mean(var, var > 0))
    return jnp.where(rare, typical * data.concentration, 0)


def learned_target(data: Standardized, f: Factors | None) -> tuple[Array, Array]:
    """λ, and the diagonal λT."""
    # The variances are taken in a middle one, so that their squares stay in range.
    ends = jnp.max(data.sd), jnp.min(jnp.where(data.sd > 0, data.sd, jnp.max(data.sd)))
    unit = jax.lax.stop_gradient(jnp.sqrt(ends[0]) * jnp.sqrt(ends[1]))
    data, count = data._replace(sd=divide(data.sd, unit)), jnp.sum(data.w > 0, dtype=unit.dtype)
    data, plain = without_repeats(data, small_gram(data).matrix, f)
    var, h = data.sd**2, data.h
    live = var > 0
    own, floors = _moments(data, data.z**2), _least_variance(data)
    least = jnp.minimum(1 / (1 + _SHORTFALL / jnp.sqrt(count)), _KEPT)

    @jax.checkpoint  # which halves the memory of a gradient
    def one_round(index: Array, last: _Estimate) -> _Estimate:
        total, fourth, cross = last.errors
        errors = total * divide(mm(last.t, live.astype(h.dtype)), jnp.sum(total))
        constant, shared = _harmonic_mean(last.t * var, live), divide(last.constant, var)
        parts = jnp.stack([errors, last.t, divide(constant, var)])
        # An error's own row has this share in its column's errors, and in its variance.
        shares = divide(jnp.stack([divide(fourth, total), divide(cross, own[0])]), total[None, :])
        kept = h * clip(1 - h**2 * shares, 0, 1)
        unseen = jnp.stack([errors * kept[0], shared + (last.t - shared) * kept[1], parts[2]])
        u = _blend(parts, unseen, h * errors, live)
        t, constant = mm(u, parts), u[1] * last.constant + u[2] * constant

        # The likelihood below leaves each row out of S, but not out of t.
        new, seen = (
            jnp.sum(divide(jnp.where(floors > 0, 0, errors), mm(u, v))) for v in (unseen, parts)
        )
        optimism = divide(new, seen, 1.0)

        typical = _harmonic_mean(t, live)
        factor = jnp.where(live, jnp.sqrt(typical / jnp.where(live, t, 1)), 0)
        scaled = rescaled(data, factor)
        gram = small_gram(scaled).matrix if is_wide(data) else rescale(plain, factor)
        rows = rows_of(scaled, gram, refine=True)
        floor = max(eps(t) ** 1.5, _FAINTEST) * jnp.maximum(rows.eigen.values[-1], 1)
        size_at = Partial(_size, least, divide(mm(t, var), typical * jnp.sum(var), 1.0))
        logit, held = chosen_logit(scaled, rows, f, count, floor, Partial(_score, size_at))
        size = size_at(logit, held.terms(logit).distance, held.columns)
        if f is not None:  # dependent rows can seem nearer to each other than new ones will be
            size = jnp.where(f.mean > 1, jnp.maximum(size, 1), size)
        share = jax.nn.sigmoid(logit)
        errors = cond(
            index == 0,
            lambda: _moments(data, _cell_errors(scaled, logit, rows) * (t / share)[None, :]),
            lambda: last.errors,
        )
        lam = jnp.maximum(1 - size * jax.nn.sigmoid(-logit), _LEAST_LAMBDA * share)
        diagonal = optimism * size * share / typical * jnp.where(live, t * var, constant)
        return _Estimate(lam, diagonal, t, constant, errors)

    zero = jnp.zeros_like(h)
    found = fori_loop(0, 2, one_round, _Estimate(zero, var, live.astype(h.dtype), zero, own))
    diagonal = jnp.maximum(found.diagonal, floors) * unit**2
    return jnp.where(live.any(), found.lam, 1), diagonal
