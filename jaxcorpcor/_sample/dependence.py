"""Rows that are not independent: the factor f by which they raise the variance of a correlation.

For rows in order of time it is Bartlett's f_kl = 1 + 2 Σ_τ q(τ) ρ_k(τ) ρ_l(τ), where ρ are the
columns' autocorrelations and q(τ) is the share of the rows that have another row τ steps later.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.device.kernels import lag_sums
from .._core.device.products import own_products
from .._core.inputs import check_shape, choose
from .._core.numerics import diagonal_of, divide, eps, mm, rescale, sqrt, symmetrize, with_diagonal
from .._core.requirements import require, require_symmetric
from .moments import Standardized
from .pearson import count_pairs

Dependence = Array | str | None

NEEDS_ROWS = (
    "dependence='serial' needs the rows themselves, and a RunningState has only their moments. "
    "Pass a number instead: pair_counts(x, dependence='serial') of some rows x gives 1 + (n - 1)/f."
)
LOOKS_SERIAL = (
    "Neighbouring rows are correlated, but are taken to be independent, so correlations will be "
    "found that are not there. If the rows are in order of time, pass dependence='serial'. A table "
    "that is merely sorted by class can look the same: dependence=1 silences this."
)

# Later lags hold only noise. A column keeps this many times √n of them, or, if that is more, this
# many times the sum of all its squared autocorrelations, which is about 2f.
_LAGS_PER_ROOT, _LAGS_PER_SUM = 2, 4
# The warning looks at so many rows and lags. It needs this f, and one lag so many standard errors
# from 0.
_FIRST_ROWS, _FIRST_LAGS, _NOTICEABLE, _BEYOND_CHANCE = 2048, 8, 1.5, 4.0


class Factors(NamedTuple):
    """f without a p x p matrix: its mean over pairs, and that of each column's variance."""

    mean: Array
    own: Array
    serial: bool = False


def given_dependence(dependence: Dependence, *shape: int) -> Dependence:
    """Check ``dependence`` for p columns, or for the pairs between p and q."""
    if dependence is None:
        return None
    if isinstance(dependence, str):
        return choose("dependence, if not a number or a matrix,", dependence, ("serial",))
    check_shape("dependence", dependence, (), (shape[0], shape[-1]))
    require(
        jnp.isfinite(dependence) & (dependence >= 1),
        "dependence must be finite and at least 1: it is the factor by which the variance of a "
        "correlation exceeds that of independent rows. For a time series pass 'serial'.",
    )
    square = dependence.ndim and len(shape) == 1
    return require_symmetric("dependence", dependence) if square else dependence


class _Lags(NamedTuple):
    """One item per column."""

    variance: Array
    a: Array  # the variance times √q·ρ, at the lags from 1 on
    noise: Array  # the sum of the variances that those √q·ρ have in independent rows


def _lags(z: Array, w: Array) -> _Lags:
    """Of columns in rows. ``w`` holds the weight of each cell, or one row of them for all."""
    sums, overlap = lag_sums(w * z), lag_sums(w)
    sums, q = divide(sums, overlap[:, :1]), divide(overlap[:, 1:], overlap[:, :1])
    frozen, present = lax.stop_gradient(divide(sums[:, 1:], sums[:, :1])), q > 64 * eps(z)
    lag = jnp.arange(1, z.shape[1], dtype=z.dtype)[None, :]
    rows = jnp.sum(w > 0, axis=1, keepdims=True, dtype=z.dtype)
    slow = lag <= _LAGS_PER_SUM * (1 + 2 * jnp.sum(frozen**2, axis=1, keepdims=True))
    kept = ((lag**2 <= _LAGS_PER_ROOT**2 * rows) | slow) & present
    a = jnp.where(kept, sums[:, 1:] * lax.rsqrt(jnp.where(present, q, 1)), 0)
    each = divide(overlap[:, 0], jnp.sum(w, axis=1) ** 2)
    return _Lags(sums[:, 0], a, jnp.sum(kept, axis=1, dtype=z.dtype) * each)


def _factor(total: Array, rows: Array) -> Array:
    """f from Bartlett's sum.

    A sample autocorrelation falls short by about f/n of itself, and each term holds two. Without
    that correction an autoregression of 0.9 in 100 rows gets 6.6, where 7.4 is right.
    """
    excess = jnp.maximum(2 * total, 0)
    return (1 + excess) * (1 + 2 * divide(excess, rows))


def _own_factors(lags: _Lags, rows: Array) -> Array:
    """The noise in an autocorrelation grows with f, and adds to its square."""
    squares = jnp.sum(lags.a**2, axis=1) / (lags.variance**2 + eps(rows) ** 2)
    return _factor((squares - lags.noise) / (1 + 2 * lags.noise), rows)


