"""What is added to the model, because real data do not follow it.

docs/methods.md lists these with what each is worth, which ``benchmarks/corrections.py`` measures
by putting a function that does nothing in its place.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import rarely
from .._core.device.reductions import total
from .._core.numerics import (
    add_diagonal,
    as_correlation,
    diagonal_of,
    divide,
    mm,
    rescale,
    with_diagonal,
)
from .._core.selective import only_where
from .._linalg.spectral import Spectrum, matrix_function, spectrum
from .._linalg.triangle import pack
from .._sample.permutation import Permutations, normal_score
from .evidence import Pairs, outlier_log_factor, plain_pairs
from .pool import Parts, Pool, mean_log_spread

_LEAST_AVERAGE = 0.01  # correlation, at which skewness is allowed for
_OVERSTATEMENT = 4
_NOISE_OF_LEVEL = 4  # variances, that is two standard errors
_SINGLE_PAIR = 0.1  # of the datasets that have some correlation, those in which it is one pair
_SPARSE_SHARES = (0.02, 0.07, 0.2)
_BIAS = 0.01
_LOWEST_FLOOR, _HIGHEST_FLOOR, _FLOOR_PER_SD = 0.01, 0.3, 6


def for_skewness(pairs: Pairs, null: Permutations) -> Array:
    """A factor on each precision. At a correlation ρ the variance grows by about ρ times the two
    columns' skewnesses, and the dataset's average stands in for ρ."""
    average = jnp.maximum(divide(total(pairs.w * pairs.r), total(pairs.w)), _LEAST_AVERAGE)
    return 1 / (1 + average * jnp.sqrt(null.n) * jnp.maximum(null.skewness, 0))


def for_ties(pairs: Pairs, null: Permutations) -> Array:
    """Another, with which no r seems rarer than it is among permutations."""
    size, score = normal_score(pairs.r, null, "pearson")
    return (score * null.sd / size) ** 2


def honest_pairs(r: Array, n: Array, null: Permutations, f: Array | None) -> Pairs:
    """With the lesser of those two, and the factors f of dependent rows."""
    pairs = plain_pairs(r, n)
    w = pairs.w if f is None else pairs.w / pack(f).astype(r.dtype)
    return Pairs(pairs.r, w * jnp.minimum(for_skewness(pairs, null), for_ties(pairs, null)))


def tempered(log_factor: Array) -> Array:
    """Pairs that share a column are dependent, and together overstate what they say."""
    return log_factor / _OVERSTATEMENT


def masked_spread(w: Array, pool: Pool) -> Array:
    """The spread that a dataset's noise can hide from it."""
    return Parts(*pool.coefficients).masked_spread * divide(total(w), total(w * w))


def drawn_in(level: Array, level_var: Array, spread: Array, pool: Pool) -> tuple[Array, ...]:
    """The level, drawn towards 1; the spread about that; and that spread, drawn to the pool's.

    What the first pull hides is added to the spread, and the second can lower it by a factor of e
    at most, so a dataset unlike the pool is not forced into it.
    """
    parts, squares = Parts(*pool.coefficients), total(pool.target**2) / len(pool.target)
    hidden = ((1 - parts.own_level) * (level - 1)) ** 2 - _NOISE_OF_LEVEL * level_var
    spread = spread + jnp.maximum(hidden, 0) * squares
    pull = (1 - parts.own_spread) * (mean_log_spread(pool.spread_weights) - jnp.log(spread))
    return 1 + parts.own_level * (level - 1), spread, spread * jnp.exp(jnp.maximum(pull, -1))


def or_a_single_pair(log_factor: Array, pairs: Pairs) -> Array:
    """One strong pair among nulls must not leave the whole dataset null."""
    single = jax.nn.logsumexp(outlier_log_factor(*pairs)) - math.log(len(pairs.r))
    return jnp.logaddexp(log_factor + math.log1p(-_SINGLE_PAIR), single + math.log(_SINGLE_PAIR))


def at_most_even(log_odds: Array) -> Array:
    """A call rests on the dataset's own evidence, however few in the pool are null."""
    return jnp.minimum(log_odds, 0)


def with_bias(variance: Array) -> Array:
    """Trusting the long tail of tied values less can bias a correlation, by more than its error."""
    return jnp.maximum(variance, _BIAS**2)


def exactly_zero(log_factor: Array, pairs: Pairs) -> Array:
    """Each pair's probability of that, as far as a few outliers among zeros fit better."""
    shares = jnp.asarray(_SPARSE_SHARES, pairs.r.dtype)[:, None]
    zero = jnp.log1p(-shares)
    either = jnp.logaddexp(zero, jnp.log(shares) + outlier_log_factor(*pairs)[None, :])
    by_share = mm(either, jnp.ones_like(pairs.r))
    sparse = jax.nn.logsumexp(by_share) - math.log(len(shares))
    given_sparse = mm(jax.nn.softmax(by_share), jnp.exp(zero - either))
    return jax.nn.sigmoid(tempered(sparse - log_factor)) * given_sparse


def invertible(m: Array, sd: Array) -> Array:
    """A correlation matrix in which each column keeps some variance of its own.

    That floor gives way to a column's strongest correlation, and falls with the errors ``sd``.
    """
    strongest = jnp.max(jnp.abs(with_diagonal(m, 0)), axis=1)
    usual = jnp.minimum(_FLOOR_PER_SD * total(sd) / len(sd), _HIGHEST_FLOOR)
    floor = jnp.maximum((1 - strongest) * usual, _LOWEST_FLOOR)
    common = add_diagonal(m, -floor)

    def repair(common: Array) -> Array:
        unused = Spectrum(jnp.ones_like(floor), jnp.eye(len(m), dtype=m.dtype))
        eigen = only_where(~valid, spectrum, (common,), unused)
        positive = matrix_function(lambda t: jnp.maximum(t, 0), common, eigen, ())
        return rescale(positive, jnp.sqrt((1 - floor) / diagonal_of(positive)))

    valid = lax.linalg.cholesky(lax.stop_gradient(common), symmetrize_input=False)[-1, -1] > 0
    return as_correlation(rarely(~valid, repair, common))
