"""Rows in order of time: whether they are, and the factor f by which that raises a variance.

It is Bartlett's f_kl = 1 + 2 Σ_τ q(τ) ρ_k(τ) ρ_l(τ), where ρ are the columns' autocorrelations and
q(τ) is the share of the rows that have another row τ steps later.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import rarely, scan, select
from .._core.device.kernels import lag_sums
from .._core.device.products import own_products
from .._core.device.reductions import count, total
from .._core.numerics import (
    diagonal_of,
    divide,
    eps,
    inner,
    mm,
    rescale,
    sqrt,
    symmetrize,
    with_diagonal,
)
from .moments import Standardized
from .pearson import count_pairs

T = TypeVar("T")

# A column keeps this many times √n lags, or, if that is more, this many times the sum of all its
# squared autocorrelations, which is about 2f.
_LAGS_PER_ROOT, _LAGS_PER_SUM = 2, 4
# A later lag, as of a season, is kept if it is so many times the mean size of all lags.
_STANDS_OUT = 4.5
# Of the first lag, in standard errors. Among m lags or columns it takes √(2 log m) more.
_BEYOND_CHANCE, _AMONG_MANY = 2.0, 0.8
_MATTERS = 0.1  # An excess of f over 1 that is below this makes no call, even among 45,000 pairs.
_COSINES, _LONGEST_RUN = 8, 32
_SORTED_ROWS = 12  # Fewer are in ascending order by chance.


class _Lags(NamedTuple):
    """One item per column."""

    variance: Array
    a: Array  # the variance times √q·ρ, at the lags from 1 on
    noise: Array  # the sum of the variances that those √q·ρ have in independent rows


def _stands_out(lags: Array) -> Array:
    size = jnp.abs(lags)
    present = jnp.sum(size > 0, axis=1, keepdims=True, dtype=size.dtype)
    return size * present > _STANDS_OUT * jnp.sum(size, axis=1, keepdims=True)


def _lags(z: Array, w: Array) -> _Lags:
    """Of columns in rows. ``w`` holds the weight of each cell, or one row of them for all."""
    sums, overlap = lag_sums(w * z), lag_sums(w)
    sums, q = divide(sums, overlap[:, :1]), divide(overlap[:, 1:], overlap[:, :1])
    frozen, present = lax.stop_gradient(divide(sums[:, 1:], sums[:, :1])), q > 64 * eps(z)
    lag = jnp.arange(1, z.shape[1], dtype=z.dtype)[None, :]
    rows = jnp.sum(w > 0, axis=1, keepdims=True, dtype=z.dtype)
    slow = lag <= _LAGS_PER_SUM * (1 + 2 * jnp.sum(frozen**2, axis=1, keepdims=True))
    unit = jnp.where(present, lax.rsqrt(jnp.where(present, q, 1)), 0)
    own = lax.stop_gradient(frozen * unit)
    late = _stands_out(own) | _stands_out(jnp.sum(own, axis=0, keepdims=True))
    kept = ((lag**2 <= _LAGS_PER_ROOT**2 * rows) | slow | late) & present
    a = jnp.where(kept, sums[:, 1:] * unit, 0)
    each = divide(overlap[:, 0], jnp.sum(w, axis=1) ** 2)
    return _Lags(sums[:, 0], a, jnp.sum(kept, axis=1, dtype=z.dtype) * each)


def _factor(terms: Array, rows: Array) -> Array:
    """f from Bartlett's sum.

    A sample autocorrelation falls short by about f/n of itself, and each term holds two. Without
    that correction an autoregression of 0.9 in 100 rows gets 6.6, where 7.4 is right.
    """
    excess = jnp.maximum(2 * terms, 0)
    return (1 + excess) * (1 + 2 * divide(excess, rows))


def _own_factors(lags: _Lags, rows: Array) -> Array:
    """The noise in an autocorrelation grows with f, and adds to its square."""
    squares = jnp.sum(lags.a**2, axis=1) / (lags.variance**2 + eps(rows) ** 2)
    return _factor((squares - lags.noise) / (1 + 2 * lags.noise), rows)


def _over_pairs(v: Array) -> Array:
    """Σ v_k·v_l over k ≠ l."""
    return (v.sum(axis=0) ** 2).sum() - (v**2).sum()


def mean_factors(data: Standardized, gram: Array) -> tuple[Array, Array]:
    """For complete data: the mean of f over pairs, and f of each column's variance."""
    lags, rows = _lags(data.z.T, data.w[None, :]), 1 / mm(data.w, data.w)
    # Correlated columns share their noise, by the square of their correlation.
    noise = divide(mm(lags.variance, lags.noise), jnp.sum(lags.variance))
    shared = noise * (jnp.sum(gram**2) - jnp.sum(data.own_share**2)) / data.h**2
    terms = (_over_pairs(lags.a) - shared) / (_over_pairs(lags.variance) + eps(rows))
    mean = _factor(jnp.where(jnp.sum(lags.variance > 0) > 1, terms, 0), rows)
    return mean, _own_factors(lags, rows)


