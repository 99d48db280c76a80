"""Learning a pool: the target by averaging, the spreads by EM, the rest from held-out rows."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._batch.api import map_datasets
from .._core.axes import axes
from .._core.compiled import Data, compiled
from .._core.control import fori_loop
from .._core.device.backend import on_cpu
from .._core.device.kernels import sums, take
from .._core.device.reductions import count, total
from .._core.inputs import is_traced
from .._core.numerics import mm
from .._core.requirements import isolated, require_each, spoil
from .._core.sampling import sample_of, sample_priority
from .._core.sharding import on_mesh
from .._linalg.triangle import unpack
from .._sample.dependence import Dependence
from .._sample.folds import FOLDS
from .evidence import weigh
from .folds import Summary, summarize
from .inputs import MIN_DATASETS, as_datasets, check_dependence, map_with
from .pool import SPREADS, USUAL_PARTS, Pool
from .target import Totals, fit_target, shared_noise, totals
from .tuning import Case, improve, normal_equations

_ROUNDS = 10
_FULL_STEPS = 5  # the later rounds are averaged
_EM_STEPS = 100
# Time and memory are bounded by so many datasets, pairs and cells; and each round's, by its cases.
_MOST_DATASETS, _MOST_PAIRS, _MOST_CELLS = 512, 2**21, 2**25
_MOST_CASES, _FEWEST_CASES, _PAIRS_IN_CASES = 96, 10, 96 * 64**2


def sample_size(n: int, p: int) -> int:
    """The most datasets that a pool is learnt from: 512, or fewer if they are large."""
    fitting = min(_MOST_PAIRS // p**2, _MOST_CELLS // (n * p))
    return min(max(fitting, 4 * MIN_DATASETS), _MOST_DATASETS)


def sample_indices(shape: tuple[int, ...]) -> np.ndarray:
    """The datasets that a pool is learnt from."""
    return sample_of(shape[0], sample_size(*shape[1:]))


def _sum(terms: Totals) -> Totals:
    return Totals(*sums(*terms, axis=0))


def _fit_shares(log_factor: Array, usable: Array) -> tuple[Array, Array]:
    """The null mass and the weights of the spreads. One imagined dataset keeps each above 0."""
    likelihood = jax.nn.softmax(jnp.pad(log_factor, ((0, 0), (1, 0))))  # the null comes first
    imagined = np.array([0.5, *[1 / len(SPREADS)] * len(SPREADS)], usable.dtype)

    def step(_: int, shares: Array) -> Array:
        counts = shares * mm(usable / mm(likelihood, shares), likelihood) + imagined
        null = counts[0] / (total(usable) + 1)
        return jnp.append(null, (1 - null) * counts[1:] / jnp.sum(counts[1:]))

    start = jnp.asarray(np.append(0.5, imagined[1:] / 2), usable.dtype)
    shares = fori_loop(0, _EM_STEPS, step, start)
    return shares[0], shares[1:] / jnp.sum(shares[1:])


@compiled
def _untuned_pool(s: Summary, p: int, cases: int) -> tuple[Pool, Case, Array]:
    """With so many cases, and the number after which they repeat.

    Consecutive cases go through all usable datasets, and then through them again with other folds.
    """
    dtype = s.whole.w.dtype
    usable = jnp.any(s.whole.w > 0, axis=1)
    enough = count(usable) >= MIN_DATASETS
    require_each(
        enough,
        f"Fewer than {MIN_DATASETS} of the datasets to learn from have any correlation: the rest "
        "hold infinity, or have no two columns that vary on 4 shared rows. Pass more datasets.",
    )
    train, halves, whole = (_sum(totals(pairs)) for pairs in (s.train, s.held, s.whole))
    held = Totals(halves.weighted.sum(1), halves.weight.sum(1), halves.datasets.max(1))
    rank = mm(jnp.tri(len(usable), dtype=dtype), usable.astype(dtype))
    order = jnp.argsort(jnp.where(usable, sample_priority(rank), 2)).astype(jnp.int32)
    sweep, position = jnp.divmod(jnp.arange(cases, dtype=jnp.int32), count(usable))
    dataset, fold = take(order, position), (position + sweep) % FOLDS
    own, out = jax.tree.map(lambda v: take(v, (dataset, fold)), (s.train, s.held))

    def others(of_folds: Array, of_case: Array, of_all: Array, of_dataset: Array) -> Array:
        """What each target comes from: for the cases, for each dataset, and last for the pool."""
        rest = take(of_folds, fold) - of_case, of_all[None] - of_dataset, of_all[None]
        return jnp.concatenate(rest)

    targets, variances = jax.vmap(fit_target, (0, None, None))(
        jax.tree.map(others, train, totals(own), whole, totals(s.whole)),
        shared_noise(train, held),
        p,
    )
    log_factor = jax.vmap(weigh)(s.whole, targets[cases:-1], variances[cases:-1]).log_factor
    null_mass, weights = _fit_shares(log_factor, usable.astype(dtype))
    matrices = unpack(targets[-1], p, 1), unpack(jnp.sqrt(variances[-1]), p, 0)
    pool = Pool(*matrices, null_mass, weights, jnp.asarray(USUAL_PARTS, dtype))
    found = Case(own, out, targets[:cases], variances[:cases])
    return spoil(enough, pool), found, FOLDS * jnp.maximum(count(usable), 1)


@axes(across=True, xs="gnp", spread_weights="-", coefficients="-")
def learn_pool(xs: Any, *, dependence: Any = None) -> Pool:
    """Learn what many datasets share, as a prior for :func:`pooled_cor`.

    The target is a weighted average of their sample correlations. How far datasets stray from it is
    fitted by maximum likelihood, and tuned on held-out rows. The result is deterministic, and
    derivatives treat it as a constant.

    Args:
        xs: At least five datasets, of shape (datasets, n, p), with 2 to 256 columns and NaN for
            missing cells. At most 512 of them are read, and fewer if p is above 64 or n·p above
            65,536, so time and memory do not grow with their number. Datasets that hold infinity
            are left out.
        dependence: As in :func:`pooled_cor`.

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
    return learn_checked(xs, check_dependence(xs, dependence))


