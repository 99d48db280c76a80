"""The correlation matrix of each dataset, given a pool."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.axes import axes
from .._core.compiled import compiled
from .._core.device.reductions import total
from .._core.inputs import float_type
from .._core.numerics import clip, once
from .._core.requirements import require, require_no_infinity
from .._core.results import public_result
from .._linalg.floor import column_floors, invertible
from .._linalg.triangle import pack, unpack
from .._sample.dependence import AUTO, Dependence
from .._sample.stats import with_constant_column
from .._sample.worth import Prepared, prepare
from .evidence import Pairs, observe
from .inputs import as_datasets, check_pool, check_rows, map_with
from .learn import learn_checked
from .pool import EARLIER_COEFFICIENTS, Pool, as_target, converted
from .posterior import posterior

# The floor of the eigenvalues falls with the mean error of the pairs.
_LOWEST_FLOOR, _HIGHEST_FLOOR, _FLOOR_PER_SD = 0.01, 0.3, 6


@public_result
class PooledCor(NamedTuple):
    """The result of :func:`pooled_cor`. Its matrices have the shape (datasets, p, p).

    Attributes:
        cor: Correlation matrices with no eigenvalue below 0.01.
        sd: The posterior standard deviation of each correlation, with 0 on the diagonal.
        lfsr: The posterior probability that a correlation is 0 or has the other sign, with 0 on
            the diagonal. It is 1 for a pair with fewer than four shared rows, whose estimate
            rests on other pairs alone.
        converged: One flag per dataset. It is false if that holds infinity, or if its solver
            stopped short.
    """

    cor: Array
    sd: Array
    lfsr: Array
    converged: Array


def estimate_and_count(x: Array, data: Prepared, pool: Pool) -> tuple[PooledCor, Array]:
    """:func:`pooled_cor` of one dataset x that is prepared, and its matrix of shared rows."""
    pairs, r, n = observe(data)
    return _estimate(x, pairs, pack(with_constant_column(r, n)), pool), n


def estimate_one(
    x: Array, pool: Pool, covariates: Array | None, dependence: Dependence
) -> PooledCor:
    x = x.astype(float_type(x.dtype))
    return estimate_and_count(x, prepare(x, "pearson", dependence, covariates), pool)[0]


@compiled
def _estimate(x: Array, pairs: Pairs, unrelated: Array, pool: Pool) -> PooledCor:
    require_no_infinity("xs", x)
    pool = jax.tree.map(lambda leaf: jnp.asarray(leaf, pairs.z.dtype), pool)
    p, usual = len(pool.target), clip(pack(pool.target), -0.999, 0.999)
    target = as_target(jnp.arctanh(usual), (pack(pool.target_sd) / (1 - usual**2)) ** 2)
    if pool.coefficients.shape == EARLIER_COEFFICIENTS:
        pool = converted(pool, target)

    mean, variance, lfsr, converged = posterior(pairs, target, pool)
    estimate = unpack(jnp.where(unrelated, 0, mean), p, 1)
    usual = jnp.minimum(_FLOOR_PER_SD * total(jnp.sqrt(variance)) / len(mean), _HIGHEST_FLOOR)
    floors = column_floors(estimate, usual, _LOWEST_FLOOR)
    cor = jnp.where(unrelated, 0, pack(invertible(estimate, floors)))
    error = variance + (cor - mean) ** 2
    lfsr = once(jnp.where(unrelated | (pairs.w == 0), 1, lfsr))
    result = PooledCor(
        unpack(cor, p, 1),
        unpack(jnp.sqrt(error), p, 0),
        unpack(lfsr, p, 0),
        converged,
    )
    require(jnp.isfinite(error + lfsr), "The estimate is not finite. Check the pool.")
    return result


@axes(across=True, xs="gnp", converged="g")
def pooled_cor(
    xs: Any, *, pool: Pool | None = None, dependence: Any = AUTO, covariates: Any = None
) -> PooledCor:
    """Correlation matrices of many datasets, each helped by what all of them share.

    The pool has a target T, the usual correlation of each pair. A dataset's true correlations are
    all 0, or mostly 0, or scattered around its own multiple of T. How many datasets lie at which
    level, and how widely they scatter, is learnt from them all. The estimate is the posterior mean,
    given the sample correlations from each pair's n shared rows. As Fisher's z::

        z ~ N(ζ, 1 / (n - 3)),    ζ ~ N(level · T, spread)

    The page on methods has the whole model. With a given pool, a dataset's result depends on no
    other, and is differentiable in its data. Derivatives treat the pool as a constant.

    Args:
        xs: An array of shape (datasets, n, p), such as genes x donors x tissues, with 2 to 256
            columns. Missing cells are NaN, and may differ between datasets. A memory map or a Zarr
            array is read a chunk at a time. The correlations are Pearson's, so give skewed data
            to :func:`rank_inverse_normal` first.
        pool: The result of :func:`learn_pool`. By default it is learnt from ``xs``, which then
            needs at least five datasets.
        dependence: As in :func:`corshrink_data`. Each dataset has its own f, unless you give it.
        covariates: As in :func:`corshrink_data`, and the same for all datasets. A pool remembers
            neither option, so pass them both when learning and when estimating.

    Returns:
        A :class:`PooledCor`. A dataset that holds infinity gets NaN rather than an error. A column
        whose three or more values are all equal is uncorrelated with the rest.

    Example:
        >>> genes = jc.simulate.gtex_genes(jax.random.key(0), 20, donors=200, tissues=8).x
        >>> jc.pooled_cor(genes).cor.shape
        (20, 8, 8)
    """
    xs = as_datasets(xs)
    pool = None if pool is None else check_pool(pool, xs.shape[2])
    dependence, covariates = check_rows(xs, dependence, covariates)
    pool = learn_checked(xs, dependence, covariates) if pool is None else pool
    return map_with(estimate_one, xs, pool, covariates, dependence=dependence)
