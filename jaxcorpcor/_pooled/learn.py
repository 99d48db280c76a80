"""Learning a pool: the target by averaging, and the weights of the prior's parts by EM."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.axes import axes
from .._core.compiled import Data, compiled
from .._core.control import fori_loop
from .._core.device.reductions import count, every
from .._core.inputs import float_type
from .._core.numerics import mm
from .._core.requirements import require_each, spoil
from .._core.sampling import sample_of
from .._core.sharding import on_mesh
from .._linalg.triangle import unpack
from .._sample.dependence import AUTO, Dependence
from .._sample.worth import Prepared, prepare
from .evidence import Pairs, observe, weigh
from .inputs import MIN_DATASETS, as_datasets, check_rows, map_with
from .pool import SHARES, Pool, as_target, vague_pool
from .target import fit_target, shared_noise, standard_rows, terms

_MOST_STEPS = 200
# Time and memory are bounded by so many datasets, pairs and cells.
_MOST_DATASETS, _MOST_PAIRS, _MOST_CELLS = 4096, 2**21, 2**25


def sample_size(n: int, p: int) -> int:
    """The most datasets that a pool is learnt from: 4,096, or fewer if they are large."""
    fitting = min(_MOST_PAIRS // p**2, _MOST_CELLS // (n * p))
    return min(max(fitting, 4 * MIN_DATASETS), _MOST_DATASETS)


def sample_indices(shape: tuple[int, ...]) -> np.ndarray:
    """The datasets that a pool is learnt from."""
    return sample_of(shape[0], sample_size(*shape[1:]))


def summarize(x: Array, data: Prepared) -> tuple[Pairs, Array]:
    """What a pool needs of one dataset x that is prepared. With infinity it has no pairs."""
    finite, pairs = every(~jnp.isinf(x)), observe(data)[0]
    pairs = jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), pairs)
    return pairs, jnp.where(finite, standard_rows(data.variables), jnp.nan)


def _summarize(x: Array, covariates: Array | None, dependence: Dependence) -> tuple[Pairs, Array]:
    x, covariates = lax.stop_gradient((x.astype(float_type(x.dtype)), covariates))
    frozen = dependence if isinstance(dependence, str) else lax.stop_gradient(dependence)
    return summarize(x, prepare(x, "pearson", frozen, covariates))


def _fit_weights(sparse: Array, dense: Array, usable: Array) -> tuple[Array, Array, Array]:
    """The last three fields of a pool, from each dataset's log Bayes factors.

    One imagined dataset keeps every weight above 0. A step of EM from vague weights narrows them
    as one more dataset would, so there are no more steps than datasets.
    """
    whole = jnp.pad(sparse, ((0, 0), (1, 0)))  # the null comes first
    top = jnp.maximum(jnp.max(whole, axis=1), jnp.max(dense, axis=(1, 2)))
    whole, dense = jnp.exp(whole - top[:, None]), jnp.exp(dense - top[:, None, None])
    _, _, null, spreads, parts = vague_pool(1)
    imagined = np.append(null, (1 - null) * parts).astype(top.dtype), spreads.astype(top.dtype)

    def step(_: int, weights: tuple[Array, Array]) -> tuple[Array, Array]:
        parts, spreads = weights
        likelihood = jnp.concatenate([whole, mm(dense.mT, spreads)], axis=1)
        each = usable / mm(likelihood, parts)
        by_place = mm(each, dense.reshape(len(each), -1)).reshape(dense.shape[1:])
        by_spread = mm(by_place, parts[1 + len(SHARES) :])
        counts = parts * mm(each, likelihood) + imagined[0], spreads * by_spread + imagined[1]
        return counts[0] / jnp.sum(counts[0]), counts[1] / jnp.sum(counts[1])

    parts, spreads = fori_loop(0, min(len(usable), _MOST_STEPS), step, imagined)
    return parts[0], spreads, parts[1:] / jnp.sum(parts[1:])


@compiled
def pool_of(pairs: Pairs, rows: Array) -> Pool:
    """From what :func:`summarize` makes of each dataset."""
    p, usable = rows.shape[2], jnp.any(pairs.w > 0, axis=1)
    enough = count(usable) >= MIN_DATASETS
    require_each(
        enough,
        f"Fewer than {MIN_DATASETS} of the datasets to learn from have any correlation: the rest "
        "hold infinity, or have no two columns that vary on 4 shared rows. Pass more datasets.",
    )
    # Each dataset is judged by the target of the others. The last target is that of them all.
    each = jnp.pad(jax.vmap(terms)(pairs), ((0, 1), (0, 0), (0, 0)))
    others = jnp.sum(each, axis=0, keepdims=True) - each
    z, var = jax.vmap(fit_target, (0, None, None))(others, shared_noise(rows), p)
    evidence = jax.vmap(weigh)(pairs, jax.vmap(as_target, (0, 0, None))(z[:-1], var[:-1], z[-1]))
    z, var = z[-1], var[-1]
    weights = _fit_weights(evidence.sparse, evidence.dense, usable.astype(z.dtype))
    target = jnp.tanh(z)
    sd = jnp.sqrt(var) * (1 - target**2)
    return spoil(enough, Pool(unpack(target, p, 1), unpack(sd, p, 0), *weights))


@axes(across=True, xs="gnp", spread_weights="-", coefficients="-")
def learn_pool(xs: Any, *, dependence: Any = AUTO, covariates: Any = None) -> Pool:
    """Learn what many datasets share, as a prior for :func:`pooled_cor`.

    The target is a weighted average of their sample correlations. How far datasets stray from it is
    fitted by maximum likelihood. The result is deterministic, and derivatives treat it as a
    constant.

    Args:
        xs: At least five datasets, of shape (datasets, n, p), with 2 to 256 columns and NaN for
            missing cells. At most 4,096 of them are read, and fewer if p is above 22 or n·p above
            8,192, so time and memory do not grow with their number. Datasets that hold infinity
            are left out.
        dependence: As in :func:`pooled_cor`.
        covariates: As in :func:`pooled_cor`.

    Returns:
        A :class:`Pool`. You can save it, and use it on other datasets with the same columns,
        whatever their rows.

    Example:
        >>> genes = jc.simulate.gtex_genes(jax.random.key(0), 20, donors=200, tissues=8).x
        >>> pool = jc.learn_pool(genes)
        >>> result = jc.pooled_cor(genes[:3], pool=pool)
        >>> result.sd.shape, bool(result.converged.all())
        ((3, 8, 8), True)
    """
    xs = as_datasets(xs)
    return learn_checked(xs, *check_rows(xs, dependence, covariates))


def learn_checked(xs: Any, dependence: Dependence, covariates: Array | None) -> Pool:
    """The same, of checked arguments."""
    datasets = xs.shape[0]
    if datasets < MIN_DATASETS:
        raise ValueError(
            f"A pool is learnt from at least {MIN_DATASETS} datasets, but there are {datasets}. "
            "Pass more, or a pool learnt from others, or use corshrink_data on each."
        )
    chosen = sample_indices(xs.shape)
    if on_mesh(xs) and isinstance(xs, Array):
        return _learn_on_mesh(xs, chosen, dependence, covariates)
    sample = xs if len(chosen) == datasets else xs[chosen]
    if on_mesh(xs):
        return _learn_on_mesh(sample, None, dependence, covariates)
    return _learn_from(sample, dependence, covariates)


@compiled
def _learn_on_mesh(xs: Data, chosen: Any, dependence: Dependence, covariates: Any) -> Pool:
    return _learn_from(xs if chosen is None else xs[chosen], dependence, covariates)


def _learn_from(sample: Any, dependence: Dependence, covariates: Array | None) -> Pool:
    return pool_of(*map_with(_summarize, sample, covariates, dependence=dependence))
