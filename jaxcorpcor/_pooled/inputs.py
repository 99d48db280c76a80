"""Checks of a stack of datasets and of a pool, which read no data."""

from typing import Any

import numpy as np

from .._batch.chunks import as_batch
from .._core.inputs import check_shape, is_traced, to_array
from .._sample.permutation import MIN_SHARED
from .pool import SPREADS, USUAL_PARTS, Pool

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
    shapes = (p, p), (p, p), (), SPREADS.shape, USUAL_PARTS.shape
    for name, leaf, shape in zip(Pool._fields, pool, shapes, strict=True):
        check_shape(f"pool.{name}", leaf, shape)
        if not is_traced(leaf) and not np.isfinite(np.asarray(leaf)).all():
            raise ValueError(f"pool.{name} holds NaN or infinity. Learn the pool again.")
    return pool
