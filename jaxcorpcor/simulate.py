"""Simulated data with a known correlation matrix."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._core.compiled import Data, Key, compiled
from ._core.device.backend import map_items
from ._core.inputs import check_count, choose, default_float
from ._core.numerics import add_diagonal, as_correlation, mm, rescale
from ._core.requirements import require, require_finite, require_symmetric
from ._core.results import public_result
from ._linalg.definite import mpower

__all__ = ["Genes", "correlation_structure", "gtex_genes", "gtex_mask", "multivariate_normal"]

_FACTORS = 4


@public_result
class Genes(NamedTuple):
    """The result of :func:`gtex_genes`.

    Attributes:
        x: The values, of shape (genes, donors, tissues), with NaN where there is no sample.
        cor: The true correlations, of shape (genes, tissues, tissues).
    """

    x: Array
    cor: Array


def _brain(tissues: int) -> Array:
    """A block of tissues that are sampled together and resemble each other."""
    position = (jnp.arange(tissues) + 0.5) / tissues
    return (position > 0.13) & (position < 0.38)


@compiled
def gtex_mask(key: Key, *, donors: int = 544, tissues: int = 53) -> Array:
    """Simulate which tissues each donor gave.

    As in GTEx, common tissues come from most donors and rare ones from a handful, and the brain
    regions come from the same donors. Some tissues belong to one sex, so that some pairs are never
    seen together.

    Args:
        key: A JAX random key.
        donors: The number of rows.
        tissues: The number of columns.

    Returns:
        Flags of shape (donors, tissues), about 30% of which are true.

    Example:
        >>> jc.simulate.gtex_mask(jax.random.key(0)).shape
        (544, 53)
    """
    check_count("donors", donors, 1)
    check_count("tissues", tissues, 1)
    order, generosity, brain, sex, cells = jax.random.split(key, 5)
    rank = (jax.random.permutation(order, tissues) + 0.5) / tissues
    rate = jnp.interp(
        rank, jnp.array([0, 0.09, 0.14, 0.5, 1]), jnp.array([0.01, 0.03, 0.16, 0.33, 0.8])
    )
    chance = rate[None, :] * jax.random.uniform(generosity, (donors, 1), minval=0.5, maxval=1.5)
    gave_brain = jax.random.bernoulli(brain, 0.25, (donors, 1))
    chance = jnp.where(_brain(tissues)[None, :], jnp.where(gave_brain, 0.7, 0.0), chance)
    female = jax.random.bernoulli(sex, 0.37, (donors, 1))
    position = jnp.arange(tissues)[None, :] / tissues
    excluded = jnp.where(female, position >= 0.96, (position >= 0.88) & (position < 0.96))
    return (jax.random.uniform(cells, (donors, tissues)) < chance) & ~excluded


def _gene(mask: Array, key: Array) -> Genes:
    donors, tissues = mask.shape
    keys = jax.random.split(key, 7)
    strength = jax.random.uniform(keys[0], (1, _FACTORS), minval=0.2, maxval=1.0)
    shared = jax.random.uniform(keys[1], (tissues, 2))
    specific = jax.random.normal(keys[2], (tissues, _FACTORS - 2)) / 2
    brain = jnp.where(_brain(tissues), 1 + shared[:, 1], 0)
    loadings = strength * jnp.column_stack([shared[:, 0], brain, specific])
    scale = lax.rsqrt(1 + jnp.sum(loadings**2, axis=1))
    cor = as_correlation(rescale(add_diagonal(mm(loadings, loadings.T), 1), scale))
    factors = jax.random.normal(keys[3], (donors, _FACTORS))
    z = (mm(factors, loadings.T) + jax.random.normal(keys[4], mask.shape)) * scale[None, :]
    mean = 4 + 2 * jax.random.normal(keys[5], (1, tissues))
    sd = jnp.exp(0.3 * jax.random.normal(keys[6], (1, tissues)))
    return Genes(jnp.where(mask, mean + sd * z, jnp.nan), cor)


@compiled
def gtex_genes(
    key: Key, genes: int, *, donors: int = 544, tissues: int = 53, mask: Data | None = None
) -> Genes:
    """Simulate the log-expression of independent genes, with the shape and the gaps of GTEx.

    Each gene is normal, with the correlations of LLᵀ + I for its own loadings L on four factors.
    One factor spans all tissues, one the brain, and two have mixed signs.

    Args:
        key: A JAX random key.
        genes: The number of genes.
        donors: The number of rows of each.
        tissues: The number of columns of each.
        mask: Flags of the sampled cells, which all genes share. They set the shape in place of
            ``donors`` and ``tissues``. By default they come from :func:`gtex_mask`.

    Returns:
        :class:`Genes`, with the values and their true correlations.

    Example:
        >>> jc.simulate.gtex_genes(jax.random.key(0), 3).x.shape
        (3, 544, 53)
    """
    check_count("genes", genes, 1)
    mask_key, gene_key = jax.random.split(key)
    if mask is None:
        mask = gtex_mask(mask_key, donors=donors, tissues=tissues)
    elif mask.ndim != 2:
        raise ValueError(f"mask must have shape (donors, tissues) but has shape {mask.shape}.")
    else:
        require((mask == 0) | (mask == 1), "mask must be true where a cell is sampled, else false.")
    gene = functools.partial(_gene, mask.astype(bool))
    return map_items(gene, jax.random.split(gene_key, genes), 10 * mask.size)


@compiled
def correlation_structure(name: str, p: int = 100) -> Array:
    """One of the true correlation matrices in the simulations of Dey and Stephens (2018).

    Args:
        name: Which of the three.

            - ``"hub"`` has blocks of ten variables, with a correlation of 0.7 inside each.
            - ``"toeplitz"`` has the entries ``max(1 - 0.1·|i - j|, 0)``.
            - ``"banded_precision"`` comes from a tridiagonal inverse, with -0.5 beside a diagonal
              of 1.
        p: The number of variables.

    Returns:
        A correlation matrix of shape (p, p).

    Example:
        >>> print(jc.simulate.correlation_structure("toeplitz", 3)[0])
        [1.  0.9 0.8]
    """
    check_count("p", p, 1)
    name = choose("name", name, ("hub", "toeplitz", "banded_precision"))
    index = jnp.arange(p, dtype=default_float())
    low, high = (
        jnp.minimum(index[:, None], index[None, :]),
        jnp.maximum(index[:, None], index[None, :]),
    )
    if name == "hub":
        return as_correlation(jnp.where(low // 10 == high // 10, 0.7, 0 * low))
    if name == "toeplitz":
        return as_correlation(jnp.maximum(1 - (high - low) / 10, 0))
    # That inverse is the covariance of a random walk tied to 0 at both ends.
    return as_correlation(jnp.sqrt((low + 1) * (p - high) / ((high + 1) * (p - low))))


@compiled
def multivariate_normal(key: Key, cov: Data, n: int) -> Array:
    """Draw rows from N(0, cov), as standard normal rows times the square root of ``cov``.

    Args:
        key: A JAX random key.
        cov: A covariance matrix of shape (p, p), which may be singular.
        n: The number of rows.

    Returns:
        An array of shape (n, p).

    Example:
        >>> jc.simulate.multivariate_normal(jax.random.key(0), np.ones((3, 3)), 5).shape
        (5, 3)
    """
    check_count("n", n, 1)
    require_finite("cov", require_symmetric("cov", cov))
    return mm(jax.random.normal(key, (n, len(cov)), cov.dtype), mpower(cov, 0.5))