def learn_checked(xs: Any, dependence: Dependence) -> Pool:
    """The same, of checked arguments."""
    datasets = xs.shape[0]
    if datasets < MIN_DATASETS:
        raise ValueError(
            f"A pool is learnt from at least {MIN_DATASETS} datasets, but there are {datasets}. "
            "Pass more, or a pool learnt from others, or use corshrink_data on each."
        )
    chosen = sample_indices(xs.shape)
    if on_mesh(xs) and isinstance(xs, Array):
        return _learn_on_mesh(xs, chosen, dependence)
    sample = xs if len(chosen) == datasets else xs[chosen]
    return (
        _learn_on_mesh(sample, None, dependence) if on_mesh(xs) else learn_from(sample, dependence)
    )


@compiled
def _learn_on_mesh(xs: Data, chosen: Any, dependence: Dependence) -> Pool:
    return learn_from(xs if chosen is None else xs[chosen], dependence)


def _summarize_pair(pair: tuple[Array, Array]) -> Summary:
    return summarize(*pair)


def learn_from(sample: Any, dependence: Any = None) -> Pool:
    """:func:`learn_pool` of datasets that are checked and few enough.

    Here each dataset may have a matrix of factors of its own.
    """
    if np.ndim(dependence) == 3:
        summary = map_datasets(_summarize_pair, (sample, dependence))
    else:
        summary = map_with(summarize, sample, dependence=dependence)
    datasets, _, p = sample.shape
    available = FOLDS * datasets
    size = min(available, _MOST_CASES, max(_PAIRS_IN_CASES // p**2, _FEWEST_CASES))
    copies = min(available / size, _ROUNDS - _FULL_STEPS)
    pool, cases, period = _untuned_pool(summary, p, min(available, _ROUNDS * size))

    if is_traced(pool) or not on_cpu():
        return _tuned(pool, cases, period, size, copies)
    # In Python, so that each round can use every core.
    cases, period = jax.device_get((cases, period))
    for k in range(_ROUNDS):
        pool = _round(cases, period, size, copies, np, k, pool)
    return pool


def _round(cases: Case, period: Any, size: int, copies: Any, xp: Any, k: Any, pool: Pool) -> Pool:
    chosen = (k * size + xp.arange(size, dtype=np.int32)) % period
    equations = map_datasets(normal_equations, jax.tree.map(lambda v: v[chosen], cases), pool)
    averaged = xp.asarray(xp.maximum(k + 2 - _FULL_STEPS, 1), pool.coefficients.dtype)
    return pool._replace(coefficients=improve(pool.coefficients, equations, copies, 1 / averaged))


@compiled
def _tuned(pool: Pool, cases: Case, period: Array, size: int, copies: Any) -> Pool:
    step = functools.partial(_round, cases, period, size, copies, jnp)
    return fori_loop(0, _ROUNDS, isolated(step), pool)
