"""The correlation matrix of each dataset, given a pool."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtr

from .._batch.api import map_datasets
from .._core.compiled import Sample, compiled
from .._core.control import rarely
from .._core.numerics import add_diagonal, as_correlation, clip, rescale, with_diagonal
from .._core.requirements import require, require_no_infinity
from .._core.results import public_result
from .._linalg.spectral import matrix_function, spectrum
from .._linalg.triangle import pack, unpack
from .._sample.permutation import permutations
from .._sample.stats import with_constant_column
from .evidence import Pairs, honest_pairs, outlier_log_factor, sparse_evidence, weigh
from .inputs import as_datasets, check_pool
from .learn import learn_pool
from .pool import Parts, Pool
from .posterior import OVERSTATEMENT, place, posterior_mean, posterior_variance

# Of the datasets that have some correlation, those in which it is one pair alone.
_SINGLE_PAIR = 0.1
_LOWEST_FLOOR = 0.01
# Trusting the long tail of tied values less can bias a correlation by this much.
_NEGLIGIBLE = 0.01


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


def _log_bayes_factor(pairs: Pairs, diffuse: Array) -> Array:
    """For some correlation against none."""
    single = logsumexp(outlier_log_factor(*pairs)) - math.log(len(pairs.r))
    return jnp.logaddexp(diffuse + math.log1p(-_SINGLE_PAIR), single + math.log(_SINGLE_PAIR))


def _invertible(m: Array, sd: Array) -> Array:
    """A correlation matrix in which each column keeps some variance of its own.

    That floor gives way to a column's strongest correlation, and falls with the errors ``sd``.
    """
    strongest = jnp.max(jnp.abs(with_diagonal(m, 0)), axis=1)
    floor = jnp.maximum((1 - strongest) * jnp.minimum(6 * jnp.mean(sd), 0.3), _LOWEST_FLOOR)
    common = add_diagonal(m, -floor)

    def repair(common: Array) -> Array:
        positive = matrix_function(lambda t: jnp.maximum(t, 0), common, spectrum(common), ())
        return rescale(positive, jnp.sqrt((1 - floor) / jnp.diagonal(positive)))

    valid = lax.linalg.cholesky(lax.stop_gradient(common), symmetrize_input=False)[-1, -1] > 0
    return as_correlation(rarely(~valid, repair, common))


@compiled
def estimate_one(x: Sample, pool: Pool, inflation: Array | None = None) -> PooledCor:
    """:func:`pooled_cor` of one dataset."""
    require_no_infinity("xs", x)
    pool = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), pool)
    p = x.shape[1]
    r, n, null = permutations(x, "pearson")
    pairs = honest_pairs(r, n, null, inflation)
    evidence = weigh(pairs, pack(pool.target), pack(pool.target_sd) ** 2)
    fit = posterior_mean(pairs, place(pairs.w, evidence, pool), pool)
    variance = posterior_variance(fit, pairs.w, p, Parts(*pool.coefficients))
    mean = clip(fit.mean, -1, 1)

    diffuse = logsumexp(evidence.log_factor + jnp.log(pool.spread_weights))
    log_factor = _log_bayes_factor(pairs, diffuse)
    log_odds = jnp.log1p(-pool.null_mass) - jnp.log(pool.null_mass)
    present = jax.nn.sigmoid(log_factor + log_odds)
    # A call rests on the dataset's own evidence, however few in the pool are null.
    shown = jax.nn.sigmoid(log_factor + jnp.minimum(log_odds, 0))
    signed = ndtr(jnp.abs(mean) / jnp.sqrt(jnp.maximum(variance, _NEGLIGIBLE**2)))
    # The prior has no exact zeros. Where a sparse matrix fits better, a pair may well be one.
    sparse, zero = sparse_evidence(pairs)
    lfsr = 1 - shown * signed * (1 - jax.nn.sigmoid((sparse - diffuse) / OVERSTATEMENT) * zero)

    unrelated = pack(with_constant_column(r, n))
    estimate = unpack(jnp.where(unrelated, 0, present * mean), p, 1)
    cor = jnp.where(unrelated, 0, pack(_invertible(estimate, jnp.sqrt(variance))))
    error = variance + present * (1 - present) * mean**2 + (cor - present * mean) ** 2
    result = PooledCor(
        unpack(cor, p, 1),
        unpack(jnp.sqrt(error), p, 0),
        unpack(jnp.where(unrelated | (pairs.w == 0), 1, lfsr), p, 0),
        fit.converged,
    )
    require(jnp.isfinite(error), "The estimate is not finite. Check the pool.")
    return result


def pooled_cor(xs: Any, *, pool: Pool | None = None) -> PooledCor:
    """Correlation matrices of many datasets, each helped by what all of them share.

    Args:
        xs: Shape (datasets, n, p), such as genes x donors x tissues, with NaN for missing cells,
            which may differ between datasets. A memory map or Zarr array is read a chunk at a
            time. These are Pearson correlations: give skewed data to
            :func:`rank_inverse_normal` first.
        pool: From :func:`learn_pool`. By default it is learnt from ``xs``.

    With a given pool a dataset's result depends on no other, and is differentiable in its data.
    The pool is a constant to derivatives, also where it is learnt here. A dataset that holds
    infinity gets NaN and a false ``converged``. A column whose three or more values are all equal
    is uncorrelated with the rest.

    >>> genes = jc.simulate.gtex_genes(jax.random.key(0), 20, donors=200, tissues=8).x
    >>> jc.pooled_cor(genes).cor.shape
    (20, 8, 8)
    """
    xs = as_datasets(xs)
    pool = learn_pool(xs) if pool is None else check_pool(pool, xs.shape[2])
    return map_datasets(estimate_one, xs, pool)