def _over_pairs(v: Array) -> Array:
    """Σ v_k·v_l over k ≠ l."""
    return (v.sum(axis=0) ** 2).sum() - (v**2).sum()


def factors(data: Standardized, gram: Array, dependence: Dependence) -> Factors | None:
    """Check ``dependence``, and work it out for complete data and their smaller Gram matrix."""
    if not isinstance(dependence, str):
        return given_factors(dependence, len(data.sd))
    given_dependence(dependence)
    lags, rows = _lags(data.z.T, data.w[None, :]), 1 / mm(data.w, data.w)
    # Correlated columns share their noise, by the square of their correlation.
    noise = divide(mm(lags.variance, lags.noise), jnp.sum(lags.variance))
    shared = noise * (jnp.sum(gram**2) - jnp.sum(data.own_share**2)) / data.h**2
    total = (_over_pairs(lags.a) - shared) / (_over_pairs(lags.variance) + eps(rows))
    mean = _factor(jnp.where(jnp.sum(lags.variance > 0) > 1, total, 0), rows)
    return Factors(mean, _own_factors(lags, rows), serial=True)


def given_factors(dependence: Dependence, p: int) -> Factors | None:
    """The same without the rows, as for a running state."""
    f = given_dependence(dependence, p)
    if isinstance(f, str):
        raise ValueError(NEEDS_ROWS)
    if f is None or not f.ndim:
        return None if f is None else Factors(f, f)
    excess = jnp.sum(with_diagonal(f - 1, 0)) / max(f.size - len(f), 1)
    return Factors(1 + excess, diagonal_of(f))


def standardized_columns(x: Any, xp: Any = jnp) -> tuple[Array, Array]:
    """Each column as a row, at mean 0 and mean absolute value 1, with 0 in its gaps; its cells."""
    seen, frozen = xp.isfinite(x.T), x.T if xp is np else lax.stop_gradient(x.T)
    count = xp.maximum(xp.sum(seen, axis=1, keepdims=True, dtype=x.dtype), 1)
    origin = xp.max(frozen, axis=1, keepdims=True, initial=-np.inf, where=seen)
    shifted = xp.where(seen, x.T - origin, 0)
    z = xp.where(seen, shifted - xp.sum(shifted, axis=1, keepdims=True) / count, 0)
    size = xp.sum(xp.abs(z), axis=1, keepdims=True) / count
    return z / xp.where(size == 0, 1, size), seen


def pair_factors(x: Array, dependence: Dependence, w: Array | None = None) -> Any:
    """The (p, p) matrix f, for data with NaN in their gaps; None for independent rows."""
    if not isinstance(dependence, str):
        return None if dependence is None else jnp.broadcast_to(dependence, (x.shape[1],) * 2)
    z, seen = standardized_columns(x)
    w = seen.astype(x.dtype) * (1 if w is None else w[None, :])
    lags, n = _lags(z, w), count_pairs(seen, seen).astype(x.dtype)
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
    q = divide(count_pairs(followed, followed).astype(x.dtype), n)
    thinning = jnp.where(q > 0, rescale(q, divide(1.0, sqrt(diagonal_of(q)))), 1)
    return with_diagonal(_factor(thinning * (own_products(drawn_in(a)) - shared), n), own)


def effective_counts(n: Array, f: Array | None) -> Array:
    """The independent rows that n rows are worth."""
    return n if f is None else jnp.where(n > 1, 1 + (n - 1) / f, n)


def looks_serial(x: Any, xp: Any = jnp) -> Array:
    """Whether the first few lags put the mean f above 1.5, and chance would not.

    ``xp`` may be NumPy, which needs no compiling.
    """
    z = standardized_columns(x[:_FIRST_ROWS], xp)[0]
    later, n = xp.pad(z, ((0, 0), (0, _FIRST_LAGS))), z.shape[1]
    products = xp.stack([later[:, lag : lag + n] for lag in range(_FIRST_LAGS + 1)], 2)
    products = z[:, :, None] * products
    by_column, by_row = products.sum(axis=1), products[:, :, 1:].sum(axis=0)
    # Summed over the columns first, so that their correlations count in the standard error.
    real = by_row.sum(axis=0) ** 2 > _BEYOND_CHANCE**2 * (by_row**2).sum(axis=0)
    return real.any() & (
        2 * _over_pairs(by_column[:, 1:]) > (_NOTICEABLE - 1) * _over_pairs(by_column[:, 0])
    )