def _span(seen: Array) -> tuple[Array, Array]:
    """The first row that has a value, and how many there are from it to the last."""
    used = seen.any(axis=0)
    first = jnp.argmax(used)
    return first, len(used) - first - jnp.argmax(used[::-1])


def _of_drift(z: Array, seen: Array, n: Array) -> Array:
    """f of trends and random walks, whose sample autocorrelations fade far too soon.

    Their slow cosines have independent signs, so each adds the product of its two shares to Var(r).
    """
    first, span = (v.astype(z.dtype) for v in _span(seen))
    time = (jnp.arange(z.shape[1], dtype=z.dtype) - first + 0.5) / span
    k = jnp.arange(1, _COSINES + 1, dtype=z.dtype)[None, :]
    waves, cells = (
        jnp.where(k < span, jnp.cos(jnp.pi * time[:, None] * k), 0),
        diagonal_of(n)[:, None],
    )
    shares = divide(mm(z, waves) ** 2, cells * mm(seen.astype(z.dtype), waves**2))
    return 1 + n * own_products(jnp.where(shares > 0, shares - divide(1.0, cells), 0))


def _of_runs(z: Array, seen: Array, n: Array, f: Array) -> Array:
    """What Bartlett's f misses if rows come in runs, such as each subject's visits.

    Rows that are τ apart are then alike in some places and not in others. The autocovariances of
    the products x·y hold that, and are averaged over all pairs.
    """
    lags = min(_LONGEST_RUN, z.shape[1] // 4)
    cells = jnp.stack([z, jnp.where(seen & jnp.any(z != 0, axis=1)[:, None], 1, 0 * z)])
    later = jnp.pad(cells, ((0, 0), (0, 0), (0, lags)))

    def add(sums: Array, lag: Array) -> tuple[Array, None]:
        products = cells * lax.dynamic_slice_in_dim(later, lag, z.shape[1], 2)
        return sums + jnp.sum(jnp.sum(products, 1) ** 2 - jnp.sum(products**2, 1), axis=1), None

    steps = jnp.arange(1, lags + 1, dtype=jnp.int32)
    terms, overlap = scan(jax.checkpoint(add), jnp.zeros(2, z.dtype), steps)[0]
    gram = own_products(z)
    n = with_diagonal(rescale(n, jnp.sign(diagonal_of(gram))), 0)
    true = jnp.maximum(divide(total(divide(gram**2, n) - jnp.sign(n) * f), total(n)), 0)  # mean ρ²
    excess = divide(2 * (terms - true * overlap) / (1 + true) - inner(n, f - 1), total(n))
    # What f lacks was taken for a true correlation, and so cost the excess this share of itself.
    lost = divide(2 * overlap * total(jnp.sign(n)), total(n) ** 2 * (1 + true))
    return jnp.maximum(excess, 0) / jnp.maximum(1 - lost, 0.5)


def serial_factors(z: Array, seen: Array, w: Array | None) -> Array:
    """The (p, p) matrix f, for standardised columns in rows with 0 in their gaps."""
    w = seen.astype(z.dtype) * (1 if w is None else w[None, :])
    lags, n = _lags(z, w), count_pairs(seen, seen).astype(z.dtype)
    a, own = divide(lags.a, lags.variance[:, None]), _own_factors(lags, diagonal_of(n))
    # A column differs from the average one only as far as its noise cannot explain. Otherwise a
    # fifth of the calls in 40 independent rows would be lost.
    share = jnp.where(lags.variance > 0, diagonal_of(n), 0)
    share = divide(share, jnp.sum(share))
    apart = jnp.sum((a - mm(share, a)[None, :]) ** 2, axis=1)
    kept = sqrt(1 - divide(lags.noise, apart, 1.0))[:, None]

    def drawn_in(m: Array) -> Array:
        return kept * m + (1 - kept) * mm(share, m)[None, :]

    # Correlated columns share their noise. It is taken out only where f is near 1: in a slow series
    # it rightly makes a large correlation less surprising.
    r = own_products(z * sqrt(divide(w, jnp.sum(w * z * z, axis=1, keepdims=True))))
    shared = rescale(symmetrize(drawn_in(drawn_in(r * r).T)), sqrt(lags.noise) / own)
    # Gaps that differ between two columns leave their shared rows further apart than either's.
    followed = seen & jnp.pad(seen[:, 1:], ((0, 0), (0, 1)))
    q = divide(count_pairs(followed, followed).astype(z.dtype), n)
    thinning = jnp.where(q > 0, rescale(q, divide(1.0, sqrt(diagonal_of(q)))), 1)
    f = _factor(thinning * (own_products(drawn_in(a)) - shared), n)
    f = jnp.maximum(f + _of_runs(z, seen, n, f), _of_drift(z, seen, n))
    return with_diagonal(f, own)


def _has_order(z: Array, seen: Array) -> Array:
    """Whether the lags that are beyond chance would matter: for all pairs, or for some.

    Chance is any order of the same rows, so the columns may be correlated.
    """
    used, squares, ones = seen.any(axis=0), z * z, jnp.ones_like(z[0])
    n, own, sizes = count(used, z.dtype), mm(squares, ones), mm(jnp.ones_like(z[:, 0]), squares)
    gram = own_products(z if len(z) <= len(ones) else z.T, exactly=False)
    # The mean and the variance of the product of two different rows.
    mean = -divide(total(own), n * (n - 1))
    variance = divide(inner(gram, gram) - inner(sizes, sizes), n * (n - 1)) - mean**2
    lags = lag_sums(z, pooled=True)[0]
    lag = jnp.arange(len(lags), dtype=z.dtype)
    # Empty rows between the others thin every lag.
    span = _span(seen)[1].astype(z.dtype)
    overlap = (jnp.maximum(span - lag, 0) + jnp.maximum(span - len(lags) + lag, 0)) * (
        n / span
    ) ** 2
    excess = (lags - overlap * mean) ** 2
    near = jnp.minimum(lag, len(lags) - lag) * n < 2 * span
    limit = jnp.where(near, _BEYOND_CHANCE, _AMONG_MANY + jnp.sqrt(2 * jnp.log(n)))
    real = (lag > 0) & (excess > limit**2 * variance * n * n / span)
    together = total(jnp.where(real, divide(excess * n, overlap), 0)) > _MATTERS * total(own) ** 2

    products = z[:, 1:] * z[:, :-1]
    first = (mm(products, ones[1:]) + divide(own, n)) ** 2
    limit = _AMONG_MANY + jnp.sqrt(2 * jnp.log(count(own > 0, z.dtype) + 1))
    first = jnp.where(first > limit**2 * mm(products**2, ones[1:]), divide(first, own**2), 0)
    return together | (total(first) ** 2 - inner(first, first) > 2 * _MATTERS)


def _unsorted(z: Array, seen: Array) -> Array:
    """Less their regression on a column that the rows were sorted by, if there is one."""
    both = seen[:, 1:] & seen[:, :-1]
    steps = jnp.where(both, z[:, 1:] - z[:, :-1], 0)
    monotone = jnp.any(steps > 0, axis=1) != jnp.any(steps < 0, axis=1)
    rows = jnp.where(monotone, count(both, axis=1) + 1, 0)
    best = jnp.argmax(rows)
    key = jnp.where(seen & (rows[best] >= _SORTED_ROWS), z[best][None, :], 0)
    left = z - divide(jnp.sum(z * key, axis=1), jnp.sum(key**2, axis=1))[:, None] * key
    real = jnp.sum(left**2, axis=1) > eps(z) * jnp.sum(z**2, axis=1)
    return jnp.where(real[:, None], left, 0)


def if_ordered(z: Array, seen: Array, serial: Callable[[], T], otherwise: T) -> T:
    """``serial()`` if the order of the rows matters. Sorting by a column is no such order."""
    z = lax.stop_gradient(z).astype(jnp.float32)

    def checked(otherwise: T) -> T:
        return select(_has_order(_unsorted(z, seen), seen), serial(), otherwise)

    return rarely(_has_order(z, seen), checked, otherwise) if z.shape[1] > 2 else otherwise
