"""The correlation matrix of each dataset, given a pool."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp, ndtr

from .._core.axes import axes
from .._core.compiled import compiled
from .._core.inputs import float_type
from .._core.numerics import clip, once
from .._core.requirements import require, require_no_infinity
from .._core.results import public_result
from .._linalg.triangle import pack, unpack
from .._sample.dependence import Dependence, pair_factors
from .._sample.permutation import permutations
from .._sample.stats import with_constant_column
from . import corrections
from .evidence import Pairs, weigh
from .inputs import as_datasets, check_dependence, check_pool, map_with
from .learn import learn_checked
from .pool import Parts, Pool
from .posterior import place, posterior_mean, posterior_variance


@public_result
class PooledCor(NamedTuple):
    """Pooled estimates. Matrices are (datasets, p, p); ``sd`` and ``lfsr`` have a zero diagonal.

    Attributes:
        cor: Correlation matrices with no eigenvalue below 0.01.
        sd: The posterior standard deviation of each correlation, on its own scale.
        lfsr: The posterior probability that a correlation is 0 or has the other sign. It is 1 for
            a pair with fewer than four shared rows, whose estimate rests on other pairs alone.
        converged: Per dataset; false if it holds infinity, or its solve stopped short.
    """

    cor: Array
    sd: Array
    lfsr: Array
    converged: Array


def estimate_and_count(x: Array, pool: Pool, dependence: Dependence) -> tuple[PooledCor, Array]:
    """:func:`pooled_cor` of one dataset, and its matrix of shared rows."""
    x = x.astype(float_type(x.dtype))
    r, n, null = permutations(x, "pearson")
    pairs = corrections.honest_pairs(r, n, null, pair_factors(x, dependence))
    return _estimate(x, pairs, pack(with_constant_column(r, n)), pool), n


def estimate_one(x: Array, pool: Pool, dependence: Dependence = None) -> PooledCor:
    return estimate_and_count(x, pool, dependence)[0]


@compiled
def _estimate(x: Array, pairs: Pairs, unrelated: Array, pool: Pool) -> PooledCor:
    require_no_infinity("xs", x)
    pool = jax.tree.map(lambda leaf: jnp.asarray(leaf, pairs.r.dtype), pool)
    p = len(pool.target)
    pool = pool._replace(target=pack(pool.target), target_sd=pack(pool.target_sd))
    evidence = weigh(pairs, pool.target, pool.target_sd**2)
    fit = posterior_mean(pairs, place(pairs.w, evidence, pool), pool, p)
    variance = posterior_variance(fit, pairs.w, p, Parts(*pool.coefficients))
    mean = clip(fit.mean, -1, 1)

    diffuse = logsumexp(evidence.log_factor + jnp.log(pool.spread_weights))
    log_factor = corrections.or_a_single_pair(diffuse, pairs)
    log_odds = jnp.log1p(-pool.null_mass) - jnp.log(pool.null_mass)
    present = jax.nn.sigmoid(log_factor + log_odds)
    shown = jax.nn.sigmoid(log_factor + corrections.at_most_even(log_odds))
    signed = ndtr(jnp.abs(mean) / jnp.sqrt(corrections.with_bias(variance)))
    lfsr = 1 - shown * signed * (1 - corrections.exactly_zero(diffuse, pairs))

    estimate = unpack(jnp.where(unrelated, 0, present * mean), p, 1)
    cor = jnp.where(unrelated, 0, pack(corrections.invertible(estimate, jnp.sqrt(variance))))
    error = variance + present * (1 - present) * mean**2 + (cor - present * mean) ** 2
    lfsr = once(jnp.where(unrelated | (pairs.w == 0), 1, lfsr))
    result = PooledCor(
        unpack(cor, p, 1),
        unpack(jnp.sqrt(error), p, 0),
        unpack(lfsr, p, 0),
        fit.converged,
    )
    require(jnp.isfinite(error + lfsr), "The estimate is not finite. Check the pool.")
    return result


@axes(across=True, xs="gnp", converged="g")
def pooled_cor(xs: Any, *, pool: Pool | None = None, dependence: Any = None) -> PooledCor:
    """Correlation matrices of many datasets, each helped by what all of them share.

    Args:
        xs: Shape (datasets, n, p), such as genes x donors x tissues, with NaN for missing cells,
            which may differ between datasets. A memory map or Zarr array is read a chunk at a
            time. These are Pearson correlations: give skewed data to
            :func:`rank_inverse_normal` first.
        pool: From :func:`learn_pool`. By default it is learnt from ``xs``.
        dependence: ``"serial"`` for rows in order of time, or a factor for all datasets, as in
            :func:`shrinkage_fit`. Without it, rows that look like a series get a warning. A pool
            does not remember it: pass it here too.

    With a given pool a dataset's result depends on no other, and is differentiable in its data.
    The pool is a constant to derivatives, also where it is learnt here. A dataset that holds
    infinity gets NaN and a false ``converged``. A column whose three or more values are all equal
    is uncorrelated with the rest.

    >>> genes = jc.simulate.gtex_genes(jax.random.key(0), 20, donors=200, tissues=8).x
    >>> jc.pooled_cor(genes).cor.shape
    (20, 8, 8)
    """
    xs = as_datasets(xs)
    pool = None if pool is None else check_pool(pool, xs.shape[2])
    dependence = check_dependence(xs, dependence)
    pool = learn_checked(xs, dependence) if pool is None else pool
    return map_with(estimate_one, xs, pool, dependence=dependence)
