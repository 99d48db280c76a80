"""Learning a pool: the target by averaging, the spreads by EM, the rest from held-out rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._batch.api import map_datasets
from .._core.axes import axes
from .._core.compiled import Data, compiled
from .._core.control import fori_loop
from .._core.inputs import is_traced
from .._core.numerics import mm
from .._core.requirements import require
from .._core.sampling import sample_of, sample_priority
from .._core.sharding import on_mesh
from .._linalg.triangle import unpack
from .._sample.dependence import Dependence
from .._sample.folds import FOLDS
from .evidence import Pairs, weigh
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


class _Shared(NamedTuple):
    """What the cases are made from, besides the summaries."""

    train: Totals  # per fold
    noise: Array
    order: Array  # the usable datasets come first
    usable: Array  # their number


def sample_size(n: int, p: int) -> int:
    """The most datasets that a pool is learnt from: 512, or fewer if they are large."""
    fitting = min(_MOST_PAIRS // p**2, _MOST_CELLS // (n * p))
    return min(max(fitting, 4 * MIN_DATASETS), _MOST_DATASETS)


def sample_indices(shape: tuple[int, ...]) -> np.ndarray:
    """The datasets that a pool is learnt from."""
    return sample_of(shape[0], sample_size(*shape[1:]))


def _sum(terms: Totals) -> Totals:
    return Totals(*(jnp.sum(term, axis=0) for term in terms))


def _fit_shares(log_factor: Array, usable: Array) -> tuple[Array, Array]:
    """The null mass and the weights of the spreads. One imagined dataset keeps each above 0."""

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        null, weights = state
        joint = log_factor + jnp.log(weights)[None, :]
        log_odds = jax.nn.logsumexp(joint, axis=1) + jnp.log1p(-null) - jnp.log(null)
        present = usable * jax.nn.sigmoid(log_odds)
        counts = mm(present, jax.nn.softmax(joint)) + 1 / len(SPREADS)
        return (jnp.sum(usable - present) + 0.5) / (jnp.sum(usable) + 1), counts / jnp.sum(counts)

    start = jnp.full((), 0.5, usable.dtype), jnp.full(len(SPREADS), 1 / len(SPREADS), usable.dtype)
    return fori_loop(0, _EM_STEPS, step, start)


@compiled
def _untuned_pool(s: Summary, p: int) -> tuple[Pool, _Shared]:
    dtype = s.whole.w.dtype
    usable = jnp.any(s.whole.w > 0, axis=1)
    count = jnp.sum(usable, dtype=jnp.int32)
    require(
        count >= MIN_DATASETS,
        f"Fewer than {MIN_DATASETS} of the datasets to learn from have any correlation: the rest "
        "hold infinity, or have no two columns that vary on 4 shared rows. Pass more datasets.",
    )
    train, halves, terms = _sum(totals(s.train)), _sum(totals(s.held)), totals(s.whole)
    held = Totals(halves.weighted.sum(1), halves.weight.sum(1), halves.datasets.max(1))
    noise, total = shared_noise(train, held), _sum(terms)

    def log_factor(pairs: Pairs, own: Totals) -> Array:
        return weigh(
            pairs, *fit_target(jax.tree.map(jnp.subtract, total, own), noise, p)
        ).log_factor

    null_mass, weights = _fit_shares(jax.vmap(log_factor)(s.whole, terms), usable.astype(dtype))
    target, variance = fit_target(total, noise, p)
    matrices = unpack(target, p, 1), unpack(jnp.sqrt(variance), p, 0)
    order = jnp.argsort(jnp.where(usable, sample_priority(jnp.cumsum(usable, dtype=dtype)), 2))
    pool = Pool(*matrices, null_mass, weights, jnp.asarray(USUAL_PARTS, dtype))
    return pool, _Shared(train, noise, order.astype(jnp.int32), count)


@compiled
def _cases(s: Summary, shared: _Shared, first: Array, size: int, p: int) -> Case:
    """Consecutive cases go through all datasets, and then through them again with other folds."""

    def case(number: Array) -> Case:
        sweep, position = jnp.divmod(number, shared.usable)
        dataset, fold = shared.order[position], (position + sweep) % FOLDS
        own, held = jax.tree.map(lambda v: v[dataset, fold], (s.train, s.held))
        others = jax.tree.map(lambda all_, one: all_[fold] - one, shared.train, totals(own))
        return Case(own, held, *fit_target(others, shared.noise, p))

    return jax.vmap(case)(first + jnp.arange(size, dtype=jnp.int32))


@axes(across=True, xs="gnp", spread_weights="-", coefficients="-")
def learn_pool(xs: Any, *, dependence: Any = None) -> Pool:
    """Learn what many datasets share, as a prior for :func:`pooled_cor`.

    Args:
        xs: Shape (datasets, n, p), with NaN for missing cells: at least 5 datasets, and 2 to 256
            columns. Of more than 512 datasets a fixed sample of 512 is read (fewer if p is above
            64 or n·p above 65,536), so time and memory do not grow with their number. Datasets
            that hold infinity are left out.
        dependence: As in :func:`pooled_cor`.

    The result is deterministic, and a constant to derivatives. It can be saved, and used on other
    datasets with the same columns, whatever their rows.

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
    datasets, _, p = sample.shape
    if np.ndim(dependence) == 3:
        summary = map_datasets(_summarize_pair, (sample, dependence))
    else:
        summary = map_with(summarize, sample, dependence=dependence)
    pool, shared = _untuned_pool(summary, p)
    available = FOLDS * datasets
    size = min(available, _MOST_CASES, max(_PAIRS_IN_CASES // p**2, _FEWEST_CASES))
    copies = min(available / size, _ROUNDS - _FULL_STEPS)

    def tune(k: Any, parts: Array) -> Array:
        cases = _cases(summary, shared, jnp.asarray(k * size, jnp.int32), size, p)
        trial = pool._replace(coefficients=parts)
        equations = map_datasets(normal_equations, cases, trial)
        averaged = jnp.asarray(jnp.maximum(k + 2 - _FULL_STEPS, 1), parts.dtype)
        return improve(parts, equations, copies, 1 / averaged)

    if is_traced(pool):
        return pool._replace(coefficients=fori_loop(0, _ROUNDS, tune, pool.coefficients))
    # In Python, so that each round can use every core or device.
    parts = pool.coefficients
    for k in range(_ROUNDS):
        parts = tune(k, parts)
    return pool._replace(coefficients=parts)
