"""Checks of a stack of datasets, of what is said of their rows, and of a pool."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import Array

from .._batch.api import map_datasets
from .._batch.chunks import as_batch
from .._core.compiled import Grouping, Sample, compiled
from .._core.inputs import check_shape, is_traced, to_array
from .._sample.dependence import AUTO, Dependence, given_dependence
from .._sample.permutation import MIN_SHARED
from .._sample.worth import check_covariates
from .pool import EARLIER_COEFFICIENTS, Pool, vague_pool

T = TypeVar("T")

MAX_COLUMNS = 256
MIN_DATASETS = 5


def as_datasets(xs: Any) -> Any:
    """One sliceable array of shape (datasets, n, p)."""
    xs = as_batch(list(xs) if isinstance(xs, tuple) else xs)
    shape = getattr(xs, "shape", None)
    if shape is None:
        raise TypeError(
            f"xs must be one array of shape (datasets, n, p), not a {type(xs).__name__}."
        )
    if len(shape) != 3:
        advice = " For one dataset pass xs[None] and a pool." if len(shape) == 2 else ""
        raise ValueError(f"xs must have shape (datasets, n, p) but has shape {shape}.{advice}")
    if shape[1] < MIN_SHARED:
        raise ValueError(
            f"xs has {shape[1]} rows per dataset but at least {MIN_SHARED} are needed. "
            "Its axes are datasets, observations and variables."
        )
    if not 2 <= shape[2] <= MAX_COLUMNS:
        raise ValueError(
            f"Pooling takes 2 to {MAX_COLUMNS} columns, but xs has {shape[2]}. Its axes are "
            "datasets, observations and variables; for more variables use corshrink_data."
        )
    return xs


def check_pool(pool: Any, p: int) -> Pool:
    """A pool for p columns, as plain arrays."""
    if not isinstance(pool, Pool):
        raise TypeError(
            f"pool must be a Pool, not a {type(pool).__name__}. Pass what learn_pool returns, or "
            "Pool(**arrays) for one that was saved."
        )
    pool = Pool(*(to_array(f"pool.{name}", leaf) for name, leaf in pool._asdict().items()))
    if pool.target.shape != (p, p):
        raise ValueError(
            f"The pool's target has shape {pool.target.shape}, but xs has {p} columns. "
            "Give xs the pool's columns, with NaN for any that it lacks, or learn a new pool."
        )
    shapes = [leaf.shape for leaf in vague_pool(p)]
    if pool.coefficients.shape == EARLIER_COEFFICIENTS:
        shapes[-1] = EARLIER_COEFFICIENTS
    for name, leaf, shape in zip(Pool._fields, pool, shapes, strict=True):
        check_shape(f"pool.{name}", leaf, shape)
        if not is_traced(leaf) and not np.isfinite(np.asarray(leaf)).all():
            raise ValueError(f"pool.{name} holds NaN or infinity. Learn the pool again.")
    return pool


@compiled
def _checked(dependence: Grouping | str, covariates: Sample | None, n: int, p: int) -> Any:
    given = given_dependence(dependence, n, p)
    return None if isinstance(given, str) else given, check_covariates(covariates, n)


def check_rows(xs: Any, dependence: Any, covariates: Any) -> tuple[Dependence, Array | None]:
    """``dependence`` and ``covariates``, which all datasets share."""
    dependence = AUTO if dependence is None else dependence
    numbers, covariates = _checked(dependence, covariates, *xs.shape[1:])
    return dependence if numbers is None else numbers, covariates


@functools.cache
def _bound(fn: Callable[..., T], dependence: str) -> Callable[..., T]:
    return functools.partial(fn, dependence=dependence)


def map_with(fn: Callable[..., T], xs: Any, *shared: Any, dependence: Dependence) -> T:
    """``fn(x, *shared, dependence)`` of each dataset. A word cannot be shared as an array."""
    if isinstance(dependence, str):
        return map_datasets(_bound(fn, dependence), xs, *shared)
    return map_datasets(fn, xs, *shared, dependence)
